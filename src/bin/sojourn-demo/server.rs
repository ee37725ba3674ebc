//! The rooms' clients: `GET`, `POST` and `DELETE /rooms/{name}`, and a WebSocket on the same path.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use axum::extract::ws::WebSocketUpgrade;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::{DefaultBodyLimit, Path, RawQuery, State};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, put};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use clap::Args;
use http::{HeaderMap, StatusCode};
use sojourn::handoff::{Credential, Handle, Host, NotHere, Relayed, Saving, Store};
use tokio::net::TcpListener;

use crate::protocol::{History, Notice, Post};
use crate::rooms::{Room, Rooms, Settings};
use crate::socket::{Client, Cursor};

const MAX_POST: usize = 64 << 10;
const MAX_PADDING: usize = 256 << 20;

#[derive(Args)]
pub struct Serve {
    /// Where clients connect
    #[arg(long, default_value = "[::]:7070")]
    listen: SocketAddr,
    /// Where the operator and other servers connect
    #[arg(long, default_value = "[::]:7071")]
    handoff_listen: SocketAddr,
    /// The file that holds the pool's handoff token
    #[arg(long, default_value = "/var/run/sojourn/token")]
    token_file: PathBuf,
    /// The name that it gives in a room's history
    #[arg(long, env = "HOSTNAME", default_value = "rooms")]
    name: String,
    /// Refuse every room that is moved here, to see a move abort
    #[arg(long)]
    refuse_moves: bool,
    /// Exit on being given the room of this name, to see a session quarantined
    #[arg(long, value_name = "ROOM")]
    crash_on: Option<String>,
    /// Save rooms in s3://BUCKET/PREFIX, gs://…, az://… or file:///FOLDER
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// When to save a room that has changed: after a time, or before-reply
    #[arg(long, value_name = "WHEN", default_value = "5s", requires = "store")]
    save: Saving,
}

struct App {
    host: Host<Rooms>,
    name: String,
}

impl Serve {
    pub async fn run(self) -> anyhow::Result<()> {
        let bind = async |address: SocketAddr| {
            // On a machine with no IPv6, every address means every IPv4 address.
            let ipv4 = (address.ip() == Ipv6Addr::UNSPECIFIED)
                .then_some(SocketAddr::from(([0; 4], address.port())));
            let choices: Vec<_> = [address].into_iter().chain(ipv4).collect();
            TcpListener::bind(&choices[..])
                .await
                .with_context(|| format!("cannot listen on {address}"))
        };
        let clients = bind(self.listen).await?;
        let handoff = bind(self.handoff_listen).await?;
        let rooms = Rooms { refuse_moves: self.refuse_moves, crash_on: self.crash_on };
        let credential = Credential::file(self.token_file);
        let host = match &self.store {
            Some(url) => Host::with_store(rooms, credential, Store::open(url).await?, self.save),
            None => Host::new(rooms, credential),
        };
        let router = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/rooms/{name}", get(read).post(write).delete(finish))
            .route("/rooms/{name}/page", get(async || Html(include_str!("page.html"))))
            .route("/rooms/{name}/settings", put(configure))
            .layer(DefaultBodyLimit::max(MAX_POST))
            .with_state(Arc::new(App { host: host.clone(), name: self.name }));
        tracing::info!(clients = %self.listen, handoff = %self.handoff_listen, "serving");
        tokio::select! {
            outcome = axum::serve(clients.tap_io(|stream| drop(stream.set_nodelay(true))), router).into_future() => outcome?,
            // Ends after SIGTERM, but not before the last room has been moved away.
            outcome = host.serve(handoff) => outcome?,
        }
        Ok(())
    }
}

/// 421 tells a client, or a proxy, to go where the body says or to look the room up again.
struct Elsewhere(NotHere);

impl From<NotHere> for Elsewhere {
    fn from(not_here: NotHere) -> Self {
        Self(not_here)
    }
}

impl IntoResponse for Elsewhere {
    fn into_response(self) -> Response {
        (StatusCode::MISDIRECTED_REQUEST, Json(Notice::Moved { address: self.0.address }))
            .into_response()
    }
}

impl App {
    /// A gateway says which session it means. Any other client names it in the path.
    async fn room(&self, name: &str, headers: &HeaderMap) -> Result<Handle<Room>, NotHere> {
        match self.host.session_of(headers).await {
            Some(found) => found,
            None => self.host.session_by_key(name).await,
        }
    }
}

/// A failure here is not a 421, since the change may have been made.
async fn once_saved(room: &Handle<Room>, answer: impl IntoResponse) -> Result<Response, Elsewhere> {
    Ok(match room.saved().await {
        Ok(()) => answer.into_response(),
        Err(_) => (StatusCode::BAD_GATEWAY, "the room left before it was saved\n").into_response(),
    })
}

async fn read(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Elsewhere> {
    let handle = app.room(&name, &headers).await?;
    let Ok(upgrade) = upgrade else {
        let room = handle.read().await?;
        let messages = room.log.borrow().since(0);
        let history = History { server: app.name.clone(), epoch: room.epoch().0, messages };
        drop(room);
        return once_saved(&handle, Json(history)).await;
    };
    let mut relayed = Relayed::new(&headers, &handle);
    let room = match &relayed {
        Some(relayed) => relayed.enter(&handle).await?,
        None => handle.read().await?,
    };
    let follows = query.is_some_and(|query| query == "follow").then(|| app.name.clone());
    let is_new_follower = follows.is_some() && !relayed.as_ref().is_some_and(Relayed::is_resumed);
    let cursor = Cursor {
        told: if is_new_follower { 0 } else { room.log.borrow().len() },
        log: room.log.subscribe(),
    };
    let header = relayed.as_mut().map(Relayed::accept);
    relayed.iter().for_each(|relayed| relayed.listening(&handle));
    drop(room);
    let upgrade = upgrade.max_message_size(MAX_POST).read_buffer_size(4096).protocols(["rooms.v1"]);
    let mut response = upgrade.on_upgrade(async move |socket| {
        drop(Client { socket, room: handle, relayed, follows }.converse(cursor).await)
    });
    response.headers_mut().extend(header);
    Ok(response)
}

async fn write(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    headers: HeaderMap,
    text: String,
) -> Result<Response, Elsewhere> {
    let room = app.room(&name, &headers).await?;
    let (seq, _) = room.enter().await?.append(Post { id: None, text });
    once_saved(&room, Json(Notice::Ack { seq })).await
}

async fn finish(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Elsewhere> {
    let room = app.room(&name, &headers).await?;
    room.enter().await?.finish();
    once_saved(&room, StatusCode::ACCEPTED).await
}

async fn configure(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    headers: HeaderMap,
    Json(settings): Json<Settings>,
) -> Result<Response, Elsewhere> {
    if settings.padding > MAX_PADDING {
        return Ok((
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("padding can be up to {MAX_PADDING} bytes\n"),
        )
            .into_response());
    }
    let room = app.room(&name, &headers).await?;
    *room.enter().await?.settings.lock() = settings;
    once_saved(&room, StatusCode::NO_CONTENT).await
}
