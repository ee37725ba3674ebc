//! Makes a session if it is absent, and says where it is.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::response::Response;
use http::{HeaderMap, StatusCode};
use serde_json::{Map, Value, json};

use super::auth::Verb;
use super::lookup::{Place, check_key, locate, name_for};
use super::problem::Problem;
use super::{App, RouteLabel};
use crate::api::reason::ProblemReason;
use crate::api::{Session, keys};
use crate::control::records::{Identity, Raw};

/// How long a pool that was made a moment ago gets to show up in the cache.
const POOL_WAIT: Duration = Duration::from_millis(500);
/// How often a session is made when it is deleted while its caller waits.
const ATTEMPTS: usize = 3;

/// A session that is refused stays, because other callers may be waiting for it by name.
pub async fn by_name(
    State(app): State<Arc<App>>,
    Path((namespace, name)): Path<(String, String)>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let answer = async {
        app.admit(&headers, Verb::Create, &namespace, None).await?;
        let (body, permit) = app.upload(&namespace, body).await?;
        if !keys::is_object_name(&name) {
            return Err(Problem::invalid(
                "a session's name has up to 253 lower-case letters, digits, dashes and dots; for other ids, use the route by key",
            ));
        }
        let created = create(&app, &namespace, &name, &read_spec(&body)?).await?;
        drop((body, permit));
        if created.is_none() {
            app.admit(&headers, Verb::Get, &namespace, Some(&name)).await?;
        }
        locate(&app, &namespace, &name, true).await
    };
    app.answer(RouteLabel::Put, answer.await)
}

pub async fn by_key(
    State(app): State<Arc<App>>,
    path: Result<Path<(String, String, String)>, PathRejection>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let answer = async {
        let Path((namespace, pool, key)) = path.map_err(Problem::malformed)?;
        place(&app, &headers, (&namespace, &pool, &key), body).await
    };
    app.answer(RouteLabel::Put, answer.await)
}

pub async fn place(
    app: &Arc<App>,
    headers: &HeaderMap,
    (namespace, pool, key): (&str, &str, &str),
    body: Body,
) -> Result<Place, Problem> {
    app.admit(headers, Verb::Create, namespace, None).await?;
    if key.len() > keys::MAX_KEY {
        return Err(Problem::invalid(format_args!("a key has up to {} bytes", keys::MAX_KEY)));
    }
    let (body, _permit) = app.upload(namespace, body).await?;
    let mut spec = if body.trim_ascii().is_empty() { Map::new() } else { read_spec(&body)? };
    for (field, value) in [("pool", pool), ("key", key)] {
        if spec.insert(field.to_owned(), value.into()).is_some_and(|given| given != value) {
            return Err(Problem::invalid(format_args!(
                "the body's {field} is not the one in the path: leave it out"
            )));
        }
    }
    for _ in 0..ATTEMPTS {
        if let Some(place) = place_by_key(app, headers, (namespace, pool, key), &spec).await? {
            return Ok(place);
        }
    }
    Err(Problem::new(ProblemReason::Pending, "the session was deleted each time that it was made"))
}

/// `None` if the session was deleted meanwhile, as when another caller who made it has left.
async fn place_by_key(
    app: &Arc<App>,
    headers: &HeaderMap,
    (namespace, pool, key): (&str, &str, &str),
    spec: &Map<String, Value>,
) -> Result<Option<Place>, Problem> {
    let name = name_for(app, namespace, pool, key);
    let made = create(app, namespace, &name, spec).await?;
    let mut undo = Undo { app: app.clone(), namespace: namespace.to_owned(), made };
    if undo.made.is_none() {
        app.admit(headers, Verb::Get, namespace, Some(&name)).await?;
    }
    let located = locate(app, namespace, &name, true).await;
    check_key(app.context.cache.session(namespace, &name).as_deref(), pool, key)?;
    if let Some(deletion) = undo.take() {
        deletion.await;
    }
    match located {
        Err(problem) if problem.status == StatusCode::NOT_FOUND => Ok(None),
        located => located.map(Some),
    }
}

