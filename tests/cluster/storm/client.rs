//! A key's one client. It does one thing at a time, so what it hears is in the order of events.

use std::collections::VecDeque;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use rand::prelude::*;
use rand::rngs::ChaCha8Rng;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_tungstenite::tungstenite::Message;
use tokio_util::sync::CancellationToken;

use super::story::{Happening, Means, Removal, Story, entry};
use crate::support::*;

/// No fault lasts nearly so long.
const PATIENCE: Duration = Duration::from_secs(60);
const BETWEEN_ENTRIES: Duration = Duration::from_millis(250);

pub struct Client<'a> {
    pub key: &'static str,
    pub space: &'a Space,
    /// The flag that names the store.
    pub store: String,
    pub gateways: Vec<String>,
    pub story: &'a Story,
    pub random: ChaCha8Rng,
    pub http: reqwest::Client,
    pub sent: usize,
}

impl Client<'_> {
    pub async fn run(mut self, calm: &CancellationToken) -> Self {
        while !calm.is_cancelled() {
            let count = self.random.random_range(2..12);
            // This is often long enough for the session to be saved, and to fall asleep.
            let rest = Duration::from_millis(self.random.random_range(2000..8000));
            match self.random.random_range(0..16) {
                0..4 => self.write_by_requests(count).await,
                4..8 => self.write_by_socket(count, Duration::ZERO).await,
                8..10 => self.write_by_socket(1, rest).await,
                10..12 => drop(timeout(rest, calm.cancelled()).await),
                12..14 => self.delete().await,
                14 => self.remove(Means::Finished).await,
                _ => self.remove(Means::Forget).await,
            }
        }
        self
    }

    pub async fn write_until_served(&mut self) {
        self.until_served(Self::write).await;
    }

    pub async fn read_until_served(&mut self) {
        self.until_served(Self::read).await;
    }

    async fn until_served(&mut self, ask: impl AsyncFn(&mut Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !ask(self).await {
            if Instant::now() > deadline {
                let status = self.space.status(&self.space.keyed(self.key)).await;
                return self.add(Happening::Broken(format!("it is not served: {status}")));
            }
            sleep(BETWEEN_ENTRIES).await;
        }
    }

    fn add(&self, happening: Happening) {
        self.story.add(Some(self.key), happening);
    }

    fn note(&self, text: impl std::fmt::Display) {
        self.story.note(Some(self.key), text);
    }

    fn url(&mut self, scheme: &str) -> String {
        format!("{scheme}://{}/rooms/{}", self.gateways.choose(&mut self.random).unwrap(), self.key)
    }

    fn next_entry(&mut self) -> String {
        let entry = entry(self.key, self.sent);
        self.sent += 1;
        self.add(Happening::Sent(entry.clone()));
        entry
    }

    async fn ask(&self, request: reqwest::RequestBuilder) -> bool {
        let answer = Log::ask(request).await;
        match &answer {
            Ok(log) => self.add(Happening::Heard(log.clone())),
            Err(error) => self.note(format_args!("The request failed: {error:.200}")),
        }
        answer.is_ok()
    }

    async fn write(&mut self) -> bool {
        let url = self.url("http");
        let entry = self.next_entry();
        self.ask(self.http.post(url).body(entry)).await
    }

    async fn read(&mut self) -> bool {
        let url = self.url("http");
        self.ask(self.http.get(url)).await
    }

    async fn write_by_requests(&mut self, count: usize) {
        for _ in 0..count {
            let is_served = self.write().await;
            sleep(BETWEEN_ENTRIES).await;
            if !is_served {
                return;
            }
        }
    }

    async fn write_by_socket(&mut self, count: usize, silence: Duration) {
        self.add(Happening::Sent("the opening of a socket".to_owned()));
        let opening = timeout(PATIENCE, tokio_tungstenite::connect_async(self.url("ws"))).await;
        match opening {
            Ok(Ok((mut socket, _))) => {
                if let Err(breach) = self.converse(&mut socket, count, silence).await {
                    self.add(Happening::Broken(breach));
                }
                drop(socket.close(None).await);
                self.add(Happening::Sent("the close of the socket".to_owned()));
            }
            Ok(Err(error)) => {
                self.note(format_args!("The socket was refused: {:.200}", error.to_string()));
                sleep(BETWEEN_ENTRIES).await;
            }
            Err(_) => self.add(Happening::Broken("a socket's opening had no answer".to_owned())),
        }
    }

    /// Is greeted, says nothing for a while, and then sends entries without waiting for their echoes.
    /// The socket has to give the exact stream, or close.
    async fn converse(
        &mut self,
        socket: &mut Socket,
        mut unsent: usize,
        silence: Duration,
    ) -> Result<(), String> {
        let Some(mut last) = self.hear(socket).await? else { return Ok(()) };
        let mut unechoed = VecDeque::new();
        let mut next_sending = Instant::now() + silence;
        while unsent > 0 || !unechoed.is_empty() {
            tokio::select! {
                () = sleep_until(next_sending), if unsent > 0 => {
                    let entry = self.next_entry();
                    // If this fails, reading shows that the socket has closed.
                    drop(socket.send(entry.as_str().into()).await);
                    unechoed.push_back(entry);
                    unsent -= 1;
                    next_sending = Instant::now() + BETWEEN_ENTRIES;
                }
                heard = self.hear(socket) => {
                    let Some(log) = heard? else { return Ok(()) };
                    let added = log.entries.strip_prefix(&last.entries[..]);
                    let Some([added]) = added else {
                        return Err(format!("a socket heard {log:?} right after {last:?}"));
                    };
                    // Another entry is from a request that failed, and had its effect late.
                    if unechoed.contains(added) && unechoed.pop_front().as_ref() != Some(added) {
                        return Err(format!("{added} came back, but not the entry before it"));
                    }
                    last = log;
                }
            }
        }
        Ok(())
    }

    /// The next message, or none if the socket has closed.
    async fn hear(&self, socket: &mut Socket) -> Result<Option<Log>, String> {
        let message = timeout(PATIENCE, socket.next()).await;
        match message.map_err(|_| "a socket is open and dead")? {
            Some(Ok(Message::Text(text))) => {
                let log: Log =
                    serde_json::from_str(&text).map_err(|_| format!("a socket heard {text:?}"))?;
                self.add(Happening::Heard(log.clone()));
                Ok(Some(log))
            }
            end @ (Some(Ok(Message::Close(_)) | Err(_)) | None) => {
                self.note(format_args!("The socket ended: {end:?}"));
                Ok(None)
            }
            Some(Ok(other)) => Err(format!("a socket heard {other:?}, which no server sent")),
        }
    }

    async fn delete(&self) {
        let path = self.space.path(&self.space.keyed(self.key));
        if self.space.request(http::Method::DELETE, &path, &Value::Null).await.is_ok() {
            self.add(Happening::Deleted);
        }
    }

    async fn remove(&mut self, means: Means) {
        self.note(format_args!("Removing it: {means:?}"));
        let is_confirmed = match means {
            Means::Finished => {
                let url = self.url("http") + "/finish";
                self.http.post(url).send().await.is_ok_and(|answer| answer.status().is_success())
            }
            Means::Forget => {
                let line = format!("sojourn saved forget {} {} --pool rooms", self.key, self.store);
                self.space.run(&line).await.succeeded
            }
        };
        self.add(Happening::Removal(Removal { means, is_confirmed, sent: self.sent }));
    }
}
