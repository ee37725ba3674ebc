//! A server earns its sessions.
//!
//! One that has crashed, or keeps failing to take sessions, is put on probation: it is the last
//! choice until it has stayed well for a time that grows with each failure, and is then filled
//! gradually.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::facts::ServerFacts;
use super::health::ServerHealth;
use super::probes::Probe;
use crate::api::ServerPhase;
use crate::api::reason::{Cause, Named, ServerReason};
use crate::control::event::Sign;
use crate::control::time::{Backoff, Now};
use crate::engine::{Availability, SessionId};

const PROBATION: Backoff =
    Backoff { first: Duration::from_secs(30), longest: Duration::from_mins(10) };
/// A server that crashed after a shorter life than this has to outlive that life twice over.
const SHORT_LIFE: Duration = Duration::from_mins(5);
/// After probation a server may have one session, and twice as many after each step.
const FILLING_STEP: Duration = Duration::from_secs(3);
const FILLING_STEPS: u32 = 10;
/// Failures this long after the last probation ended count from one again.
const MEMORY: Duration = Duration::from_hours(1);
/// When this many sessions in a row fail to arrive, the fault is the server's and not theirs.
const FAILED_ARRIVALS: usize = 3;

/// The first sign that a process has died without being asked to.
pub struct Crash {
    pub uid: String,
    /// It had a clean record, or had taken other sessions well, so a session may be to blame.
    pub was_sound: bool,
}

#[derive(Default)]
struct Record {
    life: Life,
    failures: u32,
    probation: Option<Probation>,
    /// The sessions that have failed to arrive since one last did.
    failed_arrivals: Vec<SessionId>,
}

/// One run of a server's process.
#[derive(Default)]
struct Life {
    instance: Option<String>,
    restarts: u32,
    began: Duration,
    has_served: bool,
    /// It said that it was shutting down, so its end is no crash.
    leaving: bool,
    /// Its end has been reported as a [`Crash`], and counted as a failure.
    reported: bool,
    counted: bool,
}

struct Probation {
    cause: Cause<ServerReason>,
    length: Duration,
    ends: Duration,
}

#[derive(Default)]
pub(super) struct Records {
    by_uid: BTreeMap<String, Record>,
    counting_down: bool,
}

impl Records {
    pub fn is_counting_down(&self) -> bool {
        self.counting_down
    }

    pub fn arrived(&mut self, uid: &str) {
        if let Some(record) = self.by_uid.get_mut(uid) {
            record.failed_arrivals.clear();
            record.life.has_served = true;
        }
    }

    /// Says whether that has put the server on probation.
    pub fn arrival_failed(
        &mut self,
        uid: &str,
        session: SessionId,
        cause: &str,
        now: Duration,
    ) -> bool {
        let Some(record) = self.by_uid.get_mut(uid) else { return false };
        if !record.failed_arrivals.contains(&session) {
            record.failed_arrivals.push(session);
        }
        if record.failed_arrivals.len() < FAILED_ARRIVALS {
            return false;
        }
        record.failed_arrivals.clear();
        match record.probation.as_mut().filter(|probation| now < probation.ends) {
            Some(probation) => probation.ends = now + probation.length,
            None => record.fail(
                ServerReason::CallsFailing
                    .because(format!("it keeps failing to take sessions: {cause}")),
                Duration::ZERO,
                now,
            ),
        }
        true
    }

    /// Notes the crashes that the latest verdicts show, and holds back the servers on probation.
    pub fn review<'a>(
        &mut self,
        servers: impl Iterator<Item = (&'a Arc<ServerFacts>, Option<&'a Probe>, &'a mut ServerHealth)>,
        now: Now,
    ) -> Vec<Crash> {
        let mut former = std::mem::take(&mut self.by_uid);
        let mut crashes = Vec::new();
        self.counting_down = false;
        for (facts, probe, health) in servers {
            let uid = &facts.holder.uid;
            let mut record = former.remove(uid).unwrap_or_else(|| Record::new(facts, now));
            crashes.extend(record.follow(facts, probe, health, now.elapsed));
            self.counting_down |= record.restrain(health, now.elapsed);
            self.by_uid.insert(uid.clone(), record);
        }
        crashes
    }
}

