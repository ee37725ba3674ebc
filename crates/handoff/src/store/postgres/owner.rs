//! An owner's dealings with its session's row: claiming it, and saving in patches.

use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::bases::{Bases, Ticket};
use super::imposing::{self, CLAIM_TRIES};
use super::patch;
use super::row::{self, Checksum, Claim, Frames, Head, Row, Whole, Write};
use crate::store::StoreError;
use crate::store::backend::Owner;
use crate::store::history::{self, Entry, History, Occasion, Schedule};
use crate::store::keeper::{Answer, Boxed, Check, Header, Keeper, Loaded, Parting, Save, Saved};
use crate::store::layout::Term;
use crate::wire::{Basis, Fence};

/// A smaller state is always saved whole, since a patch would spare the database next to nothing.
const PATCHED_FROM: usize = 4 << 10;
/// No patch is larger than this fraction of its whole state, which bounds the time to wake.
const WHOLE_PER_PATCH: usize = 4;

pub struct RowKeeper<R> {
    row: R,
    realm: u32,
    bases: Bases,
    memory: Mutex<Memory>,
    schedule: Mutex<Schedule>,
}

#[derive(Default)]
struct Memory {
    attempts: u32,
    claim: Option<Term>,
    /// The last term that the state in memory is known to have everything from.
    basis: Option<Basis>,
    /// The number of the last save or change of the marker.
    number: i64,
    /// Of the state in the row. `None` whenever that is in doubt, and so is `base`.
    saved: Option<Checksum>,
    base: Option<Base>,
    /// How much the state took up in the row when that was last known.
    stored_bytes: usize,
    /// The row as it was loaded, if it showed no loss.
    loaded: Option<Head>,
    tombstone: Option<Term>,
}

/// The whole state in the row, which patches are made against.
struct Base {
    whole: Whole,
    /// The bytes of all the patches against it that this owner has written.
    spent: usize,
    cached: Option<Ticket>,
}

impl<R: Row> RowKeeper<R> {
    pub(in crate::store) fn new(row: R, owner: Owner, bases: Bases) -> Self {
        let memory = Mutex::new(Memory { basis: owner.basis, ..Memory::default() });
        let schedule = Mutex::new(Schedule::new(owner.keep, Timestamp::now()));
        Self { row, realm: owner.realm, bases, memory, schedule }
    }

    fn term(&self) -> Result<Term, StoreError> {
        self.memory.lock().claim.ok_or(StoreError::Outranked)
    }

    fn next_number(&self) -> i64 {
        let mut memory = self.memory.lock();
        memory.number += 1;
        memory.number
    }

    /// Replaces the row's claim with this owner's. `None` if it `waits` and the row is marked.
    async fn take(
        &self,
        fence: Fence,
        basis: Option<Basis>,
        waits: bool,
    ) -> Result<Option<Head>, StoreError> {
        let refuse_if_ahead = |head: &Head| match basis {
            Some(basis) if head.is_ahead_of(basis) => Err(StoreError::Behind),
            _ => Ok(()),
        };
        for _ in 0..CLAIM_TRIES {
            let seen = self.row.head().await?;
            let generation = basis.map_or(0, |basis| basis.generation);
            let attempt = self.memory.lock().attempts;
            let least = Term { generation, fence, realm: self.realm, attempt };
            let claim = Claim::of_owner(seen.as_ref(), least, waits)?;
            if let Some(seen) = &seen {
                // A state that is out of date deposes nobody, unless it goes out of date just now.
                refuse_if_ahead(seen)?;
                if waits && seen.is_marked {
                    return Ok(None);
                }
            }
            self.memory.lock().attempts = claim.to.attempt.saturating_add(1);
            if let Some(head) = self.row.claim(claim).await? {
                refuse_if_ahead(&head)?;
                return Ok(Some(head));
            }
        }
        Err(row::unsettled())
    }

    /// Begins the term that `head` has.
    fn begin(&self, head: &Head) -> Basis {
        if let (Some(save), Some(_)) = (&head.save, head.state()) {
            self.schedule.lock().found(save.at);
        }
        let mut memory = self.memory.lock();
        memory.claim = Some(head.claim);
        memory.basis = Some(head.claim.basis());
        memory.saved = None;
        memory.base = head.state().map(|state| Base { whole: state.whole, spent: 0, cached: None });
        memory.stored_bytes = head.stored_bytes();
        head.claim.basis()
    }

