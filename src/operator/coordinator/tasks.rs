//! Takes one session through one change: a handoff step by step, or a single note.
//!
//! A session has at most one task, and the engine leaves it alone meanwhile. A write counts as
//! done when the stored [`Ownership`] is the one that it was to bring about, whether the news
//! comes as its answer or from the watch. So a lost answer costs nothing, and an edit to the spec
//! only means writing again.

use std::sync::Arc;
use std::time::Duration;

use super::Coordinator;
use super::effects::{Effect, Loss, Report, Request, Ticket, Written};
use super::hosts::Party;
use super::status::Ownership;
use crate::api::SessionStatus;
use crate::engine::{Assignment, Availability, Reason, ServerId, SessionId};
use crate::handoff::Epoch;
use crate::handoff::machine::{Action, Handoff, Step};
use crate::handoff::wire::{Call, Verb};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(2);
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(60);
const INTERRUPTED: &str = "Interrupted";

pub(super) struct Task {
    job: Job,
    serial: u64,
    /// What is stored, unless somebody else has interfered.
    stored: Ownership,
    /// While a write is under way: what it is to bring about.
    write: Option<Write>,
}

enum Job {
    Move(Move),
    Note(Option<Loss>),
    /// Backing off after a failure.
    Rest,
}

struct Move {
    script: Handoff<Arc<Party>>,
    reason: Reason,
    loss: Option<Loss>,
    began: Duration,
    froze: Option<Duration>,
    /// The step that failed, and how.
    failure: Option<(String, String)>,
}

struct Write {
    outcome: Ownership,
    /// Attempts whose fate is unknown. While there are any, the write cannot be given up.
    unanswered: u32,
}

impl Task {
    pub fn step(&self) -> Option<Step> {
        self.script().map(Handoff::step)
    }

    pub fn is_resting(&self) -> bool {
        matches!(self.job, Job::Rest)
    }

    /// A move that an earlier leader left half done is no fault of the session's.
    fn has_failed(&self) -> bool {
        let Job::Move(Move { failure: Some((reason, _)), .. }) = &self.job else { return false };
        reason != INTERRUPTED
    }

    fn script(&self) -> Option<&Handoff<Arc<Party>>> {
        match &self.job {
            Job::Move(job) => Some(&job.script),
            Job::Note(_) | Job::Rest => None,
        }
    }
}

impl Coordinator {
    /// The answer to [`Effect::Write`].
    pub fn written(&mut self, ticket: Ticket, outcome: Written) {
        let session = ticket.session;
        if !self.is_current(ticket) {
            return;
        }
        match outcome {
            Written::Stored(record) => {
                self.update(session, &record);
                match self
                    .task(session)
                    .filter(|task| task.serial == ticket.serial)
                    .map(|task| task.step())
                {
                    // The write lost to a change that does not matter to it.
                    Some(Some(_)) => self.act(session),
                    Some(None) => self.end(session),
                    None => {}
                }
            }
            Written::Deleted => self.remove(session),
            Written::Refused(cause)
                if self.task(session).is_some_and(|task| {
                    task.step() != Some(Step::Abort)
                        && task.write.as_ref().is_some_and(|write| write.unanswered == 0)
                }) =>
            {
                let message = format!("the API server refused its status: {cause}");
                self.report(session, Report::Warning { reason: "WriteRefused", message });
                self.fail(session, cause);
            }
            Written::Refused(_) | Written::Unknown => {
                let Some(write) = self.task(session).and_then(|task| task.write.as_mut()) else {
                    return;
                };
                let delay = doubled(FIRST_RETRY, write.unanswered).min(SLOWEST_RETRY);
                write.unanswered += 1;
                self.timers.insert((self.now.elapsed + delay, ticket));
            }
        }
    }

    /// The answer to [`Effect::Call`].
    pub fn called(&mut self, ticket: Ticket, outcome: Result<(), String>) {
        match outcome {
            _ if !self.is_current(ticket) => {}
            Ok(()) => self.succeed(ticket.session),
            Err(cause) => self.fail(ticket.session, cause),
        }
    }

    pub(super) fn timer_rang(&mut self, ticket: Ticket) {
        if self.is_current(ticket) {
            self.act(ticket.session);
        }
    }

