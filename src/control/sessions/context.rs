//! All that a session's step sees and changes besides the session itself.

use std::time::Duration;

use super::dirty::Dirty;
use super::endings::Endings;
use super::outbox::Outbox;
use super::processes::Processes;
use super::session::Session;
use super::suspects::Suspects;
use crate::api::LoadFrom;
use crate::api::reason::{Cause, LossReason, Named};
use crate::control::effect::{Effect, Request};
use crate::control::process::Process;
use crate::control::time::Now;
use crate::engine::{Availability, Policy, Pool, ServerId};
use crate::handoff::wire::{Call, PoolId, Verb};
use crate::handoff::{Epoch, Fence};

/// What a pool's spec says, besides the engine's policy.
#[derive(Default)]
pub struct Settings {
    /// How long a handoff may take, if the pool has them.
    pub handoff_timeout: Option<Duration>,
    pub load_from: LoadFrom,
    /// What servers are told of the pool.
    pub id: Option<PoolId>,
}

pub(super) struct Context {
    pub engine: Pool,
    pub processes: Processes,
    pub suspects: Suspects,
    pub dirty: Dirty,
    pub endings: Endings,
    pub outbox: Outbox,
    pub settings: Settings,
    pub now: Now,
    /// Marks the moves that this operator begins.
    pub operator: u64,
    /// Says that there is no pool, if there is none. Its sessions are then only marked as pending.
    pub missing_pool: Option<String>,
    /// More pods are coming for the sessions that lack room.
    pub expects_pods: bool,
    /// Moves that are under way are finished, and nothing is begun.
    pub stopping: bool,
}

impl Context {
    pub fn new(operator: u64) -> Self {
        Self {
            engine: Pool::new(Policy::default()),
            processes: Processes::default(),
            suspects: Suspects::default(),
            dirty: Dirty::default(),
            endings: Endings::default(),
            outbox: Outbox::default(),
            settings: Settings::default(),
            now: Now::default(),
            operator,
            missing_pool: None,
            expects_pods: false,
            stopping: false,
        }
    }

    /// The server that a session is on. During a move, that is its source until the commit.
    pub fn home(&self, session: &Session) -> Option<ServerId> {
        self.engine.server_of(session.id)
    }

    pub fn availability(&self, server: ServerId) -> Availability {
        self.engine.offer(server).availability
    }

    pub fn is_dead(&self, server: ServerId) -> bool {
        self.availability(server).is_dead()
    }

    pub fn has_dead_home(&self, session: &Session) -> bool {
        self.home(session).is_some_and(|home| self.is_dead(home))
    }

    pub fn is_draining(&self, session: &Session) -> bool {
        self.home(session).is_some_and(|home| self.availability(home) == Availability::Draining)
    }

    /// Whether `process` is known or presumed to be dead.
    pub fn has_died(&self, process: &Process) -> bool {
        match self.processes.running(process) {
            Some(server) => self.is_dead(server),
            None => self
                .processes
                .iter()
                .any(|(server, other)| self.is_dead(server) && other.is(&process.as_holder())),
        }
    }

    /// Whether `process` is running and in reach, as far as is known.
    pub fn answers(&self, process: &Process) -> bool {
        self.processes.running(process).is_some_and(|server| {
            !self.is_dead(server) && self.availability(server) != Availability::Unready
        })
    }

    /// What it means for a session to be taken from `server` now.
    pub fn loss(&self, server: ServerId) -> Cause<LossReason> {
        let name = &self.processes.get(server).holder.name;
        match self.availability(server) {
            Availability::Gone => LossReason::ServerGone
                .because(format!("{name} died or restarted with the session's state")),
            _ => LossReason::ServerUnready.because(format!(
                "{name} was unready and silent for longer than failoverAfter, and kept the session's state"
            )),
        }
    }

    /// A call about `session`, if `server` can be called.
    pub fn request(
        &self,
        session: &Session,
        server: &Process,
        verb: Verb,
        epoch: Epoch,
        peer: Option<&Process>,
    ) -> Option<Request> {
        let record = &session.record;
        let status = session.status()?;
        // Until a server has been asked for its instance, the status may know it.
        let known = || status.holder.as_ref().filter(|holder| server.is(holder))?.instance.clone();
        let parameters = record.extras.as_ref().map(|extras| extras.parameters.clone());
        let call = Call {
            name: record.id.name.to_string(),
            epoch,
            state_epoch: Epoch(status.state_epoch),
            instance: server.holder.instance.clone().or_else(known)?,
            peer: peer.and_then(Process::peer),
            fence: Some(Fence(status.fence())),
            key: record.own_key().map(str::to_owned),
            parameters: parameters.unwrap_or_default(),
            pool: self.settings.id.clone(),
            idle_seconds: None,
            loss_recorded: Some(session.has_recorded_loss()),
        };
        Some(Request { endpoint: server.endpoint.clone()?, uid: record.id.uid.clone(), verb, call })
    }

    /// Makes a call that nothing waits for. The next inventory shows whether it has to be repeated.
    pub fn tell(&mut self, request: Option<Request>) {
        if let Some((request, timeout)) = request.zip(self.settings.handoff_timeout) {
            self.outbox.send(Effect::Call { ticket: None, request, timeout });
        }
    }

    /// Asks the owner to end `session` if it has been idle for this long.
    pub fn ask_to_end(&mut self, session: &Session, idle: Duration) {
        let Some(home) = self.home(session) else { return };
        let owner = self.processes.get(home);
        let mut request = self.request(session, owner, Verb::End, session.epoch(), None);
        if let Some(request) = &mut request {
            request.call.idle_seconds = Some(idle.as_secs_f64().ceil() as u64);
        }
        self.tell(request);
    }

    /// Notes that the owner is serving `session` at its present epoch.
    pub fn mark_served(&mut self, session: &mut Session) {
        let epoch = session.epoch();
        session.service.active_at = epoch;
        session.service.missed = false;
        session.fallbacks.served(epoch);
        if session.service.unloaded.take().is_some() {
            self.endings.give_up_at(session.id, None);
            self.dirty.mark_urgent(session.id, self.now.elapsed);
        }
        if session.service.unserved.take().is_some() {
            self.engine.set_unserved(session.id, false);
            self.dirty.mark_urgent(session.id, self.now.elapsed);
        }
    }

    /// Puts a session, in the engine, on the server that its stored status names.
    pub fn follow_holder(&mut self, session: &mut Session) {
        let Some(status) = session.status() else { return };
        let mut home = None;
        if self.missing_pool.is_none()
            && let Some(holder) = &status.holder
        {
            let (server, is_in_doubt) = self.processes.find_or_add(&mut self.engine, holder);
            if is_in_doubt {
                self.outbox.verify(holder.clone());
            }
            home = Some(server);
        }
        if home != self.home(session) {
            match home {
                Some(server) => self.engine.restore(session.id, server, status.plan().as_ref()),
                None => self.engine.unassign(session.id),
            }
            session.unplaced_since = self.now.elapsed;
        }
    }
}
