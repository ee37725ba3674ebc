//! Clients that send numbered messages on WebSockets without waiting, and remember what they hear.
//! A room logs each message and tells it to all of its clients, the sender too.

use std::sync::Arc;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_tungstenite::tungstenite::Message;
use tokio_util::sync::CancellationToken;

use super::*;

pub type Socket =
    tokio_tungstenite::WebSocketStream<tokio_tungstenite::MaybeTlsStream<tokio::net::TcpStream>>;

pub async fn connect(url: &str) -> Socket {
    tokio_tungstenite::connect_async(url).await.unwrap().0
}

/// Reads to the end, and returns the close code.
pub async fn close_code(socket: &mut Socket) -> u16 {
    loop {
        match tokio::time::timeout(seconds(60), socket.next()).await.expect("the socket stays open")
        {
            Some(Ok(Message::Close(frame))) => {
                return frame.map_or(1005, |frame| frame.code.into());
            }
            Some(Ok(_)) => {}
            _ => return 1006,
        }
    }
}

/// How clients reach their rooms.
#[derive(Clone)]
pub enum Door {
    /// They take turns among these addresses.
    Gateways(Vec<String>),
    /// At the address in the status of the Session `room-N`.
    Direct(Space),
}

impl Door {
    pub fn through(gateways: &[&Gateway]) -> Self {
        Self::Gateways(gateways.iter().map(|gateway| gateway.address.clone()).collect())
    }

    async fn address(&self, room: usize, client: usize) -> String {
        match self {
            Self::Gateways(addresses) => addresses[client % addresses.len()].clone(),
            Self::Direct(space) => space.status(&format!("sessions/room-{room}")).await["address"]
                .as_str()
                .unwrap_or_default()
                .to_owned(),
        }
    }
}

#[derive(Default)]
struct Diary {
    is_open: bool,
    sent: usize,
    heard: Vec<String>,
    closes: Vec<u16>,
}

pub struct Crowd {
    door: Door,
    rooms: Vec<Vec<Arc<Mutex<Diary>>>>,
    hush: CancellationToken,
    _clients: JoinSet<()>,
}

/// The demo server wraps its messages in JSON, and tells senders of their own only if they follow.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Plain,
    Demo,
}

impl Crowd {
    /// `size` is how many rooms there are, and how many clients each has.
    pub async fn gather(
        door: Door,
        dialect: Dialect,
        size: (usize, usize),
        interval_millis: u64,
    ) -> Self {
        let (start, hush, mut clients) =
            (CancellationToken::new(), CancellationToken::new(), JoinSet::new());
        let rooms: Vec<Vec<Arc<Mutex<Diary>>>> =
            (0..size.0).map(|_| (0..size.1).map(|_| Arc::default()).collect()).collect();
        for (room, diaries) in rooms.iter().enumerate() {
            for (number, diary) in diaries.iter().cloned().enumerate() {
                let client = Client {
                    door: door.clone(),
                    dialect,
                    room,
                    number,
                    diary,
                    start: start.clone(),
                    hush: hush.clone(),
                };
                clients.spawn(client.run(Duration::from_millis(interval_millis)));
            }
        }
        let crowd = Self { door, rooms, hush, _clients: clients };
        until(
            "all are connected",
            async || crowd.diaries().all(|diary| diary.lock().is_open),
            |open| *open,
        )
        .await;
        start.cancel();
        crowd.progress().await;
        crowd
    }

    fn diaries(&self) -> impl Iterator<Item = &Arc<Mutex<Diary>>> {
        self.rooms.iter().flatten()
    }

    /// Waits until every client has heard something more.
    pub async fn progress(&self) {
        let counts =
            async || self.diaries().map(|diary| diary.lock().heard.len()).collect::<Vec<_>>();
        let before = counts().await;
        until_within(seconds(120), "every client hears more", counts, |now| {
            now.iter().zip(&before).all(|(now, before)| now > before)
        })
        .await;
    }

    pub fn heard(&self) -> usize {
        self.diaries().map(|diary| diary.lock().heard.len()).sum()
    }

    pub fn closes(&self) -> Vec<u16> {
        self.diaries().flat_map(|diary| diary.lock().closes.clone()).collect()
    }

    pub fn hush(&self) {
        self.hush.cancel();
    }

