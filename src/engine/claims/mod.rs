//! Orders concurrent claims on one session, so that its journey between sites is short.

mod arrow;
#[cfg(test)]
mod tests;
mod tree;

pub use arrow::{Claim, order};
pub use tree::Tree;
