//! A server's side of the protocol, with no I/O: which calls it obeys, and what it then holds.

use std::collections::{BTreeMap, VecDeque};

use super::wire::{Call, Epoch, Fence, Held, Inventory, Measures, Refusal, Refused, Stage, Verb};

/// How many released sessions are remembered, to refuse late calls and to redirect late clients.
const TOMBSTONES: usize = 65_536;
/// The same for sessions that were ended for being idle. They leave in a steady stream, and their
/// Sessions are deleted, so no move of theirs is still to come.
const IDLE_TOMBSTONES: usize = 2_048;

/// `S` is a session's state.
pub struct Ledger<S> {
    instance: String,
    pub draining: bool,
    entries: BTreeMap<String, Entry<S>>,
    /// The UID of the latest Session that has come here under each name.
    uids: BTreeMap<String, String>,
    /// The same by key, for those that have one.
    keys: BTreeMap<String, String>,
    released: VecDeque<(String, Epoch)>,
    released_idle: VecDeque<(String, Epoch)>,
}

pub struct Entry<S> {
    pub name: String,
    key: Option<String>,
    pub epoch: Epoch,
    /// The highest that a call has carried.
    pub fence: Option<Fence>,
    pub holding: Holding<S>,
    /// The last call but for a release has asked it to end.
    is_idle: bool,
    /// The epoch at which this server last let go of a state without being told to.
    dropped_at: Option<Epoch>,
}

pub enum Holding<S> {
    /// Waiting to load it.
    Prepared,
    /// Making it anew.
    Starting,
    Loaded(S),
    Active(S),
    Frozen(S),
    /// Gone, to this address if known.
    Released(Option<String>),
}

/// The slow part of a call, which the caller does and then reports with [`Ledger::install`].
#[derive(Debug, PartialEq)]
pub enum Work {
    None,
    /// Pull the state from the call's peer.
    Pull,
    /// Make the session from nothing.
    Create,
}

impl<S> Holding<S> {
    pub fn state(&self) -> Option<&S> {
        match self {
            Self::Loaded(state) | Self::Active(state) | Self::Frozen(state) => Some(state),
            Self::Prepared | Self::Starting | Self::Released(_) => None,
        }
    }

    pub fn is_here(&self) -> bool {
        self.stage().is_some()
    }

    fn stage(&self) -> Option<Stage> {
        match self {
            Self::Prepared | Self::Starting => Some(Stage::Prepared),
            Self::Loaded(_) => Some(Stage::Loaded),
            Self::Active(_) => Some(Stage::Active),
            Self::Frozen(_) => Some(Stage::Frozen),
            Self::Released(_) => None,
        }
    }

    /// Keeps the state, which must be there, at another stage.
    fn restage(&mut self, stage: fn(S) -> Self) {
        if let Self::Loaded(state) | Self::Active(state) | Self::Frozen(state) =
            std::mem::replace(self, Self::Starting)
        {
            *self = stage(state);
        }
    }
}

impl<S> Ledger<S> {
    pub fn new(instance: String) -> Self {
        Self {
            instance,
            draining: false,
            entries: BTreeMap::new(),
            uids: BTreeMap::new(),
            keys: BTreeMap::new(),
            released: VecDeque::new(),
            released_idle: VecDeque::new(),
        }
    }

    pub fn instance(&self) -> &str {
        &self.instance
    }

    pub fn entry(&self, uid: &str) -> Option<&Entry<S>> {
        self.entries.get(uid)
    }

    pub fn named(&self, name: &str) -> Option<&Entry<S>> {
        self.entries.get(self.uids.get(name)?)
    }

    pub fn keyed(&self, key: &str) -> Option<&Entry<S>> {
        self.entries.get(self.keys.get(key).or(self.uids.get(key))?)
    }

    pub fn states(&self) -> impl Iterator<Item = &S> {
        self.entries.values().filter_map(|entry| entry.holding.state())
    }

    /// The UID and the entry of another Session that has this name here.
    pub fn namesake(&self, uid: &str, name: &str) -> Option<(&str, &Entry<S>)> {
        let other = self.uids.get(name).filter(|other| *other != uid)?;
        Some((other, self.entries.get(other)?))
    }

