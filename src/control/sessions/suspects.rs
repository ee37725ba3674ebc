//! Finds a session that kills its servers, and sets it aside.
//!
//! When a server crashes, the sessions that arrived there last become suspects. They are sent to
//! different servers, and those that arrived just before the crash go one at a time, so that a
//! second crash points at one session. That one is quarantined: it is neither placed nor moved
//! until somebody releases it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::api::reason::{Cause, ConditionType, Named, QuarantineReason};
use crate::control::records::SessionRecord;
use crate::engine::{ServerId, SessionId};

/// A server that still answers this long after an arrival was not killed by it on the spot.
const SURVIVAL: Duration = Duration::from_secs(1);
/// How long a suspect has a server to itself, among suspects.
const TRIAL: Duration = Duration::from_millis(1500);
/// A session that arrived longer before a crash than this is not suspected.
const WINDOW: Duration = Duration::from_secs(30);
/// How many of the arrivals that were answered are suspected. All unanswered ones are.
const LATEST: usize = 8;
const REMEMBERED_ARRIVALS: usize = 64;
const STRIKES_LAST: Duration = Duration::from_mins(5);
/// Crashes that quarantine a session although none of them followed its arrival at once.
const SLOW_STRIKES: usize = 3;

struct Arrival {
    session: SessionId,
    at: Duration,
    with_state: bool,
    answered: bool,
}

#[derive(Default)]
struct Server {
    /// Oldest first.
    arrivals: VecDeque<Arrival>,
    answered_at: Duration,
    /// The suspect that was last sent there, and when.
    trial: Option<(SessionId, Duration)>,
}

#[derive(Default)]
struct Strikes {
    servers: Vec<String>,
    /// The last crash followed its arrival at once.
    immediate: bool,
    last: Duration,
}

/// Whether a session may be sent to a server now.
#[derive(PartialEq)]
pub(super) enum Admission {
    Yes,
    /// Only if there is no other server.
    Reluctantly,
    Later,
}

#[derive(Default)]
pub(super) struct Suspects {
    servers: BTreeMap<ServerId, Server>,
    strikes: BTreeMap<SessionId, Strikes>,
    quarantined: BTreeMap<SessionId, Cause<QuarantineReason>>,
}

impl Suspects {
    pub fn quarantine(&self, session: SessionId) -> Option<&Cause<QuarantineReason>> {
        self.quarantined.get(&session)
    }

    pub fn quarantined(&self) -> impl ExactSizeIterator<Item = SessionId> {
        self.quarantined.keys().copied()
    }

    /// Follows the stored condition, which outlasts a leader, and the user's release.
    pub fn read(&mut self, session: SessionId, old: Option<&SessionRecord>, new: &SessionRecord) {
        match (old.and_then(stored_quarantine), stored_quarantine(new)) {
            (_, Some(_)) if new.released => self.forget(session),
            (Some(_), None) => drop(self.quarantined.remove(&session)),
            (None, Some(cause)) => drop(self.quarantined.insert(session, cause)),
            _ => {}
        }
    }

    pub fn forget(&mut self, session: SessionId) {
        self.quarantined.remove(&session);
        self.strikes.remove(&session);
    }

    /// A state that crashed the servers which loaded it can do no more harm once it is gone.
    pub fn state_lost(&mut self, session: SessionId) {
        if self
            .quarantine(session)
            .is_some_and(|cause| cause.reason == QuarantineReason::CrashesMoveTargets)
        {
            self.forget(session);
        }
    }

    pub fn admission(&self, session: SessionId, server: ServerId, now: Duration) -> Admission {
        let Some(strikes) = self.strikes_of(session, now) else { return Admission::Yes };
        let trial = self.servers.get(&server).and_then(|server| server.trial);
        match trial.filter(|(other, _)| *other != session).map(|(_, since)| now - since) {
            Some(age) if age < TRIAL && strikes.immediate => Admission::Later,
            Some(age) if age < WINDOW => Admission::Reluctantly,
            _ => Admission::Yes,
        }
    }

    pub fn bound_for(&mut self, session: SessionId, server: ServerId, now: Duration) {
        if self.strikes_of(session, now).is_some() {
            self.servers.entry(server).or_default().trial = Some((session, now));
        }
    }

