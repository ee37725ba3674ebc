//! For a proxy that asks before each request where to send it.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::Response;
use http::{HeaderMap, Uri};
use serde_json::json;

use super::create;
use super::problem::Problem;
use super::{App, RouteLabel};
use crate::api::reason::ProblemReason;
use crate::relay::{Route, Routes};

/// Proxies differ in the method that they use and in what they add to the path, so only headers count.
pub async fn ask(
    State(app): State<Arc<App>>,
    Path(Place { namespace, pool }): Path<Place>,
    headers: HeaderMap,
) -> Response {
    let answer = async {
        let key = key(&headers)?;
        let idle_timeout = headers.get("sojourn-idle-timeout").and_then(|time| time.to_str().ok());
        let spec = idle_timeout.map(|time| json!({ "idleTimeout": time }).to_string());
        create::place(
            &app,
            &headers,
            (&namespace, &pool, &key),
            spec.map_or_else(Body::empty, Body::from),
        )
        .await
    };
    app.answer(RouteLabel::ForwardAuth, answer.await)
}

#[derive(serde::Deserialize)]
pub struct Place {
    namespace: String,
    pool: String,
}

fn key(headers: &HeaderMap) -> Result<String, Problem> {
    let text = |name| {
        let value = headers.get(name).and_then(|value| value.to_str().ok());
        value.ok_or_else(|| Problem::malformed(format_args!("send the header {name}")))
    };
    let route: Route = text("sojourn-route")?
        .parse()
        .map_err(|flaw| Problem::malformed(format_args!("Sojourn-Route: {flaw}")))?;
    let uri: Uri = text("x-forwarded-uri")?.parse().map_err(Problem::malformed)?;
    let key = Routes(vec![route]).key(&uri, headers).map_err(Problem::malformed)?.map(String::from);
    key.ok_or_else(|| Problem::new(ProblemReason::NoKey, "the request names no session"))
}
