//! Owners of one key, each running a real [`RowKeeper`], and commands that overrule them, against a
//! row whose requests fail. Any of them may be paused at any step, for any time.
//!
//! The state is a list of numbered changes, after enough ballast for saves to be patches. What was
//! acknowledged has to be in every later state, what was removed in none, and what was only marked
//! has to be there or be reported.

mod model;

use std::cell::RefCell;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;

use self::model::Model;
use super::bases::Bases;
use super::imposing;
use super::owner::RowKeeper;
use crate::store::StoreError;
use crate::store::backend::Owner;
use crate::store::keeper::{Check, Header, Keeper, Loaded, Parting, Save};
use crate::wire::{Basis, Fence};

const CHECKED: Save = Save { check: Check::Always, is_last: false };

/// It compresses to a few hundred bytes, so that a whole save is due after every few patches.
static BALLAST: LazyLock<Vec<u8>> =
    LazyLock::new(|| (0..4096_u32).map(|at| (at % 251 * 101) as u8).collect());

fn encode(changes: &[u16]) -> Bytes {
    BALLAST.iter().copied().chain(changes.iter().flat_map(|it| it.to_le_bytes())).collect()
}

fn decode(loaded: &Loaded) -> Vec<u16> {
    let changes = loaded.save.as_ref().map_or(&[][..], |(_, state)| &state[BALLAST.len()..]);
    changes.chunks(2).map(|it| u16::from_le_bytes([it[0], it[1]])).collect()
}

fn keeper(model: &Model, realm: u32, basis: Option<Basis>) -> RowKeeper<Model> {
    let owner = Owner { realm, basis, keep: Duration::from_hours(24) };
    RowKeeper::new(model.clone(), owner, Bases::default())
}

fn finish<T>(work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    loop {
        if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
    }
}

/// What clients and the operator know.
#[derive(Default)]
struct Oracle {
    acknowledged: Vec<u16>,
    /// Changes with a marker and no save, since the last report of a loss.
    exposed: Vec<u16>,
    /// The states that a move could carry.
    frozen: Vec<(Vec<u16>, Basis)>,
    violation: Option<String>,
}

#[derive(Clone)]
struct World {
    model: Model,
    oracle: Rc<RefCell<Oracle>>,
}

impl World {
    /// What was acknowledged and what was void, before a request for a state.
    fn expectations(&self) -> (Vec<u16>, u16) {
        (self.oracle.borrow().acknowledged.clone(), self.model.0.lock().void_up_to)
    }

    fn check(&self, (due, was_void): &(Vec<u16>, u16), state: &[u16]) {
        let void = self.model.0.lock().void_up_to;
        if due.iter().any(|change| *change > void && !state.contains(change)) {
            self.fail(format!("{due:?} were acknowledged, and the state is {state:?}"));
        }
        if state.iter().any(|change| change <= was_void) {
            self.fail(format!("all up to {was_void} was removed, and the state is {state:?}"));
        }
    }

    fn fail(&self, violation: String) {
        self.oracle.borrow_mut().violation.get_or_insert(violation);
    }

    async fn load(&self, keeper: &impl Keeper, fence: Fence) -> Option<(Vec<u16>, Basis)> {
        loop {
            let expected = self.expectations();
            let exposed = self.oracle.borrow().exposed.clone();
            match keeper.load(fence, self.model.roll(2) == 0).await {
                Ok(Some(loaded)) => {
                    let state = decode(&loaded);
                    self.check(&expected, &state);
                    let void = self.model.0.lock().void_up_to;
                    let is_lost = |change: &u16| {
                        *change > void
                            && !state.contains(change)
                            && self.oracle.borrow().exposed.contains(change)
                    };
                    if loaded.is_marked {
                        self.oracle.borrow_mut().exposed.clear();
                    } else if exposed.iter().any(is_lost) {
                        self.fail(format!("{exposed:?} were marked, and {state:?} seems whole"));
                    }
                    return Some((state, loaded.basis));
                }
                Ok(None) | Err(StoreError::Unavailable(_)) => {}
                Err(StoreError::Outranked | StoreError::Taken) => return None,
                Err(error) => {
                    self.fail(error.to_string());
                    return None;
                }
            }
        }
    }

