//! Owners of one key, each running a real [`FolderKeeper`], against a store whose requests are slow,
//! fail, or go unanswered and take effect later. Any owner may be paused at any step, for any time.
//!
//! The state is a list of numbered changes. Owners are handed out as the operator does it, each
//! with a higher fence: from the store after a crash or a sleep, or with a copy of another owner's
//! state after a move, even of one that has been replaced since.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::StoreError;
use super::folder::{Folder, FolderKeeper};
use super::keeper::{Check, Header, Keeper, Save};
use super::layout::{Listing, Object, Term};
use crate::wire::{Basis, Fence};

struct World {
    random: StdRng,
    objects: BTreeMap<Object, Bytes>,
    /// Requests that got no answer: a creation, or with no contents a deletion.
    late: Vec<(Object, Option<Bytes>)>,
    has_faults: bool,
    changes: u8,
    /// What clients have been told is saved.
    acknowledged: Vec<u8>,
    /// The last change that the server's ending of the session has made void.
    void_up_to: u8,
    /// The states that a move could carry.
    frozen: Vec<(Vec<u8>, Basis)>,
    violation: Option<String>,
    /// Each owner is shown nothing of later ones.
    ignores_the_fence: bool,
}

type Owner = Pin<Box<dyn Future<Output = ()>>>;

/// With the last term that its user has written in.
#[derive(Clone)]
struct Shared(Arc<Mutex<World>>, Arc<Mutex<Option<Term>>>);

/// Lets any number of other steps happen first.
async fn pause() {
    let mut paused = false;
    let once = |_: &mut Context<'_>| {
        if std::mem::replace(&mut paused, true) { Poll::Ready(()) } else { Poll::Pending }
    };
    std::future::poll_fn(once).await;
}

impl World {
    fn write(&mut self, object: Object, contents: Option<Bytes>) -> bool {
        match contents {
            Some(_) if self.objects.contains_key(&object) => return false,
            Some(contents) => self.objects.insert(object, contents),
            None => self.objects.remove(&object),
        };
        true
    }

    /// `state` is about to be shown to a client. It has to have all that was `due` when it was asked for.
    fn check(&mut self, due: &[u8], state: &[u8]) {
        if due.iter().any(|change| *change > self.void_up_to && !state.contains(change)) {
            self.violation = Some(format!("{due:?} were acknowledged, and the state is {state:?}"));
        }
    }
}

impl Shared {
    fn roll(&self, sides: u32) -> u32 {
        self.0.lock().random.random_range(0..sides)
    }

    async fn request<T>(
        &self,
        write: Option<(Object, Option<Bytes>)>,
        effect: impl FnOnce(&mut World) -> Option<T>,
    ) -> Result<T, StoreError> {
        pause().await;
        let fault = if self.0.lock().has_faults { self.roll(30) } else { u32::MAX };
        let answer = match fault {
            0 => None,
            1 => {
                self.0.lock().late.extend(write);
                None
            }
            _ => effect(&mut self.0.lock()).filter(|_| fault != 2),
        };
        pause().await;
        answer.ok_or_else(|| StoreError::Unavailable("no answer".to_owned()))
    }
}

impl Folder for Shared {
    async fn list(&self) -> Result<Listing, StoreError> {
        let own = *self.1.lock();
        self.request(None, |world| {
            let is_seen = |it: &Object| !world.ignores_the_fence || Some(it.term) <= own;
            let own_claim = own.filter(|_| world.ignores_the_fence).map(Object::claim);
            let seen = world.objects.keys().copied().filter(is_seen);
            Some(Listing::new(seen.chain(own_claim).collect()))
        })
        .await
    }

    async fn create(&self, object: Object, pieces: &[Bytes]) -> Result<bool, StoreError> {
        let contents = Some(Bytes::from(pieces.concat()));
        if !object.is_displacement() {
            *self.1.lock() = Some(object.term);
        }
        self.request(Some((object, contents.clone())), |world| Some(world.write(object, contents)))
            .await
    }

    async fn get(&self, object: Object) -> Result<Bytes, StoreError> {
        self.request(None, |world| world.objects.get(&object).cloned()).await
    }

    async fn delete(&self, objects: Vec<Object>) -> Result<(), StoreError> {
        for object in objects {
            self.request(Some((object, None)), |world| Some(world.write(object, None))).await?;
        }
        Ok(())
    }

    fn describe(&self, object: Object) -> String {
        object.to_string()
    }
}