    async fn log(&self, room: usize) -> Vec<String> {
        let look = async || {
            let answer = http()
                .get(format!("http://{}/rooms/room-{room}", self.door.address(room, 0).await))
                .send()
                .await
                .ok()?;
            answer.error_for_status().ok()?.json::<Value>().await.ok()
        };
        let log = until("the log can be read", look, Option::is_some).await.unwrap();
        let entries = log.as_array().or(log["messages"].as_array()).unwrap().iter();
        entries.map(|entry| entry.as_str().or(entry["text"].as_str()).unwrap().to_owned()).collect()
    }

    /// How many messages were told to a client and are not in their room's log. Those that are there
    /// have to be there once, and in each sender's order.
    pub async fn lost(&self) -> usize {
        let mut lost = 0;
        for (room, diaries) in self.rooms.iter().enumerate() {
            let heard: std::collections::HashSet<_> =
                diaries.iter().flat_map(|diary| diary.lock().heard.clone()).collect();
            let (log, mut last) = (self.log(room).await, std::collections::HashMap::new());
            for (sender, number) in log.iter().filter_map(|text| text.split_once('-')) {
                let number: usize = number.parse().unwrap();
                assert!(
                    last.insert(sender, number) < Some(number),
                    "room-{room} has {sender}-{number} twice or out of order"
                );
            }
            lost += heard.len() - log.iter().filter(|text| heard.contains(*text)).count();
        }
        lost
    }

    /// No socket has closed, every message is in its room's log, and every client has heard just that log.
    pub async fn assert_exact(&self) {
        self.progress().await;
        self.hush();
        assert_eq!(self.closes(), [0; 0]);
        for (room, diaries) in self.rooms.iter().enumerate() {
            let counts = async || {
                let sent: usize = diaries.iter().map(|diary| diary.lock().sent).sum();
                (sent, diaries.iter().map(|diary| diary.lock().heard.len()).collect::<Vec<_>>())
            };
            until(&format!("room-{room} has heard all that it sent"), counts, |(sent, heard)| {
                heard.iter().all(|count| count == sent)
            })
            .await;
            let log = self.log(room).await;
            assert!(
                diaries.iter().all(|diary| diary.lock().heard == log),
                "a client of room-{room} heard another stream than the log"
            );
        }
        assert_eq!((self.lost().await, self.closes()), (0, vec![]));
    }
}

struct Client {
    door: Door,
    dialect: Dialect,
    room: usize,
    number: usize,
    diary: Arc<Mutex<Diary>>,
    start: CancellationToken,
    hush: CancellationToken,
}

impl Client {
    async fn run(self, interval: Duration) {
        loop {
            let address = self.door.address(self.room, self.number).await;
            let query = if self.dialect == Dialect::Demo { "?follow" } else { "" };
            let connect = tokio_tungstenite::connect_async_with_config(
                format!("ws://{address}/rooms/room-{}{query}", self.room),
                None,
                true,
            );
            if let Ok((socket, _)) = connect.await {
                let code = self.converse(socket, interval).await;
                let mut diary = self.diary.lock();
                diary.closes.push(code);
                diary.is_open = false;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn converse(&self, socket: Socket, interval: Duration) -> u16 {
        let (mut output, mut input) = socket.split();
        let speak = async {
            // A pong shows that the server has the socket in its room.
            drop(output.send(Message::Ping("hello".into())).await);
            self.start.cancelled().await;
            while !self.hush.is_cancelled() {
                let text = format!("{}-{}", self.number, self.diary.lock().sent);
                self.diary.lock().sent += 1;
                let text = if self.dialect == Dialect::Demo {
                    json!({ "text": text }).to_string()
                } else {
                    text
                };
                drop(output.send(text.into()).await);
                tokio::time::sleep(interval).await;
            }
            std::future::pending().await
        };
        let listen = async {
            loop {
                match input.next().await {
                    Some(Ok(Message::Text(text))) if self.dialect == Dialect::Demo => {
                        let notice: Value = serde_json::from_str(&text).unwrap();
                        self.diary.lock().heard.extend(notice["text"].as_str().map(str::to_owned));
                    }
                    Some(Ok(Message::Text(text))) => self.diary.lock().heard.push(text.to_string()),
                    Some(Ok(Message::Pong(payload))) => {
                        assert_eq!(payload, "hello");
                        self.diary.lock().is_open = true;
                    }
                    Some(Ok(Message::Close(frame))) => {
                        return frame.map_or(1005, |frame| frame.code.into());
                    }
                    Some(Ok(_)) => {}
                    _ => return 1006,
                }
            }
        };
        tokio::select! {
            code = listen => code,
            never = speak => never,
        }
    }
}
