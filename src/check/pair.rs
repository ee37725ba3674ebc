//! Two copies of the user's own client, in one session.

use std::time::Duration;

use tokio::time::Instant;

use super::client::{Client, within};
use crate::dev::Workspace;

/// For a client to start, or to connect again after its back-off.
const CONNECT_TIME: Duration = Duration::from_secs(20);
/// For a message to arrive on sockets that have stayed open. Some clients notice a dead socket
/// after ten seconds and mend it themselves, which must not pass.
const DELIVERY_TIME: Duration = Duration::from_secs(6);
const REPEAT: Duration = Duration::from_millis(250);
/// Numbers this long do not turn up in a message by chance.
pub const FIRST_NUMBER: usize = 7_310_001;

pub enum Silence {
    /// No socket was closed.
    Unnoticed,
    AfterClose,
}

pub struct Pair {
    pub clients: [Client; 2],
    next_number: usize,
}

impl Pair {
    /// Returns once each has heard the other.
    pub async fn start(
        workspace: &Workspace,
        command: &str,
        address: &str,
        key: &str,
    ) -> Result<Self, String> {
        let start = || Client::program(workspace, command, address, key);
        let started = tokio::try_join!(start(), start());
        let clients = started.map_err(|error| format!("--client cannot be run: {error}"))?;
        let mut pair = Self { clients: clients.into(), next_number: FIRST_NUMBER };
        pair.converse(true).await.map_err(|_| {
            "two copies of --client did not hear each other. It has to join the session $SESSION at \
             $ADDRESS in a way that --route matches, say each line of its input, and print what it hears"
        })?;
        Ok(pair)
    }

    /// Each speaks in turn while the other only listens, since speaking can show a client that its
    /// socket is dead. It speaks again and again, since a close can take a message with it.
    pub async fn converse(&mut self, is_connecting: bool) -> Result<(), Silence> {
        for _ in 0..2 {
            let [speaker, listener] = &mut self.clients;
            let began = Instant::now();
            let mut said = Vec::new();
            loop {
                speaker.say(self.next_number).await;
                said.push(self.next_number);
                self.next_number += 1;
                if within(REPEAT, || listener.has_heard_one_of(&said)).await {
                    break;
                }
                let was_closed = speaker.close_code().or(listener.close_code()).is_some();
                let time = if is_connecting || was_closed { CONNECT_TIME } else { DELIVERY_TIME };
                if began.elapsed() > time {
                    return Err(if was_closed { Silence::AfterClose } else { Silence::Unnoticed });
                }
            }
            self.clients.reverse();
        }
        Ok(())
    }
}
