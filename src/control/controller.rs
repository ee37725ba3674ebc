//! Joins the parts: hands each event to the one that it is for, and lets each act in its turn.

use std::sync::Arc;
use std::time::Duration;

use super::claims::Claims;
use super::effect::Effect;
use super::event::Event;
use super::readiness::{self, ReadinessGates};
use super::records::Objects;
use super::scaling::Scaling;
use super::servers::{Selection, Servers};
use super::sessions::{Outcome, Sessions, Settings};
use super::time::Now;
use super::writes::{Diff, Urgency, Writes};
use crate::api::reason::ServerReason;
use crate::api::{ServerPoolSpec, SessionPhase};
use crate::handoff::wire::Inventory;
use crate::handoff::wire::PoolId;

/// How long decisions wait, at the start, for every server's first inventory.
const WARM_UP: Duration = Duration::from_secs(1);
/// How long a controller that is stopping waits for its handoffs. The next leader aborts the rest.
const WIND_DOWN: Duration = Duration::from_secs(10);
/// Between ticks, in which everything is done that need not follow an event at once.
const TICK: Duration = Duration::from_millis(100);

pub struct Controller {
    pool: KnownPool,
    objects: Objects,
    servers: Servers,
    sessions: Sessions,
    claims: Claims,
    readiness: ReadinessGates,
    scaling: Scaling,
    writes: Writes,
    phase: Phase,
    next_tick: Duration,
}

/// The ServerPool that a controller is for.
struct KnownPool {
    name: String,
    /// `None` for a pool that objects name but that does not exist.
    uid: Option<Arc<str>>,
    /// The last spec that could be used.
    spec: Option<ServerPoolSpec>,
    has_been_whole: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    WarmingUp,
    Running,
    Stopping { deadline: Duration },
}

/// What the events of one turn leave to be done, once for all of them.
#[derive(Default)]
struct Pending {
    select_servers: bool,
    judge_servers: bool,
    inventories: Vec<(String, Inventory)>,
    effects: Vec<Effect>,
}

impl Controller {
    /// For the pool with this UID; with none, for the objects that name a pool which is missing.
    /// No two controllers may have the same `operator`.
    pub fn new(name: &str, uid: Option<Arc<str>>, operator: u64) -> Self {
        Self {
            sessions: if uid.is_some() {
                Sessions::new(operator)
            } else {
                Sessions::without_pool(name)
            },
            pool: KnownPool { name: name.to_owned(), uid, spec: None, has_been_whole: false },
            objects: Objects::default(),
            servers: Servers::default(),
            claims: Claims::default(),
            readiness: ReadinessGates::default(),
            scaling: Scaling::default(),
            writes: Writes::default(),
            phase: Phase::WarmingUp,
            next_tick: Duration::ZERO,
        }
    }

    /// Takes what has happened since the last turn, and returns what to do about it.
    pub fn turn(&mut self, now: Now, events: impl IntoIterator<Item = Event>) -> Vec<Effect> {
        // 1. Let time pass: timers ring, and slots end.
        self.sessions.advance(now);

        // 2. Take in the events.
        let mut pending = Pending::default();
        for event in events {
            self.take(event, now, &mut pending);
        }

        for outcome in self.sessions.take_outcomes() {
            self.learn_from(outcome, now, &mut pending);
        }

        // 3. Work out which servers there are and how they are, then compare what they hold.
        if pending.select_servers {
            self.select_servers(now);
        } else if pending.judge_servers {
            self.judge_servers(now);
        }
        for (uid, inventory) in pending.inventories {
            self.sessions.inventory(&uid, &inventory);
        }

        // 4. Place and move sessions.
        let mut effects = pending.effects;
        self.finish_warming_up(now);
        if self.phase != Phase::WarmingUp && self.is_configured() {
            effects.extend(std::iter::from_fn(|| self.sessions.poll()));
        }
        for effect in &mut effects {
            match effect {
                Effect::Write { .. } => self.writes.session_written(now.elapsed),
                Effect::Verify { holder, endpoint, is_down } => {
                    *endpoint = self.servers.endpoint(&holder.uid);
                    *is_down = self.sessions.is_down(&holder.uid);
                }
                _ => {}
            }
        }

        // 5. Now and then: probes, scaling, claims, and the other objects' statuses.
        if self.ticks_at(now) {
            self.next_tick = now.elapsed + TICK;
            self.tick(now, &mut effects);
        }
        effects
    }

    /// When the next turn is due if nothing happens before.
    pub fn next_deadline(&self) -> Duration {
        self.sessions.next_deadline().min(self.next_tick)
    }

    /// Whether a turn at `now` compares what is stored with what should be. Changes that concern
    /// no server can be kept back until such a turn.
    pub fn ticks_at(&self, now: Now) -> bool {
        now.elapsed >= self.next_tick
    }

