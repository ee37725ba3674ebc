//! Connections to the database, and the making of its tables.
//!
//! Every request is one unnamed statement that commits by itself. So nothing is left in a
//! connection, as PgBouncer's transaction mode needs, and a server that is paused holds no lock.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};
use tokio::task::AbortHandle;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Row};

use super::settings::Settings;
use crate::store::StoreError;
use crate::store::backend::IfAbsent;
use crate::store::cause::explain;
use crate::store::patience::Patience;

/// Of the tables.
const VERSION: i32 = 1;

/// A condition that is always true, for statements that write. For that one transaction it makes
/// the commit wait for the disk, whatever the database's own habit, and limits the wait for a lock.
pub const DURABLY: &str = "(SELECT set_config('lock_timeout', '1s', true) || set_config(
    'synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true) <> '')";

pub type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

pub struct Pool {
    settings: Arc<Settings>,
    has_tables: Arc<OnceCell<()>>,
    idle: Mutex<Vec<Connection>>,
    places: Semaphore,
    connecting: Patience,
}

/// Closed when it is dropped, even with a request under way.
struct Connection {
    client: Client,
    driver: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Pool {
    /// It connects only when it has to.
    pub(super) fn new(settings: Settings, connections: usize) -> Self {
        Self::sharing(Arc::new(settings), Arc::default(), connections)
    }

    /// A pool for the same database, whose requests never wait for this one's.
    pub fn another(&self, connections: usize) -> Self {
        Self::sharing(self.settings.clone(), self.has_tables.clone(), connections)
    }

    fn sharing(settings: Arc<Settings>, has_tables: Arc<OnceCell<()>>, connections: usize) -> Self {
        let places = Semaphore::new(connections);
        // The first connection may have to make the tables, and nobody tries it again.
        Self { settings, has_tables, idle: Mutex::default(), places, connecting: Patience::ample() }
    }

    pub fn name(&self) -> String {
        self.settings.name()
    }

    /// Runs a statement that carries about `bytes`, to the database or from it.
    pub async fn query(
        &self,
        patience: &Patience,
        bytes: usize,
        statement: &str,
        parameters: &Parameters<'_>,
    ) -> Result<Vec<Row>, StoreError> {
        let _place = self.places.acquire().await;
        let connection = match self.take_idle() {
            Some(connection) => connection,
            None => self
                .connecting
                .wait(0, self.connect())
                .await
                .map_err(|error| self.named(error))??,
        };
        let answer =
            patience.wait(bytes, connection.client.query_typed(statement, parameters)).await;
        if answer.is_err() {
            // What cut this connection off has probably cut off the others.
            self.idle.lock().clear();
        }
        // After any error the connection is dropped: its server may have become a replica.
        let rows =
            answer.map_err(|error| self.named(error))?.map_err(|error| self.failed(&error))?;
        self.idle.lock().push(connection);
        Ok(rows)
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|connection| !connection.client.is_closed());
        idle.pop()
    }

    async fn connect(&self) -> Result<Connection, StoreError> {
        // A file that cannot be read now may be in the middle of being replaced.
        let unreadable = |cause| self.named(StoreError::Unavailable(cause));
        let config = self.settings.config().map_err(unreadable)?;
        let tls = self.settings.tls.connector().map_err(unreadable)?;
        let (client, driver) = config.connect(tls).await.map_err(|error| self.failed(&error))?;
        let connection = Connection { client, driver: tokio::spawn(driver).abort_handle() };
        self.has_tables.get_or_try_init(|| self.make_tables(&connection.client)).await?;
        Ok(connection)
    }

    /// It looks first, so that a role which may not make tables can use those that are there.
    async fn make_tables(&self, client: &Client) -> Result<(), StoreError> {
        let look = || client.query_typed_one("SELECT max(version) FROM sojourn_version", &[]);
        let found = match look().await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => {
                if self.settings.tables == IfAbsent::Refuse {
                    let cause =
                        format!("{} has no saves: Sojourn has no tables there", self.name());
                    return Err(StoreError::Unusable(cause));
                }
                let made = client.batch_execute(include_str!("schema.sql")).await;
                match (made, look().await) {
                    (Err(error), Err(_)) => Err(error),
                    (_, found) => found,
                }
            }
            found => found,
        };
        let version = found.and_then(|row| row.try_get::<_, i32>(0));
        match version.map_err(|error| self.failed(&error))? {
            VERSION => Ok(()),
            version => Err(StoreError::Unusable(format!(
                "cannot use the store {}: its tables have version {version}, which needs a later Sojourn",
                self.name()
            ))),
        }
    }

    /// The details of the database's errors are left out, since they can quote a row.
    fn failed(&self, error: &tokio_postgres::Error) -> StoreError {
        let cause =
            error.as_db_error().map_or_else(|| explain(error), |it| it.message().to_owned());
        self.named(StoreError::Unavailable(cause))
    }

    fn named(&self, error: StoreError) -> StoreError {
        match error {
            StoreError::Unavailable(cause) => {
                StoreError::Unavailable(format!("{}: {cause}", self.name()))
            }
            other => other,
        }
    }
}