/// Deletes a session that this request made and that has no server, even if the caller hangs up.
struct Undo {
    app: Arc<App>,
    namespace: String,
    made: Option<Identity>,
}

impl Undo {
    fn take(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        let made = self.made.take()?;
        let context = self.app.context.clone();
        let seen = context
            .cache
            .session(&self.namespace, &made.name)
            .filter(|seen| seen.id.uid == made.uid);
        let was_placed = seen
            .as_ref()
            .is_some_and(|seen| seen.status.as_ref().is_ok_and(|status| status.epoch > 0));
        let (latest, namespace) =
            (seen.map_or(made, |seen| seen.id.clone()), self.namespace.clone());
        (!was_placed).then_some(async move {
            // If it has changed, it may have been given a server.
            if let Err(error) = context.cluster.delete_unchanged::<Session>(&namespace, &latest).await {
                tracing::warn!(%error, session = &*latest.name, "cannot delete a session that was refused");
            }
        })
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        self.take().map(tokio::spawn);
    }
}

/// Returns the session if this call has made it. The API server validates the spec.
async fn create(
    app: &App,
    namespace: &str,
    name: &str,
    spec: &Map<String, Value>,
) -> Result<Option<Identity>, Problem> {
    if app.context.cache.session(namespace, name).is_some() {
        return Ok(None);
    }
    if let Some(pool) = spec.get("pool").and_then(Value::as_str) {
        check_pool(app, namespace, pool).await?;
    }
    let session = json!({ "apiVersion": "sojourn.dev/v1alpha1", "kind": "Session", "metadata": { "name": name }, "spec": spec });
    let _permit = app.creates.acquire(namespace).await;
    match app.context.cluster.create::<Session, Raw<Session>>(Some(namespace), &session).await {
        Ok(made) => Ok(Some(made.identity())),
        Err(error) if error.is_conflict() => Ok(None),
        Err(error) if error.is_refusal() || error.is_not_found() => Err(Problem::invalid(error)),
        Err(error) => Err(Problem::new(ProblemReason::CannotCreate, error)),
    }
}

async fn check_pool(app: &App, namespace: &str, pool: &str) -> Result<(), Problem> {
    let exists = || {
        app.context
            .cache
            .namespace(namespace)
            .is_some_and(|tables| tables.pools.get(pool).is_some())
    };
    if !exists() {
        tokio::time::sleep(POOL_WAIT).await;
    }
    let message = || {
        format!(
            "there is no ServerPool {:?} in this namespace",
            &pool[..pool.floor_char_boundary(253)]
        )
    };
    exists().then_some(()).ok_or_else(|| Problem::new(ProblemReason::PoolNotFound, message()))
}

/// The body is a spec, bare or under `spec`.
fn read_spec(body: &[u8]) -> Result<Map<String, Value>, Problem> {
    let malformed = |error| {
        Problem::malformed(format_args!("send the session's spec as a JSON object: {error}"))
    };
    let mut fields: Map<String, Value> = serde_json::from_slice(body).map_err(malformed)?;
    match (fields.remove("spec"), fields.keys().next()) {
        (Some(_), Some(other)) => {
            Err(Problem::invalid(format_args!("only spec can be set here, not {other:?}")))
        }
        (Some(spec), None) => serde_json::from_value(spec).map_err(malformed),
        (None, _) => Ok(fields),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_body_can_set_more_than_the_spec() {
        let seeds = [
            r#"{"pool":"rooms","load":2}"#,
            r#"{"spec":{"pool":"rooms"},"metadata":{"namespace":"other"}}"#,
        ];
        let mut accepted = 0;
        for body in crate::fuzz::mutations(&seeds, 5_000) {
            if let Ok(spec) = read_spec(&body) {
                let given: Value = serde_json::from_slice(&body).unwrap();
                assert!(given == json!(spec) || given == json!({ "spec": spec }), "{given}");
                accepted += 1;
            }
        }
        assert!(accepted > 100);
    }
}