    pub fn is_empty(&self) -> bool {
        self.entries.values().all(|entry| entry.holding.stage().is_none())
    }

    /// `describe` says whether a session has finished, and what else there is to say of it.
    pub fn inventory(&self, describe: impl Fn(&S) -> (bool, Measures)) -> Inventory {
        let held = self.entries.iter().filter_map(|(uid, Entry { name, epoch, holding, .. })| {
            let (finished, measures) = holding.state().map(&describe).unwrap_or_default();
            Some(Held {
                uid: uid.clone(),
                name: name.clone(),
                epoch: *epoch,
                stage: holding.stage()?,
                finished,
                measures,
            })
        });
        Inventory {
            instance: self.instance.clone(),
            draining: self.draining,
            sessions: held.collect(),
            cursor: None,
            saves: false,
            saves_before_reply: false,
        }
    }

    /// Obeys a call or refuses it. A repeated call changes nothing more. A refused one changes
    /// nothing, but for a freeze that finds no state.
    pub fn apply(&mut self, uid: &str, verb: Verb, call: &Call) -> Result<Work, Refusal> {
        if let Err(refusal) = self.check(uid, verb, call) {
            if verb == Verb::Freeze && refusal.reason == Refused::WrongStage {
                self.fence_off(uid, call);
            }
            return Err(refusal);
        }
        let entry = self.entries.entry(uid.to_owned()).or_insert_with(|| Entry {
            name: call.name.clone(),
            key: call.key.clone(),
            epoch: Epoch(0),
            fence: None,
            holding: Holding::Released(None),
            is_idle: false,
            dropped_at: None,
        });
        let repeat = entry.epoch == call.epoch;
        let keeps_state = entry.holding.state().is_some() && entry.epoch >= call.state_epoch;
        (entry.epoch, entry.fence) = (call.epoch, entry.fence.max(call.fence));
        entry.is_idle = verb == Verb::End || verb == Verb::Release && entry.is_idle;
        match verb {
            Verb::Prepare | Verb::Load if !repeat => entry.holding = Holding::Prepared,
            Verb::Prepare | Verb::Load | Verb::Snapshot | Verb::End => {}
            Verb::Freeze => entry.holding.restage(Holding::Frozen),
            Verb::Activate if keeps_state => entry.holding.restage(Holding::Active),
            Verb::Activate => entry.holding = Holding::Starting,
            Verb::Release => {
                entry.holding =
                    Holding::Released(call.peer.as_ref().map(|peer| peer.address.clone()))
            }
        }
        let work = match (verb, &entry.holding) {
            (Verb::Load, Holding::Prepared) => Work::Pull,
            (Verb::Activate, Holding::Starting) => Work::Create,
            _ => Work::None,
        };
        match verb {
            Verb::Release => self.bury(uid, call.epoch),
            Verb::Prepare | Verb::Load | Verb::Activate => self.take_name(uid, call),
            Verb::Freeze | Verb::Snapshot | Verb::End => {}
        }
        Ok(work)
    }

    /// Takes the state that a call's [`Work`] has produced, unless the call has been outranked.
    pub fn install(&mut self, uid: &str, epoch: Epoch, state: S) -> Result<(), Refusal> {
        let entry =
            self.entries.get_mut(uid).filter(|entry| entry.epoch == epoch).ok_or_else(outranked)?;
        match entry.holding {
            Holding::Prepared => entry.holding = Holding::Loaded(state),
            Holding::Starting => entry.holding = Holding::Active(state),
            Holding::Released(_) => return Err(outranked()),
            // A repeat of the call got there first.
            Holding::Loaded(_) | Holding::Active(_) | Holding::Frozen(_) => {}
        }
        Ok(())
    }

    /// Lets go of a state that the server has found to be no longer its own.
    pub fn disown(&mut self, uid: &str, is_it: impl Fn(&S) -> bool) {
        if let Some(entry) =
            self.entries.get_mut(uid).filter(|entry| entry.holding.state().is_some_and(&is_it))
        {
            entry.holding = Holding::Released(None);
            let epoch = entry.epoch;
            entry.dropped_at = Some(epoch);
            self.bury(uid, epoch);
        }
    }

