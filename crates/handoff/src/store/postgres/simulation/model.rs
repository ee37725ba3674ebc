//! A row in memory, with the conditions of the statements in `sql.rs` and `batch.rs`. Its requests
//! are slow, fail, or go unanswered and take effect later.

use std::sync::Arc;
use std::task::Poll;

use jiff::Timestamp;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::store::StoreError;
use crate::store::history::{Entry, Occasion};
use crate::store::layout::Term;
use crate::store::postgres::row::{
    Claim, Frames, Head, Measures, Row, Stamp, Whole, Write, Written,
};

#[derive(Clone)]
pub struct Stored {
    pub head: Head,
    pub frames: Frames,
    mark_number: i64,
}

type Effect = Box<dyn FnOnce(&mut Table) + Send>;

pub struct Table {
    pub random: StdRng,
    pub row: Option<Stored>,
    pub history: Vec<Entry>,
    /// Requests that got no answer, and are yet to take effect.
    pub late: Vec<Effect>,
    pub has_faults: bool,
    /// To see that the simulation notices: saves are taken whatever the row's claim is.
    pub ignores_the_fence: bool,
    /// How many changes have been made, and how many at the last removal or restore.
    pub changes: u16,
    pub void_up_to: u16,
    pub patches: usize,
}

#[derive(Clone)]
pub struct Model(pub Arc<Mutex<Table>>);

/// Lets any number of other steps happen first.
async fn pause() {
    let mut has_paused = false;
    std::future::poll_fn(|_| {
        if std::mem::replace(&mut has_paused, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

impl Model {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Table {
            random: StdRng::seed_from_u64(seed),
            row: None,
            history: Vec::new(),
            late: Vec::new(),
            has_faults: false,
            ignores_the_fence: false,
            changes: 0,
            void_up_to: 0,
            patches: 0,
        })))
    }

    pub fn roll(&self, sides: usize) -> usize {
        self.0.lock().random.random_range(0..sides)
    }

    async fn request<T>(
        &self,
        effect: impl FnOnce(&mut Table) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        pause().await;
        let has_faults = self.0.lock().has_faults;
        let answer = match has_faults.then(|| self.roll(30)) {
            Some(0) => None,
            Some(1) => {
                self.0.lock().late.push(Box::new(|table| drop(effect(table))));
                None
            }
            Some(2) => {
                effect(&mut self.0.lock());
                None
            }
            _ => Some(effect(&mut self.0.lock())),
        };
        pause().await;
        answer.ok_or_else(|| StoreError::Unavailable("no answer".to_owned()))
    }
}

impl Table {
    fn claimed_by(&mut self, term: Term) -> Option<&mut Stored> {
        self.row.as_mut().filter(|row| row.head.claim == term)
    }

    fn claim(&mut self, claim: &Claim) -> Option<Head> {
        let Some(from) = claim.from else {
            let head = Head {
                claim: claim.to,
                claimed_at: Timestamp::UNIX_EPOCH,
                had_owner: false,
                displaced: Vec::new(),
                is_marked: false,
                left_marked: None,
                save: None,
            };
            let is_new = self.row.is_none();
            let row =
                self.row.get_or_insert(Stored { head, frames: Frames::default(), mark_number: 0 });
            return is_new.then(|| row.head.clone());
        };
        let row = self.claimed_by(from).filter(|row| !(row.head.is_marked && claim.waits))?;
        if std::mem::take(&mut row.head.is_marked) {
            row.head.left_marked = Some(from);
        }
        row.mark_number = 0;
        row.head.claim = claim.to;
        row.head.had_owner = claim.had_owner;
        row.head.displaced.extend(claim.displaces);
        Some(row.head.clone())
    }

