//! The statements for one session's row.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jiff::Timestamp;
use tokio_postgres::types::Type;

use super::batch::{self, Batcher};
use super::columns::{Columns, HEAD, spell};
use super::patch;
use super::pool::{DURABLY, Parameters, Pool};
use super::row::{self, Checksum, Claim, Frames, Head, Row, Write, Written};
use super::settings::Settings;
use crate::store::StoreError;
use crate::store::backend::Place;
use crate::store::history::{Entry, Occasion, to_microsecond};
use crate::store::layout::Term;
use crate::store::patience::Patience;

/// For all but the batches.
const CONNECTIONS: usize = 3;
/// A larger frame is written alone, so that it holds up no other session's.
const LARGEST_IN_A_BATCH: usize = 128 << 10;

/// What a server's sessions share.
pub struct Link {
    pub pool: Pool,
    batcher: Arc<Batcher>,
    /// A database may be quick to read and slow to commit.
    reads: Patience,
    writes: Patience,
    transfers: Patience,
}

impl Link {
    pub(super) fn new(settings: Settings) -> Self {
        let pool = Pool::new(settings, CONNECTIONS);
        let batcher = Batcher::new(pool.another(batch::CONNECTIONS));
        let [reads, writes, transfers] = Default::default();
        Self { pool, batcher, reads, writes, transfers }
    }
}

pub struct SqlRow {
    link: Arc<Link>,
    id: Checksum,
    namespace: String,
    pool: String,
    key: String,
    /// For saves that are written alone.
    patience: Patience,
    /// Its last save failed. It may have been why a whole batch did, so the next goes alone.
    is_suspect: AtomicBool,
}

impl SqlRow {
    pub(in crate::store) fn new(
        link: Arc<Link>,
        Place { namespace, pool }: Place<'_>,
        key: &str,
    ) -> Self {
        Self {
            link,
            id: row::checksum(format!("{namespace}/{pool}/{key}").as_bytes()),
            namespace: namespace.to_owned(),
            pool: pool.to_owned(),
            key: key.to_owned(),
            patience: Patience::default(),
            is_suspect: AtomicBool::new(false),
        }
    }

    /// Runs a statement whose `$1` is the row's id, and reads each row of its answer.
    async fn query<T>(
        &self,
        (patience, bytes): (&Patience, usize),
        statement: &str,
        parameters: &Parameters<'_>,
        read: impl Fn(Columns<'_>) -> Result<T, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        let id = &self.id[..];
        let own: &Parameters<'_> = &[(&id, Type::BYTEA)];
        let rows =
            self.link.pool.query(patience, bytes, statement, &[own, parameters].concat()).await?;
        rows.iter().map(|row| read(Columns { row, name: &|| self.describe() })).collect()
    }

    /// Says whether the statement has returned a row.
    async fn change(
        &self,
        statement: &str,
        parameters: &Parameters<'_>,
    ) -> Result<bool, StoreError> {
        Ok(!self.query((&self.link.writes, 0), statement, parameters, |_| Ok(())).await?.is_empty())
    }

    pub async fn clear_displaced(&self) -> Result<bool, StoreError> {
        let statement = format!(
            "UPDATE sojourn_sessions SET displaced = '{{}}'
            WHERE id = $1 AND displaced <> '{{}}' AND {DURABLY} RETURNING true"
        );
        self.change(&statement, &[]).await
    }

    /// The size of the last state that was saved whole, which its frame begins by saying.
    pub async fn whole_size(&self) -> Result<u64, StoreError> {
        let statement = "SELECT substr(whole, 1, 32) AS start FROM sojourn_sessions WHERE id = $1";
        let read =
            |columns: Columns<'_>| Ok(columns.get::<Option<&[u8]>>("start")?.and_then(patch::size));
        Ok(self
            .query((&self.link.reads, 0), statement, &[], read)
            .await?
            .pop()
            .flatten()
            .unwrap_or(0))
    }

    /// The time of each state in the history, with its size.
    pub async fn history(&self) -> Result<Vec<(Entry, u64)>, StoreError> {
        let statement = "SELECT saved_at, interim, size FROM sojourn_history WHERE id = $1";
        let read = |columns: Columns<'_>| {
            let occasion = if columns.get("interim")? { Occasion::Interim } else { Occasion::Last };
            Ok((Entry { saved_at: columns.get("saved_at")?, occasion }, columns.size()?))
        };
        self.query((&self.link.reads, 0), statement, &[], read).await
    }

