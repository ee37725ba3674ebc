//! What clients and the server say to each other, as JSON.

use serde::{Deserialize, Serialize};

/// From a client. Sending the same `id` again adds nothing, so it is always safe to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Post {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub text: String,
}

/// A post with its place in the room's log, counted from 1.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    pub seq: usize,
    #[serde(flatten)]
    pub post: Post,
}

/// To a client on a WebSocket.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub enum Notice {
    /// Its own post is in the log.
    Ack {
        seq: usize,
    },
    /// Somebody else's is.
    Message(Message),
    /// The room has gone there, or with no address has to be looked up. Nothing follows.
    Moved {
        address: Option<String>,
    },
    /// To a client that follows the log: it has all of it so far, and the room is on this server.
    Here {
        server: String,
    },
    Error {
        message: String,
    },
}

#[derive(Serialize, Deserialize)]
pub struct History {
    pub server: String,
    pub epoch: u64,
    pub messages: Vec<Message>,
}