    async fn try_load(&self, fence: Fence, waits: bool) -> Result<Option<Loaded>, StoreError> {
        let Some(claimed) = self.take(fence, None, waits).await? else { return Ok(None) };
        let term = claimed.claim;
        let (head, state) = row::newest(&self.row, claimed).await?;
        if head.claim != term {
            return Err(StoreError::Outranked);
        }
        let basis = self.begin(&head);
        let is_marked = head.shows_a_loss();
        let header = |saved_at| Header { saved_at, ..Header::now(self.row.key()) };
        let header = head.save.as_ref().map(|save| header(save.at));
        let loaded =
            Loaded { save: header.zip(state), is_marked, had_an_owner: head.had_owner, basis };
        if !is_marked {
            let mut memory = self.memory.lock();
            memory.saved = head.state().map(|state| state.checksum);
            memory.loaded = Some(head);
        }
        Ok(Some(loaded))
    }

    async fn try_save(&self, at: Timestamp, state: Bytes, save: Save) -> Result<Saved, StoreError> {
        let term = self.term()?;
        let copy = state.clone();
        let checksum = patch::compute(state.len(), move || row::checksum(&copy)).await;
        let is_same = self.memory.lock().saved == Some(checksum);
        if is_same {
            if save.is_last {
                self.set_marker(false).await?;
            }
            if save.check != Check::Always {
                return Ok(Saved::default());
            }
            let head = self.confirm(term).await?;
            if head.state().is_some_and(|state| state.checksum == checksum) {
                return Ok(self.checked(None, head.left_marked));
            }
        }
        let occasion = self.schedule.lock().before_save(Timestamp::now());
        history::tend(self, &self.schedule, occasion).await;
        // The second try is whole, for a row that has turned out not to have the patch's base.
        for _ in 0..2 {
            let base = {
                let mut memory = self.memory.lock();
                memory.saved = None;
                memory.base.take()
            };
            let (frame, base) = self.encode(&state, checksum, at, base).await?;
            let is_patch = base.spent > 0;
            let stored_bytes = base.whole.bytes + if is_patch { frame.len() } else { 0 };
            let written = frame.len();
            let write = Write {
                term,
                number: self.next_number(),
                at,
                size: state.len() as u64,
                checksum,
                frame,
                base: is_patch.then_some(base.whole.checksum),
                is_last: save.is_last,
            };
            if let Some(answer) = self.row.write(write).await? {
                self.schedule.lock().saved();
                {
                    let mut memory = self.memory.lock();
                    memory.saved = Some(checksum);
                    memory.base = Some(base);
                    memory.stored_bytes = stored_bytes;
                }
                return Ok(self.checked(Some(written), answer.left_marked));
            }
            self.confirm(term).await?;
        }
        Err(row::unsettled())
    }

    fn checked(&self, written: Option<usize>, left_marked: Option<Term>) -> Saved {
        let shows_a_loss =
            |loaded: &Head| left_marked.is_some() && left_marked >= loaded.saved_by();
        let found_marker = self.memory.lock().loaded.as_ref().is_some_and(shows_a_loss);
        Saved { written, is_checked: true, obsolete: 0, found_marker }
    }

    /// The frame to write for `state`, and the base as it is once that has been written.
    ///
    /// Each patch has all the changes since its base. So once the patches have together cost as much
    /// as a whole save, a whole save is the cheaper way to go on.
    async fn encode(
        &self,
        state: &Bytes,
        checksum: Checksum,
        at: Timestamp,
        base: Option<Base>,
    ) -> Result<(Bytes, Base), StoreError> {
        let compress = |prefix: Bytes| {
            let state = state.clone();
            patch::compute(state.len() + prefix.len(), move || patch::compress(&state, &prefix))
        };
        let is_large = state.len() >= PATCHED_FROM;
        if is_large
            && let Some(Base { whole, spent, cached }) = base
            && let Some(prefix) = self.recall(whole, state.len(), cached).await?
        {
            let frame = compress(prefix.clone()).await?;
            let spent = spent + frame.len();
            if spent <= whole.bytes && frame.len() * WHOLE_PER_PATCH <= whole.bytes {
                return Ok((frame, Base { whole, spent, cached: Some(self.bases.keep(prefix)) }));
            }
        }
        let frame = compress(Bytes::new()).await?;
        let whole = Whole { at, checksum, bytes: frame.len() };
        // The saver counts a state against its limit on memory for as long as those very bytes live.
        let copy = || Bytes::copy_from_slice(state);
        Ok((frame, Base { whole, spent: 0, cached: is_large.then(|| self.bases.keep(copy())) }))
    }

