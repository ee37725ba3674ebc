//! With a store, nothing is lost in silence, and what is removed stays removed.
