//! What the host and the gateway share: finding a request's key, and passing HTTP and WebSocket
//! frames on without changing them.

mod budget;
mod client;
mod frames;
pub mod http;
mod pipe;
mod route;
mod server;
mod stream;
mod workers;

pub use budget::{Budget, Charge};
pub use client::{Client, SendError};
#[cfg(test)]
pub use frames::Frames;
pub use frames::{Fault, Messages, Side, Unit};
pub use pipe::Pipe;
pub use route::{Route, Routes};
pub use server::serve;
