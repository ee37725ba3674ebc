//! The types of the conditions that the operator sets, and the reasons that it gives in them.

use crate::engine::Obstacle;

/// Something with a one-word name that programs can rely on.
pub trait Named: Copy {
    fn name(self) -> &'static str;

    /// This reason, with a message for people.
    fn because(self, message: impl Into<String>) -> Cause<Self> {
        Cause { reason: self, message: message.into() }
    }
}

/// Why something is so: a reason for programs, and a message for people.
#[derive(Clone, Debug, PartialEq)]
pub struct Cause<R> {
    pub reason: R,
    pub message: String,
}

macro_rules! named {
    ($($(#[$doc:meta])* $kind:ident { $($name:ident),* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $kind {
            $($name,)*
        }

        impl Named for $kind {
            fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name),)* }
            }
        }
    )*};
}

named! {
    ConditionType {
        Ready, UnusedField,
        StateLost, HandoffFailed, SpecUnusable, Quarantined, AwaitingPods, Restored, Unsaved,
        Drained, OverCapacity, OnProbation,
        Scalable, FailoverHeld, PodLeftOut, RolloutHeld, NoRoomToDrain,
    }

    /// In the operator's answer to a request that it cannot meet.
    ProblemReason {
        Malformed, Invalid, Unauthorized, Forbidden, NotFound, PoolNotFound, NoKey, NoSuchRoute,
        NamespaceNotWatched, NameTaken, TooSlow, TooLarge, TooManyWatches, Pending, Starting, NoLeader,
        CannotAuthenticate, CannotCreate, MetricsFailed,
    }

    /// In the operator's count of errors.
    ErrorReason {
        SessionWrite, SessionDelete, ServerWrite, PoolWrite, ClaimWrite, PodWrite, SecretWrite,
        EventDropped,
    }

    /// In a Session's `Ready` and `SpecUnusable`.
    SessionReason {
        Assigned, PoolNotFound, InvalidSpec, ActivationFailed, Quarantined, DuplicateKey, KeyFreed,
        NoServers, NoMatchingServer, TooLarge, NoRoom, NoPath, UnknownSite, MixedCoordinates,
    }

    /// In a Session's `HandoffFailed`.
    AbortReason { PrepareFailed, FreezeFailed, LoadFailed, CommitFailed, Interrupted }

    /// In a Session's `StateLost`.
    LossReason { ServerGone, ServerUnready, ChangedSinceSave, DuplicateKey }

    /// In a Session's `Restored` and `Unsaved`.
    SaveReason { Restoring, FromSave, SaveFailed }

    /// In a Session's `AwaitingPods`.
    WaitReason { PodsBeingAdded }

    /// In a Session's `Quarantined`.
    QuarantineReason { CrashesServers, CrashesMoveTargets }

    /// In a warning event on a Session.
    WarningReason { StateLost, HandoffFailed, MoveRefused, WriteRefused, UnreadableStatus, Quarantined }

    /// In `UnusedField`.
    UnusedReason { NotForThisAlgorithm }

    /// In a Server's `Ready` and `OnProbation`.
    ServerReason {
        Ready, Outdated, Cordoned, Crashed, CallsFailing, AwaitingGate,
        DrainRequested, PodDeleted, NodeCordoned, NodeTainted, PodNotSelected, ShuttingDown, ScalingIn,
        PodNotReady, PodStopped, Registering, Probing,
        HandoffUnreachable, HandoffUnauthorized, HandoffBroken,
        PoolNotFound, AddressNotAllowed, PortNotFound, InvalidOverride, InvalidSpec,
        MixedCoordinates, Duplicate,
    }

    /// In a Server's `Drained` and `OverCapacity`.
    LoadReason { Empty, SessionsPinned, SessionsRemain, OverCapacity }

    /// In a ServerPool's conditions, but for `Scalable`.
    PoolReason { Ready, InvalidSpec, NoServers, NoReadyServers, MostServersUnready, NameTaken, PoolTooFull }

    /// In a pod's readiness gate, and in a ServerPool's `RolloutHeld`.
    GateReason { TookOverSession, NothingToTakeOver, Trying, TakeoverFailed, ServerNotReady, NoPool }

    /// In a ServerPool's `Scalable`.
    ScalingReason {
        WorkloadFound, WorkloadNotFound, Forbidden, ScaleFailed, PodNeverReady, PodNeverEmpty,
    }

    /// In a SessionClaim's `Ready`.
    ClaimReason {
        Granted, Queued, Expired, Displaced,
        SessionNotFound, PoolNotFound, UnknownSite, NoRoom, SessionPinned, InvalidSpec,
    }
}

impl LossReason {
    pub const ALL: [Self; 4] =
        [Self::ServerGone, Self::ServerUnready, Self::ChangedSinceSave, Self::DuplicateKey];
}

impl From<Obstacle> for Cause<SessionReason> {
    fn from(obstacle: Obstacle) -> Self {
        let reason = match obstacle {
            Obstacle::NoServers => SessionReason::NoServers,
            Obstacle::NoMatchingServer => SessionReason::NoMatchingServer,
            Obstacle::TooLarge => SessionReason::TooLarge,
            Obstacle::NoRoom => SessionReason::NoRoom,
            Obstacle::NoPath => SessionReason::NoPath,
            Obstacle::UnknownSite => SessionReason::UnknownSite,
            Obstacle::MixedCoordinates => SessionReason::MixedCoordinates,
        };
        reason.because(obstacle.to_string())
    }
}
