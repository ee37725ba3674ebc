//! The protocol's HTTP routes, on a [`Host`].

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::StatusCode;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::wire::{CHANGES_PATH, Call, Changes, PROVENANCE, Refusal, Refused, SESSIONS_PATH, Verb};
use super::{Application, Host};

impl<A: Application> Host<A> {
    /// Answers the protocol on `listener` until the process has had SIGTERM and every session has
    /// been moved away. Exit when this returns.
    pub async fn serve(self, listener: TcpListener) -> std::io::Result<()> {
        let mut terminate = signal(SignalKind::terminate())?;
        self.serve_until(listener, async move { terminate.recv().await.unwrap_or_default() }).await
    }

    /// Like [`serve`](Self::serve), for a program that handles signals itself.
    pub async fn serve_until(
        self,
        listener: TcpListener,
        stop: impl Future<Output = ()>,
    ) -> std::io::Result<()> {
        use axum::serve::ListenerExt;
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        tokio::select! {
            result = axum::serve(listener, router(self.clone())).into_future() => result,
            () = async { stop.await; self.drain().await } => Ok(()),
        }
    }
}

fn router<A: Application>(host: Host<A>) -> Router {
    Router::new()
        .route(SESSIONS_PATH, get(inventory::<A>))
        .route(&format!("{SESSIONS_PATH}/{{uid}}/{{verb}}"), post(call::<A>))
        .route(&format!("{CHANGES_PATH}/{{cursor}}"), get(changes::<A>))
        .route_layer(middleware::from_fn_with_state(host.clone(), authenticate::<A>))
        .with_state(host)
}

async fn authenticate<A: Application>(
    State(host): State<Host<A>>,
    request: Request,
    next: Next,
) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    match header.and_then(|value| value.strip_prefix("Bearer ")) {
        Some(token) if host.0.credential.accepts(token).await => next.run(request).await,
        _ => Refused::Unauthorized
            .because("send the pool's handoff token as a bearer token")
            .into_response(),
    }
}

/// The answer of a server that is not well has no refusal in it, so that every release of the
/// operator reads it as it would a proxy's: nothing is there.
async fn inventory<A: Application>(State(host): State<Host<A>>) -> Response {
    let illness = host.0.illness.lock().clone();
    match illness {
        Some(illness) => (StatusCode::SERVICE_UNAVAILABLE, illness).into_response(),
        None => Json(host.inventory()).into_response(),
    }
}

async fn changes<A: Application>(
    State(host): State<Host<A>>,
    Path(cursor): Path<u64>,
) -> Json<Changes> {
    Json(host.changes_after(cursor).await)
}

async fn call<A: Application>(
    State(host): State<Host<A>>,
    Path((uid, verb)): Path<(String, Verb)>,
    body: Bytes,
) -> Result<Response, Refusal> {
    let call: Call =
        serde_json::from_slice(&body).map_err(|error| Refused::BadRequest.because(error))?;
    Ok(match host.obey(&uid, verb, &call).await? {
        Some((state, provenance)) => {
            let headers = [
                (CONTENT_TYPE.as_str(), "application/octet-stream".to_owned()),
                (PROVENANCE, serde_json::json!(provenance).to_string()),
            ];
            (headers, Body::new(state)).into_response()
        }
        None => Response::default(),
    })
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.reason.status(), Json(self)).into_response()
    }
}