    /// The frames of a state in the history, which has `size` bytes, and its checksum.
    pub async fn read_history(
        &self,
        at: Timestamp,
        size: u64,
    ) -> Result<Option<(Frames, Checksum)>, StoreError> {
        let statement =
            "SELECT whole, patch, checksum FROM sojourn_history WHERE id = $1 AND saved_at = $2";
        let read = |columns: Columns<'_>| Ok((columns.frames()?, columns.checksum("checksum")?));
        let time = (&self.link.transfers, size as usize);
        Ok(self.query(time, statement, &[(&at, Type::TIMESTAMPTZ)], read).await?.pop())
    }

    async fn insert(&self, term: Term) -> Result<Option<Head>, StoreError> {
        let statement = format!(
            "INSERT INTO sojourn_sessions (id, namespace, pool, key, claim)
            SELECT $1, $2, $3, $4, $5 WHERE {DURABLY} ON CONFLICT DO NOTHING RETURNING {HEAD}"
        );
        let parameters: &Parameters<'_> = &[
            (&self.namespace, Type::TEXT),
            (&self.pool, Type::TEXT),
            (&self.key.as_bytes(), Type::BYTEA),
            (&spell(term), Type::TEXT),
        ];
        Ok(self.query((&self.link.writes, 0), &statement, parameters, |it| it.head()).await?.pop())
    }
}

impl Row for SqlRow {
    async fn head(&self) -> Result<Option<Head>, StoreError> {
        let statement = format!("SELECT {HEAD} FROM sojourn_sessions WHERE id = $1");
        Ok(self.query((&self.link.reads, 0), &statement, &[], |it| it.head()).await?.pop())
    }

    async fn read(&self, bytes: usize) -> Result<Option<(Head, Frames)>, StoreError> {
        let statement = format!("SELECT {HEAD}, whole, patch FROM sojourn_sessions WHERE id = $1");
        let read = |columns: Columns<'_>| Ok((columns.head()?, columns.frames()?));
        Ok(self.query((&self.link.transfers, bytes), &statement, &[], read).await?.pop())
    }

