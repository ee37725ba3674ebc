//! A server that does next to nothing, so that the relays are what is measured.

use std::collections::HashMap;
use std::sync::{LazyLock, OnceLock};

use axum::Router;
use axum::extract::Path;
use axum::extract::ws::{Message, WebSocketUpgrade};
use axum::routing::{get, put};
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures::{FutureExt, SinkExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_postgres::{Client, NoTls, Statement};

static STATES: LazyLock<Mutex<HashMap<String, Vec<u8>>>> = LazyLock::new(Mutex::default);
/// The variable that makes the server commit each state to a database itself, before it replies.
pub const OWN_DATABASE: &str = "OWN_DATABASE";
/// As many as the usual drivers' pools have.
const CONNECTIONS: usize = 10;
static IDLE: Mutex<Vec<(Client, Statement)>> = Mutex::new(Vec::new());
static POOL: OnceLock<Semaphore> = OnceLock::new();

pub async fn serve(port: &str) {
    let restore = async |Path(name): Path<String>, state: Bytes| {
        drop(STATES.lock().insert(name, state.into()))
    };
    let state = put(restore)
        .get(async |Path(name): Path<String>| STATES.lock()[&name].clone())
        .delete(async |Path(name): Path<String>| drop(STATES.lock().remove(&name)));
    let write = async |headers: http::HeaderMap, state: Bytes| {
        let name = headers["sojourn-session"].to_str().unwrap();
        STATES.lock().insert(name.to_owned(), state.into());
        commit(name).await;
    };
    let change = async |headers: http::HeaderMap, insertion: Bytes| {
        let name = headers["sojourn-session"].to_str().unwrap();
        if let Some(state) = STATES.lock().get_mut(name) {
            let place = rand::random_range(0..=state.len());
            state.splice(place..place, insertion);
        }
        commit(name).await;
    };
    if let Ok(url) = std::env::var(OWN_DATABASE) {
        connect(&url).await;
    }
    let router = Router::new()
        .route(
            &format!(
                "{}/{{name}}",
                std::env::var("SOJOURN_STATE_PATH").unwrap_or("/state".to_owned())
            ),
            state,
        )
        .route("/rooms/{key}", get(async || "ok").put(write).patch(change))
        .route(
            "/rooms/{key}/echo",
            get(async |upgrade: WebSocketUpgrade| upgrade.read_buffer_size(4096).on_upgrade(echo)),
        );
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await.unwrap();
    axum::serve(listener.tap_io(|stream| stream.set_nodelay(true).unwrap()), router).await.unwrap();
}

async fn connect(url: &str) {
    let upsert = "INSERT INTO own VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET state = $2";
    for _ in 0..CONNECTIONS {
        let (client, driver) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(driver);
        let statement = client.prepare(upsert).await.unwrap();
        IDLE.lock().push((client, statement));
    }
    POOL.set(Semaphore::new(CONNECTIONS)).unwrap();
}

async fn commit(name: &str) {
    let Some(pool) = POOL.get() else { return };
    let _place = pool.acquire().await;
    let (client, upsert) = IDLE.lock().pop().unwrap();
    let state = STATES.lock()[name].clone();
    client.execute(&upsert, &[&name, &state]).await.unwrap();
    IDLE.lock().push((client, upsert));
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