    pub(super) fn begin(&mut self, Assignment { session, from, to, reason }: Assignment) {
        let source = from.map(|from| self.hosts.party(from).clone());
        let target = self.hosts.party(to).clone();
        let script = match source {
            Some(source) if reason.has_source() && self.handoff_timeout.is_some() => {
                Handoff::carry(self.epoch(session), source, target)
            }
            source => Handoff::assign(self.epoch(session), source, target),
        };
        let loss = from.filter(|_| reason == Reason::Failover).map(|from| self.loss(from));
        self.entry_mut(session).obstacle = None;
        self.start_move(session, Move { reason, loss, ..Move::new(script, self.now.elapsed) });
    }

    /// Aborts a move that the status records and that no task here is driving.
    pub(super) fn abandon(&mut self, session: SessionId, owner: ServerId) {
        let status = self.entry(session).record.status.as_ref().ok();
        let target = status.and_then(|status| self.hosts.named(&status.migration.as_ref()?.to));
        let target =
            target.filter(|&target| target != owner).map(|target| self.hosts.party(target).clone());
        let script = Handoff::abandon(self.epoch(session), self.hosts.party(owner).clone(), target);
        let failure = Some((
            INTERRUPTED.to_owned(),
            "the operator that began the move did not finish it".to_owned(),
        ));
        self.start_move(session, Move { failure, ..Move::new(script, self.now.elapsed) });
    }

    /// Activates a session on the server that its status names.
    pub(super) fn settle(&mut self, session: SessionId, owner: ServerId) {
        let script = Handoff::settle(self.epoch(session), self.hosts.party(owner).clone());
        self.start_move(session, Move::new(script, self.now.elapsed));
    }

    pub(super) fn write_note(&mut self, session: SessionId) {
        // A task that is running ends by looking at the status again.
        if self.entries.get(&session).is_some_and(|entry| entry.task.is_none())
            && self.restated(session).is_some()
        {
            self.start(session, Job::Note(None));
            self.act(session);
        }
    }

    /// Compares a new version of a session with what its task expects.
    pub(super) fn status_changed(&mut self, session: SessionId) {
        let entry = self.entry(session);
        let stored = entry.record.status.as_ref().ok().map(Ownership::of);
        match &entry.task {
            Some(task) if task.is_resting() && stored.as_ref() == Some(&task.stored) => {
                self.adopt(session)
            }
            Some(task) if stored.as_ref() == Some(&task.stored) => {}
            Some(task)
                if task
                    .write
                    .as_ref()
                    .is_some_and(|write| Some(&write.outcome) == stored.as_ref()) =>
            {
                self.succeed(session);
            }
            _ => self.end(session),
        }
    }

    /// Stops waiting for servers that will not answer, and for rests that a death has made pointless.
    pub(super) fn give_up_on_the_dead(&mut self) {
        let is_dead = |server| {
            matches!(
                self.engine.offer(server).availability,
                Availability::Failed | Availability::Gone
            )
        };
        let dead: Vec<_> = self
            .hosts
            .iter()
            .filter(|&(server, _)| is_dead(server))
            .map(|(_, party)| party)
            .collect();
        if dead.is_empty() {
            return;
        }
        let is_stuck = |session, task: &Task| match task.script().and_then(Handoff::action) {
            Some(Action::Call { server, peer, .. }) => peer
                .into_iter()
                .chain([server])
                .any(|party| dead.iter().any(|dead| dead.is(&party.as_holder()))),
            _ => task.is_resting() && self.engine.server_of(session).is_some_and(is_dead),
        };
        let tasks = self
            .entries
            .iter()
            .filter_map(|(&session, entry)| Some((session, entry.task.as_deref()?)));
        let stuck: Vec<_> = tasks
            .filter(|&(session, task)| is_stuck(session, task))
            .map(|(id, task)| (id, task.is_resting()))
            .collect();
        for (session, resting) in stuck {
            if resting { self.end(session) } else { self.fail(session, "a server died".to_owned()) }
        }
    }

    /// Aborts the moves that have not frozen their session yet, which may be far from done.
    pub(super) fn abort_unfrozen_moves(&mut self) {
        let preparing = |task: &Task| task.step() == Some(Step::Prepare);
        let sessions =
            self.entries.iter().filter(|(_, entry)| entry.task.as_deref().is_some_and(preparing));
        for session in sessions.map(|(&session, _)| session).collect::<Vec<_>>() {
            self.fail(session, "the operator is stopping".to_owned());
        }
    }

    pub(super) fn drop_task(&mut self, session: SessionId) {
        let task = self.entry_mut(session).task.take();
        self.writing -= usize::from(task.is_some_and(|task| task.write.is_some()));
    }

