//! All of Sojourn on one machine, with no cluster: what `sojourn dev` and `check-server` run on.
//!
//! ```text
//! clients ─▶ gateway ─▶ host a, host b ─▶ the user's server, twice
//!               │            ▲
//!               ▼            │
//!          api_server ◀─ operator
//! ```
//!
//! The hosts are child processes. The gateway and the operator are the real ones, in this process.

mod api_server;
mod host;
mod news;
mod objects;
mod stage;
mod supervisor;
mod workspace;

pub use host::{HostProcess, Server};
pub use news::Feed;
pub use stage::{NAMESPACE, POOL, Plan, Stage};
pub use workspace::{Janitor, Processes, Workspace, become_listed, run_janitor};
