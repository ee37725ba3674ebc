//! The answers that the gateway gives itself.

use axum::body::Body;
use http::header::RETRY_AFTER;
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::relay::http::{encode, plain};

const REASON: HeaderName = HeaderName::from_static("sojourn-reason");

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub reason: &'static str,
    pub message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: &'static str, message: impl std::fmt::Display) -> Self {
        Self { status, reason, message: message.to_string() }
    }

    /// No server has acted on the request, and it may succeed later.
    pub fn unavailable(reason: &'static str, message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason, message)
    }

    pub fn into_response(self) -> Response<Body> {
        let mut response = plain(self.status, self.message);
        response.headers_mut().insert(REASON, encode(self.reason));
        if matches!(self.status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}
