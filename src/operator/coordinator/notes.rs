//! Status writes that move nothing: why a session waits, a new address, a newer generation.
//!
//! The queues hold only a prompt to look. What to write is worked out at the last moment, and is
//! often nothing, because a placement or a move has said it already.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::Coordinator;
use super::effects::Loss;
use super::status::Draft;
use crate::api::SessionStatus;
use crate::engine::{Algorithm, Availability, Demand, ServerId, SessionId};

/// Objects that were applied together get this long to arrive before one is told that it waits.
const URGENT_DELAY: Duration = Duration::from_millis(200);
/// An edit gets this long to cause a move before it is merely acknowledged.
const LATER_DELAY: Duration = Duration::from_millis(1500);

#[derive(Default)]
struct Queue {
    order: VecDeque<(Duration, SessionId)>,
    queued: BTreeSet<SessionId>,
}

impl Queue {
    fn push(&mut self, session: SessionId, due: Duration) {
        if self.queued.insert(session) {
            self.order.push_back((due, session));
        }
    }

    fn pop(&mut self, now: Duration) -> Option<SessionId> {
        let (_, session) = self.order.pop_front_if(|(due, _)| *due <= now)?;
        self.queued.take(&session)
    }
}

#[derive(Default)]
pub(super) struct Notes {
    urgent: Queue,
    later: Queue,
}

impl Notes {
    pub fn urgent(&mut self, session: SessionId, now: Duration) {
        self.urgent.push(session, now + URGENT_DELAY);
    }

    pub fn later(&mut self, session: SessionId, now: Duration) {
        self.later.push(session, now + LATER_DELAY);
    }

    pub fn pop_urgent(&mut self, now: Duration) -> Option<SessionId> {
        self.urgent.pop(now)
    }

    pub fn pop_later(&mut self, now: Duration) -> Option<SessionId> {
        self.later.pop(now)
    }

    pub fn next_due(&self) -> Option<Duration> {
        [&self.urgent, &self.later]
            .into_iter()
            .filter_map(|queue| Some(queue.order.front()?.0))
            .min()
    }

    pub fn len(&self) -> usize {
        self.urgent.order.len() + self.later.order.len()
    }
}

impl Coordinator {
    /// The status that a session at rest should have, if that is not the one it has; and the loss
    /// that it reports, if it does.
    pub(super) fn restated(&mut self, session: SessionId) -> Option<(SessionStatus, Option<Loss>)> {
        let mut draft = self.draft(session)?;
        let plan = self.engine.plan(session);
        let entry = self.entry(session);
        let obstacle = entry.obstacle.map(|obstacle| (obstacle.name(), obstacle.to_string()));
        let mut loss = None;
        let (reason, message) =
            match (self.engine.server_of(session), &self.absence, &entry.record.demand) {
                (_, Some(absence), _) => ("PoolNotFound", absence.clone()),
                (None, _, Err(problem)) => ("InvalidSpec", problem.clone()),
                (None, ..) => obstacle?,
                (Some(home), ..) if self.engine.offer(home).availability == Availability::Gone => {
                    draft.orphan();
                    draft.lose_state(loss.insert(self.loss(home)));
                    obstacle?
                }
                (Some(home), ..) => {
                    let party = Some(self.hosts.party(home))
                        .filter(|party| self.hosts.is_member(home) && !party.address.is_empty())?;
                    draft.assigned(party);
                    draft.plan(plan);
                    return self.if_changed(session, draft).map(|status| (status, None));
                }
            };
        draft.spec_problem(None);
        draft.pending(reason, message);
        self.if_changed(session, draft).map(|status| (status, loss))
    }

    /// The stored status, brought up to the session's present spec.
    pub(super) fn draft(&mut self, session: SessionId) -> Option<Draft> {
        let record = &self.entries.get(&session)?.record;
        let mut draft =
            Draft::new(record.status.as_ref().ok()?, record.id.generation, self.now.wall);
        draft.spec_problem(match &record.demand {
            Ok(demand) => {
                self.engine.flaw(&demand.whereabouts).map(|flaw| (flaw.name(), flaw.to_string()))
            }
            Err(problem) => Some(("InvalidSpec", problem.clone())),
        });
        let algorithm = self.engine.policy().algorithm;
        let demand = record.demand.as_ref().ok().filter(|_| self.absence.is_none());
        draft.unused_field(algorithm, demand.and_then(|demand| unused_field(demand, algorithm)));
        Some(draft)
    }

    /// What it means for a session to be taken from `server` now.
    pub(super) fn loss(&self, server: ServerId) -> Loss {
        let name = &self.hosts.party(server).holder.name;
        match self.engine.offer(server).availability {
            Availability::Gone => Loss {
                reason: Loss::GONE,
                message: format!("{name} died or restarted with the session's state"),
            },
            _ => Loss {
                reason: Loss::UNREADY,
                message: format!(
                    "{name} was unready for longer than failoverAfter, and kept the session's state"
                ),
            },
        }
    }

    fn if_changed(&self, session: SessionId, draft: Draft) -> Option<SessionStatus> {
        Some(draft.finish())
            .filter(|status| self.entry(session).record.status.as_ref() != Ok(status))
    }
}

fn unused_field(demand: &Demand, algorithm: Algorithm) -> Option<&'static str> {
    let reads_motion = matches!(algorithm, Algorithm::TargetAware | Algorithm::DirectionAware);
    let cadence = (demand.cadence > 1 && !algorithm.schedules()).then_some("spec.cadence");
    cadence.or((demand.motion.is_some() && !reads_motion).then_some("spec.motion"))
}
