//! The rooms' clients: `GET`, `POST` and `DELETE /rooms/{name}`, and a WebSocket on the same path.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{self, WebSocket, WebSocketUpgrade};
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use clap::Args;
use http::StatusCode;
use sojourn::handoff::{Credential, Handle, Host, NotHere};
use tokio::net::TcpListener;

use crate::protocol::{History, Notice, Post};
use crate::rooms::{Room, Rooms, Settings};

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
        let host = Host::new(
            Rooms { refuse_moves: self.refuse_moves, crash_on: self.crash_on },
            Credential::file(self.token_file),
        );
        let router = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/rooms/{name}", get(read).post(write).delete(finish))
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

async fn read(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Elsewhere> {
    let handle = app.host.session(&name).await?;
    if let Ok(upgrade) = upgrade {
        let upgrade = upgrade.max_message_size(MAX_POST).read_buffer_size(4096);
        return Ok(upgrade.on_upgrade(async move |socket| drop(converse(socket, handle).await)));
    }
    let room = handle.enter().await?;
    Ok(Json(History { server: app.name.clone(), epoch: room.epoch().0, messages: room.messages() })
        .into_response())
}

async fn write(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    text: String,
) -> Result<Json<Notice>, Elsewhere> {
    let seq = app.host.session(&name).await?.enter().await?.append(Post { id: None, text }, 0);
    Ok(Json(Notice::Ack { seq }))
}

async fn finish(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
) -> Result<StatusCode, Elsewhere> {
    app.host.session(&name).await?.enter().await?.finish();
    Ok(StatusCode::ACCEPTED)
}

async fn configure(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(settings): Json<Settings>,
) -> Result<Response, Elsewhere> {
    if settings.padding > MAX_PADDING {
        return Ok((
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("padding can be up to {MAX_PADDING} bytes\n"),
        )
            .into_response());
    }
    *app.host.session(&name).await?.enter().await?.settings.lock() = settings;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn converse(mut socket: WebSocket, handle: Handle<Room>) -> anyhow::Result<()> {
    let connection = rand::random::<u64>() | 1;
    let send = async |socket: &mut WebSocket, notice: &Notice| {
        anyhow::Ok(socket.send(serde_json::to_string(notice)?.into()).await?)
    };
    let mut news = match handle.enter().await {
        Ok(room) => room.news.subscribe(),
        Err(NotHere { address, .. }) => return send(&mut socket, &Notice::Moved { address }).await,
    };
    loop {
        let notice = tokio::select! {
            NotHere { address, .. } = handle.departed() => Notice::Moved { address },
            item = news.recv() => match item? {
                (from, _) if from == connection => continue,
                (_, message) => Notice::Message(message),
            },
            frame = socket.recv() => match frame.transpose()? {
                Some(ws::Message::Text(text)) => take(&handle, &text, connection).await,
                Some(_) => continue,
                None => return Ok(()),
            },
        };
        send(&mut socket, &notice).await?;
        if matches!(notice, Notice::Moved { .. }) {
            return Ok(socket.send(ws::Message::Close(None)).await?);
        }
    }
}

/// A post is acknowledged only if it was appended under a guard, so every snapshot has it.
async fn take(handle: &Handle<Room>, text: &str, connection: u64) -> Notice {
    match (serde_json::from_str(text), handle.enter().await) {
        (Ok(post), Ok(room)) => Notice::Ack { seq: room.append(post, connection) },
        (Err(error), _) => {
            Notice::Error { message: format!("send {{\"id\": …, \"text\": …}}: {error}") }
        }
        (_, Err(NotHere { address, .. })) => Notice::Moved { address },
    }
}