    async fn own(self, keeper: RowKeeper<Model>, mut fence: Fence, moved: Option<Vec<u16>>) {
        let (mut state, mut basis) = match moved {
            Some(state) => (state, None),
            None => match self.load(&keeper, fence).await {
                Some((state, basis)) => (state, Some(basis)),
                None => return,
            },
        };
        let header = Header::now("key");
        loop {
            let claimed = match basis.filter(|basis| basis.fence == fence) {
                Some(basis) => basis,
                None => match keeper.claim(fence).await {
                    Ok(claimed) => {
                        // The operator knows of the loss if it moves a copy from before another owner.
                        self.oracle.borrow_mut().exposed.clear();
                        *basis.insert(claimed)
                    }
                    Err(StoreError::Unavailable(_)) => continue,
                    Err(_) => return,
                },
            };
            let action = self.model.roll(30);
            if action == 0 {
                while let Err(StoreError::Unavailable(_)) = keeper.remove(&header).await {}
                return;
            }
            if action > 6 {
                let mut table = self.model.0.lock();
                table.changes += 1;
                state.push(table.changes);
            }
            if action > 20 && keeper.mark().await.is_ok() && self.is_owner(claimed) {
                self.oracle.borrow_mut().exposed.extend(state.last());
            }
            let expected = self.expectations();
            let save = Save { is_last: action == 1, ..CHECKED };
            match keeper.save(&header, encode(&state), save).await {
                Ok(_) => self.check(&expected, &state),
                Err(StoreError::Unavailable(_)) => continue,
                Err(_) => return,
            }
            let mut acknowledged = self.oracle.borrow().acknowledged.clone();
            acknowledged.extend(&state);
            acknowledged.sort_unstable();
            acknowledged.dedup();
            self.oracle.borrow_mut().acknowledged = acknowledged;
            match action {
                1 => return keeper.close(Parting::Saved).await,
                2 | 3 => return self.oracle.borrow_mut().frozen.push((state, claimed)),
                // A move is aborted.
                4 => fence.0 += 1,
                5..12 => drop(keeper.unmark().await),
                _ => {}
            }
        }
    }

    fn is_owner(&self, basis: Basis) -> bool {
        self.model.0.lock().row.as_ref().is_some_and(|row| row.head.claim.basis() == basis)
    }

    async fn command(self) {
        let now = Timestamp::now();
        if self.model.roll(2) == 0 {
            drop(imposing::impose(&self.model, now, encode(&[]), false).await);
        } else {
            drop(imposing::bury(&self.model, now, None).await);
        }
    }

    fn check_that_a_tombstone_is_alone(&self) {
        let table = self.model.0.lock();
        let has_state = table.row.as_ref().is_some_and(|row| row.head.state().is_some());
        if !has_state && !table.history.is_empty() {
            self.fail("a session that was removed has a history".to_owned());
        }
    }
}

/// Something that runs, and the step until which it is paused.
type Actor = (Pin<Box<dyn Future<Output = ()>>>, usize);

