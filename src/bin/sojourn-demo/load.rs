//! One writer for each room, which follows it wherever it goes and remembers what was acknowledged.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use bytes::Bytes;
use clap::Args;
use futures::{SinkExt, StreamExt};
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use crate::protocol::{History, Message, Notice, Post};

/// How long to wait for a server before looking the room up again.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);
const REPORT_PATIENCE: Duration = Duration::from_secs(50);

#[derive(Args)]
pub struct Load {
    /// The operator's lookup address, such as http://sojourn.sojourn-system; several are tried at random
    #[arg(long, required = true, value_delimiter = ',', value_name = "URL")]
    lookup: Vec<String>,
    /// The Sessions' namespace
    #[arg(long, default_value = "default")]
    namespace: String,
    /// A file with a Kubernetes token that may get sessions
    #[arg(long, default_value = "/var/run/secrets/kubernetes.io/serviceaccount/token")]
    token_file: PathBuf,
    /// How many rooms to write to: room-0, room-1 and so on
    #[arg(long, default_value_t = 10)]
    rooms: usize,
    /// Milliseconds between one acknowledgement and the next message
    #[arg(long, default_value_t = 200)]
    interval: u64,
    /// Stop after this many seconds, rather than at a signal
    #[arg(long)]
    seconds: Option<u64>,
    /// Serve the report so far at /report on this address
    #[arg(long)]
    listen: Option<SocketAddr>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    acknowledged: usize,
    /// The same, room by room.
    by_room: Vec<usize>,
    lost: usize,
    doubled: usize,
    reordered: usize,
    damaged_rooms: Vec<String>,
    unreachable_rooms: Vec<String>,
    /// For each change of server, the milliseconds from the last acknowledgement to the next.
    pauses: Vec<f64>,
    /// The longest such time in any room, move or not.
    longest_silence: f64,
}

#[derive(Clone, Default)]
struct Diary {
    /// The place that each message was given, in the order of sending.
    seqs: Vec<usize>,
    last_ack: Option<(Instant, String)>,
    pauses: Vec<f64>,
    longest_silence: f64,
}

struct Writers {
    options: Load,
    /// Tells this run's messages from any others in the rooms.
    run: u16,
    http: Client<HttpConnector, Empty<Bytes>>,
    diaries: Vec<Mutex<Diary>>,
}

impl Load {
    pub async fn run(self) -> anyhow::Result<()> {
        std::fs::metadata(&self.token_file)
            .with_context(|| format!("cannot read --token-file {}", self.token_file.display()))?;
        let diaries = (0..self.rooms).map(|_| Mutex::default()).collect();
        let writers = Arc::new(Writers {
            options: self,
            run: rand::random(),
            http: Client::builder(TokioExecutor::new()).build_http(),
            diaries,
        });
        for room in 0..writers.options.rooms {
            tokio::spawn(writers.clone().write_for_ever(room));
        }
        if let Some(address) = writers.options.listen {
            let listener = tokio::net::TcpListener::bind(address)
                .await
                .with_context(|| format!("cannot listen on {address}"))?;
            let report =
                get(async |State(writers): State<Arc<Writers>>| Json(writers.report().await));
            tokio::spawn(
                axum::serve(
                    listener,
                    Router::new().route("/report", report).with_state(writers.clone()),
                )
                .into_future(),
            );
        }
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            () = sleep(writers.options.seconds.map_or(Duration::MAX, Duration::from_secs)) => {}
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
        let report = writers.report().await;
        println!("{}", serde_json::to_string(&report)?);
        ensure!(
            report.damaged_rooms.is_empty(),
            "acknowledged messages were lost, doubled or reordered"
        );
        ensure!(report.unreachable_rooms.is_empty(), "some rooms could not be checked");
        Ok(())
    }
}

impl Writers {
    async fn write_for_ever(self: Arc<Self>, room: usize) {
        sleep(Duration::from_millis(rand::random_range(0..=self.options.interval))).await;
        let mut hint = None;
        loop {
            let visit = async {
                self.write_at(
                    room,
                    &if let Some(address) = hint.take() {
                        address
                    } else {
                        self.look_up(room).await?
                    },
                )
                .await
            };
            match visit.await {
                Ok(Some(next)) => hint = Some(next),
                Ok(None) | Err(_) => sleep(RETRY).await,
            }
        }
    }

    /// Writes until the room leaves, and returns where it went.
    async fn write_at(&self, room: usize, address: &str) -> anyhow::Result<Option<String>> {
        let config = WebSocketConfig::default().read_buffer_size(4096);
        let connect = tokio_tungstenite::connect_async_with_config(
            format!("ws://{address}/rooms/room-{room}"),
            Some(config),
            true,
        );
        let (mut socket, _) = timeout(PATIENCE, connect).await??;
        loop {
            let id = self.id(self.diaries[room].lock().seqs.len());
            // If this fails, the reason is waiting to be read.
            let _ = socket
                .send(serde_json::to_string(&Post { id: Some(id), text: String::new() })?.into())
                .await;
            let seq = loop {
                let frame =
                    timeout(PATIENCE, socket.next()).await?.context("the server hung up")??;
                match serde_json::from_slice(&frame.into_data())? {
                    Notice::Ack { seq } => break seq,
                    Notice::Moved { address } => return Ok(address),
                    Notice::Message(_) | Notice::Here { .. } => {}
                    Notice::Error { message } => bail!(message),
                }
            };
            self.diaries[room].lock().acknowledge(seq, address);
            sleep(Duration::from_millis(self.options.interval)).await;
        }
    }

