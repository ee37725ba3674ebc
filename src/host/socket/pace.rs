//! Whether a client keeps up with what its server says.

use std::time::Duration;

/// For this long after a stall, the server may still be working off what it queued meanwhile.
const RECOVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Pace {
    #[default]
    KeepingUp,
    /// So much waits for the client that the server is not read.
    Stalled,
    Recovering {
        until: Duration,
    },
    /// It was stalled or recovering when the present move began.
    LaggedAtFreeze,
}

impl Pace {
    pub fn observe(self, now: Duration, has_room: bool) -> Self {
        match self {
            Self::LaggedAtFreeze => self,
            _ if !has_room => Self::Stalled,
            Self::Stalled => Self::Recovering { until: now + RECOVERY },
            Self::Recovering { until } if now < until => self,
            Self::Recovering { .. } | Self::KeepingUp => Self::KeepingUp,
        }
    }

    pub fn frozen(self) -> Self {
        if self.lags() { Self::LaggedAtFreeze } else { self }
    }

    pub fn reopened(self) -> Self {
        if self == Self::LaggedAtFreeze { Self::Stalled } else { self }
    }

    pub fn lags(self) -> bool {
        self != Self::KeepingUp
    }
}