    pub(super) fn request(
        &self,
        session: SessionId,
        server: &Party,
        verb: Verb,
        epoch: Epoch,
        peer: Option<&Party>,
    ) -> Option<Request> {
        let record = &self.entry(session).record;
        let status = record.status.as_ref().ok()?;
        // Until a server has been asked for its instance, the status may know it.
        let known = || status.holder.as_ref().filter(|holder| server.is(holder))?.instance.clone();
        let call = Call {
            name: record.id.name.to_string(),
            epoch,
            state_epoch: Epoch(status.state_epoch),
            instance: server.holder.instance.clone().or_else(known)?,
            peer: peer.and_then(Party::peer),
        };
        Some(Request { endpoint: server.endpoint.clone()?, uid: record.id.uid.clone(), verb, call })
    }

    pub(super) fn epoch(&self, session: SessionId) -> Epoch {
        Epoch(self.entry(session).record.status.as_ref().map_or(0, |status| status.epoch))
    }

    fn start_move(&mut self, session: SessionId, job: Move) {
        self.start(session, Job::Move(job));
        self.act(session);
    }

    fn start(&mut self, session: SessionId, job: Job) {
        self.drop_task(session);
        self.engine.set_suspended(session, true);
        let entry = self.entry_mut(session);
        let stored =
            Ownership::of(entry.record.status.as_ref().unwrap_or(&SessionStatus::default()));
        entry.task = Some(Box::new(Task { job, serial: 0, stored, write: None }));
    }

    /// Makes, or repeats, the task's present write or call.
    fn act(&mut self, session: SessionId) {
        let ticket = self.issue_ticket(session);
        let (draft, plan) = (self.draft(session), self.engine.plan(session));
        let (Some(task), Some(mut draft)) = (self.entry(session).task.as_deref(), draft) else {
            return self.end(session);
        };
        let job = match &task.job {
            Job::Move(job) => job,
            Job::Rest => return self.end(session),
            Job::Note(_) => {
                let Some((status, loss)) = self.restated(session) else { return self.end(session) };
                if let Some(task) = self.task(session) {
                    task.job = Job::Note(loss);
                }
                return self.write(ticket, status);
            }
        };
        match job.script.action() {
            None => return self.conclude(session),
            Some(Action::Intend { to }) => draft.intend(to, job.reason),
            Some(Action::Commit { to, epoch }) => {
                draft.commit(to, epoch, job.reason);
                draft.plan(plan);
                if let Some(loss) = &job.loss {
                    draft.lose_state(loss);
                }
            }
            Some(Action::Abort { epoch }) => {
                let (reason, message) = job.failure.clone().unwrap_or_default();
                draft.abort(job.script.winner(), epoch, &reason, message);
            }
            Some(Action::Call { server, verb, epoch, peer }) => {
                let request = self.request(session, server, verb, epoch, peer.map(|peer| &**peer));
                return self.call(ticket, verb, request, job.began);
            }
        }
        self.write(ticket, draft.finish());
    }

    fn write(&mut self, ticket: Ticket, status: SessionStatus) {
        let outcome = Ownership::of(&status);
        let Some(task) = self.task(ticket.session) else { return };
        let earlier = task.write.take();
        task.write = Some(Write {
            outcome,
            unanswered: earlier.as_ref().map_or(0, |write| write.unanswered),
        });
        self.writing += usize::from(earlier.is_none());
        let session = self.entry(ticket.session).record.id.clone();
        self.effects.push_back(Effect::Write { ticket, session, status: Box::new(status) });
    }

    fn call(&mut self, ticket: Ticket, verb: Verb, request: Option<Request>, began: Duration) {
        let session = ticket.session;
        let (request, timeout) = match (request, self.handoff_timeout, verb) {
            (Some(request), Some(timeout), _) => (request, timeout),
            (.., Verb::Release) | (_, None, Verb::Activate) => return self.succeed(session),
            _ => return self.fail(session, "the server has no handoff port".to_owned()),
        };
        match verb {
            // Nothing waits for it: the next inventory shows whether it has to be repeated.
            Verb::Release => {
                self.effects.push_back(Effect::Call { ticket: None, request, timeout });
                self.succeed(session);
            }
            Verb::Activate => {
                self.effects.push_back(Effect::Call { ticket: Some(ticket), request, timeout })
            }
            _ => match (began + timeout).checked_sub(self.now.elapsed) {
                Some(timeout) => {
                    self.effects.push_back(Effect::Call { ticket: Some(ticket), request, timeout })
                }
                None => self.fail(session, "the handoff's time ran out".to_owned()),
            },
        }
    }

