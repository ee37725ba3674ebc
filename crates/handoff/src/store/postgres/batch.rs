//! Many sessions' saves in one commit.
//!
//! A save waits for nothing but a free connection. Those that come while all are busy go together.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio_postgres::types::Type;

use super::columns::{Columns, spell};
use super::pool::{DURABLY, Parameters, Pool};
use super::row::{Checksum, Write, Written};
use crate::store::StoreError;
use crate::store::patience::Patience;

/// With two, one batch is gathered and sent while the other waits for the disk.
pub const CONNECTIONS: usize = 2;
const MOST_SAVES: usize = 256;
const MOST_BYTES: usize = 1 << 20;

type Outcome = Result<Option<Written>, StoreError>;

pub struct Batcher {
    pool: Pool,
    patience: Patience,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    /// How many tasks are sending batches.
    senders: usize,
}

struct Waiting {
    id: Checksum,
    write: Write,
    answer: oneshot::Sender<Outcome>,
}

impl Batcher {
    pub fn new(pool: Pool) -> Arc<Self> {
        Arc::new(Self { pool, patience: Patience::default(), queue: Mutex::default() })
    }

    pub async fn write(self: &Arc<Self>, id: Checksum, write: Write) -> Outcome {
        let (answer, answered) = oneshot::channel();
        {
            let mut queue = self.queue.lock();
            queue.waiting.push_back(Waiting { id, write, answer });
            if queue.senders < CONNECTIONS {
                queue.senders += 1;
                tokio::spawn(self.clone().send_all());
            }
        }
        answered.await.unwrap_or_else(|_| Err(StoreError::Unavailable("it is closing".to_owned())))
    }

    async fn send_all(self: Arc<Self>) {
        while let Some(batch) = self.next_batch() {
            let writes: Vec<_> =
                batch.iter().map(|waiting| (&waiting.id, &waiting.write)).collect();
            let outcomes = write_together(&self.pool, &self.patience, &writes).await;
            for (index, waiting) in batch.into_iter().enumerate() {
                let outcome = outcomes.as_ref().map(|written| written[index]);
                drop(waiting.answer.send(outcome.map_err(Clone::clone)));
            }
        }
    }

    /// `None` ends the sender that asks.
    fn next_batch(&self) -> Option<Vec<Waiting>> {
        let mut queue = self.queue.lock();
        let mut batch = Vec::new();
        let mut ids = HashSet::new();
        let mut bytes = 0;
        // One statement can change a row only once.
        while batch.len() < MOST_SAVES
            && bytes < MOST_BYTES
            && let Some(next) = queue.waiting.pop_front_if(|next| ids.insert(next.id))
        {
            bytes += next.write.frame.len();
            batch.push(next);
        }
        if batch.is_empty() {
            queue.senders -= 1;
            return None;
        }
        Some(batch)
    }
}

/// Writes saves to different rows in one statement, and says of each whether it was taken.
pub async fn write_together(
    pool: &Pool,
    patience: &Patience,
    writes: &[(&Checksum, &Write)],
) -> Result<Vec<Option<Written>>, StoreError> {
    // The statement is planned each time, and a lone save spares the planner a join.
    let source = match writes {
        [_] => "(SELECT $1[1], $2[1], $3[1], $4[1], $5[1], $6[1], $7[1], $8[1], $9[1], 1::bigint)",
        _ => "unnest($1, $2, $3, $4, $5, $6, $7, $8, $9) WITH ORDINALITY",
    };
    // A column that is set to itself keeps its stored frame, so a patch costs the log only itself.
    let statement = format!(
        "UPDATE sojourn_sessions s SET
            saved_by = w.claim, number = w.number, saved_at = w.saved_at, size = w.size,
            checksum = w.checksum, whole_checksum = coalesce(w.base, w.checksum),
            whole_at = CASE WHEN w.base IS NULL THEN w.saved_at ELSE s.whole_at END,
            whole = CASE WHEN w.base IS NULL THEN w.frame ELSE s.whole END,
            patch = CASE WHEN w.base IS NOT NULL THEN w.frame END,
            marked = s.marked AND NOT (w.is_last AND s.mark_number < w.number),
            mark_number = CASE WHEN w.is_last THEN greatest(s.mark_number, w.number) ELSE s.mark_number END
        FROM {source} AS w (id, claim, number, saved_at, size, checksum, frame, base, is_last, place)
        WHERE s.id = w.id AND s.claim = w.claim
            AND (s.saved_by IS DISTINCT FROM s.claim OR s.number < w.number)
            AND (w.base IS NULL OR w.base = s.whole_checksum) AND {DURABLY}
        RETURNING w.place, s.left_marked"
    );
    fn column<'a, T>(writes: &[(&Checksum, &'a Write)], get: impl Fn(&'a Write) -> T) -> Vec<T> {
        writes.iter().map(|(_, write)| get(write)).collect()
    }
    let ids: Vec<_> = writes.iter().map(|(id, _)| &id[..]).collect();
    let bytes = writes.iter().map(|(_, write)| write.frame.len()).sum();
    let parameters: &Parameters<'_> = &[
        (&ids, Type::BYTEA_ARRAY),
        (&column(writes, |write| spell(write.term)), Type::TEXT_ARRAY),
        (&column(writes, |write| write.number), Type::INT8_ARRAY),
        (&column(writes, |write| write.at), Type::TIMESTAMPTZ_ARRAY),
        (&column(writes, |write| write.size as i64), Type::INT8_ARRAY),
        (&column(writes, |write| &write.checksum[..]), Type::BYTEA_ARRAY),
        (&column(writes, |write| &write.frame[..]), Type::BYTEA_ARRAY),
        (&column(writes, |write| write.base.as_ref().map(|base| &base[..])), Type::BYTEA_ARRAY),
        (&column(writes, |write| write.is_last), Type::BOOL_ARRAY),
    ];
    let mut outcomes = vec![None; writes.len()];
    for row in &pool.query(patience, bytes, &statement, parameters).await? {
        let columns = Columns { row, name: &|| pool.name() };
        let written = Written { left_marked: columns.term("left_marked")? };
        if let Some(outcome) = outcomes.get_mut(columns.get::<i64>("place")? as usize - 1) {
            *outcome = Some(written);
        }
    }
    Ok(outcomes)
}