    fn check(&self, uid: &str, verb: Verb, call: &Call) -> Result<(), Refusal> {
        if call.instance != self.instance {
            return Err(
                Refused::WrongInstance.because(format_args!("this is instance {}", self.instance))
            );
        }
        if call.peer.as_ref().is_some_and(|peer| peer.instance == self.instance) {
            return Err(Refused::BadRequest.because("both ends of the move are this process"));
        }
        if verb == Verb::Load && call.peer.is_none() {
            return Err(Refused::BadRequest.because("load needs a peer to pull from"));
        }
        let entry = self.entries.get(uid);
        if let Some(entry) = entry.filter(|entry| entry.epoch > call.epoch) {
            return Err(
                Refused::StaleEpoch.because(format_args!("epoch {} has been seen", entry.epoch))
            );
        }
        let successor = self
            .namesake(uid, &call.name)
            .filter(|(_, other)| call.fence.is_some() && other.fence > call.fence);
        if successor.is_some() && verb != Verb::Release {
            return Err(Refused::StaleEpoch.because("a later Session has this name"));
        }
        let at_this_epoch =
            entry.filter(|entry| entry.epoch == call.epoch).map(|entry| &entry.holding);
        let has_state = entry.is_some_and(|entry| {
            entry.holding.state().is_some() && entry.epoch >= call.state_epoch
        });
        // To make it anew as if nothing had happened would hide the loss. An operator that does not
        // speak of losses would not understand the refusal.
        let is_dropped = entry.is_some_and(|entry| entry.dropped_at >= Some(call.state_epoch));
        if verb == Verb::Activate && is_dropped && !has_state && call.loss_recorded.is_some() {
            return Err(Refused::Dropped.because("this server no longer has the session's state"));
        }
        let wrong_stage = |why| Err(Refused::WrongStage.because(why));
        match (verb, at_this_epoch) {
            (Verb::Release, _) | (Verb::Snapshot, Some(Holding::Frozen(_))) => Ok(()),
            (Verb::End, Some(Holding::Active(_))) => Ok(()),
            (Verb::End, _) => wrong_stage("the session is not active at this epoch"),
            (_, Some(Holding::Released(_))) => {
                wrong_stage("the session was released at this epoch")
            }
            (Verb::Snapshot, _) => wrong_stage("the session is not frozen at this epoch"),
            (Verb::Freeze, _) if !has_state => wrong_stage("the session is not here"),
            (Verb::Activate, Some(Holding::Prepared)) => {
                wrong_stage("the session has not been loaded")
            }
            (Verb::Activate, Some(Holding::Frozen(_))) => {
                wrong_stage("the session was frozen at this epoch")
            }
            (Verb::Prepare | Verb::Load, None) if self.draining => {
                Err(Refused::Draining.because("this server is shutting down"))
            }
            _ => Ok(()),
        }
    }

    /// A higher fence shows that the earlier Session of this name has been deleted, so it is let go.
    fn take_name(&mut self, uid: &str, call: &Call) {
        self.keys.extend(call.key.clone().map(|key| (key, uid.to_owned())));
        let earlier = self.uids.insert(call.name.clone(), uid.to_owned());
        if let Some(earlier) = earlier.filter(|earlier| earlier != uid && call.fence.is_some())
            && let Some(entry) =
                self.entries.get_mut(&earlier).filter(|entry| entry.holding.stage().is_some())
        {
            entry.holding = Holding::Released(None);
            let epoch = entry.epoch;
            self.bury(&earlier, epoch);
        }
    }

    /// The operator starts a session elsewhere when told that it is not here, so no earlier call
    /// that is still on its way may bring it here after all.
    fn fence_off(&mut self, uid: &str, call: &Call) {
        let epoch = Epoch(call.epoch.0.saturating_sub(1));
        if self.entries.get(uid).is_none_or(|entry| entry.epoch <= epoch) {
            let holding = Holding::Released(None);
            self.entries.insert(
                uid.to_owned(),
                Entry {
                    name: call.name.clone(),
                    key: call.key.clone(),
                    epoch,
                    fence: call.fence,
                    holding,
                    is_idle: false,
                    dropped_at: self.entries.get(uid).and_then(|entry| entry.dropped_at),
                },
            );
            self.bury(uid, epoch);
        }
    }

