//! The quantities that the engine counts in.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};

/// The number of a time slot, counted from the pool's start.
pub type Slot = u64;

macro_rules! real_quantity {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
        pub struct $name(pub f64);

        impl $name {
            /// Nothing.
            pub const ZERO: Self = Self(0.0);

            pub(crate) fn max(self, other: Self) -> Self {
                Self(self.0.max(other.0))
            }
        }

        impl Add for $name {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0 + other.0)
            }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                self.0 += other.0;
            }
        }

        impl Sub for $name {
            type Output = Self;
            fn sub(self, other: Self) -> Self {
                Self(self.0 - other.0)
            }
        }

        impl SubAssign for $name {
            fn sub_assign(&mut self, other: Self) {
                self.0 -= other.0;
            }
        }

        impl Mul<f64> for $name {
            type Output = Self;
            fn mul(self, factor: f64) -> Self {
                Self(self.0 * factor)
            }
        }

        impl Div for $name {
            type Output = f64;
            fn div(self, other: Self) -> f64 {
                self.0 / other.0
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
                terms.fold(Self::ZERO, Add::add)
            }
        }
    };
}

real_quantity! {
    /// An amount paid: for a move, or for staying somewhere over some time.
    Cost
}

real_quantity! {
    /// Hold cost per second. One unit is one millisecond of latency.
    Rate
}

impl Cost {
    pub(super) fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }
}

impl Rate {
    /// What this rate adds up to in `seconds`.
    pub fn over(self, seconds: f64) -> Cost {
        Cost(self.0 * seconds)
    }
}

/// A running sum of rates that is exactly zero again once every term has been taken out.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RateSum(i128);

impl RateSum {
    const STEPS_PER_UNIT: f64 = (1u64 << 40) as f64;

    pub fn replace(&mut self, old: Rate, new: Rate) {
        let steps = |rate: Rate| (rate.0 * Self::STEPS_PER_UNIT) as i128;
        self.0 = self.0.wrapping_add(steps(new)).wrapping_sub(steps(old));
    }

    pub fn total(self) -> Rate {
        Rate(self.0 as f64 / Self::STEPS_PER_UNIT)
    }
}

/// A share of a server's capacity. Held in millionths, so that ten loads of 0.1 fill exactly 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Load(u64);

impl Load {
    const STEPS_PER_UNIT: f64 = 1e6;

    /// No load.
    pub const ZERO: Self = Self(0);
    /// The load of a session that states none.
    pub const ONE: Self = Self(1_000_000);
    pub(super) const UNLIMITED: Self = Self(u64::MAX);
    /// The largest load of one session; millions of them still add up without overflow.
    pub(crate) const MAX_PER_SESSION: f64 = 1e6;

    /// The load nearest to `units`. Negative values count as none.
    pub fn new(units: f64) -> Self {
        Self((units * Self::STEPS_PER_UNIT).round() as u64)
    }

    pub(super) fn times(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count))
    }

    /// The mean of this load once in every `period` slots.
    pub(super) fn spread_over(self, period: u32) -> Self {
        Self(self.0 / u64::from(period))
    }

    /// This load as a plain number.
    pub fn get(self) -> f64 {
        self.0 as f64 / Self::STEPS_PER_UNIT
    }
}

impl Add for Load {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Load {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Load {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Load {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}