/// Returns how many changes were acknowledged, and how many patches were written.
fn run(seed: u64, ignores_the_fence: bool) -> Result<(usize, usize), String> {
    let world = World { model: Model::new(seed), oracle: Rc::default() };
    let model = &world.model;
    model.0.lock().has_faults = true;
    model.0.lock().ignores_the_fence = ignores_the_fence;
    let mut actors: Vec<Actor> = Vec::new();
    let (mut fence, mut realm) = (50_000, 1);
    for step in 0..600 {
        let late = model.0.lock().late.len();
        let frozen = world.oracle.borrow().frozen.len();
        match model.roll(200) {
            roll if roll < 6 || actors.is_empty() => {
                let is_move = frozen > 0 && model.roll(2) == 0;
                let moved =
                    is_move.then(|| world.oracle.borrow().frozen[model.roll(frozen)].clone());
                if !is_move && model.roll(20) == 0 {
                    // The pool is made again in another cluster.
                    (fence, realm) = (1000 * model.roll(100) as u64, realm + 1);
                    world.oracle.borrow_mut().frozen.clear();
                }
                fence += 1000;
                let (state, basis) = moved.unzip();
                let owner = world.clone().own(keeper(model, realm, basis), Fence(fence), state);
                actors.push((Box::pin(owner), 0));
            }
            6 if model.roll(2) == 0 => actors.push((Box::pin(world.clone().command()), 0)),
            7 => drop(actors.swap_remove(model.roll(actors.len()))),
            8..12 => {
                let index = model.roll(actors.len());
                actors[index].1 = step + model.roll(400);
            }
            12..24 if late > 0 => {
                let index = model.roll(late);
                let mut table = model.0.lock();
                table.late.swap_remove(index)(&mut table);
            }
            _ => {
                let index = model.roll(actors.len());
                let (actor, paused_until) = &mut actors[index];
                let mut context = Context::from_waker(Waker::noop());
                if *paused_until <= step && actor.as_mut().poll(&mut context).is_ready() {
                    drop(actors.swap_remove(index));
                }
            }
        }
        world.check_that_a_tombstone_is_alone();
    }
    model.0.lock().has_faults = false;
    // A pool that is new may take the session over from any other.
    let last = keeper(model, realm + 1, None);
    finish(world.load(&last, Fence(fence + 1000))).ok_or("the last owner is refused")?;
    let oracle = world.oracle.take();
    let patches = model.0.lock().patches;
    oracle.violation.map_or(Ok((oracle.acknowledged.len(), patches)), Err)
}

#[test]
fn no_fault_loses_what_was_acknowledged_or_brings_back_what_was_removed() {
    let seeds = std::env::var("SOJOURN_SEEDS").map_or(2_000, |seeds| seeds.parse().unwrap());
    let (mut acknowledged, mut patches) = (0, 0);
    for seed in 0..seeds {
        let counts = run(seed, false).unwrap_or_else(|it| unreachable!("seed {seed}: {it}"));
        acknowledged += counts.0;
        patches += counts.1;
    }
    println!("{seeds} seeds, {acknowledged} acknowledged changes, {patches} patches");
    assert!(acknowledged as u64 > seeds * 5 && patches as u64 > seeds * 3);
}

#[test]
fn without_the_fence_changes_are_lost() {
    assert!((0..100).filter(|&seed| run(seed, true).is_err()).count() > 20);
}

/// An owner that has loaded the session and saved these changes.
fn owner(model: &Model, realm: u32, fence: u64, changes: &[u16]) -> RowKeeper<Model> {
    let keeper = keeper(model, realm, None);
    finish(keeper.load(Fence(fence), false)).unwrap();
    save(&keeper, changes).unwrap();
    keeper
}

fn save(keeper: &impl Keeper, changes: &[u16]) -> Result<bool, StoreError> {
    finish(keeper.save(&Header::now("key"), encode(changes), CHECKED)).map(|it| it.found_marker)
}

fn load(model: &Model, realm: u32, fence: u64, waits: bool) -> Result<Option<Loaded>, StoreError> {
    finish(keeper(model, realm, None).load(Fence(fence), waits))
}

#[test]
fn a_takeover_goes_one_way() {
    let model = Model::new(0);
    let first = owner(&model, 1, 900, &[1]);
    owner(&model, 2, 100, &[1, 2]);
    assert_eq!(save(&first, &[1, 3]), Err(StoreError::Outranked));
    assert_eq!(load(&model, 1, 999, false).unwrap_err(), StoreError::Taken);
    assert_eq!(decode(&load(&model, 2, 101, false).unwrap().unwrap()), [1, 2]);
}

