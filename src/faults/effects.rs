//! What becomes of a leader's effects on the way, at the API server and in the pods.

use std::time::Duration;

use super::host::{Source, key_of};
use super::oracle::Write;
use super::pods::pod_at;
use super::world::{Caller, ForPod, Message, Sabotage, World};
use crate::api::reason::{ConditionType, Named, ScalingReason, ServerReason};
use crate::api::{Condition, SessionStatus};
use crate::control::Ticket;
use crate::control::records::{Identity, SessionRecord};
use crate::control::{
    CallFailure, Effect, Event, Fate, ProbeFailure, Report, Request, Scale, Sign, Written,
};
use crate::handoff::saver::Outcome;
use crate::handoff::wire::{Refused, Verb};

const TIMEOUT: Duration = Duration::from_secs(1);

impl World {
    pub(super) fn carry_out(&mut self, leader: usize, effect: Effect) {
        let is_throttled = self.network.now < self.throttled_until;
        if let Effect::Write { session, status: new, .. } = &effect
            && let Some(stored) = self.api.sessions.get(&session.name)
            && stored.id == *session
        {
            let write =
                Write { leader, uid: &session.uid, old: stored.status.as_ref().unwrap(), new };
            self.oracle.sent(write, is_throttled, &self.deployment, &self.copies);
        }
        let if_unanswered = match &effect {
            Effect::Report(session, Report::StateLost(loss)) => {
                let stored = self.api.sessions.get(&session.name);
                let is_deleted = stored.is_none_or(|stored| stored.id.uid != session.uid);
                let key = key_of(&session.name);
                return self.promises.reported(
                    key,
                    &session.uid,
                    &loss.message,
                    leader,
                    is_deleted,
                );
            }
            Effect::Report(..) | Effect::Measure { .. } | Effect::AwaitChanges { .. } => return,
            Effect::Call { ticket, request, timeout } => {
                if let Some(ticket) = *ticket {
                    let silence = Event::Called(ticket, Err(Fate::Unanswered.because("timed out")));
                    self.network.after(*timeout, Message::ToLeader(leader, silence));
                }
                return self.call(leader, *ticket, None, request.clone());
            }
            Effect::Probe { uid, endpoint } => {
                let (uid, endpoint, pod) =
                    (uid.clone(), endpoint.clone(), pod_at(&endpoint.address));
                let answer = Err(probe_failure(Sign::Silent));
                let silence =
                    Event::Probed { uid: uid.clone(), endpoint: endpoint.clone(), answer };
                let request = self.expect_answer(leader, silence);
                return self
                    .network
                    .send(Message::ToPod(pod, ForPod::Probe { request, leader, uid, endpoint }));
            }
            Effect::Write { ticket, .. } if is_throttled => {
                let throttled = Event::Written(*ticket, Written::Unknown);
                return self.network.after(Duration::ZERO, Message::ToLeader(leader, throttled));
            }
            // A webhook or a quota says no.
            Effect::Write { ticket, .. } if self.network.mishap() && self.network.mishap() => {
                let refusal = Event::Written(*ticket, Written::Refused("no".to_owned()));
                return self.network.after(Duration::ZERO, Message::ToLeader(leader, refusal));
            }
            Effect::Write { ticket, .. } => Some(Event::Written(*ticket, Written::Unknown)),
            Effect::Delete(_) | Effect::ReleaseOrphan(_) => None,
            // These are answered once, however late.
            Effect::Verify { .. } | Effect::WriteObject(_) | Effect::Scale { .. } => {
                let delay = self.network.delay();
                return self.network.after(delay, Message::ToApiServer(leader, effect));
            }
        };
        if let Some(silence) = if_unanswered {
            self.network.after(TIMEOUT, Message::ToLeader(leader, silence));
        }
        self.network.send(Message::ToApiServer(leader, effect));
    }

