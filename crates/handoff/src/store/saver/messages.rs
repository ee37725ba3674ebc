//! What goes into a [`Saver`](super::Saver) and what comes out.

use bytes::Bytes;

use crate::progress::Touches;
use crate::store::StoreError;
use crate::store::keeper::{Header, Keeper, Loaded, Save, Saved};
use crate::wire::{Basis, Fence, Provenance, Restored};

/// What is known of the store when a state arrives.
#[derive(Clone, Copy, Debug)]
pub struct Start {
    pub(super) basis: Basis,
    pub(super) claimed: Option<Fence>,
    pub(super) found_loss: bool,
    /// Clients have heard of changes in it that the store lacks.
    pub(super) is_unsaved: bool,
}

impl Start {
    /// For a state that comes from another server.
    pub fn moved(provenance: &Provenance) -> Self {
        let found_loss = provenance.restored.as_ref().is_some_and(|restored| restored.lost);
        Self {
            basis: provenance.basis.unwrap_or_default(),
            claimed: None,
            found_loss,
            is_unsaved: provenance.unsaved,
        }
    }

    /// For one that comes from the store, with what to tell the operator of it.
    pub fn loaded(loaded: &Loaded) -> (Self, Restored) {
        let &Loaded { is_marked, had_an_owner, basis, .. } = loaded;
        let restored = Restored {
            saved_at: loaded.save.as_ref().map(|(header, _)| header.saved_at.to_string()),
            complete: had_an_owner && !is_marked,
            lost: is_marked,
        };
        (
            Self { basis, claimed: Some(basis.fence), found_loss: is_marked, is_unsaved: false },
            restored,
        )
    }
}

/// A session as its server sees it now.
#[derive(Clone, Copy, Debug)]
pub struct View {
    pub presence: Presence,
    pub touches: Touches,
    /// The server has been told to stop, and may be killed with the session on it.
    pub is_doomed: bool,
    /// The operator has recorded a loss for this state, so the store need not keep the evidence.
    pub loss_recorded: bool,
}

/// Each with the fence at which it was last served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// It was loaded for a move, and is not this server's yet.
    Arriving,
    Serving(Fence),
    Frozen(Fence),
    /// It has gone with no next owner: it fell asleep, or was deleted or disowned.
    Ended(Fence),
    /// The application has ended it for good.
    Finished(Fence),
    /// The application no longer has its state.
    Lost(Fence),
    /// Another server has it, or this copy was never served.
    Moved,
}

impl Presence {
    pub fn fence(self) -> Option<Fence> {
        match self {
            Self::Arriving | Self::Moved => None,
            Self::Serving(fence)
            | Self::Frozen(fence)
            | Self::Ended(fence)
            | Self::Finished(fence)
            | Self::Lost(fence) => Some(fence),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Get the state from the application. Answer with [`Outcome::Taken`].
    TakeState,
    Store(Request),
    /// Stop serving the session, before the next poll.
    Disown,
}

/// One call of the session's [`Keeper`].
#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Claim(Fence),
    Save(Bytes, Save),
    Mark,
    Unmark,
    Prune,
    Remove,
}

#[derive(Clone, Debug)]
pub enum Outcome {
    /// The state, with the count of touches that it has.
    Taken(Result<(u64, Bytes), String>),
    Claimed(Result<Basis, StoreError>),
    Saved(Result<Saved, StoreError>),
    Marked(Result<(), StoreError>),
    Unmarked(Result<(), StoreError>),
    Pruned,
    Removed(Result<(), StoreError>),
}

impl Request {
    pub async fn perform(self, keeper: &dyn Keeper, header: &Header) -> Outcome {
        match self {
            Self::Claim(fence) => Outcome::Claimed(keeper.claim(fence).await),
            Self::Save(state, save) => Outcome::Saved(keeper.save(header, state, save).await),
            Self::Mark => Outcome::Marked(keeper.mark().await),
            Self::Unmark => Outcome::Unmarked(keeper.unmark().await),
            Self::Prune => {
                keeper.prune().await;
                Outcome::Pruned
            }
            Self::Remove => Outcome::Removed(keeper.remove(header).await),
        }
    }
}
