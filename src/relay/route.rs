//! Where in a request the key of its session is.

use std::borrow::Cow;
use std::str::FromStr;

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, Uri};
use percent_encoding::percent_decode;

const FORMS: &str =
    "give a path such as /rooms/{key} or /files/{*key}, or header:NAME, query:NAME or cookie:NAME";
const DISGUISED: &str =
    "a server could find another key in the path, by its escapes or a semicolon";

#[derive(Clone, Debug, PartialEq)]
pub enum Route {
    /// The path begins with these segments, one of which is the key.
    Path(Vec<Segment>),
    Header(HeaderName),
    Query(String),
    Cookie(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    Fixed(String),
    Any,
    Key,
    /// The key is all the rest of the path.
    Rest,
}

impl FromStr for Route {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Some(path) = text.strip_prefix('/') else {
            return match text.split_once(':').filter(|(_, name)| !name.is_empty()) {
                Some(("header", name)) => name.parse().map(Self::Header).map_err(|_| FORMS),
                Some(("query", name)) => Ok(Self::Query(name.to_owned())),
                Some(("cookie", name)) => Ok(Self::Cookie(name.to_owned())),
                _ => Err(FORMS),
            };
        };
        let segment = |text: &str| match text {
            "{key}" | "{name}" => Ok(Segment::Key),
            "{*key}" => Ok(Segment::Rest),
            "*" => Ok(Segment::Any),
            _ if text.contains(['{', '}', '?']) => Err(FORMS),
            _ => Ok(Segment::Fixed(text.to_owned())),
        };
        let segments: Vec<_> = path
            .split('/')
            .filter(|text| !text.is_empty())
            .map(segment)
            .collect::<Result<_, _>>()?;
        let keys = segments
            .iter()
            .filter(|segment| matches!(segment, Segment::Key | Segment::Rest))
            .count();
        let is_sound = keys == 1 && !segments[..segments.len() - 1].contains(&Segment::Rest);
        is_sound.then_some(Self::Path(segments)).ok_or(FORMS)
    }
}

pub struct Routes(pub Vec<Route>);

impl Routes {
    /// The key by the first route that has one. A request that a server could read as naming
    /// another key is an error.
    pub fn key<'a>(
        &self,
        uri: &'a Uri,
        headers: &'a HeaderMap,
    ) -> Result<Option<Cow<'a, str>>, &'static str> {
        self.0.iter().find_map(|route| route.key(uri, headers).transpose()).transpose()
    }
}

impl Route {
    fn key<'a>(
        &self,
        uri: &'a Uri,
        headers: &'a HeaderMap,
    ) -> Result<Option<Cow<'a, str>>, &'static str> {
        let key = match self {
            Self::Path(segments) => {
                in_path(segments, uri.path())?.map(|key| decode(key.as_bytes()))
            }
            Self::Header(name) => {
                only(headers.get_all(name).iter())?.map(|key| decode(key.as_bytes()))
            }
            Self::Query(name) => {
                let pairs = uri
                    .query()
                    .unwrap_or_default()
                    .split('&')
                    .filter_map(|pair| pair.split_once('='));
                let named = pairs.filter(|(given, _)| {
                    decode(given.as_bytes()).is_ok_and(|given| given == *name)
                });
                only(named)?.map(|(_, key)| {
                    Ok(decode(key.replace('+', " ").as_bytes())?.into_owned().into())
                })
            }
            Self::Cookie(name) => {
                let lines = headers.get_all(COOKIE).into_iter();
                let cookies = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
                let named = cookies.filter_map(|cookie| {
                    cookie.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"=")
                });
                only(named)?.map(decode)
            }
        };
        Ok(key.transpose()?.filter(|key| !key.is_empty()))
    }
}

fn in_path<'a>(segments: &[Segment], path: &'a str) -> Result<Option<&'a str>, &'static str> {
    if path.contains('\\') || has_dots(path) {
        return Err("the path has a backslash, or a segment that is . or ..");
    }
    let key = follow(segments, path)?;
    let could_match = |reading: &str| follow(segments, reading) != Ok(None) || has_dots(reading);
    if key.is_none() && any_loose_reading(path, could_match) {
        return Err(DISGUISED);
    }
    Ok(key)
}