    /// Whether, after [`Event::Stop`], there is nothing left that is worth waiting for.
    pub fn has_stopped(&self, now: Now, effects_in_flight: bool) -> bool {
        let Phase::Stopping { deadline } = self.phase else { return false };
        now.elapsed >= deadline || !effects_in_flight && self.sessions.is_at_rest()
    }

    pub fn spec(&self) -> Option<&ServerPoolSpec> {
        self.pool.spec.as_ref()
    }

    pub fn is_holding_a_rollout(&self) -> bool {
        self.readiness.holding().is_some()
    }

    /// The parts, for measuring.
    pub fn parts(&mut self) -> (&Servers, &mut Sessions, &mut Scaling) {
        (&self.servers, &mut self.sessions, &mut self.scaling)
    }

    fn take(&mut self, event: Event, now: Now, pending: &mut Pending) {
        match event {
            Event::Objects { objects, servers_changed } => {
                self.objects = *objects;
                self.writes.mark_dirty();
                if servers_changed {
                    let first = self.pool.spec.is_none();
                    self.read_spec();
                    // At once, so that the sessions which follow find their servers. The first time
                    // also later, when it is known which servers have sessions.
                    self.select_servers(now);
                    pending.select_servers |= first;
                }
            }
            Event::Session(name, record) => {
                self.sessions.observe_session(&name, record);
                self.writes.mark_dirty();
            }
            Event::Observed(name, observation) => self.sessions.observe(&name, observation),
            Event::Stop => {
                self.phase = Phase::Stopping { deadline: now.elapsed + WIND_DOWN };
                self.sessions.stop();
            }
            Event::Written(ticket, outcome) => {
                self.sessions.written(ticket, outcome);
                self.writes.mark_dirty();
            }
            Event::Called(ticket, outcome) => self.sessions.called(ticket, outcome),
            Event::OrphanReleased(request) => self.sessions.orphan_released(&request),
            Event::Probed { uid, endpoint, answer } => {
                let sessions = self.sessions.count(SessionPhase::Assigned);
                pending.judge_servers |=
                    self.servers.probed(&uid, &endpoint, answer.as_ref(), sessions, now.elapsed);
                match answer {
                    Ok(inventory) => pending.inventories.push((uid, inventory)),
                    Err(failure) if failure.cause.reason == ServerReason::HandoffUnauthorized => {
                        self.writes.doubt_token();
                    }
                    Err(_) => {}
                }
            }
            Event::Changed { uid, changes } => {
                let next = self.servers.changed(&uid, changes.as_ref(), now.elapsed);
                if !matches!(self.phase, Phase::Stopping { .. }) {
                    pending.effects.extend(next);
                }
                for finished in changes.iter().flat_map(|changes| &changes.finished) {
                    self.sessions.finished(&uid, finished);
                }
            }
            Event::Verified { holder, gone } => {
                // It may be a pod that the pool has stopped selecting, which has to be drained.
                pending.select_servers |= !gone;
                self.sessions.verified(holder, gone);
            }
            Event::ObjectWritten { key, succeeded } => {
                self.writes.finished(key, succeeded, now.elapsed)
            }
            Event::Scaled { site, answer } => {
                let before = self.scaling.outputs();
                self.scaling.answered(site, answer);
                pending.select_servers |= before != self.scaling.outputs();
            }
        }
    }

    /// Tells the other parts how a session's calls went.
    fn learn_from(&mut self, outcome: Outcome, now: Now, pending: &mut Pending) {
        match outcome {
            Outcome::Arrived { server } => self.servers.arrived(&server),
            Outcome::NotTaken { server, session, cause } => {
                pending.judge_servers |=
                    self.servers.arrival_failed(&server, session, &cause, now.elapsed);
            }
            Outcome::Unanswered { server } | Outcome::Restored { server } => {
                self.servers.probe_soon(&server, now.elapsed)
            }
            Outcome::MoveEnded { from, to, failure } => {
                self.readiness.move_ended(&self.servers, &from, &to, failure.as_deref())
            }
        }
    }

    /// Until a pool has had a usable spec, its sessions are left alone.
    fn is_configured(&self) -> bool {
        self.pool.uid.is_none() || self.pool.spec.is_some()
    }

    /// Whether the pool of this name is still the one that this controller is for.
    fn is_current(&self) -> bool {
        self.objects.pool.as_ref().map(|pool| &pool.id.uid) == self.pool.uid.as_ref()
    }

    fn finish_warming_up(&mut self, now: Now) {
        let has_waited = now.elapsed >= WARM_UP || self.servers.are_all_probed();
        if self.phase == Phase::WarmingUp && has_waited && self.is_configured() {
            // Holds granted sessions where they are, before the algorithm can send them away.
            self.claims.advance(&self.objects.claims, &mut self.sessions, now);
            self.phase = Phase::Running;
        }
    }

