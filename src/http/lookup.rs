//! Where a session is: now, once it has been made, or from now on.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::Serialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::auth::Verb;
use super::problem::Problem;
use super::{App, read_body};
use crate::api::reason::ConditionType;
use crate::api::{Condition, Session, SessionPhase, keys};
use crate::control::records::SessionRecord;
use crate::operator::store::Follower;

/// Past this a lookup names the session's present owner, which holds the client until it knows more.
const MOVE_WAIT: Duration = Duration::from_secs(45);
/// For a session that no operator has looked at yet.
const PLACEMENT_WAIT: Duration = Duration::from_secs(20);

#[derive(Clone, PartialEq, Serialize)]
struct Place {
    server: String,
    address: String,
    epoch: u64,
}

impl Place {
    fn of(session: &SessionRecord) -> Option<Self> {
        let status = session.status.as_ref().ok()?;
        Some(Self {
            server: status.server.clone()?,
            address: status.address.clone()?,
            epoch: status.epoch,
        })
    }
}

impl IntoResponse for Place {
    fn into_response(self) -> Response {
        let mut response = Json(&self).into_response();
        let headers = response.headers_mut();
        headers.insert(const { HeaderName::from_static("sojourn-epoch") }, self.epoch.into());
        headers.insert(http::header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        let names = const {
            [HeaderName::from_static("sojourn-server"), HeaderName::from_static("sojourn-address")]
        };
        for (name, text) in names.into_iter().zip([self.server, self.address]) {
            headers.extend(HeaderValue::try_from(text).map(|value| (name, value)));
        }
        response
    }
}

pub async fn get(State(app): State<Arc<App>>, request: Request) -> Response {
    // Taken apart by hand: this is the hot path, and the extractors would copy the headers.
    let (mut parts, _) = request.into_parts();
    let answer = async {
        let path = Path::<(String, String)>::from_request_parts(&mut parts, &()).await;
        let Path((namespace, name)) = path.map_err(Problem::malformed)?;
        app.admit(&parts.headers, Verb::Get, &namespace, Some(&name)).await?;
        locate(&app, &namespace, &name, false).await
    };
    app.answer("get", answer.await)
}

pub async fn put(
    State(app): State<Arc<App>>,
    Path((namespace, name)): Path<(String, String)>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let answer = async {
        app.admit(&headers, Verb::Create, &namespace, None).await?;
        let upload = app.uploads.acquire().await;
        let session = manifest(&name, &read_body(body).await?)?;
        let created = app.context.store.session(&namespace, &name).is_none()
            && match app
                .context
                .cluster
                .create::<Session, IgnoredAny>(Some(&namespace), &session)
                .await
            {
                Ok(_) => true,
                Err(error) if error.is_conflict() => false,
                Err(error) if error.is_refusal() || error.is_not_found() => {
                    return Err(Problem::invalid(error));
                }
                Err(error) => return Err(Problem::unavailable("CannotCreate", error)),
            };
        drop((upload, session));
        if !created {
            app.admit(&headers, Verb::Get, &namespace, Some(&name)).await?;
        }
        locate(&app, &namespace, &name, true).await
    };
    app.answer("put", answer.await)
}

/// The Session to create. The body is its spec, bare or under `spec`; the API server validates it.
fn manifest(name: &str, body: &[u8]) -> Result<Value, Problem> {
    if !keys::is_object_name(name) {
        return Err(Problem::invalid(
            "a session's name has up to 253 lower-case letters, digits, dashes and dots",
        ));
    }
    let mut fields: serde_json::Map<String, Value> =
        serde_json::from_slice(body).map_err(|error| {
            Problem::malformed(format_args!("send the session's spec as a JSON object: {error}"))
        })?;
    let spec = match (fields.remove("spec"), fields.keys().next()) {
        (Some(_), Some(other)) => {
            return Err(Problem::invalid(format_args!("only spec can be set here, not {other:?}")));
        }
        (Some(spec), None) => spec,
        (None, _) => fields.into(),
    };
    Ok(
        json!({ "apiVersion": "sojourn.dev/v1alpha1", "kind": "Session", "metadata": { "name": name }, "spec": spec }),
    )
}

/// `expected` says that the session exists, even if this replica has not heard of it yet.
async fn locate(app: &App, namespace: &str, name: &str, expected: bool) -> Result<Place, Problem> {
    let patience = |session: Option<&SessionRecord>| match session
        .map(|session| session.status.as_ref().map(|status| status.phase))
    {
        Some(Ok(Some(SessionPhase::Migrating))) => Some(MOVE_WAIT),
        Some(Ok(None)) => Some(PLACEMENT_WAIT),
        None if expected => Some(PLACEMENT_WAIT),
        _ => None,
    };
    let mut session = app.context.store.session(namespace, name);
    if patience(session.as_deref()).is_some() {
        let began = Instant::now();
        let (mut follower, _permit) = follow(app, namespace, name)?;
        loop {
            session = follower.current();
            let Some(patience) = patience(session.as_deref()) else { break };
            let change = tokio::time::timeout_at(began + patience, follower.changed());
            if !matches!(Box::pin(app.stop.run_until_cancelled(change)).await, Some(Ok(()))) {
                break;
            }
        }
    }
    let session = session.ok_or_else(not_found)?;
    let ready = session
        .status
        .as_ref()
        .ok()
        .and_then(|status| Condition::find(&status.conditions, ConditionType::Ready));
    Place::of(&session).filter(|_| ready.is_none_or(Condition::holds)).ok_or_else(|| match ready {
        Some(ready) => Problem::unavailable(&ready.reason, &ready.message),
        None => Problem::unavailable("Pending", "no operator has placed the session yet"),
    })
}

pub async fn watch(
    State(app): State<Arc<App>>,
    Path((namespace, name)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    let answer = async {
        app.admit(&headers, Verb::Watch, &namespace, Some(&name)).await?;
        let (follower, _permit) = follow(&app, &namespace, &name)?;
        let uid = follower.current().ok_or_else(not_found)?.id.uid.clone();
        let watch = Watch {
            app: app.clone(),
            headers,
            namespace,
            name,
            uid,
            follower,
            told: None,
            _permit,
        };
        let events = futures::stream::unfold(Some(watch), async |watch| watch?.next().await);
        let events = events.map(Ok::<_, Infallible>).take_until(app.stop.clone().cancelled_owned());
        Ok(Sse::new(events).keep_alive(KeepAlive::default()))
    };
    app.answer("watch", answer.await)
}

struct Watch {
    app: Arc<App>,
    headers: HeaderMap,
    namespace: String,
    name: String,
    uid: Arc<str>,
    follower: Follower,
    told: Option<Place>,
    _permit: OwnedSemaphorePermit,
}

impl Watch {
    /// The next event, and the watch again unless that was its last.
    async fn next(mut self) -> Option<(Event, Option<Self>)> {
        loop {
            let Some(session) =
                self.follower.current().filter(|session| session.id.uid == self.uid)
            else {
                return Some((Event::default().event("deleted").data("{}"), None));
            };
            // An aborted move raises the epoch, but is no news to a client.
            let is_news = |place: &Place| {
                self.told.as_ref().is_none_or(|told| {
                    (&told.server, &told.address) != (&place.server, &place.address)
                })
            };
            if let Some(place) = Place::of(&session).filter(is_news) {
                self.app
                    .guard
                    .check(&self.headers, Verb::Watch, &self.namespace, Some(&self.name))
                    .await
                    .ok()?;
                let kind =
                    if self.told.replace(place.clone()).is_some() { "moved" } else { "placed" };
                return Some((
                    Event::default()
                        .event(kind)
                        .id(place.epoch.to_string())
                        .json_data(place)
                        .ok()?,
                    Some(self),
                ));
            }
            self.follower.changed().await;
        }
    }
}

fn follow(
    app: &App,
    namespace: &str,
    name: &str,
) -> Result<(Follower, OwnedSemaphorePermit), Problem> {
    let permit = app.followers.clone().try_acquire_owned().map_err(|_| {
        let message = "this replica has all the watches and waiting lookups that --max-watches allows: add replicas";
        Problem::new(StatusCode::TOO_MANY_REQUESTS, "TooManyWatches", message)
    })?;
    Ok((app.context.store.follow(namespace, name), permit))
}

fn not_found() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "NotFound", "there is no such session in this namespace")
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
            if let Ok(session) = manifest("room", &body) {
                assert_eq!(session["metadata"], json!({ "name": "room" }));
                assert_eq!(session.as_object().unwrap().len(), 4);
                accepted += 1;
            }
        }
        assert!(accepted > 100);
    }
}