#[test]
fn the_next_owner_waits_for_a_last_save_and_hears_of_a_late_marker() {
    let model = Model::new(0);
    let first = owner(&model, 1, 1, &[1]);
    finish(first.mark()).unwrap();
    assert!(load(&model, 1, 2, true).unwrap().is_none());
    let last = Save { is_last: true, ..CHECKED };
    finish(first.save(&Header::now("key"), encode(&[1, 2]), last)).unwrap();
    let second = keeper(&model, 1, None);
    let loaded = finish(second.load(Fence(2), true)).unwrap().unwrap();
    assert_eq!((decode(&loaded), loaded.is_marked), (vec![1, 2], false));
    assert_eq!(save(&second, &[1, 2, 3]), Ok(false));
    finish(first.mark()).unwrap();
    assert_eq!(save(&second, &[1, 2, 3, 4]), Ok(true));
}

#[test]
fn an_owner_makes_good_what_a_lagging_replica_has_lost() {
    let model = Model::new(0);
    owner(&model, 1, 1, &[1]);
    let replica = model.0.lock().row.clone();
    let second = owner(&model, 1, 2, &[1, 2]);
    let many: Vec<_> = (1..300).collect();
    save(&second, &many[..298]).unwrap();
    model.0.lock().row = replica;
    save(&second, &many).unwrap();
    assert_eq!(decode(&load(&model, 1, 3, false).unwrap().unwrap()), many);
}

#[test]
fn no_changed_bit_and_no_cut_of_a_patch_gives_another_state() {
    let model = Model::new(0);
    save(&owner(&model, 1, 1, &[1]), &[1, 2]).unwrap();
    let patch = model.0.lock().row.as_ref().unwrap().frames.patch.clone().unwrap();
    let flipped = (0..patch.len() * 8).map(|bit| {
        let mut patch = patch.to_vec();
        patch[bit / 8] ^= 1 << (bit % 8);
        Some(Bytes::from(patch))
    });
    let cut = (0..patch.len()).map(|length| Some(patch.slice(..length)));
    for (damaged, fence) in flipped.chain(cut).chain([None]).zip(2..) {
        model.0.lock().row.as_mut().unwrap().frames.patch = damaged;
        match load(&model, 1, fence, false) {
            // A frame has bits that mean nothing.
            Ok(loaded) => assert_eq!(decode(&loaded.unwrap()), [1, 2]),
            Err(error) => assert!(matches!(error, StoreError::Damaged { .. }), "{error}"),
        }
    }
}

#[test]
fn a_keeper_does_not_hold_on_to_the_bytes_that_it_has_saved() {
    let keeper = owner(&Model::new(0), 1, 1, &[1]);
    let state = Bytes::from(vec![7; 1 << 14]);
    let other: Vec<_> = (0..1 << 14).map(|_| rand::random::<u8>()).collect();
    for state in [Bytes::from(other), state] {
        finish(keeper.save(&Header::now("key"), state.clone(), CHECKED)).unwrap();
        assert!(state.is_unique());
    }
}

#[test]
fn a_state_from_another_store_replaces_its_copy_but_not_a_tombstone() {
    let basis = Basis { fence: Fence(900), claim: Some((1, 0)), ..Basis::default() };
    for is_removed in [false, true] {
        let model = Model::new(0);
        finish(imposing::impose(&model, Timestamp::now(), encode(&[1]), false)).unwrap();
        if is_removed {
            finish(imposing::bury(&model, Timestamp::now(), None)).unwrap();
        }
        let claimed = finish(keeper(&model, 1, Some(basis)).claim(Fence(901)));
        assert_eq!(claimed.err(), is_removed.then_some(StoreError::Behind));
    }
}