/// Case and repeated slashes are ignored, since many servers ignore them.
fn follow<'a>(segments: &[Segment], path: &'a str) -> Result<Option<&'a str>, &'static str> {
    let (mut rest, mut key) = (path, "");
    let mut could_shift = false;
    for segment in segments {
        rest = rest.trim_start_matches('/');
        let (part, after) = rest.split_once('/').unwrap_or((rest, ""));
        match segment {
            Segment::Rest => {
                key = std::mem::take(&mut rest);
                break;
            }
            Segment::Key => key = part,
            Segment::Any if part.is_empty() => return Ok(None),
            Segment::Any => {
                could_shift |=
                    any_loose_reading(part, |it| it.is_empty() || it.contains('/') || has_dots(it));
            }
            Segment::Fixed(text)
                if decode(part.as_bytes()).is_ok_and(|part| part.eq_ignore_ascii_case(text)) => {}
            Segment::Fixed(text) => {
                let begins_so = |it: &str| {
                    it.split('/').next().is_some_and(|first| first.eq_ignore_ascii_case(text))
                };
                return if any_loose_reading(part, begins_so) { Err(DISGUISED) } else { Ok(None) };
            }
        }
        rest = after;
    }
    if key.is_empty() {
        return Ok(None);
    }
    if could_shift || any_loose_reading(rest, has_dots) {
        return Err(DISGUISED);
    }
    Ok(Some(key))
}

fn has_dots(path: &str) -> bool {
    path.split('/')
        .any(|part| decode(part.as_bytes()).is_ok_and(|part| matches!(&*part, "." | "..")))
}

/// Tests the other ways in which servers read a path. Some decode it before they split it, even
/// twice. Some trim each segment, or drop what follows a `;` in it, before or after decoding.
fn any_loose_reading(path: &str, test: impl Fn(&str) -> bool) -> bool {
    let bare = |path: &str| {
        let parts = path.split(['/', '\\']).map(|part| part.split(';').next().unwrap_or(part));
        let trimmed =
            parts.map(|part| part.trim_matches(|c: char| c.is_whitespace() || c.is_control()));
        trimmed.collect::<Vec<_>>().join("/")
    };
    let decoded = |path: &str| percent_decode(path.as_bytes()).decode_utf8_lossy().into_owned();
    path.contains(['%', ';'])
        && [decoded(path), decoded(&decoded(path)), decoded(&bare(path))]
            .iter()
            .any(|reading| test(&bare(reading)))
}

fn only<T>(mut values: impl Iterator<Item = T>) -> Result<Option<T>, &'static str> {
    let first = values.next();
    values.next().map_or(Ok(first), |_| Err("the request gives its key twice"))
}

