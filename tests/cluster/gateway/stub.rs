//! A server in the test's own process, and Sessions whose status the test writes. With no operator and
//! no host, a test can hold the gateway in any moment of a move or a failover.

use std::sync::{Arc, Mutex};

use axum::body::{Body, Bytes};
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade};
use axum::extract::{FromRequestParts, Request};
use axum::response::{Html, IntoResponse, Response};
use futures::{SinkExt, StreamExt};
use http::{Method, StatusCode};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::support::*;

static FILLER: [u8; 200 << 10] = [b'x'; 200 << 10];

/// Serves `router` until the second of what it returns is dropped.
pub async fn serve(router: axum::Router) -> (String, impl Send) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind((loopback(), 0).into()).unwrap();
    let listener = socket.listen(4096).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (address, AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future())))
}

/// The last segment of a request's path says what it does.
pub struct Stub {
    pub address: String,
    state: Arc<State>,
    _task: Box<dyn Send>,
}

#[derive(Default)]
struct State {
    /// Each request as `METHOD PATH`, and each text message.
    log: Mutex<Vec<String>>,
    released: CancellationToken,
    /// The address in its farewells.
    successor: Mutex<String>,
}

impl Stub {
    pub async fn start() -> Self {
        let state = Arc::<State>::default();
        let shared = state.clone();
        let router = axum::Router::new().fallback(move |request| answer(shared.clone(), request));
        let (address, task) = serve(router).await;
        Self { address, state, _task: Box::new(task) }
    }

    pub fn count(&self, entry: &str) -> usize {
        self.state.log.lock().unwrap().iter().filter(|logged| *logged == entry).count()
    }

    pub async fn until_seen(&self, entry: &str) {
        until(&format!("it has seen {entry}"), async || self.count(entry), |count| *count > 0)
            .await;
    }

    /// Says farewell on its sockets, and answers every request with a bare 421 from now on.
    pub fn release(&self) {
        self.state.released.cancel();
    }

    /// The same, with farewells that name the next server.
    pub fn release_to(&self, next: &Self) {
        self.state.successor.lock().unwrap().clone_from(&next.address);
        self.release();
    }

    /// Makes the Session `key`, with this as its first server.
    pub async fn own(&self, space: &Space, key: &str) {
        space.session(key, json!({})).await;
        self.take(space, key, 1, 1).await;
    }

    pub async fn take(&self, space: &Space, key: &str, epoch: u64, state_epoch: u64) {
        let status = json!({ "phase": "Assigned", "address": self.address, "epoch": epoch, "stateEpoch": state_epoch });
        space.patch(&format!("sessions/{key}/status"), json!({ "status": status })).await;
    }

    /// Lists this as a Server of the pool.
    pub async fn join(&self, space: &Space, name: &str, phase: &str) {
        space.server(name, json!({ "address": self.address })).await;
        let status = json!({ "phase": phase, "address": self.address });
        space.patch(&format!("servers/{name}/status"), json!({ "status": status })).await;
    }
}

