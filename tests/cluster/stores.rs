//! Each kind of store, and the commands that look after one.
