//! Where a session is: now, or from now on.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Serialize;
use tokio::time::Instant;

use super::auth::Verb;
use super::problem::Problem;
use super::{App, RouteLabel};
use crate::api::reason::{ConditionType, ProblemReason};
use crate::api::{Condition, SessionPhase, session_name};
use crate::control::records::SessionRecord;
use crate::operator::cache::Follower;
use crate::operator::limits::Permit;

/// Past this a lookup names the session's present owner, which holds the client until it knows more.
const MOVE_WAIT: Duration = Duration::from_secs(45);
/// For a session that no operator has looked at yet.
const PLACEMENT_WAIT: Duration = Duration::from_secs(20);

/// For a session that was just asked for, while pods are being added for it.
const POD_WAIT: Duration = Duration::from_mins(2);

#[derive(Clone, PartialEq, Serialize)]
pub struct Place {
    server: String,
    address: String,
    epoch: u64,
    /// Only in a header, so that the released body stays as it is.
    #[serde(skip)]
    fence: u64,
    #[serde(skip)]
    name: Arc<str>,
}

impl Place {
    fn of(session: &SessionRecord) -> Option<Self> {
        let status = session.status.as_ref().ok()?;
        Some(Self {
            server: status.server.clone()?,
            address: status.address.clone()?,
            epoch: status.epoch,
            fence: status.fence(),
            name: session.id.name.clone(),
        })
    }
}

impl IntoResponse for Place {
    fn into_response(self) -> Response {
        let mut response = Json(&self).into_response();
        let headers = response.headers_mut();
        headers.insert(const { HeaderName::from_static("sojourn-epoch") }, self.epoch.into());
        headers.insert(const { HeaderName::from_static("sojourn-fence") }, self.fence.into());
        headers.insert(http::header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        let names = const {
            [
                HeaderName::from_static("sojourn-server"),
                HeaderName::from_static("sojourn-address"),
                HeaderName::from_static("sojourn-session"),
            ]
        };
        for (name, text) in
            names.into_iter().zip([self.server, self.address, self.name.to_string()])
        {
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
    app.answer(RouteLabel::Get, answer.await)
}

pub async fn get_by_key(
    State(app): State<Arc<App>>,
    path: Result<Path<(String, String, String)>, PathRejection>,
    headers: HeaderMap,
) -> Response {
    let answer = async {
        let Path((namespace, pool, key)) = path.map_err(Problem::malformed)?;
        let name = name_for(&app, &namespace, &pool, &key);
        app.admit(&headers, Verb::Get, &namespace, Some(&name)).await?;
        check_key(app.context.cache.session(&namespace, &name).as_deref(), &pool, &key)?;
        locate(&app, &namespace, &name, false).await
    };
    app.answer(RouteLabel::Get, answer.await)
}

pub fn name_for(app: &App, namespace: &str, pool: &str, key: &str) -> String {
    let tables = app.context.cache.namespace(namespace);
    tables.map_or_else(|| session_name(pool, key), |tables| tables.name_for(pool, key))
}

/// Somebody may have given another session the name that follows from this key.
pub fn check_key(session: Option<&SessionRecord>, pool: &str, key: &str) -> Result<(), Problem> {
    match session.filter(|session| (&*session.pool, session.key()) != (pool, key)) {
        Some(other) => Err(Problem::new(
            ProblemReason::NameTaken,
            format!(
                "the Session {} has the name for this key, but another key or pool: delete it",
                other.id.name
            ),
        )),
        None => Ok(()),
    }
}

/// How long it is worth waiting for a session in this state. `expected` says that the caller has
/// just made sure that it exists, even if this replica has not heard of it yet.
fn patience(session: Option<&SessionRecord>, expected: bool) -> Option<Duration> {
    let Some(session) = session else { return expected.then_some(PLACEMENT_WAIT) };
    match session.status.as_ref().ok()?.phase {
        Some(SessionPhase::Migrating) => Some(MOVE_WAIT),
        None => Some(PLACEMENT_WAIT),
        _ if expected && session.condition(ConditionType::AwaitingPods).is_some() => Some(POD_WAIT),
        _ => None,
    }
}

pub async fn locate(
    app: &App,
    namespace: &str,
    name: &str,
    expected: bool,
) -> Result<Place, Problem> {
    let mut session = app.context.cache.session(namespace, name);
    if patience(session.as_deref(), expected).is_some() {
        let began = Instant::now();
        let (mut follower, _permit) = follow(app, namespace, name)?;
        loop {
            let was_there = std::mem::replace(&mut session, follower.current()).is_some();
            let deleted = was_there && session.is_none();
            if deleted {
                break;
            }
            let Some(patience) = patience(session.as_deref(), expected) else {
                break;
            };
            let change = tokio::time::timeout_at(began + patience, follower.changed());
            if !matches!(Box::pin(app.stop.run_until_cancelled(change)).await, Some(Ok(()))) {
                break;
            }
        }
    }
    let session = session.ok_or_else(not_found)?;
    match (Place::of(&session), session.condition(ConditionType::Ready)) {
        (Some(place), ready) if ready.is_none_or(Condition::holds) => Ok(place),
        (_, Some(ready)) => Err(Problem::not_ready(ready)),
        (_, None) => {
            Err(Problem::new(ProblemReason::Pending, "no operator has placed the session yet"))
        }
    }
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
    app.answer(RouteLabel::Watch, answer.await)
}

struct Watch {
    app: Arc<App>,
    headers: HeaderMap,
    namespace: String,
    name: String,
    uid: Arc<str>,
    follower: Follower,
    told: Option<Place>,
    _permit: Permit,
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

fn follow(app: &App, namespace: &str, name: &str) -> Result<(Follower, Permit), Problem> {
    let permit = app.followers.try_acquire(namespace).or_else(|| app.spare_followers.try_acquire(namespace)).ok_or_else(|| {
        let message = "this replica has all the watches and waiting lookups that --max-watches allows: add replicas";
        Problem::new(ProblemReason::TooManyWatches, message)
    })?;
    Ok((app.context.cache.follow(namespace, name), permit))
}

fn not_found() -> Problem {
    Problem::new(ProblemReason::NotFound, "there is no such session in this namespace")
}