    fn id(&self, number: usize) -> String {
        format!("{:x}-{number}", self.run)
    }

    async fn look_up(&self, room: usize) -> anyhow::Result<String> {
        #[derive(Deserialize)]
        struct Place {
            address: String,
        }
        let Load { lookup, namespace, token_file, .. } = &self.options;
        let base = lookup[rand::random_range(0..lookup.len())].trim_end_matches('/');
        let token = tokio::fs::read_to_string(token_file).await?;
        let request =
            http::Request::get(format!("{base}/v1/namespaces/{namespace}/sessions/room-{room}"));
        Ok(self
            .fetch::<Place>(request.header("authorization", format!("Bearer {}", token.trim())))
            .await?
            .address)
    }

    async fn fetch<T: DeserializeOwned>(
        &self,
        request: http::request::Builder,
    ) -> anyhow::Result<T> {
        let fetch = async {
            let response = self.http.request(request.body(Empty::new())?).await?;
            ensure!(response.status().is_success(), "answered {}", response.status());
            Ok(serde_json::from_slice(&response.into_body().collect().await?.to_bytes())?)
        };
        timeout(PATIENCE, fetch).await?
    }

    async fn history(&self, room: usize, deadline: Instant) -> Option<History> {
        loop {
            let read = async {
                self.fetch(http::Request::get(format!(
                    "http://{}/rooms/room-{room}",
                    self.look_up(room).await?
                )))
                .await
            };
            match read.await {
                Ok(history) => return Some(history),
                Err(error) if Instant::now() > deadline => {
                    tracing::warn!(room, %error, "cannot read the room");
                    return None;
                }
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    async fn report(&self) -> Report {
        let deadline = Instant::now() + REPORT_PATIENCE;
        // The diary is copied first, so the history has to have everything in the copy.
        let read = async |room: usize| {
            let diary = self.diaries[room].lock().clone();
            (room, diary, self.history(room, deadline).await)
        };
        let rooms: Vec<_> =
            futures::stream::iter(0..self.diaries.len()).map(read).buffered(16).collect().await;
        let mut report = Report {
            by_room: rooms.iter().map(|(_, diary, _)| diary.seqs.len()).collect(),
            ..Report::default()
        };
        for (room, diary, history) in rooms {
            let promised: Vec<_> = diary
                .seqs
                .iter()
                .enumerate()
                .map(|(number, &seq)| (self.id(number), seq))
                .collect();
            match history.map(|history| audit(&promised, &history.messages)) {
                Some([0, 0, 0]) => {}
                Some([lost, doubled, reordered]) => {
                    report.lost += lost;
                    report.doubled += doubled;
                    report.reordered += reordered;
                    report.damaged_rooms.push(format!("room-{room}"));
                }
                None => report.unreachable_rooms.push(format!("room-{room}")),
            }
            report.acknowledged += promised.len();
            report.pauses.extend(diary.pauses);
            report.longest_silence = report.longest_silence.max(diary.longest_silence);
        }
        report
    }
}

impl Diary {
    fn acknowledge(&mut self, seq: usize, address: &str) {
        self.seqs.push(seq);
        if let Some((then, there)) = self.last_ack.replace((Instant::now(), address.to_owned())) {
            let silence = then.elapsed().as_secs_f64() * 1000.0;
            self.longest_silence = self.longest_silence.max(silence);
            self.pauses.extend((there != address).then_some(silence));
        }
    }
}

/// How many of the `promised` messages, each with its place, are lost, doubled and out of order.
fn audit(promised: &[(String, usize)], log: &[Message]) -> [usize; 3] {
    let mut places = HashMap::new();
    let mut doubled = HashSet::new();
    for (id, seq) in log.iter().filter_map(|message| Some((message.post.id.as_ref()?, message.seq)))
    {
        if *places.entry(id).or_insert(seq) != seq {
            doubled.insert(id);
        }
    }
    let kept: Vec<_> =
        promised.iter().filter_map(|(id, seq)| Some((*seq, *places.get(id)?))).collect();
    let shifted = kept.iter().filter(|(promised, found)| promised != found).count();
    let overtaken = kept.windows(2).filter(|pair| pair[0].1 > pair[1].1).count();
    [promised.len() - kept.len(), doubled.len(), shifted.max(overtaken)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_audit_finds_each_kind_of_damage() {
        let promised = [("a".to_owned(), 1), ("b".to_owned(), 2)];
        let audit_of = |ids: &str| {
            let post = |id: char| Post { id: Some(id.to_string()), text: String::new() };
            audit(
                &promised,
                &ids.chars()
                    .zip(1..)
                    .map(|(id, seq)| Message { seq, post: post(id) })
                    .collect::<Vec<_>>(),
            )
        };
        assert_eq!(audit_of("abc"), [0, 0, 0]);
        assert_eq!(audit_of("a"), [1, 0, 0]);
        assert_eq!(audit_of("aba"), [0, 1, 0]);
        assert_eq!(audit_of("ba"), [0, 0, 2]);
    }
}
