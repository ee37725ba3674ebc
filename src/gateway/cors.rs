//! Lets pages of other origins use the gateway, where their servers are not to decide that.

use std::str::FromStr;

use axum::body::Body;
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

/// An origin as browsers spell it, or `*`.
#[derive(Clone)]
pub struct Origin(HeaderValue);

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORMS: &str = "give * or an origin with no path, such as https://app.example.com";
        if text == "*" {
            return Ok(Self(HeaderValue::from_static("*")));
        }
        let url: reqwest::Url = text.parse().map_err(|_| FORMS)?;
        if !url.origin().is_tuple() || url.path() != "/" || text.contains('*') {
            return Err(FORMS);
        }
        url.origin().ascii_serialization().parse().map(Self).map_err(|_| FORMS)
    }
}

pub struct Cors(pub Vec<Origin>);

impl Cors {
    /// The entry that allows the request's origin. One that names it goes before `*`.
    pub fn allowed(&self, request: &HeaderMap) -> Option<&Origin> {
        let named = self.0.iter().find(|allowed| request.get(ORIGIN) == Some(&allowed.0));
        named.or_else(|| self.0.iter().find(|allowed| allowed.0 == "*"))
    }

    /// Lets the page read an answer, unless whoever gave that has a policy of its own.
    pub fn share(&self, origin: Option<&Origin>, answer: &mut HeaderMap) {
        if self.0.is_empty() || answer.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) {
            return;
        }
        answer.append(VARY, HeaderValue::from_static("Origin"));
        if let Some(Origin(origin)) = origin {
            answer.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            if origin != "*" {
                answer.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
            }
        }
    }
}

/// Allows whatever a preflight asks for.
pub fn consent(preflight: &HeaderMap) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = StatusCode::NO_CONTENT;
    let headers = response.headers_mut();
    for (asked, allowed) in [
        (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
        (ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
    ] {
        for value in preflight.get_all(asked) {
            headers.append(&allowed, value.clone());
        }
    }
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    response
}
