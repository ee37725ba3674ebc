//! An operator that believes it leads: the real controller, behind caches that lag.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::api_server::{ApiServer, Kind, POOL, Watch};
use crate::control::records::{
    ClaimRecord, NodeRecord, Objects, PodRecord, PoolRecord, ServerRecord, SessionRecord,
};
use crate::control::{Controller, Effect, Event, Now};

pub struct Leader {
    pub paused_until: Duration,
    controller: Controller,
    started: Duration,
    /// It has been told of the objects at least once.
    informed: bool,
    pools: Watch<PoolRecord>,
    nodes: Watch<NodeRecord>,
    pods: Watch<PodRecord>,
    servers: Watch<ServerRecord>,
    sessions: Watch<SessionRecord>,
    claims: Watch<ClaimRecord>,
}

impl Leader {
    /// `behind` says, for each kind in turn, how many of the latest changes its first list misses.
    pub fn new(
        api: &ApiServer,
        now: Duration,
        number: usize,
        mut behind: impl FnMut() -> usize,
    ) -> Self {
        Self {
            paused_until: now,
            controller: Controller::new(
                POOL,
                api.pools.get(POOL).map(|pool| pool.id.uid.clone()),
                number as u64,
            ),
            started: now,
            informed: false,
            pools: Watch::new(&api.pools, 0),
            nodes: Watch::new(&api.nodes, 0),
            pods: Watch::new(&api.pods, behind()),
            servers: Watch::new(&api.servers, behind()),
            sessions: Watch::new(&api.sessions, behind()),
            claims: Watch::new(&api.claims, behind()),
        }
    }

    pub fn turn(&mut self, now: Duration, events: impl IntoIterator<Item = Event>) -> Vec<Effect> {
        // Finer than a real status has it, so that the oracle can tell one reported loss from the next.
        let wall = Timestamp::UNIX_EPOCH + now;
        self.controller.turn(Now { elapsed: now - self.started, wall }, events)
    }

    /// If `event` is the answer to a probe: that, less the sessions which its cache does not have yet.
    pub fn understands(&self, event: &Event) -> Option<Event> {
        let mut probed = matches!(event, Event::Probed { .. }).then(|| event.clone())?;
        if let Event::Probed { answer: Ok(inventory), .. } = &mut probed {
            inventory.sessions.retain(|held| {
                self.sessions
                    .objects
                    .get(&*held.name)
                    .is_some_and(|known| *known.id.uid == held.uid)
            });
        }
        Some(probed)
    }

    pub fn forget_fallbacks(&mut self) {
        self.controller.parts().1.forget_fallbacks();
    }

    /// Each watch catches up, until it `stalls`.
    pub fn catch_up(&mut self, api: &ApiServer, stalls: &mut impl FnMut() -> bool) -> Vec<Event> {
        let first = !std::mem::replace(&mut self.informed, true);
        let changes = [
            follow(&mut self.pools, &api.pools, PoolRecord::same_input_as, stalls),
            follow(&mut self.nodes, &api.nodes, NodeRecord::same_input_as, stalls),
            follow(&mut self.pods, &api.pods, PodRecord::same_input_as, stalls),
            follow(&mut self.servers, &api.servers, ServerRecord::same_input_as, stalls),
            follow(&mut self.claims, &api.claims, |_, _| true, stalls).map(|_| false),
        ];
        let mut events = Vec::new();
        if let Some(servers_changed) =
            changes.into_iter().flatten().chain(first.then_some(true)).max()
        {
            events.push(Event::Objects { objects: Box::new(self.objects(api)), servers_changed });
        }
        let mut names: Vec<_> = self.sessions.objects.keys().filter(|_| first).cloned().collect();
        while !stalls()
            && let Some((name, _)) = self.sessions.next(&api.sessions)
        {
            names.push(name);
        }
        let latest = |name: Arc<str>| {
            Event::Session(name.clone(), self.sessions.objects.get(&name).cloned())
        };
        events.extend(names.into_iter().map(latest));
        events
    }

    fn objects(&self, api: &ApiServer) -> Objects {
        Objects {
            pool: self.pools.objects.get(POOL).cloned(),
            pools: Vec::new(),
            ranks: api.ranks.clone(),
            pods: self.pods.objects.clone(),
            servers: self.servers.objects.clone(),
            nodes: self.nodes.objects.clone(),
            claims: self.claims.objects.values().cloned().collect(),
        }
    }
}

/// `None` if nothing changed, and otherwise whether that was more than the operator's own writes.
fn follow<R>(
    watch: &mut Watch<R>,
    kind: &Kind<R>,
    same_input: fn(&R, &R) -> bool,
    stalls: &mut impl FnMut() -> bool,
) -> Option<bool> {
    let mut changed = None;
    while !stalls()
        && let Some((name, old)) = watch.next(kind)
    {
        let same =
            old.zip(watch.objects.get(&name)).is_some_and(|(old, new)| same_input(&old, new));
        changed = changed.max(Some(!same));
    }
    changed
}