fn decode(text: &[u8]) -> Result<Cow<'_, str>, &'static str> {
    percent_decode(text).decode_utf8().map_err(|_| "the key is not percent-encoded UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(
        route: &str,
        uri: &str,
        header: (&'static str, &str),
    ) -> Result<Option<String>, &'static str> {
        let headers =
            HeaderMap::from_iter([(HeaderName::from_static(header.0), header.1.parse().unwrap())]);
        Routes(vec![route.parse().unwrap()])
            .key(&uri.parse().unwrap(), &headers)
            .map(|key| key.map(Cow::into_owned))
    }

    #[test]
    fn a_key_is_found_wherever_the_route_says() {
        for (route, uri, header, found) in [
            ("/rooms/{key}", "/rooms/team%2Fa/log?x=1", ("a", ""), Some("team/a")),
            ("/rooms/{key}", "//R%6Foms//%C3%A9", ("a", ""), Some("é")),
            ("/rooms/{key}", "/rooms/", ("a", ""), None),
            ("/rooms/{key}", "/roomsx/a", ("a", ""), None),
            ("/rooms/{key}", "/assets/a%2Fb%20c;v=1", ("a", ""), None),
            ("/rooms/{key}", "/rooms/..%2Fa;b/c%2Fd", ("a", ""), Some("../a;b")),
            ("/*/{key}/ws", "/v2/a/ws", ("a", ""), Some("a")),
            ("/{*key}", "/team/b", ("a", ""), Some("team/b")),
            ("header:X-Room", "/", ("x-room", "a%20b"), Some("a b")),
            ("query:room", "/?broom=x&r%6Fom=a+b%2B", ("a", ""), Some("a b+")),
            ("cookie:room", "/", ("cookie", "rooms=x; room=a"), Some("a")),
        ] {
            assert_eq!(key(route, uri, header), Ok(found.map(str::to_owned)), "{route} {uri}");
        }
    }

    #[test]
    fn a_request_that_could_mean_two_keys_is_refused() {
        for (route, uri) in [
            ("/rooms/{key}", "/rooms/a/../b"),
            ("/rooms/{key}", "/rooms/a/%2e%2E/b"),
            ("/rooms/{key}", "/rooms/%ff"),
            ("/rooms/{key}", "/rooms%2Fa"),
            ("/rooms/{key}", "/ROOMS%5ca"),
            ("/rooms/{key}", "/rooms%252Fa"),
            ("/rooms/{key}", "/rooms%2F%ff"),
            ("/rooms/{key}", "/rooms;x/a"),
            ("/rooms/{key}", "/rooms%3Bx/a"),
            ("/rooms/{key}", "/rooms%20/a"),
            ("/rooms/{key}", "/%2Frooms/a"),
            ("/rooms/{key}", "/;x/rooms/a"),
            ("/rooms/{key}", "/;x%2Fy/rooms/a"),
            ("/rooms/{key}", "/x/..;/rooms/a"),
            ("/rooms/{key}", "/x%2F..%2Frooms/a"),
            ("/rooms/{key}", "/rooms/a/..;/b"),
            ("/rooms/{key}", "/rooms/a/..%2Fb"),
            ("/*/{key}", "/v2%2Fa"),
            ("/*/{key}", "/v2%2Fb/a"),
            ("/{key}/ws", "/a%2Fws"),
            ("query:room", "/?room=a&room=b"),
        ] {
            assert!(key(route, uri, ("a", "")).is_err(), "{uri}");
        }
    }

    #[test]
    fn no_input_makes_a_route_panic_or_find_a_key_that_does_not_lead_back_to_itself() {
        let patterns = ["/rooms/{key}", "/*/{*key}", "query:room", "header:x-room", "cookie:room"];
        let routes: Vec<Route> = patterns.iter().map(|text| text.parse().unwrap()).collect();
        let targets = ["/rooms/a%2Fb/c?room=%C3%A9+x&b=1", "//ROOMS/%2e/x?r%6Fom=1", "/a; room=b"];
        for bytes in crate::fuzz::mutations(&targets, 5_000) {
            let uri = Uri::try_from(&bytes[..]).unwrap_or_default();
            let mut headers = HeaderMap::new();
            if let Ok(value) = http::HeaderValue::from_bytes(&bytes) {
                headers.insert(COOKIE, value.clone());
                headers.insert("x-room", value);
            }
            for found in routes.iter().filter_map(|route| route.key(&uri, &headers).ok()?) {
                let encoded = crate::relay::http::encode(&found);
                let again = key("header:x-room", "/", ("x-room", encoded.to_str().unwrap()));
                assert_eq!(again, Ok(Some(found.into_owned())));
            }
        }
        for bytes in crate::fuzz::mutations(&patterns, 5_000) {
            if let Ok(route) = String::from_utf8_lossy(&bytes).parse::<Route>() {
                drop(route.key(&Uri::from_static("/rooms/a/b?room=c"), &HeaderMap::new()));
            }
        }
    }

    #[test]
    fn a_route_has_exactly_one_key() {
        for route in [
            "",
            "/",
            "/rooms",
            "/{key}/{key}",
            "/{*key}/a",
            "/{id}",
            "/a{key}",
            "header:",
            "body:key",
        ] {
            assert!(route.parse::<Route>().is_err(), "{route}");
        }
    }
}
