//! The answers that the gateway gives itself.

use std::fmt::Display;

use axum::body::Body;
use http::header::RETRY_AFTER;
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::relay::http::plain;
use crate::relay::labels;

const REASON: HeaderName = HeaderName::from_static("sojourn-reason");

labels! {
    /// Why the gateway has answered a request itself. `docs/gateway.md` explains each.
    Reason {
        BadKey,
        BadUpgrade,
        NoKey,
        Ended,
        BodyTooLarge,
        TooManyNewSessions,
        Unanswered,
        TooManySockets,
        CannotAuthorize,
        CannotCreate,
        Pending,
        NotReady,
        NoServers,
        Unreachable,
        NotReplayable,
    }
}

impl Reason {
    fn status(self) -> StatusCode {
        match self {
            Self::BadKey | Self::BadUpgrade => StatusCode::BAD_REQUEST,
            Self::NoKey => StatusCode::NOT_FOUND,
            Self::Ended => StatusCode::GONE,
            Self::BodyTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooManyNewSessions => StatusCode::TOO_MANY_REQUESTS,
            Self::Unanswered => StatusCode::BAD_GATEWAY,
            // No server has acted on the request, and it may succeed later.
            Self::TooManySockets
            | Self::CannotAuthorize
            | Self::CannotCreate
            | Self::Pending
            | Self::NotReady
            | Self::NoServers
            | Self::Unreachable
            | Self::NotReplayable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub fn because(self, message: impl Display) -> Refusal {
        Refusal { status: self.status(), reason: self, message: message.to_string() }
    }
}

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub reason: Reason,
    pub message: String,
}

impl Refusal {
    pub fn unanswered(cause: impl Display) -> Self {
        Reason::Unanswered.because(format_args!("{cause}; the request may have had its effect"))
    }

    pub fn into_response(self) -> Response<Body> {
        let mut response = plain(self.status, self.message);
        response.headers_mut().insert(REASON, HeaderValue::from_static(self.reason.name()));
        if matches!(self.status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}
