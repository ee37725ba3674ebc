//! Asks Kubernetes who a caller is and what it may do, and remembers the answers.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use k8s_openapi::api::authentication::v1::{TokenReview, UserInfo};
use k8s_openapi::api::authorization::v1::SubjectAccessReview;
use parking_lot::Mutex;
use ring::digest;
use serde_json::json;

use super::problem::Problem;
use crate::api::reason::ProblemReason;
use crate::operator::cluster::{ApiError, Cluster};
use crate::operator::limits::Limit;

/// How long an answer is used before it is asked for again.
const ALLOWED_FOR: Duration = Duration::from_secs(30);
const REFUSED_FOR: Duration = Duration::from_secs(2);
/// While the API server cannot be asked, a caller who was allowed stays so for this long.
const ALLOWED_IN_OUTAGE_FOR: Duration = Duration::from_mins(15);
/// How long a caller who was allowed waits for a new answer before the old one is used.
const RECHECK_TIMEOUT: Duration = Duration::from_secs(1);
const REVIEW_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: usize = 16_384;
/// Reviews in flight: in all, and for one namespace.
const REVIEWS: (usize, usize) = (32, 8);
/// A token for this audience opens lookups and nothing else.
const AUDIENCE: &str = "sojourn";

#[derive(Clone, Copy)]
pub enum Verb {
    Get,
    Watch,
    Create,
    Update,
}

impl Verb {
    fn name(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::Watch => "watch",
            Self::Create => "create",
            Self::Update => "update",
        }
    }
}

#[derive(Clone, Copy)]
struct Question<'a> {
    token: &'a str,
    verb: Verb,
    namespace: &'a str,
    name: &'a str,
}

impl Question<'_> {
    /// Of a fixed size, and no use to anyone who reads the process's memory.
    fn key(self) -> [u8; 32] {
        let mut hash = digest::Context::new(&digest::SHA256);
        for part in [self.token, self.verb.name(), self.namespace, self.name] {
            hash.update(&part.len().to_le_bytes());
            hash.update(part.as_bytes());
        }
        let digest = hash.finish();
        std::array::from_fn(|index| digest.as_ref()[index])
    }
}

struct Remembered {
    answer: Result<(), Problem>,
    given: Instant,
    ask_again: Instant,
}

pub struct Guard {
    cluster: Cluster,
    remembered: Mutex<HashMap<[u8; 32], Remembered>>,
    reviews: Limit,
}

impl Guard {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, remembered: Mutex::default(), reviews: Limit::new(REVIEWS.0, REVIEWS.1) }
    }

    /// Whether the bearer of the request's token may `verb` sessions, or at least the one called `name`.
    pub async fn check(
        &self,
        headers: &HeaderMap,
        verb: Verb,
        namespace: &str,
        name: Option<&str>,
    ) -> Result<(), Problem> {
        // Quicker than `to_str`, which looks at a long token byte by byte.
        let header = headers
            .get(AUTHORIZATION)
            .filter(|value| value.as_bytes().is_ascii())
            .and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '));
        let token = header
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map(|(_, token)| token.trim());
        let token = token
            .filter(|token| !token.is_empty())
            .ok_or_else(|| unauthorized("send a Kubernetes token as a bearer token"))?;
        let question = Question { token, verb, namespace, name: "" };
        match (self.answer(question).await, name) {
            (Err(problem), Some(name)) if problem.status != StatusCode::UNAUTHORIZED => {
                self.answer(Question { name, ..question }).await
            }
            (answer, _) => answer,
        }
    }

    async fn answer(&self, question: Question<'_>) -> Result<(), Problem> {
        let key = question.key();
        let now = Instant::now();
        let was_allowed = match self.remembered.lock().get_mut(&key) {
            Some(known) if now < known.ask_again => return known.answer.clone(),
            Some(known) if known.answer.is_ok() && now < known.given + ALLOWED_IN_OUTAGE_FOR => {
                // One caller asks again; the others go on with the old answer meanwhile.
                known.ask_again = now + REFUSED_FOR + RECHECK_TIMEOUT;
                true
            }
            _ => false,
        };
        let patience = if was_allowed { RECHECK_TIMEOUT } else { REVIEW_TIMEOUT };
        // Boxed, or every request that is answered from memory would carry this future's size.
        let answer = match tokio::time::timeout(patience, Box::pin(self.review(question))).await {
            Ok(Ok(answer)) => answer,
            _ if was_allowed => return Ok(()),
            Ok(Err(error)) => return Err(Problem::new(ProblemReason::CannotAuthenticate, error)),
            Err(_) => {
                return Err(Problem::new(
                    ProblemReason::CannotAuthenticate,
                    "the API server did not answer in time",
                ));
            }
        };
        let mut remembered = self.remembered.lock();
        if remembered.len() >= MAX_REMEMBERED {
            // Refusals go first, so that a flood of bad tokens cannot push out good ones.
            remembered.retain(|_, known| {
                known.answer.is_ok() && now < known.given + ALLOWED_IN_OUTAGE_FOR
            });
            let excess = remembered.len().saturating_sub(MAX_REMEMBERED * 3 / 4);
            remembered.extract_if(|_, _| true).take(excess).for_each(drop);
        }
        let ask_again = now + if answer.is_ok() { ALLOWED_FOR } else { REFUSED_FOR };
        remembered.insert(key, Remembered { answer: answer.clone(), given: now, ask_again });
        answer
    }

    /// With no `audience`, accepts only tokens that open the API server.
    async fn authenticate(
        &self,
        token: &str,
        audience: Option<&str>,
    ) -> Result<Option<UserInfo>, ApiError> {
        let review = json!({ "spec": { "token": token, "audiences": audience.as_slice() } });
        let review: TokenReview = self.cluster.create::<TokenReview, _>(None, &review).await?;
        // An authenticator that knows nothing of audiences names none in its answer.
        let status = review.status.filter(|status| {
            status.authenticated == Some(true)
                && audience.is_none_or(|wanted| {
                    status.audiences.iter().flatten().any(|named| named == wanted)
                })
        });
        Ok(status.and_then(|status| status.user))
    }

    async fn review(
        &self,
        Question { token, verb, namespace, name }: Question<'_>,
    ) -> Result<Result<(), Problem>, ApiError> {
        let _turn = self.reviews.acquire(namespace).await;
        let user = match self.authenticate(token, Some(AUDIENCE)).await? {
            None => self.authenticate(token, None).await?,
            user => user,
        };
        let Some(user) = user else {
            return Ok(Err(unauthorized("Kubernetes does not accept this token")));
        };
        let review = json!({ "spec": {
            "user": user.username, "uid": user.uid, "groups": user.groups, "extra": user.extra,
            "resourceAttributes": { "group": "sojourn.dev", "resource": "sessions", "verb": verb.name(), "namespace": namespace, "name": name },
        } });
        let review: SubjectAccessReview =
            self.cluster.create::<SubjectAccessReview, _>(None, &review).await?;
        Ok(review.status.is_some_and(|status| status.allowed).then_some(()).ok_or_else(|| {
            let message = format!(
                "{} may not {} sessions.sojourn.dev in this namespace",
                user.username.unwrap_or_default(),
                verb.name()
            );
            Problem::new(ProblemReason::Forbidden, message)
        }))
    }
}

fn unauthorized(message: &str) -> Problem {
    Problem::new(ProblemReason::Unauthorized, message)
}
