//! `sojourn dev` and `sojourn init`, as a newcomer runs them.