    fn bury(&mut self, uid: &str, epoch: Epoch) {
        let (released, limit) = match self.entries.get(uid).is_some_and(|entry| entry.is_idle) {
            true => (&mut self.released_idle, IDLE_TOMBSTONES),
            false => (&mut self.released, TOMBSTONES),
        };
        released.push_back((uid.to_owned(), epoch));
        if released.len() > limit
            && let Some((uid, epoch)) = released.pop_front()
            && self.entries.get(&uid).is_some_and(|entry| entry.epoch == epoch)
            && let Some(entry) = self.entries.remove(&uid)
        {
            for (index, id) in [(&mut self.uids, Some(entry.name)), (&mut self.keys, entry.key)] {
                if let Some(id) = id.filter(|id| index.get(id) == Some(&uid)) {
                    index.remove(&id);
                }
            }
        }
    }
}

/// For the fault simulation.
impl<S> Ledger<S> {
    /// The UID, epoch and state of the session that a client of this name reaches.
    pub fn active_state(&mut self, name: &str) -> Option<(&str, Epoch, &mut S)> {
        let uid = self.uids.get(name)?;
        match self.entries.get_mut(uid)? {
            Entry { epoch, holding: Holding::Active(state), .. } => Some((uid, *epoch, state)),
            _ => None,
        }
    }

    /// Forgets what has been seen of a session, as a server with no epoch check would never know.
    pub fn lower_epoch(&mut self, uid: &str, below: Epoch) {
        if let Some(entry) = self.entries.get_mut(uid).filter(|entry| entry.epoch > below) {
            entry.epoch = Epoch(below.0.saturating_sub(1));
        }
    }
}

pub fn outranked() -> Refusal {
    Refused::StaleEpoch.because("a later call has overtaken this one")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn obey(ledger: &mut Ledger<()>, uid: &str, verb: Verb, epoch: u64) -> Result<(), Refusal> {
        let (name, key) = (uid.to_owned(), Some(format!("key of {uid}")));
        let call = Call { name, key, epoch: Epoch(epoch), ..Call::default() };
        match ledger.apply(uid, verb, &call)? {
            Work::None => Ok(()),
            _ => ledger.install(uid, call.epoch, ()),
        }
    }

    #[test]
    fn a_state_that_was_dropped_is_made_anew_only_as_another_state() {
        let mut ledger = Ledger::new(String::new());
        obey(&mut ledger, "room", Verb::Activate, 1).unwrap();
        ledger.disown("room", |()| true);
        let mut activate = |epoch, state_epoch| {
            let (epoch, state_epoch) = (Epoch(epoch), Epoch(state_epoch));
            let call = Call { epoch, state_epoch, loss_recorded: Some(false), ..Call::default() };
            ledger.apply("room", Verb::Activate, &call).map_err(|refusal| refusal.reason)
        };
        assert_eq!([activate(3, 1), activate(4, 4)], [Err(Refused::Dropped), Ok(Work::Create)]);
    }

    #[test]
    fn sessions_that_fall_asleep_are_soon_forgotten_and_push_out_none_that_has_moved() {
        let mut ledger = Ledger::new(String::new());
        obey(&mut ledger, "moved", Verb::Activate, 1).unwrap();
        obey(&mut ledger, "moved", Verb::Release, 2).unwrap();
        for uid in (0..=TOMBSTONES).map(|number| number.to_string()) {
            for (verb, epoch) in [(Verb::Activate, 1), (Verb::End, 1), (Verb::Release, 3)] {
                obey(&mut ledger, &uid, verb, epoch).unwrap();
            }
        }

        let sizes = [ledger.entries.len(), ledger.uids.len(), ledger.keys.len()];
        assert_eq!(sizes, [IDLE_TOMBSTONES + 1; 3]);
        for uid in ["moved", &TOMBSTONES.to_string()] {
            let late = obey(&mut ledger, uid, Verb::Activate, 1).unwrap_err();
            assert_eq!(late.reason, Refused::StaleEpoch);
        }
    }
}
