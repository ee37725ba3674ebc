//! The README's code and commands, run as they are written.
