//! Orders concurrent claims on one session, so that its journey between sites is short.

mod arrow;
mod nearest;
#[cfg(test)]
mod tests;
mod tree;

pub use arrow::{Claim, order};
pub use nearest::nearest_next;
pub use tree::Tree;
