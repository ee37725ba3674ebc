//! The rooms' state: all that Sojourn needs from an application is in this file.

use std::collections::HashMap;
use std::io::BufRead;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sojourn::handoff::{Application, BoxError, Bytes, SessionInfo};
use tokio::sync::watch;

use crate::protocol::{Message, Post};

/// Makes a room awkward to move, to see what Sojourn does then.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Settings {
    /// Bytes added to its snapshot.
    pub padding: usize,
    /// How long its snapshot takes.
    pub snapshot_millis: u64,
}

pub struct Room {
    pub settings: Mutex<Settings>,
    /// Each socket watches it.
    pub log: watch::Sender<Log>,
}

pub struct Log {
    posts: Vec<Post>,
    seqs: HashMap<String, usize>,
}

impl Log {
    pub fn len(&self) -> usize {
        self.posts.len()
    }

    /// All but the first `count`.
    pub fn since(&self, count: usize) -> Vec<Message> {
        let posts = self.posts[count..].iter().zip(count + 1..);
        posts.map(|(post, seq)| Message { seq, post: post.clone() }).collect()
    }
}

impl Room {
    fn new(settings: Settings, posts: Vec<Post>) -> Self {
        let seqs =
            posts.iter().zip(1..).filter_map(|(post, seq)| Some((post.id.clone()?, seq))).collect();
        Self { settings: Mutex::new(settings), log: watch::Sender::new(Log { posts, seqs }) }
    }

    /// Returns the post's place in the log, and whether it is new there.
    pub fn append(&self, post: Post) -> (usize, bool) {
        let mut seq = 0;
        let is_new = self.log.send_if_modified(|Log { posts, seqs }| {
            let next = posts.len() + 1;
            seq = post.id.clone().map_or(next, |id| *seqs.entry(id).or_insert(next));
            if seq == next {
                posts.push(post);
            }
            seq == next
        });
        (seq, is_new)
    }
}

pub struct Rooms {
    pub refuse_moves: bool,
    pub crash_on: Option<String>,
}

impl Application for Rooms {
    type Session = Room;

    async fn snapshot(&self, room: &Room) -> Result<Bytes, BoxError> {
        let settings = *room.settings.lock();
        if settings.snapshot_millis > 0 {
            tokio::time::sleep(Duration::from_millis(settings.snapshot_millis)).await;
        }
        let mut snapshot = serde_json::to_vec(&(settings, &room.log.borrow().posts))?;
        snapshot.resize(snapshot.len() + settings.padding, b'\n');
        Ok(snapshot.into())
    }

    async fn restore(&self, room: &SessionInfo, snapshot: Option<Bytes>) -> Result<Room, BoxError> {
        if self.crash_on.as_ref() == Some(&room.name) {
            std::process::exit(1);
        }
        let Some(snapshot) = snapshot else {
            return Ok(Room::new(Settings::default(), Vec::new()));
        };
        let json = snapshot.lines().next().ok_or("the snapshot is empty")??;
        let (settings, posts): (Settings, _) = serde_json::from_str(&json)?;
        match snapshot.len() == json.len() + settings.padding {
            true => Ok(Room::new(settings, posts)),
            false => Err("the snapshot is cut short".into()),
        }
    }

    async fn prepare(&self, _: &SessionInfo) -> Result<(), BoxError> {
        if self.refuse_moves {
            Err("this server was started with --refuse-moves".into())
        } else {
            Ok(())
        }
    }
}
