//! What a host needs of the place where sessions are saved.

use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::watch;

use super::Application;
use super::gate::Gate;
use super::progress::Progress;
use super::wire::{Call, Provenance, Refusal};

/// A future of a trait that is used as an object.
pub type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

pub(super) trait Storage<A: Application>: Send + Sync {
    fn saves_before_reply(&self) -> bool;

    /// For a session that is `moved` here with its state, or else has to be looked for in the store.
    fn receive<'a>(
        &'a self,
        call: &'a Call,
        moved: Option<&'a Provenance>,
    ) -> Boxed<'a, Result<Receipt<A>, Refusal>>;

    /// Reads a whole state, once the states that are in memory leave room for it.
    fn buffer<'a>(
        &'a self,
        state: Boxed<'a, Result<Bytes, Refusal>>,
    ) -> Boxed<'a, Result<Bytes, Refusal>>;
}

pub(super) struct Receipt<A: Application> {
    pub state: Option<Bytes>,
    pub provenance: Provenance,
    pub progress: Progress,
    pub keep: Keep<A>,
}

/// Saves a session until it has left and nothing remains to be written.
pub(super) type Keep<A> = Box<dyn FnOnce(Resident<A>) -> Boxed<'static, ()> + Send>;

/// A session that is to be saved, and what its saver needs of the host.
#[cfg_attr(not(feature = "store"), expect(dead_code))]
pub(super) struct Resident<A: Application> {
    pub application: Arc<A>,
    pub gate: Arc<Gate<A::Session>>,
    /// Sessions have stayed on after the call to stop, so the kill may find them here.
    pub doomed: watch::Receiver<bool>,
    /// Lets go of the session, which has another owner.
    pub disown: Box<dyn Fn() + Send + Sync>,
}