    /// The whole state, of about `size` bytes, from the cache or the row. `None` if neither has it intact.
    async fn recall(
        &self,
        whole: Whole,
        size: usize,
        cached: Option<Ticket>,
    ) -> Result<Option<Bytes>, StoreError> {
        if let Some(state) = cached.and_then(Ticket::redeem) {
            return Ok(Some(state));
        }
        let Some((_, frames)) = self.row.read(whole.bytes).await? else { return Ok(None) };
        Ok(Frames { patch: None, ..frames }.open(size as u64, whole.checksum).await.ok())
    }

    /// The row, if it is still this owner's.
    async fn confirm(&self, term: Term) -> Result<Head, StoreError> {
        let head = self.row.head().await?.ok_or(StoreError::Outranked)?;
        if head.claim == term {
            return Ok(head);
        }
        if head.claim > term || head.claim.realm != term.realm {
            return Err(StoreError::Outranked);
        }
        // The database has gone back in time, as when a replica that lagged has taken over. This
        // owner still has all that it forgot.
        let from = Some(head.claim);
        let again = Claim { from, to: term, had_owner: true, displaces: None, waits: false };
        self.row.claim(again).await?.ok_or_else(row::unsettled)
    }

    async fn set_marker(&self, is_marked: bool) -> Result<(), StoreError> {
        let term = self.term()?;
        if self.row.mark(term, self.next_number(), is_marked).await? {
            return Ok(());
        }
        match self.confirm(term).await {
            // Clients have heard of a change that the next owner does not have.
            Err(StoreError::Outranked) if is_marked => self.row.leave_marked(term).await,
            Err(StoreError::Outranked) => Ok(()),
            Err(error) => Err(error),
            Ok(_) => Err(row::unsettled()),
        }
    }
}

impl<R: Row> History for RowKeeper<R> {
    async fn add(&self, occasion: Occasion) -> Result<(), StoreError> {
        let bytes = self.memory.lock().stored_bytes;
        self.row.archive(self.term()?, occasion, bytes).await
    }

    async fn entries(&self) -> Result<Vec<Entry>, StoreError> {
        self.row.entries().await
    }

    async fn discard(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        self.row.discard(entries).await
    }
}

impl<R: Row> Keeper for RowKeeper<R> {
    fn load(&self, fence: Fence, waits: bool) -> Answer<'_, Option<Loaded>> {
        Box::pin(self.try_load(fence, waits))
    }

    fn claim(&self, fence: Fence) -> Answer<'_, Basis> {
        Box::pin(async move {
            let basis = self.memory.lock().basis;
            Ok(self.begin(&self.take(fence, basis, false).await?.ok_or_else(row::unsettled)?))
        })
    }

    fn save<'a>(&'a self, header: &'a Header, state: Bytes, save: Save) -> Answer<'a, Saved> {
        Box::pin(self.try_save(header.saved_at, state, save))
    }

    fn mark(&self) -> Answer<'_, ()> {
        Box::pin(self.set_marker(true))
    }

    fn unmark(&self) -> Answer<'_, ()> {
        Box::pin(self.set_marker(false))
    }

    /// A save replaces the one before, so none is ever obsolete.
    fn prune(&self) -> Boxed<'_, ()> {
        Box::pin(std::future::ready(()))
    }

    fn remove<'a>(&'a self, tombstone: &'a Header) -> Answer<'a, ()> {
        Box::pin(async {
            let buried = imposing::bury(&self.row, tombstone.saved_at, Some(self.term()?)).await?;
            self.memory.lock().tombstone = buried.map(|head| head.claim);
            Ok(())
        })
    }

    fn close(&self, parting: Parting) -> Boxed<'_, ()> {
        Box::pin(async move {
            let is_new = self.memory.lock().loaded.as_ref().is_some_and(|it| it.save.is_none());
            let occasion = self.schedule.lock().on_leaving();
            match (parting, self.term()) {
                // What a failure leaves has no state, and `saved prune` finds it.
                (Parting::Blank, Ok(term)) if is_new => drop(self.row.erase(term).await),
                (Parting::Saved, _) => history::tend(self, &self.schedule, occasion).await,
                // After a move, the next owner keeps the save that it finds.
                _ => {}
            }
        })
    }

    fn expire(&self) -> Boxed<'_, ()> {
        Box::pin(async {
            let tombstone = self.memory.lock().tombstone;
            if let Some(term) = tombstone {
                drop(self.row.erase(term).await);
            }
        })
    }
}
