//! Lets the operator hear at once of what cannot wait for the next inventory.

use std::collections::VecDeque;

use tokio::sync::watch;

use super::wire::Finished;

/// An operator that is further behind than this learns the rest from an inventory.
const REMEMBERED: usize = 4096;

#[derive(Default)]
struct Log {
    cursor: u64,
    finished: VecDeque<(u64, Finished)>,
}

#[derive(Default)]
pub(super) struct ChangeLog(watch::Sender<Log>);

impl ChangeLog {
    pub fn cursor(&self) -> u64 {
        self.0.borrow().cursor
    }

    /// With no session, only wakes whoever waits.
    pub fn record(&self, finished: Option<Finished>) {
        self.0.send_modify(|log| {
            log.cursor += 1;
            log.finished.extend(finished.map(|finished| (log.cursor, finished)));
            if log.finished.len() > REMEMBERED {
                log.finished.pop_front();
            }
        });
    }

    pub async fn changed_since(&self, cursor: u64) {
        // The sender is ours, so the channel cannot close.
        let _ = self.0.subscribe().wait_for(|log| log.cursor != cursor).await;
    }

    /// The present cursor, and the sessions that have finished after `cursor`.
    pub fn since(&self, cursor: u64) -> (u64, Vec<Finished>) {
        let log = self.0.borrow();
        let new = log.finished.iter().filter(|(at, _)| *at > cursor);
        (log.cursor, new.map(|(_, finished)| finished.clone()).collect())
    }
}