    fn succeed(&mut self, session: SessionId) {
        let (now, epoch) = (self.now.elapsed, self.epoch(session));
        self.close_write(session, true);
        let entry = self.entry_mut(session);
        let job = match entry.task.as_mut().map(|task| &mut task.job) {
            Some(Job::Move(job)) => job,
            Some(Job::Note(loss)) => {
                if let Some(loss) = loss.take() {
                    self.report(session, Report::StateLost(loss));
                }
                return self.end(session);
            }
            Some(Job::Rest) | None => return,
        };
        let mut reports = Vec::new();
        match job.script.step() {
            Step::Prepare => job.froze = Some(now),
            Step::Commit => {
                let last_move = entry
                    .record
                    .status
                    .as_ref()
                    .ok()
                    .and_then(|status| status.last_move.as_deref());
                reports.push(match last_move.filter(|_| job.reason != Reason::Placed) {
                    Some(last) => Report::Moved {
                        from: last.from.clone(),
                        to: last.to.clone(),
                        reason: job.reason,
                    },
                    None => Report::Placed { waited: now - entry.homeless_since },
                });
                reports.extend(job.loss.take().map(Report::StateLost));
                entry.failures = 0;
            }
            Step::Activate => {
                entry.active_at = epoch;
                let froze = job.froze.filter(|_| job.failure.is_none());
                reports.extend(
                    froze.map(|froze| Report::HandedOff {
                        took: now - job.began,
                        paused: now - froze,
                    }),
                );
            }
            _ => {}
        }
        let step = job.script.step();
        job.script.succeeded();
        match step {
            Step::Commit => self.engine.confirm(session),
            Step::Abort => self.engine.cancel(session),
            _ => {}
        }
        for report in reports {
            self.report(session, report);
        }
        self.act(session);
    }

    fn fail(&mut self, session: SessionId, cause: String) {
        self.close_write(session, false);
        let Some(Task { job: Job::Move(job), .. }) = self.task(session) else {
            return self.rest(session);
        };
        let step = job.script.step();
        job.failure = Some((format!("{step:?}Failed"), format!("{step:?}: {cause}")));
        job.script.failed();
        self.report(session, Report::StepFailed { step, cause });
        self.act(session);
    }

    fn conclude(&mut self, session: SessionId) {
        let failed = self.task(session).is_some_and(|task| task.has_failed());
        let home_is_dead = self.engine.bound_for(session).is_none()
            && self.engine.server_of(session).is_some_and(|home| {
                matches!(
                    self.engine.offer(home).availability,
                    Availability::Failed | Availability::Gone
                )
            });
        if failed && !home_is_dead { self.rest(session) } else { self.end(session) }
    }

    fn rest(&mut self, session: SessionId) {
        self.engine.cancel(session);
        self.start(session, Job::Rest);
        let (ticket, entry) = (self.issue_ticket(session), self.entry_mut(session));
        let rest = doubled(FIRST_REST, entry.failures.into()).min(LONGEST_REST);
        entry.failures = entry.failures.saturating_add(1);
        self.timers.insert((self.now.elapsed + rest, ticket));
        self.adopt(session);
    }

    fn end(&mut self, session: SessionId) {
        self.drop_task(session);
        self.engine.cancel(session);
        self.adopt(session);
    }

    fn close_write(&mut self, session: SessionId, happened: bool) {
        let Some(task) = self.task(session) else { return };
        let Some(write) = task.write.take() else { return };
        if happened {
            task.stored = write.outcome;
        }
        self.writing -= 1;
    }

    fn issue_ticket(&mut self, session: SessionId) -> Ticket {
        self.tickets += 1;
        let serial = self.tickets;
        if let Some(task) = self.task(session) {
            task.serial = serial;
        }
        Ticket { session, serial }
    }

    fn is_current(&self, ticket: Ticket) -> bool {
        let task = self.entries.get(&ticket.session).and_then(|entry| entry.task.as_ref());
        task.is_some_and(|task| task.serial == ticket.serial)
    }

    fn task(&mut self, session: SessionId) -> Option<&mut Task> {
        self.entries.get_mut(&session)?.task.as_deref_mut()
    }
}

impl Move {
    fn new(script: Handoff<Arc<Party>>, began: Duration) -> Self {
        Self { script, reason: Reason::Placed, loss: None, began, froze: None, failure: None }
    }
}

fn doubled(first: Duration, times: u32) -> Duration {
    first * (1 << times.min(16))
}