impl Record {
    /// A new leader learns of recent crashes from the pod's status.
    fn new(facts: &ServerFacts, now: Now) -> Self {
        let life = Life { restarts: facts.holder.restarts, began: now.elapsed, ..Life::default() };
        let mut record = Self { life, ..Self::default() };
        let uptime = facts.restarted_at.map(|since| now.wall.duration_since(since).unsigned_abs());
        let length = PROBATION.after(facts.holder.restarts.saturating_sub(1));
        if let Some(left) = uptime.and_then(|uptime| length.checked_sub(uptime)) {
            record.failures = facts.holder.restarts;
            record.probation =
                Some(Probation { cause: crashed(), length: left, ends: now.elapsed + left });
        }
        record
    }

    fn follow(
        &mut self,
        facts: &ServerFacts,
        probe: Option<&Probe>,
        health: &ServerHealth,
        now: Duration,
    ) -> Option<Crash> {
        let life = &mut self.life;
        let replaced = match (&life.instance, &health.instance) {
            (Some(old), Some(new)) => old != new,
            _ => facts.endpoint.is_none() && facts.holder.restarts > life.restarts,
        };
        let has_run = life.instance.is_some() || facts.endpoint.is_none();
        let unasked = has_run && !life.leaving && !facts.is_deleting();
        let ended = unasked && (replaced || health.availability.is_dead());
        let absent = unasked && probe.is_some_and(|probe| probe.sign() == Sign::Absent);

        // A revision that has yet to pass its gate is more likely at fault than any session.
        let was_sound = (self.failures == 0 || life.has_served) && !facts.is_gated();
        let is_first_sign = (ended || absent) && !std::mem::replace(&mut life.reported, true);
        if ended && !std::mem::replace(&mut life.counted, true) {
            let lived = now - life.began;
            self.fail(crashed(), if lived < SHORT_LIFE { lived * 2 } else { Duration::ZERO }, now);
        }
        let life = &mut self.life;
        if replaced || life.instance.is_none() && health.instance.is_some() {
            *life = Life { instance: health.instance.clone(), began: now, ..Life::default() };
        } else if !ended && !absent {
            // It was only out of reach.
            (life.reported, life.counted) = (false, false);
        }
        life.restarts = facts.holder.restarts;
        life.leaving = probe.is_some_and(|probe| probe.draining);
        is_first_sign.then(|| Crash { uid: facts.holder.uid.clone(), was_sound })
    }

    fn fail(&mut self, cause: Cause<ServerReason>, at_least: Duration, now: Duration) {
        if self.probation.as_ref().is_some_and(|last| now > last.ends + MEMORY) {
            self.failures = 0;
        }
        let length = PROBATION.after(self.failures).max(at_least);
        self.failures += 1;
        self.probation = Some(Probation { cause, length, ends: now + length });
    }

    /// Says whether the server is still held back.
    fn restrain(&mut self, health: &mut ServerHealth, now: Duration) -> bool {
        let Some(probation) = &mut self.probation else { return false };
        let takes_sessions = matches!(
            health.availability,
            Availability::Open | Availability::Outdated | Availability::Doomed
        );
        if let Some(since_end) = now.checked_sub(probation.ends) {
            let step = since_end.div_duration_f64(FILLING_STEP) as u32;
            if step >= FILLING_STEPS {
                return false;
            }
            health.session_limit = Some(1 << step);
        } else if takes_sessions {
            // A limit of none keeps it the last choice, and leaves a doomed server's drain as it is.
            health.session_limit = Some(0);
            if probation.cause.reason == ServerReason::CallsFailing {
                (health.phase, health.cause) = (ServerPhase::Cordoned, probation.cause.clone());
            }
        } else if health.phase == ServerPhase::NotReady
            && health.availability != Availability::LastResort
        {
            probation.ends = now + probation.length;
        }
        health.probation = Some(probation.cause.clone());
        true
    }
}

fn crashed() -> Cause<ServerReason> {
    ServerReason::Crashed
        .because("it has crashed, and is the last choice until it has stayed up for a while")
}
