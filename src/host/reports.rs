//! `$SOJOURN_REPORT_URL`, where the server says what its traffic does not show.

use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::post;
use bytes::Bytes;
use http::StatusCode;
use serde::Deserialize;
use tokio::time::timeout;

use super::policy::check_close_code;
use super::server::Server;
use super::session::Session;
use crate::handoff::relayed::RESERVED;
use crate::handoff::{Handle, Host};

/// How long a report of the end waits for the store.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Report {
    load: Option<f64>,
    busy: Option<bool>,
    #[serde(default)]
    changed: bool,
    #[serde(default)]
    finished: bool,
    close: Option<Close>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Close {
    /// A socket's `Sojourn-Connection`. With none, all of the session's sockets are meant.
    connection: Option<String>,
    #[serde(default = "normal_closure")]
    code: u16,
    #[serde(default)]
    reason: String,
}

fn normal_closure() -> u16 {
    1000
}

pub fn router(path: &str, host: Host<Server>) -> Router {
    Router::new().route(&format!("{path}/{{name}}"), post(take)).with_state(host)
}

async fn take(
    State(host): State<Host<Server>>,
    Path(name): Path<String>,
    body: Bytes,
) -> Result<StatusCode, (StatusCode, String)> {
    let malformed = |cause: String| (StatusCode::BAD_REQUEST, format!("{cause}\n"));
    let report: Report = serde_json::from_slice(&body)
        .map_err(|error| malformed(format!("send a JSON object: {error}")))?;
    if report.load.is_some_and(|load| load < 0.0) {
        return Err(malformed("a load cannot be negative".to_owned()));
    }
    if let Some(close) = &report.close {
        check_close_code(close.code).map_err(|rule| malformed(rule.to_owned()))?;
        if close.reason.starts_with(RESERVED) {
            return Err(malformed(format!("a reason cannot begin with {RESERVED:?}")));
        }
    }
    let session = host
        .resident(&name)
        .ok_or((StatusCode::NOT_FOUND, "no session here has this name\n".to_owned()))?;
    if let Some(load) = report.load {
        session.report_load(load);
    }
    if let Some(busy) = report.busy {
        session.report_busy(busy);
    }
    if report.changed {
        session.touch(true);
    }
    if let Some(Close { connection, code, reason }) = &report.close {
        session.state().sockets.close(connection.as_deref(), *code, reason);
    }
    if report.finished {
        finish(&session).await.map_err(|(status, cause)| (status, format!("{cause}\n")))?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// The end is confirmed only once it is stored, or a crash could bring the session back.
async fn finish(session: &Handle<Session>) -> Result<(), (StatusCode, &'static str)> {
    if !session.finish() {
        return Err((
            StatusCode::CONFLICT,
            "the session is being moved: its next server can end it",
        ));
    }
    match timeout(REMOVAL_TIMEOUT, session.removed()).await {
        Ok(Ok(())) => Ok(()),
        Ok(Err(_)) => {
            Err((StatusCode::CONFLICT, "the session has another owner, which can end it"))
        }
        Err(_) => Err((
            StatusCode::SERVICE_UNAVAILABLE,
            "the store has not taken the end yet, so the session may come back. The host goes on trying",
        )),
    }
}
