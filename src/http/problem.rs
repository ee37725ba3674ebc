//! The one shape of every error answer.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::api::Condition;
use crate::api::reason::{Named, ProblemReason};

#[derive(Clone, Debug)]
pub struct Problem {
    pub status: StatusCode,
    reason: String,
    pub message: String,
}

impl Problem {
    pub fn new(reason: ProblemReason, message: impl Display) -> Self {
        Self {
            status: status_of(reason),
            reason: reason.name().to_owned(),
            message: message.to_string(),
        }
    }

    /// Passes on why a session is not ready. A later operator may have written a reason of its own.
    pub fn not_ready(ready: &Condition) -> Self {
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            reason: ready.reason.clone(),
            message: ready.message.clone(),
        }
    }

    pub fn malformed(message: impl Display) -> Self {
        Self::new(ProblemReason::Malformed, message)
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(ProblemReason::Invalid, message)
    }
}

fn status_of(reason: ProblemReason) -> StatusCode {
    use ProblemReason::*;

    match reason {
        Malformed => StatusCode::BAD_REQUEST,
        Unauthorized => StatusCode::UNAUTHORIZED,
        Forbidden => StatusCode::FORBIDDEN,
        NotFound | PoolNotFound | NoKey | NoSuchRoute | NamespaceNotWatched => {
            StatusCode::NOT_FOUND
        }
        TooSlow => StatusCode::REQUEST_TIMEOUT,
        NameTaken => StatusCode::CONFLICT,
        TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Invalid => StatusCode::UNPROCESSABLE_ENTITY,
        TooManyWatches => StatusCode::TOO_MANY_REQUESTS,
        Pending | Starting | NoLeader | CannotAuthenticate | CannotCreate | MetricsFailed => {
            StatusCode::SERVICE_UNAVAILABLE
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response =
            (self.status, Json(json!({ "reason": self.reason, "message": self.message })))
                .into_response();
        let advice = match self.status {
            StatusCode::UNAUTHORIZED => {
                Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
            }
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                Some((RETRY_AFTER, HeaderValue::from(1)))
            }
            _ => None,
        };
        response.headers_mut().extend(advice);
        response
    }
}
