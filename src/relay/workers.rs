//! The threads that relay. A connection stays on one of them, with every connection that is opened
//! for it, so no request has to wake another thread.

use std::cell::Cell;

use tokio::runtime::{Builder, Handle};

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(0) };
}

/// As many as the program's own runtime has.
pub fn count() -> usize {
    Handle::current().metrics().num_workers()
}

/// This thread's number, from 1. Any thread that is not a worker has 0.
pub fn number() -> usize {
    NUMBER.get()
}

/// They run for as long as the process does.
pub fn start() -> std::io::Result<Vec<Handle>> {
    let start = |number| {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new().name(format!("relay-{number}")).spawn(move || {
            NUMBER.set(number);
            runtime.block_on(std::future::pending::<()>());
        })?;
        Ok(handle)
    };
    (1..=count()).map(start).collect()
}