    async fn claim(&self, claim: Claim) -> Result<Option<Head>, StoreError> {
        let Some(from) = claim.from else { return self.insert(claim.to).await };
        let statement = format!(
            "UPDATE sojourn_sessions SET
                claim = $3, claimed_at = now(), had_owner = $4, displaced = displaced || $5,
                left_marked = CASE WHEN marked THEN claim ELSE left_marked END,
                marked = false, mark_number = 0
            WHERE id = $1 AND claim = $2 AND NOT (marked AND $6) AND {DURABLY} RETURNING {HEAD}"
        );
        let displaces: Vec<_> = claim.displaces.into_iter().map(i64::from).collect();
        let parameters: &Parameters<'_> = &[
            (&spell(from), Type::TEXT),
            (&spell(claim.to), Type::TEXT),
            (&claim.had_owner, Type::BOOL),
            (&displaces, Type::INT8_ARRAY),
            (&claim.waits, Type::BOOL),
        ];
        Ok(self.query((&self.link.writes, 0), &statement, parameters, |it| it.head()).await?.pop())
    }

    async fn write(&self, write: Write) -> Result<Option<Written>, StoreError> {
        let write = Write { at: to_microsecond(write.at), ..write };
        let is_alone =
            write.frame.len() > LARGEST_IN_A_BATCH || self.is_suspect.load(Ordering::Relaxed);
        let outcome = if is_alone {
            let writes = [(&self.id, &write)];
            batch::write_together(&self.link.pool, &self.patience, &writes).await.map(|it| it[0])
        } else {
            self.link.batcher.write(self.id, write).await
        };
        self.is_suspect.store(outcome.is_err(), Ordering::Relaxed);
        outcome
    }

    async fn mark(&self, term: Term, number: i64, is_marked: bool) -> Result<bool, StoreError> {
        let statement = format!(
            "UPDATE sojourn_sessions SET
                marked = CASE WHEN mark_number < $3 THEN $4 ELSE marked END,
                mark_number = greatest(mark_number, $3)
            WHERE id = $1 AND claim = $2 AND {DURABLY} RETURNING true"
        );
        let parameters: &Parameters<'_> =
            &[(&spell(term), Type::TEXT), (&number, Type::INT8), (&is_marked, Type::BOOL)];
        self.change(&statement, parameters).await
    }

    async fn leave_marked(&self, term: Term) -> Result<(), StoreError> {
        let statement = format!(
            "UPDATE sojourn_sessions SET left_marked = greatest(left_marked, $2)
            WHERE id = $1 AND claim >= $2 AND {DURABLY}"
        );
        self.change(&statement, &[(&spell(term), Type::TEXT)]).await.map(drop)
    }

    async fn bury(&self, term: Term, at: Timestamp) -> Result<bool, StoreError> {
        let statement = format!(
            "WITH buried AS (
                UPDATE sojourn_sessions SET
                    saved_by = claim, number = 0, saved_at = $3, size = NULL, checksum = NULL,
                    whole_at = NULL, whole_checksum = NULL, whole = NULL, patch = NULL
                WHERE id = $1 AND claim = $2 AND {DURABLY} RETURNING id
            ), forgotten AS (DELETE FROM sojourn_history WHERE id = (SELECT id FROM buried))
            SELECT id FROM buried"
        );
        let parameters: &Parameters<'_> = &[(&spell(term), Type::TEXT), (&at, Type::TIMESTAMPTZ)];
        Ok(!self.query((&self.patience, 0), &statement, parameters, |_| Ok(())).await?.is_empty())
    }

    async fn erase(&self, term: Term) -> Result<(), StoreError> {
        let statement = format!(
            "DELETE FROM sojourn_sessions WHERE id = $1 AND claim = $2 AND size IS NULL AND {DURABLY}"
        );
        self.change(&statement, &[(&spell(term), Type::TEXT)]).await.map(drop)
    }

    async fn archive(
        &self,
        term: Term,
        occasion: Occasion,
        bytes: usize,
    ) -> Result<(), StoreError> {
        // The lock makes a later claim wait, so whoever removes the session sees what is added here.
        let statement = format!(
            "INSERT INTO sojourn_history AS h (id, saved_at, interim, size, checksum, whole, patch)
            SELECT id, saved_at, $3, size, checksum, whole, patch FROM sojourn_sessions
            WHERE id = $1 AND claim = $2 AND whole IS NOT NULL AND checksum IS NOT NULL AND {DURABLY}
            FOR SHARE
            ON CONFLICT (id, saved_at) DO UPDATE SET interim = false WHERE h.interim AND NOT $3"
        );
        let is_interim = occasion == Occasion::Interim;
        let parameters: &Parameters<'_> = &[(&spell(term), Type::TEXT), (&is_interim, Type::BOOL)];
        self.query((&self.link.transfers, bytes), &statement, parameters, |_| Ok(()))
            .await
            .map(drop)
    }

    async fn entries(&self) -> Result<Vec<Entry>, StoreError> {
        Ok(self.history().await?.into_iter().map(|(entry, _)| entry).collect())
    }

    async fn discard(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        if entries.is_empty() {
            return Ok(());
        }
        let times: Vec<_> = entries.iter().map(|entry| entry.saved_at).collect();
        let statement = format!(
            "DELETE FROM sojourn_history WHERE id = $1 AND saved_at = ANY ($2) AND {DURABLY}"
        );
        self.change(&statement, &[(&times, Type::TIMESTAMPTZ_ARRAY)]).await.map(drop)
    }

    fn key(&self) -> &str {
        &self.key
    }

    fn describe(&self) -> String {
        format!("of {}/{}/{:?} in sojourn_sessions", self.namespace, self.pool, self.key)
    }
}