    pub(super) fn at_api_server(&mut self, leader: usize, effect: Effect) {
        let failed = self.network.mishap();
        let answer = match effect {
            Effect::Write { ticket, session, status } => {
                let outcome = self.write(leader, &session, *status);
                return self
                    .network
                    .send(Message::ToLeader(leader, Event::Written(ticket, outcome)));
            }
            Effect::Delete(session) => {
                if self.api.sessions.get(&session.name).is_some_and(|it| it.id.uid == session.uid) {
                    self.api.sessions.delete(&session.name);
                    self.last_write = self.network.now;
                }
                return;
            }
            Effect::ReleaseOrphan(request) => {
                if self.api.sessions.objects.values().all(|session| session.id.uid != request.uid) {
                    self.orphans.push(request.clone());
                    self.call(leader, None, Some(self.orphans.len() - 1), request);
                }
                return;
            }
            Effect::Verify { holder, endpoint, .. } => {
                let alive = self
                    .deployment
                    .processes()
                    .any(|process| Some(&process.instance) == holder.instance.as_ref());
                // The operator has two ways to tell: it asks the pod, or finds that there is none.
                let can_tell = endpoint.is_some() || self.api.pods.get(&holder.name).is_none();
                Event::Verified { holder, gone: can_tell && !alive && !failed }
            }
            Effect::WriteObject(write) => {
                let key = write.key();
                if !failed {
                    self.api.write(write, jiff::Timestamp::UNIX_EPOCH + self.network.now);
                }
                Event::ObjectWritten { key, succeeded: !failed }
            }
            Effect::Scale { site, .. } if failed => {
                Event::Scaled { site, answer: Err(ScalingReason::ScaleFailed.because("timed out")) }
            }
            Effect::Scale { site, change, .. } => {
                Event::Scaled { site, answer: Ok(self.scale(change)) }
            }
            _ => return,
        };
        let delay = self.network.delay();
        self.network.after(delay, Message::ToLeader(leader, answer));
    }

    pub(super) fn at_pod(&mut self, number: usize, message: ForPod) {
        // A pod that has gone says nothing, and one whose process has gone refuses the connection.
        let Some(pod) = self.deployment.pods.get(&number) else { return };
        if self.network.now < pod.proxy_down_until && message.is_handoff_call() {
            return self.refuse(message);
        }
        if let ForPod::Call(caller, request) = &message
            && pod.process.is_some()
            && self.misbehaves(number, *caller, request)
        {
            return;
        }
        let Some(process) = self.deployment.process(number) else { return self.refuse(message) };
        match message {
            ForPod::Probe { request, leader, uid, endpoint } => {
                let event = Event::Probed { uid, endpoint, answer: Ok(self.inventory(number)) };
                self.network.send(Message::Answer(request, leader, event));
            }
            ForPod::Call(caller, request) => self.obey(number, caller, request),
            ForPod::Pull(caller, request, target) => {
                self.begin_snapshot(number, caller, request, target)
            }
            // Work in progress dies with its process.
            ForPod::Install(_, request, _)
                if request.call.instance != process.instance
                    && self.sabotage != Sabotage::NoInstanceCheck => {}
            ForPod::Install(caller, request, moved) => {
                let source = moved.map_or(Source::Nothing, |moved| Source::Moved(moved.0, moved.1));
                self.install(number, caller, &request, source);
            }
            ForPod::Wake(copy) | ForPod::Taken(copy, _) if !self.is_running(copy) => {}
            ForPod::Wake(copy) => self.advance(copy),
            ForPod::Taken(copy, taken) => self.tell_saver(copy, Outcome::Taken(taken)),
            ForPod::Open(connection, attempt) => self.open(number, connection, attempt),
            ForPod::Pump(leg) => self.pump(leg),
        }
    }

    /// Fails a call, or crashes on it, if that is what this pod or this session does.
    fn misbehaves(
        &mut self,
        number: usize,
        caller: Caller,
        Request { verb, call, .. }: &Request,
    ) -> bool {
        let (now, pods) = (self.network.now, &mut self.deployment.pods);
        let source = call
            .peer
            .as_ref()
            .and_then(|peer| pods.get(&pod_at(&peer.handoff_address)))
            .map(|source| source.revision);
        let pod = pods.get_mut(&number).unwrap();
        let unreadable = *verb == Verb::Load
            && Some(pod.revision) == self.deployment.bad_revision
            && source != Some(pod.revision);
        let fate = if *verb == Verb::Activate && self.poison.as_ref() == Some(&call.name) {
            pod.crash(now);
            Fate::Unanswered
        } else if unreadable
            || now < pod.failing_until && matches!(verb, Verb::Activate | Verb::Load)
        {
            Fate::Refused(Refused::Failed)
        } else {
            return false;
        };
        self.answer(caller, Err(fate.because("on purpose")));
        true
    }