    fn write(&mut self, write: Write) -> Option<Written> {
        let row = self.row.as_mut()?;
        let is_late = |save: &Stamp| save.by == write.term && save.number >= write.number;
        let whole = row.head.state().map(|state| state.whole);
        if (row.head.claim != write.term && !self.ignores_the_fence)
            || row.head.save.as_ref().is_some_and(is_late)
            || (write.base.is_some() && write.base != whole.map(|whole| whole.checksum))
        {
            return None;
        }
        let Write { at, size, checksum, frame, .. } = write;
        let state = match write.base.and(whole) {
            Some(whole) => {
                self.patches += 1;
                Measures {
                    size,
                    checksum,
                    whole,
                    patch_bytes: row.frames.patch.insert(frame).len(),
                }
            }
            None => {
                let whole = Whole { at, checksum, bytes: frame.len() };
                row.frames = Frames { whole: frame, patch: None };
                Measures { size, checksum, whole, patch_bytes: 0 }
            }
        };
        row.head.save =
            Some(Stamp { by: write.term, number: write.number, at, state: Some(state) });
        if write.is_last && row.mark_number < write.number {
            row.head.is_marked = false;
            row.mark_number = write.number;
        }
        if write.number == 0 {
            self.void_up_to = self.changes;
        }
        Some(Written { left_marked: row.head.left_marked })
    }
}

impl Row for Model {
    async fn head(&self) -> Result<Option<Head>, StoreError> {
        self.request(|table| table.row.as_ref().map(|row| row.head.clone())).await
    }

    async fn read(&self, _: usize) -> Result<Option<(Head, Frames)>, StoreError> {
        self.request(|table| table.row.clone().map(|row| (row.head, row.frames))).await
    }

    async fn claim(&self, claim: Claim) -> Result<Option<Head>, StoreError> {
        self.request(move |table| table.claim(&claim)).await
    }

    async fn write(&self, write: Write) -> Result<Option<Written>, StoreError> {
        self.request(|table| table.write(write)).await
    }

    async fn mark(&self, term: Term, number: i64, is_marked: bool) -> Result<bool, StoreError> {
        self.request(move |table| {
            let Some(row) = table.claimed_by(term) else { return false };
            if row.mark_number < number {
                row.head.is_marked = is_marked;
                row.mark_number = number;
            }
            true
        })
        .await
    }

    async fn leave_marked(&self, term: Term) -> Result<(), StoreError> {
        self.request(move |table| {
            if let Some(row) = table.row.as_mut().filter(|row| row.head.claim >= term) {
                row.head.left_marked = row.head.left_marked.max(Some(term));
            }
        })
        .await
    }

    async fn bury(&self, term: Term, at: Timestamp) -> Result<bool, StoreError> {
        self.request(move |table| {
            let Some(row) = table.claimed_by(term) else { return false };
            row.head.save = Some(Stamp { by: term, number: 0, at, state: None });
            row.frames = Frames::default();
            table.history.clear();
            table.void_up_to = table.changes;
            true
        })
        .await
    }

    async fn erase(&self, term: Term) -> Result<(), StoreError> {
        self.request(move |table| {
            table.row.take_if(|row| row.head.claim == term && row.head.state().is_none());
        })
        .await
    }

    async fn archive(&self, term: Term, occasion: Occasion, _: usize) -> Result<(), StoreError> {
        self.request(move |table| {
            let save = table.claimed_by(term).and_then(|row| row.head.save.clone());
            if let Some(Stamp { at, state: Some(_), .. }) = save {
                table.history.push(Entry { saved_at: at, occasion });
            }
        })
        .await
    }

    // How often these two are called depends on the clock, so they take no steps and no dice.
    async fn entries(&self) -> Result<Vec<Entry>, StoreError> {
        Ok(self.0.lock().history.clone())
    }

    async fn discard(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        self.0.lock().history.retain(|entry| !entries.contains(entry));
        Ok(())
    }

    fn key(&self) -> &str {
        "key"
    }

    fn describe(&self) -> String {
        "of key".to_owned()
    }
}
