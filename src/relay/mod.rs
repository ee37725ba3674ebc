//! What the host and the gateway share: finding a request's key, and passing HTTP and WebSocket
//! frames on without changing them.

mod activity;
mod bodies;
mod budget;
mod client;
mod connections;
mod forwarded;
mod frames;
pub mod http;
mod labels;
mod pipe;
mod route;
mod server;
mod stream;
mod tcp;
mod workers;

pub use activity::{Dropped, Timeouts};
pub use bodies::Upload;
pub use budget::{Budget, Charge};
pub use client::{Client, SendError};
pub use forwarded::Proxies;
#[cfg(test)]
pub use frames::Frames;
pub use frames::{Fault, Messages, Side, Unit};
pub(crate) use labels::labels;
pub use pipe::Pipe;
pub use route::{Route, Routes};
pub use server::{HttpLimits, Server, serve};