async fn own(keeper: FolderKeeper<Shared>, mut fence: Fence, moved: Option<Vec<u8>>) {
    const CHECKED: Save = Save { check: Check::Always, is_last: false };
    let world = keeper.folder.clone();
    let (mut state, mut basis) = match moved {
        Some(state) => (state, None),
        None => loop {
            match keeper.load(fence, false).await {
                Ok(Some(loaded)) => {
                    let state = loaded.save.map(|(_, state)| state.to_vec());
                    break (state.unwrap_or_default(), Some(loaded.basis));
                }
                Ok(None) | Err(StoreError::Unavailable(_)) => {}
                Err(_) => return,
            }
        },
    };
    let header = Header::now("key");
    loop {
        let claimed = match basis.filter(|basis| basis.fence == fence) {
            Some(basis) => basis,
            None => match keeper.claim(fence).await {
                Ok(claimed) => *basis.insert(claimed),
                Err(StoreError::Unavailable(_)) => continue,
                Err(_) => return,
            },
        };
        let (action, due) = (world.roll(24), world.0.lock().acknowledged.clone());
        if action == 0 {
            // Until this owner is known to be the last, the session is not its to end.
            if keeper.save(&header, state.clone().into(), CHECKED).await.is_ok() {
                let last = state.iter().copied().max().unwrap_or(0);
                let void = world.0.lock().void_up_to.max(last);
                world.0.lock().void_up_to = void;
                while let Err(StoreError::Unavailable(_)) = keeper.remove(&header).await {}
            }
            return;
        }
        if action > 6 {
            let mut world = world.0.lock();
            world.changes += 1;
            state.push(world.changes);
        }
        match action {
            7 => drop(keeper.mark().await),
            8 => drop(keeper.unmark().await),
            9 => {
                let unchecked = Save { check: Check::Never, is_last: false };
                drop(keeper.save(&header, state.clone().into(), unchecked).await);
            }
            _ => {}
        }
        match keeper.save(&header, state.clone().into(), CHECKED).await {
            Ok(_) => {}
            Err(StoreError::Unavailable(_)) => continue,
            Err(_) => return,
        }
        {
            let mut world = world.0.lock();
            world.check(&due, &state);
            let news: Vec<_> =
                state.iter().copied().filter(|it| !world.acknowledged.contains(it)).collect();
            world.acknowledged.extend(news);
        }
        match action {
            // It falls asleep.
            1 => return,
            2 | 3 => return world.0.lock().frozen.push((state, claimed)),
            // A move is aborted.
            4 => fence.0 += 1,
            10..16 => keeper.prune().await,
            _ => {}
        }
    }
}

fn run(seed: u64, ignores_the_fence: bool) -> Result<usize, String> {
    let world = Arc::new(Mutex::new(World {
        random: StdRng::seed_from_u64(seed),
        objects: BTreeMap::new(),
        late: Vec::new(),
        has_faults: true,
        changes: 0,
        acknowledged: Vec::new(),
        void_up_to: 0,
        frozen: Vec::new(),
        violation: None,
        ignores_the_fence,
    }));
    let world = Shared(world, Arc::default());
    let keeper =
        |realm, basis| FolderKeeper::new(Shared(world.0.clone(), Arc::default()), realm, basis);
    // Each with the step until which it is paused.
    let mut owners: Vec<(Owner, u64)> = Vec::new();
    let (mut fence, mut realm, mut context) = (50_000, 0, Context::from_waker(Waker::noop()));
    for step in 0..600 {
        let pick = |count: usize| world.roll(count as u32) as usize;
        let (late, frozen) = {
            let world = world.0.lock();
            (world.late.len(), world.frozen.len())
        };
        match world.roll(100) {
            roll if roll < 3 || owners.is_empty() => {
                let moved = (frozen > 0 && world.roll(2) == 0).then(|| pick(frozen));
                let (state, basis) =
                    moved.map(|index| world.0.lock().frozen[index].clone()).unzip();
                if basis.is_none() && world.roll(20) == 0 {
                    // The pool is made again in another cluster.
                    (fence, realm) = (1000 * u64::from(world.roll(100)), realm + 1);
                    world.0.lock().frozen.clear();
                }
                fence += 1000;
                owners.push((Box::pin(own(keeper(realm, basis), Fence(fence), state)), 0));
            }
            3 if world.roll(2) == 0 => drop(owners.swap_remove(pick(owners.len()))),
            4 | 5 => {
                let index = pick(owners.len());
                owners[index].1 = step + u64::from(world.roll(400));
            }
            6..20 if late > 0 => {
                let (index, mut world) = (pick(late), world.0.lock());
                let (object, contents) = world.late.swap_remove(index);
                world.write(object, contents);
            }
            _ => {
                let index = pick(owners.len());
                if owners[index].1 <= step && owners[index].0.as_mut().poll(&mut context).is_ready()
                {
                    drop(owners.swap_remove(index));
                }
            }
        }
    }
    world.0.lock().has_faults = false;
    // A pool that is new may take the folder over from any other.
    let last = keeper(realm + 1, None);
    world.0.lock().ignores_the_fence = false;
    let mut load = last.load(Fence(fence + 1000), false);
    let loaded = loop {
        if let Poll::Ready(loaded) = load.as_mut().poll(&mut context) {
            break loaded.map_err(|error| error.to_string())?.ok_or("it waits")?;
        }
    };
    let mut world = world.0.lock();
    let acknowledged = world.acknowledged.clone();
    world.check(&acknowledged, &loaded.save.map(|(_, state)| state).unwrap_or_default());
    world.violation.take().map_or(Ok(acknowledged.len()), Err)
}

#[test]
fn no_fault_loses_an_acknowledged_change() {
    let seeds = std::env::var("SOJOURN_SEEDS").map_or(5_000, |seeds| seeds.parse().unwrap());
    let mut acknowledged = 0;
    for seed in 0..seeds {
        acknowledged +=
            run(seed, false).unwrap_or_else(|violation| unreachable!("seed {seed}: {violation}"));
    }
    println!("{seeds} seeds, {acknowledged} acknowledged changes");
    assert!(acknowledged as u64 > seeds * 5);
}

#[test]
fn without_the_fence_changes_are_lost() {
    assert!((0..100).filter(|&seed| run(seed, true).is_err()).count() > 20);
}