async fn answer(state: Arc<State>, request: Request) -> Response {
    let (mut head, body) = request.into_parts();
    let path = head.uri.path().to_owned();
    state.log.lock().unwrap().push(format!("{} {path}", head.method));
    let action = path.rsplit('/').next().unwrap();
    if state.released.is_cancelled() {
        return StatusCode::MISDIRECTED_REQUEST.into_response();
    }
    if action != "events"
        && let Ok(upgrade) = WebSocketUpgrade::from_request_parts(&mut head, &()).await
    {
        if action == "declines" && head.headers.contains_key("sojourn-resumed") {
            return StatusCode::FORBIDDEN.into_response();
        }
        let greets = action == "large";
        let upgrade = upgrade.read_buffer_size(4096);
        let mut response = upgrade.on_upgrade(move |socket| echo(state, socket, greets));
        response.headers_mut().insert("sojourn-close-code", 4010.into());
        if action != "plain" {
            response.headers_mut().insert("sojourn-resumable", 1.into());
        }
        return response;
    }
    let mut response = match action {
        // As a host of release 0.2 does, it takes a path that has a key for a request to that session.
        "old-host" if !head.headers.contains_key("sojourn-uid") => {
            StatusCode::MISDIRECTED_REQUEST.into_response()
        }
        _ if head.method == Method::OPTIONS => [
            ("access-control-allow-headers", "x-room, x-user"),
            ("access-control-allow-methods", "PUT"),
        ]
        .into_response(),
        "page" => Html("<p>A page</p>").into_response(),
        "parked" => {
            state.released.cancelled().await;
            StatusCode::MISDIRECTED_REQUEST.into_response()
        }
        "never" => std::future::pending().await,
        "marked" => (StatusCode::MISDIRECTED_REQUEST, [("sojourn-origin", "server")], "mine")
            .into_response(),
        "unmarked" => (StatusCode::MISDIRECTED_REQUEST, "mine").into_response(),
        // This is what a host of release 0.2 says while a session has yet to arrive.
        "late"
            if state.log.lock().unwrap().iter().filter(|entry| entry.ends_with(&path)).count()
                < 7 =>
        {
            (
                StatusCode::MISDIRECTED_REQUEST,
                [("x-content-type-options", "nosniff")],
                "the session is not here\n",
            )
                .into_response()
        }
        "large" => Bytes::from_static(&FILLER).into_response(),
        "events" => Body::from_stream(futures::stream::repeat(()).then(async |()| {
            tokio::time::sleep(seconds(1) / 20).await;
            std::io::Result::Ok("data: more\n\n")
        }))
        .into_response(),
        "upload" => {
            let add =
                async |size, chunk: Result<Bytes, _>| size + chunk.map_or(0, |chunk| chunk.len());
            body.into_data_stream().fold(0, add).await.to_string().into_response()
        }
        _ => {
            let line = |(name, value): (_, &http::HeaderValue)| {
                format!("{name}: {}\n", value.to_str().unwrap())
            };
            head.headers.iter().map(line).collect::<String>().into_response()
        }
    };
    response.headers_mut().insert("access-control-allow-origin", "*".parse().unwrap());
    response
}

async fn echo(state: Arc<State>, mut socket: WebSocket, greets: bool) {
    if greets {
        drop(socket.send(Message::Binary(Bytes::from_static(&FILLER))).await);
    }
    let mut count = 0;
    while let Some(received) = state.released.run_until_cancelled(socket.recv()).await {
        match received {
            Some(Ok(Message::Text(text))) if text == "crash" => return,
            Some(Ok(Message::Text(text))) => {
                state.log.lock().unwrap().push(text.to_string());
                count += 1;
                drop(socket.send(Message::Text(text)).await);
                drop(socket.send(Message::Pong(format!("sojourn:delivered:{count}").into())).await);
            }
            Some(Ok(_)) => {}
            _ => return,
        }
    }
    let reason = format!("sojourn:moved:{count}:{}", state.successor.lock().unwrap()).into();
    drop(socket.send(Message::Close(Some(CloseFrame { code: 1012, reason }))).await);
    while let Some(Ok(_)) = socket.recv().await {}
}

/// Asks for a WebSocket at a URL that answers with a stream instead.
pub async fn stream_for_upgrade(url: &str) -> reqwest::Response {
    let request = http().get(url).header("connection", "upgrade").header("upgrade", "websocket");
    let response = request.send().await.unwrap();
    assert_eq!(response.status(), 200);
    response
}

/// Sends a text, and requires it to come back.
pub async fn assert_echoes(socket: &mut Socket, text: &str) {
    socket.send(text.into()).await.unwrap();
    assert_hears(socket, text).await;
}

pub async fn assert_hears(socket: &mut Socket, text: &str) {
    loop {
        let message =
            tokio::time::timeout(seconds(60), socket.next()).await.unwrap().unwrap().unwrap();
        if !message.is_ping() && !message.is_pong() {
            return assert!(message == text.into(), "{:.200}", format!("{message:?}"));
        }
    }
}
