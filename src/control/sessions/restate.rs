//! The status of a session that is not moving: why it waits, a new address, a newer generation.

use super::Sessions;
use super::draft::Draft;
use crate::api::SessionStatus;
use crate::api::reason::{Cause, LossReason, Named, SessionReason};
use crate::engine::{Algorithm, Availability, Demand, Input, ServerId, SessionId};

impl Sessions {
    /// The status that a session at rest should have, if that is not the one it has; and the loss
    /// that it reports, if it does.
    pub(super) fn restated(
        &mut self,
        session: SessionId,
    ) -> Option<(SessionStatus, Option<Cause<LossReason>>)> {
        let mut draft = self.draft(session)?;
        let plan = self.engine.plan(session);
        let entry = &self.table[session];
        let quarantine = self.suspects.quarantine(session);
        let obstacle = quarantine
            .map(|cause| SessionReason::Quarantined.because(&cause.message))
            .or(entry.obstacle.map(Cause::from));
        let is_lost = |home| match self.engine.offer(home).availability {
            Availability::Failed => quarantine.is_some(),
            availability => availability == Availability::Gone,
        };
        let mut loss = None;
        let cause = match (self.engine.server_of(session), &self.missing_pool, &entry.record.demand)
        {
            (_, Some(missing_pool), _) => SessionReason::PoolNotFound.because(missing_pool),
            (None, _, Err(problem)) => SessionReason::InvalidSpec.because(problem),
            (None, ..) => obstacle?,
            (Some(home), ..) if is_lost(home) => {
                draft.orphan();
                draft.lose_state(loss.insert(self.loss(home)), self.saving);
                obstacle?
            }
            (Some(home), ..) => {
                let process = Some(self.processes.get(home)).filter(|process| {
                    self.processes.is_member(home) && !process.address.is_empty()
                })?;
                draft.assigned(process);
                draft.plan(plan);
                let news = entry.measured.as_ref().and_then(|measured| measured.saves.as_ref());
                let loss = news.and_then(|news| draft.saves(news));
                return self.if_changed(session, draft).map(|status| (status, loss));
            }
        };
        draft.spec_problem(None);
        draft.awaits_pods(
            self.expects_pods
                && matches!(cause.reason, SessionReason::NoRoom | SessionReason::NoServers),
        );
        draft.pending(cause);
        self.if_changed(session, draft).map(|status| (status, loss))
    }

    /// The stored status, brought up to the session's present spec.
    pub(super) fn draft(&mut self, session: SessionId) -> Option<Draft> {
        let record = &self.table.get(session)?.record;
        let mut draft = Draft::new(record.status.as_ref().ok()?, &record.id, self.now.wall);
        draft.spec_problem(match &record.demand {
            Ok(demand) => self.engine.flaw(&demand.whereabouts).map(Cause::from),
            Err(problem) => Some(SessionReason::InvalidSpec.because(problem)),
        });
        draft.quarantine(self.suspects.quarantine(session).cloned());
        draft
            .unserved(self.table[session].unserved.as_ref().map(|unserved| unserved.cause.clone()));
        let algorithm = self.engine.policy().algorithm;
        let demand = record.demand.as_ref().ok().filter(|_| self.missing_pool.is_none());
        draft.unused_field(algorithm, demand.and_then(|demand| unused_field(demand, algorithm)));
        Some(draft)
    }

    /// What it means for a session to be taken from `server` now.
    pub(super) fn loss(&self, server: ServerId) -> Cause<LossReason> {
        let name = &self.processes.get(server).holder.name;
        match self.engine.offer(server).availability {
            Availability::Gone => LossReason::ServerGone
                .because(format!("{name} died or restarted with the session's state")),
            _ => LossReason::ServerUnready.because(format!(
                "{name} was unready and silent for longer than failoverAfter, and kept the session's state"
            )),
        }
    }

    fn if_changed(&self, session: SessionId, draft: Draft) -> Option<SessionStatus> {
        Some(draft.finish())
            .filter(|status| self.table[session].record.status.as_ref() != Ok(status))
    }
}

fn unused_field(demand: &Demand, algorithm: Algorithm) -> Option<&'static str> {
    let cadence = demand.cadence > 1 && !algorithm.reads(Input::Cadence);
    let motion = demand.motion.is_some() && !algorithm.reads(Input::Motion);
    cadence.then_some("spec.cadence").or(motion.then_some("spec.motion"))
}
