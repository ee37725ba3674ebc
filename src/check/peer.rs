//! Plays the source of a move, from which the server under test pulls a state.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::IntoResponse;
use axum::routing::post;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::handoff::wire::{Call, Peer, SESSIONS_PATH};

const INSTANCE: &str = "check";

#[derive(Clone)]
pub enum Answer {
    State(Bytes),
    Error(Bytes),
    /// This state, in an answer that promises more and then breaks off.
    CutShort(Bytes),
}

struct Shared {
    answer: Answer,
    /// The calls that came with the right token and instance.
    pulls: Vec<Call>,
}

pub struct Source {
    address: SocketAddr,
    shared: Arc<Mutex<Shared>>,
    _serving: JoinSet<std::io::Result<()>>,
}

impl Source {
    pub async fn start(ip: IpAddr, token: &str) -> std::io::Result<Self> {
        let listener = TcpListener::bind(SocketAddr::new(ip, 0)).await?;
        let shared =
            Arc::new(Mutex::new(Shared { answer: Answer::State(Bytes::new()), pulls: Vec::new() }));
        let (state, expected) = (shared.clone(), format!("Bearer {token}"));
        let give = async move |headers: HeaderMap, body: Bytes| {
            if headers.get(AUTHORIZATION).is_none_or(|token| token != &expected) {
                return StatusCode::UNAUTHORIZED.into_response();
            }
            let Some(call) =
                serde_json::from_slice::<Call>(&body).ok().filter(|call| call.instance == INSTANCE)
            else {
                return StatusCode::GONE.into_response();
            };
            let mut shared = state.lock();
            shared.pulls.push(call);
            match shared.answer.clone() {
                Answer::State(state) => state.into_response(),
                Answer::Error(body) => (StatusCode::INTERNAL_SERVER_ERROR, body).into_response(),
                Answer::CutShort(state) => {
                    ([(CONTENT_LENGTH, state.len() + 1)], cut_short(state)).into_response()
                }
            }
        };
        let router = Router::new().route(&format!("{SESSIONS_PATH}/{{uid}}/snapshot"), post(give));
        let (address, mut serving) = (listener.local_addr()?, JoinSet::new());
        serving.spawn(axum::serve(listener, router).into_future());
        Ok(Self { address, shared, _serving: serving })
    }

    pub fn peer(&self) -> Peer {
        let address = self.address.to_string();
        Peer { handoff_address: address.clone(), address, instance: INSTANCE.to_owned() }
    }

    pub fn answer_with(&self, answer: Answer) {
        self.shared.lock().answer = answer;
    }

    pub fn take_pulls(&self) -> Vec<Call> {
        std::mem::take(&mut self.shared.lock().pulls)
    }
}

fn cut_short(state: Bytes) -> Body {
    use futures::stream::{StreamExt, once};
    let break_off = async {
        // Time for what came before to be sent.
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        Err(std::io::Error::other("cut short"))
    };
    Body::from_stream(once(async { Ok(state) }).chain(once(break_off)))
}
