//! A server that does next to nothing, so that the relays are what is measured.

use std::collections::HashMap;
use std::sync::LazyLock;

use axum::Router;
use axum::extract::Path;
use axum::extract::ws::{Message, WebSocketUpgrade};
use axum::routing::{get, put};
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures::{FutureExt, SinkExt};
use parking_lot::Mutex;

static STATES: LazyLock<Mutex<HashMap<String, Vec<u8>>>> = LazyLock::new(Mutex::default);

pub async fn serve(port: &str) {
    let restore = async |Path(name): Path<String>, state: Bytes| {
        drop(STATES.lock().insert(name, state.into()))
    };
    let state = put(restore)
        .get(async |Path(name): Path<String>| STATES.lock()[&name].clone())
        .delete(async |Path(name): Path<String>| drop(STATES.lock().remove(&name)));
    let write = async |headers: http::HeaderMap, state: Bytes| {
        STATES.lock().insert(headers["sojourn-session"].to_str().unwrap().to_owned(), state.into());
    };
    let router = Router::new()
        .route(
            &format!(
                "{}/{{name}}",
                std::env::var("SOJOURN_STATE_PATH").unwrap_or("/state".to_owned())
            ),
            state,
        )
        .route("/rooms/{key}", get(async || "ok").put(write))
        .route(
            "/rooms/{key}/echo",
            get(async |upgrade: WebSocketUpgrade| upgrade.read_buffer_size(4096).on_upgrade(echo)),
        );
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await.unwrap();
    axum::serve(listener.tap_io(|stream| stream.set_nodelay(true).unwrap()), router).await.unwrap();
}

async fn echo(mut socket: axum::extract::ws::WebSocket) {
    let mut next = socket.recv().await;
    while let Some(Ok(message)) = next {
        if matches!(message, Message::Binary(_)) {
            drop(socket.feed(message).await);
        }
        next = match socket.recv().now_or_never() {
            Some(next) => next,
            None => {
                drop(socket.flush().await);
                socket.recv().await
            }
        };
    }
}
