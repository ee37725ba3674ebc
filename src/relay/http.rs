//! What a relay does to the heads of requests and answers.

use std::net::IpAddr;

use axum::body::Body;
use http::header::{self, HeaderName};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Version};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

pub const SESSION: HeaderName = HeaderName::from_static("sojourn-session");
pub const KEY: HeaderName = HeaderName::from_static("sojourn-key");
pub const FENCE: HeaderName = HeaderName::from_static("sojourn-fence");
pub(super) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The innermost cause, which is the one that says something.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// An answer of Sojourn's own.
pub fn plain(status: StatusCode, message: impl std::fmt::Display) -> Response<Body> {
    let mut response = Response::new(Body::from(format!("{message}\n")));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Any text as a header's value. Percent-decoding gives it back.
pub fn encode(text: &str) -> HeaderValue {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
    let encoded = std::borrow::Cow::from(utf8_percent_encode(text, ESCAPED));
    HeaderValue::from_str(&encoded).unwrap_or(HeaderValue::from_static(""))
}

/// A copy for keeping. A header's value shares the buffer that it was read into, and keeps that alive.
pub fn detach(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
}

/// Some servers read `_` in a header's name as `-`.
pub fn is_sojourns(name: &HeaderName) -> bool {
    name.as_str()
        .strip_prefix("sojourn")
        .is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
}

pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    for name in headers.keys().filter(|name| unwanted(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Removes the headers that are about one connection, and says whether they asked for a WebSocket.
/// That is the only upgrade that is passed on: through any other, a client could send what it liked.
pub fn remove_hop_headers(headers: &mut HeaderMap) -> bool {
    // A compressor's memory of earlier messages could not follow a move, so no extension is agreed.
    let is_hop = |name: &HeaderName| {
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-connection"
                | "te"
                | "transfer-encoding"
                | "upgrade"
                | "expect"
                | "sec-websocket-extensions"
        )
    };
    if !headers.keys().any(is_hop) {
        return false;
    }
    let is_socket = headers
        .get(header::UPGRADE)
        .is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"));
    let takes_trailers = headers.get_all(header::TE).iter().any(|line| {
        let mut codings = line.as_bytes().split(|&byte| byte == b',');
        codings.any(|coding| coding.trim_ascii().eq_ignore_ascii_case(b"trailers"))
    });
    let listed = headers
        .get_all(header::CONNECTION)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let listed: Vec<_> =
        listed.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()).collect();
    remove_where(headers, |name| {
        is_hop(name) || listed.contains(name) && name != header::CONTENT_LENGTH
    });
    if takes_trailers {
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    if is_socket {
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    }
    is_socket
}

/// Leaves one line, which ends with `client`.
pub fn add_forwarded_for(headers: &mut HeaderMap, client: IpAddr) {
    let earlier = headers.get_all(FORWARDED_FOR).iter().filter_map(|line| line.to_str().ok());
    let chain =
        earlier.fold(String::new(), |chain, line| chain + line + ", ") + &client.to_string();
    if let Ok(chain) = HeaderValue::try_from(chain) {
        headers.insert(FORWARDED_FOR, chain);
    }
}

/// Whether a browser is asking if a page of another origin may make a request. It sends no credentials with that.
pub fn is_preflight(request: &Parts) -> bool {
    request.method == Method::OPTIONS
        && request.headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
        && request.headers.contains_key(header::ORIGIN)
}

/// The bytes of an answer such as 103, fit to pass on.
pub(super) fn interim_head(status: StatusCode, headers: &HeaderMap) -> Vec<u8> {
    let mut headers = headers.clone();
    remove_hop_headers(&mut headers);
    remove_where(&mut headers, |name| is_sojourns(name) || name == header::CONTENT_LENGTH);
    let mut head = format!("HTTP/1.1 {status}\r\n").into_bytes();
    for (name, value) in &headers {
        head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    head
}

/// Makes an answer from upstream fit to pass on.
pub fn tidy_answer<B>(response: &mut Response<B>) {
    if remove_hop_headers(response.headers_mut())
        && response.status() != StatusCode::SWITCHING_PROTOCOLS
    {
        response.headers_mut().remove(header::CONNECTION);
    }
    remove_where(response.headers_mut(), is_sojourns);
    *response.version_mut() = Version::HTTP_11;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chain_of_addresses_stays_one_line() {
        let mut headers = HeaderMap::from_iter([(FORWARDED_FOR, encode("192.0.2.1"))]);
        add_forwarded_for(&mut headers, [10, 0, 0, 1].into());
        let lines: Vec<_> = headers.values().collect();
        assert_eq!(lines, ["192.0.2.1, 10.0.0.1"]);
    }
}
