//! A TCP proxy in front of a database, which can lose an answer after its request was carried out.

use std::net::Ipv4Addr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::support::*;

#[derive(Clone, Copy, Debug)]
pub enum Loss {
    /// The connection is closed in place of the answer.
    Closed,
    /// The connection stays open, and says no more.
    Silent,
}

pub struct Wire {
    pub ip: Ipv4Addr,
    next_loss: Arc<Mutex<Option<Loss>>>,
    _serving: AbortOnDropHandle<()>,
}

impl Wire {
    pub async fn to(database: Ipv4Addr) -> Self {
        let ip = loopback();
        let listener = TcpListener::bind((ip, 5432)).await.unwrap();
        let next_loss = Arc::new(Mutex::new(None));
        let shared = next_loss.clone();
        let serving = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(relay(client, database, shared.clone()));
            }
        });
        Self { ip, next_loss, _serving: AbortOnDropHandle::new(serving) }
    }

    /// Waits until the answer to an `UPDATE` that has changed a row has been lost.
    pub async fn lose_an_answer(&self, loss: Loss) {
        *self.next_loss.lock() = Some(loss);
        until("an answer is lost", async || *self.next_loss.lock(), Option::is_none).await;
    }
}

async fn relay(
    mut client: TcpStream,
    database: Ipv4Addr,
    next_loss: Arc<Mutex<Option<Loss>>>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect((database, 5432)).await?;
    let (mut requests, mut to_client) = client.split();
    let (mut answers, mut to_server) = server.split();
    let answering = async {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let length = answers.read(&mut buffer).await?;
            let answer = &buffer[..length];
            let is_update = answer.windows(8).any(|it| it.starts_with(b"UPDATE ") && it[7] != b'0');
            let loss = next_loss.lock().take_if(|_| is_update);
            match loss {
                None if length > 0 => to_client.write_all(answer).await?,
                Some(Loss::Silent) => std::future::pending().await,
                Some(Loss::Closed) | None => return Ok(()),
            }
        }
    };
    tokio::select! {
        ended = tokio::io::copy(&mut requests, &mut to_server) => ended.map(drop),
        ended = answering => ended,
    }
}