    /// `server` is being called to prepare, load or activate `session`.
    pub fn arriving(
        &mut self,
        session: SessionId,
        server: ServerId,
        with_state: bool,
        now: Duration,
    ) {
        self.bound_for(session, server, now);
        let arrivals = &mut self.servers.entry(server).or_default().arrivals;
        arrivals.retain(|arrival| arrival.session != session);
        if arrivals.len() == REMEMBERED_ARRIVALS {
            arrivals.pop_front();
        }
        arrivals.push_back(Arrival { session, at: now, with_state, answered: false });
    }

    /// That call was answered, or is known not to have been `delivered`.
    pub fn call_ended(
        &mut self,
        session: SessionId,
        server: ServerId,
        delivered: bool,
        now: Duration,
    ) {
        let Some(server) = self.servers.get_mut(&server) else { return };
        server.arrivals.retain(|arrival| delivered || arrival.session != session);
        if let Some(arrival) =
            server.arrivals.iter_mut().rfind(|arrival| arrival.session == session)
        {
            (arrival.answered, arrival.at, server.answered_at) = (true, now, now);
        }
    }

    pub fn answered(&mut self, server: ServerId, now: Duration) {
        self.servers.entry(server).or_default().answered_at = now;
    }

    /// Returns the session that this crash has shown to be at fault, if any. `name_of` gives the
    /// name of a session that still exists.
    pub fn crashed<'a>(
        &mut self,
        (server, name): (ServerId, &str),
        was_sound: bool,
        name_of: impl Fn(SessionId) -> Option<&'a str>,
        now: Duration,
    ) -> Option<SessionId> {
        let Server { arrivals, answered_at, .. } = self.servers.remove(&server)?;
        if !was_sound {
            return None;
        }
        self.strikes.retain(|_, strikes| now - strikes.last < STRIKES_LAST);
        let mut answered = 0;
        let mut twice = None;
        let mut often = Vec::new();
        for arrival in arrivals.iter().rev().filter(|arrival| name_of(arrival.session).is_some()) {
            answered += usize::from(arrival.answered);
            let has_strikes = self.strikes.contains_key(&arrival.session);
            // With no handoff nothing is ever answered, and so nothing is known to be immediate.
            let immediate = answered_at > Duration::ZERO && answered_at < arrival.at + SURVIVAL;
            if arrival.answered && answered > LATEST && !has_strikes
                || !immediate && now - arrival.at > WINDOW
            {
                continue;
            }
            let strikes = self.strikes.entry(arrival.session).or_default();
            if std::mem::replace(&mut strikes.immediate, immediate) && immediate {
                twice.get_or_insert(arrival);
            }
            strikes.last = now;
            if !strikes.servers.iter().any(|earlier| earlier == name) {
                strikes.servers.push(name.to_owned());
            }
            often.extend((strikes.servers.len() >= SLOW_STRIKES).then_some(arrival));
        }
        let &Arrival { session, with_state, .. } = match (twice, &often[..]) {
            (Some(arrival), _) | (None, &[arrival]) => arrival,
            _ => return None,
        };
        let (reason, effect) = match with_state {
            true => (QuarantineReason::CrashesMoveTargets, "it is no longer moved"),
            false => (QuarantineReason::CrashesServers, "it is no longer placed"),
        };
        let (servers, name) = (self.strikes[&session].servers.join(", "), name_of(session)?);
        let message = format!(
            "servers crashed again and again just after it arrived ({servers}), so {effect}. Mend the cause, then run `sojourn release {name}`"
        );
        self.quarantined.insert(session, reason.because(message));
        Some(session)
    }

    fn strikes_of(&self, session: SessionId, now: Duration) -> Option<&Strikes> {
        self.strikes.get(&session).filter(|strikes| now - strikes.last < STRIKES_LAST)
    }
}

fn stored_quarantine(record: &SessionRecord) -> Option<Cause<QuarantineReason>> {
    let stored = record.condition(ConditionType::Quarantined)?;
    let reasons = [QuarantineReason::CrashesServers, QuarantineReason::CrashesMoveTargets];
    Some(
        reasons.into_iter().find(|reason| reason.name() == stored.reason)?.because(&stored.message),
    )
}
