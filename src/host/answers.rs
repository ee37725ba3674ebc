//! The answers that the host gives itself.

use axum::body::Body;
use http::{Response, StatusCode};

use crate::handoff::NotHere;
use crate::handoff::relayed::ADDRESS;
use crate::relay::SendError;
use crate::relay::http::{encode, plain};

/// The request can be sent elsewhere. Gateways know this answer by its text and its headers.
pub fn misdirected(departure: &NotHere) -> Response<Body> {
    let mut response = plain(StatusCode::MISDIRECTED_REQUEST, departure);
    if let Some(address) = &departure.address {
        response.headers_mut().insert(ADDRESS, encode(address));
    }
    response
}

/// Not a 421, since the server may have acted on the request.
pub fn cut_off() -> Response<Body> {
    plain(
        StatusCode::BAD_GATEWAY,
        "the session left before the answer could be given; the request may have had its effect",
    )
}

pub fn unanswered(error: &SendError) -> Response<Body> {
    match error {
        SendError::NotSent(_) => {
            plain(StatusCode::SERVICE_UNAVAILABLE, "the server is not listening")
        }
        SendError::Unanswered(_) => {
            plain(StatusCode::BAD_GATEWAY, format_args!("the server gave no HTTP answer: {error}"))
        }
    }
}
