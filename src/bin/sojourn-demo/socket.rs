//! One client's WebSocket, which a gateway can keep open through a move.

use axum::extract::ws::{self, CloseFrame, WebSocket};
use sojourn::handoff::{Handle, NotHere, Relayed};
use tokio::sync::watch;

use crate::protocol::Notice;
use crate::rooms::{Log, Room};

pub struct Client {
    pub socket: WebSocket,
    pub room: Handle<Room>,
    pub relayed: Option<Relayed>,
    /// For a client that is to hear the whole log, its own posts too, and this server's name.
    pub follows: Option<String>,
}

/// How far a client has been told of the log.
pub struct Cursor {
    pub log: watch::Receiver<Log>,
    pub told: usize,
}

impl Client {
    pub async fn converse(mut self, mut cursor: Cursor) -> anyhow::Result<()> {
        let room = self.room.clone();
        let mut own = Vec::new();
        self.catch_up(&mut cursor, &mut own).await?;
        if let Some(server) = self.follows.clone() {
            self.send(&Notice::Here { server }).await?;
        }
        let departure = loop {
            tokio::select! {
                departure = room.departed() => break departure,
                Ok(()) = cursor.log.changed() => self.catch_up(&mut cursor, &mut own).await?,
                frame = self.socket.recv() => match frame.transpose()? {
                    Some(message @ (ws::Message::Text(_) | ws::Message::Binary(_))) => {
                        if let Some(departure) = self.take(&message.into_data(), &mut own).await? {
                            break departure;
                        }
                    }
                    Some(_) => {}
                    None => return Ok(()),
                },
            }
        };
        self.catch_up(&mut cursor, &mut own).await?;
        self.part(departure).await
    }

    /// A post is acknowledged only if it was appended under a guard, so every snapshot has it.
    async fn take(
        &mut self,
        message: &[u8],
        own: &mut Vec<usize>,
    ) -> anyhow::Result<Option<NotHere>> {
        let notice = match (serde_json::from_slice(message), self.room.enter().await) {
            (_, Err(departure)) => return Ok(Some(departure)),
            (Ok(post), Ok(room)) => {
                let (seq, is_new) = room.append(post);
                if is_new && self.follows.is_none() {
                    own.push(seq);
                }
                Notice::Ack { seq }
            }
            (Err(error), _) => {
                Notice::Error { message: format!("send {{\"id\": …, \"text\": …}}: {error}") }
            }
        };
        if let Some(receipt) =
            self.relayed.as_mut().and_then(|relayed| relayed.delivered(1, message.len()))
        {
            self.socket.send(ws::Message::Pong(receipt)).await?;
        }
        self.room.saved().await?;
        self.send(&notice).await.map(|()| None)
    }

    async fn catch_up(&mut self, cursor: &mut Cursor, own: &mut Vec<usize>) -> anyhow::Result<()> {
        let news = cursor.log.borrow_and_update().since(cursor.told);
        cursor.told += news.len();
        let own = std::mem::take(own);
        if news.len() > own.len() {
            self.room.saved().await?;
        }
        for message in news.into_iter().filter(|message| own.binary_search(&message.seq).is_err()) {
            self.send(&Notice::Message(message)).await?;
        }
        Ok(())
    }

    async fn part(mut self, departure: NotHere) -> anyhow::Result<()> {
        let close = match &self.relayed {
            Some(relayed) => {
                let (code, reason) = relayed.farewell(&departure);
                Some(CloseFrame { code, reason: reason.into() })
            }
            None => {
                self.send(&Notice::Moved { address: departure.address }).await.map(|()| None)?
            }
        };
        self.socket.send(ws::Message::Close(close)).await?;
        drop(self.room);
        // Closing with input unread would reset the connection, and could lose that last frame.
        let discard = async { while let Some(Ok(_)) = self.socket.recv().await {} };
        drop(tokio::time::timeout(std::time::Duration::from_secs(5), discard).await);
        Ok(())
    }

    async fn send(&mut self, notice: &Notice) -> anyhow::Result<()> {
        Ok(self.socket.send(serde_json::to_string(notice)?.into()).await?)
    }
}
