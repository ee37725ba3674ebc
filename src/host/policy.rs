//! Whether a socket is resumed on its session's next server, or closed so that its client reconnects.

use clap::ValueEnum;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::{HeaderMap, HeaderName, Method, Request, Uri};

use crate::handoff::relayed::{CLOSE_CODE, RESTARTING};

const SOCKETS: HeaderName = HeaderName::from_static("sojourn-sockets");

/// Parts of the names of subprotocols whose clients introduce themselves once, when they connect.
const HANDSHAKES: [&str; 6] = ["graphql", "mqtt", "stomp", "wamp", "xmpp", "actioncable"];

/// What a move does to a server's WebSockets.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum SocketMode {
    /// They stay open: the server keeps nothing for a connection, or keeps it in the session's state
    Resume,
    /// They are closed, and their clients connect again
    Reconnect,
}

impl SocketMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Resume => "resume",
            Self::Reconnect => "reconnect",
        }
    }
}

/// What the flags say, or the server, or both together.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SocketPolicy {
    pub mode: Option<SocketMode>,
    pub close_code: Option<u16>,
}

impl SocketPolicy {
    /// What a server says in its answer to a PUT.
    pub fn of_answer(headers: &HeaderMap) -> Result<Self, String> {
        let text = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
        let mode = text(SOCKETS).map(|text| {
            SocketMode::from_str(&text, true).map_err(|_| {
                format!("answered with Sojourn-Sockets: {text:?}, which is not resume or reconnect")
            })
        });
        let close_code = text(CLOSE_CODE).map(|text| {
            parse_close_code(&text)
                .map_err(|rule| format!("answered with Sojourn-Close-Code: {text:?}, but {rule}"))
        });
        Ok(Self { mode: mode.transpose()?, close_code: close_code.transpose()? })
    }

    /// Closing a socket is always safe, so either can ask for it. Otherwise the flags win.
    pub fn with_servers(self, servers: Self) -> Self {
        let mode = match servers.mode {
            Some(SocketMode::Reconnect) => servers.mode,
            Some(SocketMode::Resume) | None => self.mode.or(servers.mode),
        };
        Self { mode, close_code: self.close_code.or(servers.close_code) }
    }

    pub fn mode_for<B>(&self, request: &Request<B>) -> SocketMode {
        match self.mode {
            Some(mode) => mode,
            None if has_handshake(request) => SocketMode::Reconnect,
            None => SocketMode::Resume,
        }
    }

    pub fn close_code(&self) -> u16 {
        self.close_code.unwrap_or(RESTARTING)
    }
}

/// A code that may be sent in a close frame (RFC 6455, section 7.4).
pub fn parse_close_code(text: &str) -> Result<u16, &'static str> {
    check_close_code(text.parse().unwrap_or(0))
}

pub fn check_close_code(code: u16) -> Result<u16, &'static str> {
    match code {
        1000..=1003 | 1007..=1014 | 3000..=4999 => Ok(code),
        _ => Err("a close code is 1000 to 1003, 1007 to 1014, or 3000 to 4999"),
    }
}

/// A GET that only waits for news. Any other may change something, whatever HTTP says of GET.
pub fn is_long_poll<B>(request: &Request<B>) -> bool {
    let mut pairs = request.uri().query().unwrap_or_default().split('&');
    let says_so = pairs.any(|pair| pair.eq_ignore_ascii_case("transport=longpolling"));
    request.method() == Method::GET && (says_so || is_engine_io(request.uri()))
}

/// Engine.IO is what Socket.IO runs on.
fn is_engine_io(uri: &Uri) -> bool {
    uri.query().is_some_and(|query| query.split('&').any(|pair| pair.starts_with("EIO=")))
}

fn has_handshake<B>(request: &Request<B>) -> bool {
    let lines = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter();
    // By whole words, since some clients send a token as a subprotocol.
    let mut words = lines
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split([',', ' ', '.', '-']))
        .map(|word| word.strip_suffix("v3").unwrap_or(word));
    is_engine_io(request.uri())
        || words.any(|word| HANDSHAKES.iter().any(|name| word.eq_ignore_ascii_case(name)))
}

#[cfg(test)]
mod tests {
    use super::SocketMode::{Reconnect, Resume};
    use super::*;

    fn says(mode: Option<SocketMode>, close_code: Option<u16>) -> SocketPolicy {
        SocketPolicy { mode, close_code }
    }

    #[test]
    fn saying_nothing_means_reconnect_only_where_the_request_names_a_handshake() {
        for (target, subprotocols, mode) in [
            ("/socket.io/?transport=websocket&EIO=4", "", Reconnect),
            ("/", "graphql-transport-ws", Reconnect),
            ("/", "graphql-ws", Reconnect),
            ("/", "mqtt", Reconnect),
            ("/", "mqttv3.1", Reconnect),
            ("/", "chat, v12.stomp", Reconnect),
            ("/rooms/mqtt?NEIO=4", "", Resume),
            ("/", "bearer, eyJhmqttbGci", Resume),
        ] {
            let request = Request::get(target).header(SEC_WEBSOCKET_PROTOCOL, subprotocols);
            let request = request.body(()).unwrap();
            assert_eq!(says(None, None).mode_for(&request), mode, "{target} {subprotocols}");
            assert_eq!(says(Some(Resume), None).mode_for(&request), Resume);
        }
    }

    #[test]
    fn only_a_get_that_names_a_polling_transport_is_a_long_poll() {
        for (method, target, expected) in [
            (Method::GET, "/socket.io/?EIO=4&transport=polling", true),
            (Method::GET, "/poll?transport=longPolling", true),
            (Method::POST, "/socket.io/?EIO=4&transport=polling", false),
            (Method::GET, "/rooms/a/take", false),
        ] {
            let request = Request::builder().method(method).uri(target).body(()).unwrap();
            assert_eq!(is_long_poll(&request), expected, "{target}");
        }
    }

    #[test]
    fn either_side_can_ask_for_reconnect_and_the_flags_code_wins() {
        let resume = says(Some(Resume), Some(4000));
        let reconnect = says(Some(Reconnect), Some(1001));
        assert_eq!(resume.with_servers(reconnect), says(Some(Reconnect), Some(4000)));
        assert_eq!(reconnect.with_servers(resume), reconnect);
        assert_eq!(says(None, None).with_servers(resume), resume);
    }

    #[test]
    fn an_answer_that_makes_no_sense_is_named() {
        for (name, value) in [(SOCKETS, "keep"), (CLOSE_CODE, "1006"), (CLOSE_CODE, "soon")] {
            let headers = HeaderMap::from_iter([(name, value.parse().unwrap())]);
            assert!(SocketPolicy::of_answer(&headers).unwrap_err().contains(value));
        }
    }
}
