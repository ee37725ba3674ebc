//! The handoff protocol, by which a session's state goes from one server to another.
//!
//! A server implements [`Application`], serves a [`Host`] on its handoff port, and reaches its
//! sessions through that host. `docs/handoff.md` describes the protocol for other languages.
//! With the feature `store`, sessions can be saved in a store too: see `Host::with_store`.
//!
//! ```no_run
//! use std::sync::atomic::{AtomicU64, Ordering};
//!
//! use sojourn_handoff::{Application, BoxError, Bytes, Credential, Host, SessionInfo};
//!
//! struct Counters;
//!
//! impl Application for Counters {
//!     type Session = AtomicU64;
//!
//!     async fn snapshot(&self, count: &AtomicU64) -> Result<Bytes, BoxError> {
//!         Ok(count.load(Ordering::SeqCst).to_string().into())
//!     }
//!
//!     async fn restore(&self, _: &SessionInfo, state: Option<Bytes>) -> Result<AtomicU64, BoxError> {
//!         let count = state.map_or(Ok(0), |state| String::from_utf8_lossy(&state).parse())?;
//!         Ok(AtomicU64::new(count))
//!     }
//! }
//!
//! # async fn serve() -> Result<(), BoxError> {
//! let host = Host::new(Counters, Credential::file("/var/run/sojourn/token"));
//! let port = tokio::net::TcpListener::bind("[::]:9090").await?;
//! let handoff = tokio::spawn(host.clone().serve(port));
//!
//! // For each client: find the session, and change it only while holding a guard.
//! let session = host.session("room-42").await?;
//! session.enter().await?.fetch_add(1, Ordering::SeqCst);
//!
//! // Ends after SIGTERM, once every session has been moved away.
//! handoff.await??;
//! # Ok(())
//! # }
//! ```

mod application;
mod calls;
mod changes;
mod credential;
mod gate;
mod handle;
mod host;
mod notice;
mod roster;
mod routes;
mod storage;
#[cfg(feature = "store")]
mod store;

// These serve the `sojourn` crate of the same version, and are no part of the public interface.
#[doc(hidden)]
pub mod client;
#[doc(hidden)]
pub mod ledger;
#[doc(hidden)]
pub mod progress;
#[doc(hidden)]
pub mod relayed;
#[doc(hidden)]
pub mod wire;

pub use application::{Application, BoxError, SessionInfo, StateStream};
pub use bytes::Bytes;
pub use credential::Credential;
pub use handle::{Guard, Handle, NotHere};
pub use host::Host;
#[doc(hidden)]
pub use notice::Notice;
#[doc(inline)]
pub use relayed::Relayed;
#[cfg(feature = "store")]
pub use store::{SavedSession, Saving, Store, StoreError};
#[cfg(feature = "store")]
#[doc(hidden)]
pub use store::{folder, keeper, layout, saved, saver};
pub use wire::{Epoch, Fence};
