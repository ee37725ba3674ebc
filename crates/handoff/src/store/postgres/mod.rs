//! Saving in PostgreSQL.
//!
//! [`row`] has the rules by which owners share a session's row, and [`owner`] and [`imposing`]
//! follow them. None of the three knows SQL, so they also run against a simulated database. [`sql`]
//! and [`batch`] have the statements, and [`pool`] the connections.

mod bases;
mod batch;
mod columns;
mod imposing;
mod owner;
mod patch;
mod pool;
mod record;
mod row;
mod settings;
#[cfg(test)]
mod simulation;
mod sql;
mod tls;

use std::fmt;
use std::sync::Arc;

use futures_util::StreamExt;
use tokio_postgres::types::Type;

use self::bases::Bases;
use self::columns::{Columns, HEAD};
use self::owner::RowKeeper;
use self::pool::{DURABLY, Parameters};
use self::row::Row;
use self::settings::Settings;
use self::sql::{Link, SqlRow};
use super::StoreError;
use super::backend::{Backend, Found, IfAbsent, Owner, Place, Record, Survey};
use super::cause::unusable;
use super::keeper::{Answer, Keeper};
use super::patience::Patience;

/// How many rows a survey asks for at a time.
const PAGE: usize = 1000;

pub(super) struct Database {
    link: Arc<Link>,
    bases: Bases,
}

impl Database {
    /// It makes no connection.
    pub fn new(url: &str, tables: IfAbsent) -> Result<Self, StoreError> {
        let settings = Settings::new(url, |name| std::env::var(name).ok());
        let mut settings = settings.map_err(|cause| unusable(url, cause))?;
        settings.tables = tables;
        let link = Link::new(settings);
        Ok(Self { link: Arc::new(link), bases: Bases::default() })
    }

    async fn try_check(&self) -> Result<(), StoreError> {
        // It changes nothing, and yet fails on a replica, and for a role that may not write.
        let statement = format!(
            "WITH trial AS (UPDATE sojourn_sessions SET marked = marked WHERE id = '' AND {DURABLY})
            SELECT current_setting('fsync') = 'on' AS is_durable"
        );
        let pool = &self.link.pool;
        for row in &pool.query(&Patience::ample(), 0, &statement, &[]).await? {
            if !(Columns { row, name: &|| pool.name() }).get::<bool>("is_durable")? {
                tracing::warn!("the database has fsync off, so a crash of its machine loses saves");
            }
        }
        Ok(())
    }

    async fn try_survey(&self, place: Place<'_>) -> Result<Survey, StoreError> {
        let statement = format!(
            "SELECT id, key, {HEAD} FROM sojourn_sessions
            WHERE namespace = $1 AND pool = $2 AND id > $3 ORDER BY id LIMIT {PAGE}"
        );
        let pool = &self.link.pool;
        let mut found = Vec::new();
        let mut last_id: Vec<u8> = Vec::new();
        loop {
            let parameters: &Parameters<'_> = &[
                (&place.namespace, Type::TEXT),
                (&place.pool, Type::TEXT),
                (&last_id, Type::BYTEA),
            ];
            let page = pool.query(&Patience::ample(), 0, &statement, parameters).await?;
            for row in &page {
                let columns = Columns { row, name: &|| pool.name() };
                last_id = columns.get("id")?;
                let key = String::from_utf8_lossy(columns.get("key")?);
                let session = SqlRow::new(self.link.clone(), place, &key);
                let head = Columns { row, name: &|| session.describe() }.head();
                let summary = head.map(|head| record::summarize(&session, &head));
                found.push(summary.map(|summary| Found { summary, record: Box::new(session) }));
            }
            if page.len() < PAGE {
                let count = found.len();
                return Ok(Survey { count, sessions: futures_util::stream::iter(found).boxed() });
            }
        }
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.link.pool.name())
    }
}

impl Backend for Database {
    fn check(&self) -> Answer<'_, ()> {
        Box::pin(self.try_check())
    }

    fn keeper(&self, place: Place<'_>, key: &str, owner: Owner) -> Arc<dyn Keeper> {
        let row = SqlRow::new(self.link.clone(), place, key);
        Arc::new(RowKeeper::new(row, owner, self.bases.clone()))
    }

    fn record(&self, place: Place<'_>, key: &str) -> Box<dyn Record> {
        Box::new(SqlRow::new(self.link.clone(), place, key))
    }

    fn survey<'a>(&'a self, place: Place<'a>) -> Answer<'a, Survey> {
        Box::pin(self.try_survey(place))
    }
}