    fn refuse(&mut self, message: ForPod) {
        match message {
            ForPod::Probe { request, leader, uid, endpoint } => {
                let answer = Err(probe_failure(Sign::Absent));
                self.network.send(Message::Answer(
                    request,
                    leader,
                    Event::Probed { uid, endpoint, answer },
                ));
            }
            ForPod::Pull(caller, ..) => {
                self.answer(caller, Err(Fate::Refused(Refused::Failed).because("cannot pull")))
            }
            ForPod::Call(caller, _) => {
                self.answer(caller, Err(Fate::Undelivered.because("connection refused")))
            }
            _ => {}
        }
    }

    pub(super) fn answer(
        &mut self,
        Caller { leader, ticket, repeated, orphan }: Caller,
        mut answer: Result<(), CallFailure>,
    ) {
        if let Err(CallFailure {
            fate:
                fate @ (Fate::Undelivered
                | Fate::Refused(
                    Refused::WrongInstance | Refused::StoreUnavailable | Refused::Unloadable,
                )),
            ..
        }) = &mut answer
            && repeated
        {
            *fate = Fate::Unanswered;
        }
        if let Some(orphan) = orphan
            && answer.is_ok()
        {
            let released = Event::OrphanReleased(Box::new(self.orphans[orphan].clone()));
            self.network.send(Message::ToLeader(leader, released));
        }
        if let Some(ticket) = ticket {
            self.network.send(Message::ToLeader(leader, Event::Called(ticket, answer)));
        }
    }

    /// Numbers a request, which ends in `silence` unless it is answered in time.
    fn expect_answer(&mut self, leader: usize, silence: Event) -> u64 {
        let request = self.answered.len() as u64;
        self.answered.push(false);
        self.network.after(TIMEOUT, Message::Answer(request, leader, silence));
        request
    }

    fn call(
        &mut self,
        leader: usize,
        ticket: Option<Ticket>,
        orphan: Option<usize>,
        request: Request,
    ) {
        let (copies, pod) = (self.network.copies(), pod_at(&request.endpoint.address));
        let caller = Caller { leader, ticket, repeated: copies > 1, orphan };
        self.network.send_copies(copies, &Message::ToPod(pod, ForPod::Call(caller, request)));
    }

    fn write(&mut self, leader: usize, session: &Identity, status: SessionStatus) -> Written {
        let stored = self.api.sessions.get(&session.name).filter(|old| old.id.uid == session.uid);
        let Some(old) = stored.cloned() else { return Written::Deleted };
        if old.id.version != session.version && self.sabotage != Sabotage::UnconditionalWrites {
            return Written::Stored(old);
        }
        let write =
            Write { leader, uid: &session.uid, old: old.status.as_ref().unwrap(), new: &status };
        self.oracle.written(write, &self.deployment, &self.copies);
        let [old_loss, new_loss] = [write.old, write.new].map(|status| {
            let loss = Condition::find(&status.conditions, ConditionType::StateLost);
            loss.map(|loss| Condition { observed_generation: None, ..loss.clone() })
        });
        if let Some(loss) = new_loss.filter(|loss| old_loss.as_ref() != Some(loss)) {
            let id = (key_of(&session.name), &session.uid);
            self.promises.recorded(id, status.fence, &loss, leader, self.network.now);
            self.oracle.tally.losses += 1;
        }
        self.oracle.check_fence(&session.name, old.status.as_ref().unwrap(), &status);
        self.last_write = self.network.now;
        let released = old.released && old.status.as_ref().unwrap().epoch == status.epoch;
        Written::Stored(self.api.sessions.put(SessionRecord {
            status: Ok(status),
            released,
            ..(*old).clone()
        }))
    }

    fn scale(&mut self, change: Option<Scale>) -> Scale {
        let deployment = &mut self.deployment;
        if let Some(change) = change.filter(|change| change.version == deployment.version) {
            (deployment.replicas, deployment.version) = (change.replicas, deployment.version + 1);
            self.oracle.tally.scalings += 1;
        }
        Scale { replicas: deployment.replicas, version: deployment.version.into() }
    }
}

fn probe_failure(sign: Sign) -> ProbeFailure {
    ProbeFailure { sign, cause: ServerReason::HandoffUnreachable.because("no answer") }
}