    fn read_spec(&mut self) {
        let pool = if self.is_current() { self.objects.pool.as_ref() } else { None };
        // The last spec that was whole is better than the remains of a later one.
        let salvaged = if self.pool.has_been_whole {
            None
        } else {
            pool.and_then(|pool| pool.salvaged.as_ref())
        };
        let whole = pool.and_then(|pool| pool.spec.as_ref().ok());
        self.pool.has_been_whole |= whole.is_some();
        if let Some((spec, policy)) = whole.or(salvaged) {
            let rules = &spec.migration;
            let handoff_timeout = rules.handoff.as_ref().map(|_| rules.timeout.into());
            let id = pool.map(|pool| PoolId {
                namespace: pool.namespace.clone(),
                name: self.pool.name.clone(),
                uid: pool.id.uid.to_string(),
            });
            let load_from = spec.load_from.unwrap_or_default();
            self.sessions.configure(policy.clone(), Settings { handoff_timeout, load_from, id });
            self.claims.order = spec.claim_order.unwrap_or_default();
            self.pool.spec = Some(spec.clone());
        }
    }

    fn select_servers(&mut self, now: Now) {
        let Some(spec) = &self.pool.spec else { return };
        let selection = Selection {
            pool: &self.pool.name,
            spec,
            policy: self.sessions.engine().policy(),
            objects: &self.objects,
            occupied: &self.sessions.occupied(),
            retiring: self.scaling.retiring(),
            positions: self.scaling.positions(),
        };
        self.servers.select(&selection, now.elapsed);
        self.judge_servers(now);
    }

    fn judge_servers(&mut self, now: Now) {
        let Some(spec) = &self.pool.spec else { return };
        for crash in self.servers.judge(&self.sessions.occupied(), &spec.migration, now) {
            self.sessions.server_crashed(&crash.uid, crash.was_sound);
        }
        self.sessions
            .set_servers(self.servers.iter().map(|server| (server.process(), server.offer())));
        self.writes.mark_dirty();
    }

    fn tick(&mut self, now: Now, effects: &mut Vec<Effect>) {
        let is_empty = |uid| self.sessions.usage(uid).sessions == 0;
        if self.writes.is_dirty() && self.servers.unselected().any(is_empty) {
            self.select_servers(now);
        } else if self.servers.is_counting_down() {
            self.judge_servers(now);
        }
        effects.push(Effect::Measure { servers_changed: self.writes.is_dirty() });
        if matches!(self.phase, Phase::Stopping { .. }) {
            return;
        }
        effects.extend(self.servers.due_probes(now.elapsed));
        if self.phase == Phase::Running {
            self.scale(now, effects);
        }
        if self.is_current() && (self.phase == Phase::Running || !self.is_configured()) {
            self.write_objects(now, effects);
        }
    }

    fn scale(&mut self, now: Now, effects: &mut Vec<Effect>) {
        let Some(spec) = &self.pool.spec else { return };
        let starting = self.servers.any_starting(now.wall);
        if starting {
            self.writes.doubt_token();
        }
        self.sessions.expect_pods(starting || self.scaling.can_grow(spec, &self.servers));
        let before = self.scaling.outputs();
        let Self { scaling, servers, sessions, objects, .. } = self;
        effects.extend(scaling.step(spec, servers, sessions, objects, now.elapsed));
        if before != self.scaling.outputs() {
            self.select_servers(now);
        }
    }

    fn write_objects(&mut self, now: Now, effects: &mut Vec<Effect>) {
        let mut gates = Vec::new();
        if self.pool.name.is_empty() {
            gates = readiness::without_pool(&self.objects);
        } else if self.writes.is_dirty() || self.readiness.is_busy() {
            let was_holding = self.readiness.holding().cloned();
            gates = self.readiness.advance(
                &self.servers,
                &mut self.sessions,
                &self.objects,
                now.elapsed,
            );
            if was_holding.as_ref() != self.readiness.holding() {
                self.writes.mark_dirty();
            }
        }
        let mut wanted: Vec<_> = gates.into_iter().map(|write| (Urgency::Now, write)).collect();
        if self.writes.is_dirty() {
            let diff = Diff {
                name: &self.pool.name,
                objects: &self.objects,
                servers: &self.servers,
                sessions: self.is_configured().then_some(&self.sessions),
                readiness: &self.readiness,
                scaling: &self.scaling,
                now: now.wall,
            };
            wanted.extend(diff.writes());
        }
        if self.is_configured() && (self.writes.is_dirty() || self.claims.is_busy()) {
            wanted.extend(self.claims.advance(&self.objects.claims, &mut self.sessions, now));
        }
        let has_handoff = self.spec().is_some_and(|spec| spec.migration.handoff.is_some());
        let needs_token = match &self.objects.pool {
            Some(pool) if has_handoff => Some(&pool.id),
            _ => None,
        };
        let picked = self.writes.pick(wanted, needs_token, now.elapsed);
        effects.extend(picked.into_iter().map(Effect::WriteObject));
    }
}
