//! Tells the operator where each session's users are.

use std::collections::HashMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::directory::Listing;
use crate::relay::http::root_cause;

const TICK: Duration = Duration::from_secs(1);
/// What has not changed is said again this often, for a new leader and to show that it still holds.
const REFRESH: Duration = Duration::from_secs(15);
/// How long a plain request counts as a user's presence.
const REQUEST_COUNTS_FOR: Duration = Duration::from_secs(30);
const MAX_POSITIONS: usize = 32;
const BATCH: usize = 1000;

/// The names of the headers that have a client's latitude and longitude.
#[derive(Clone)]
pub struct PositionHeaders([HeaderName; 2]);

impl FromStr for PositionHeaders {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let pair = match text {
            "cloudflare" => "cf-iplatitude,cf-iplongitude",
            "cloudfront" => "cloudfront-viewer-latitude,cloudfront-viewer-longitude",
            "vercel" => "x-vercel-ip-latitude,x-vercel-ip-longitude",
            pair => pair,
        };
        let names = pair
            .split_once(',')
            .and_then(|(lat, lon)| Some([lat.trim().parse().ok()?, lon.trim().parse().ok()?]));
        names.map(Self).ok_or(
            "give cloudflare, cloudfront or vercel, or two headers' names as LATITUDE,LONGITUDE",
        )
    }
}

pub struct Reporting {
    pub operator: reqwest::Url,
    pub token_file: PathBuf,
    pub site: Option<String>,
    pub headers: Option<PositionHeaders>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Position {
    OwnSite,
    /// In tenths of a degree, so that neighbours count as one.
    At(i16, i16),
}

#[derive(Default)]
struct Users {
    /// How many sockets are open from each position, and until when a request from there counts.
    positions: HashMap<Position, (usize, Instant)>,
    /// `None` if it has changed since.
    reported: Option<Instant>,
}

pub struct Positions {
    reporting: Reporting,
    url: reqwest::Url,
    client: reqwest::Client,
    /// Tells this gateway's reports from the others'.
    source: String,
    /// By the Session's name.
    sessions: Mutex<HashMap<HeaderValue, Users>>,
}

/// A socket's user counts for as long as this lives.
pub struct Presence(Arc<Positions>, HeaderValue, Position);

impl Drop for Presence {
    fn drop(&mut self) {
        if let Some((sockets, _)) = self
            .0
            .sessions
            .lock()
            .get_mut(&self.1)
            .and_then(|users| users.positions.get_mut(&self.2))
        {
            *sockets -= 1;
        }
    }
}

impl Positions {
    pub fn new(reporting: Reporting, namespace: &str, pool: &str) -> anyhow::Result<Self> {
        let url = reporting
            .operator
            .join(&format!("/v1/namespaces/{namespace}/pools/{pool}/observations"))?;
        let client = super::authorize::client(&url)?;
        let source = format!("gateway-{:016x}", rand::random::<u64>());
        Ok(Self { reporting, url, client, source, sessions: Mutex::default() })
    }

    pub fn count_request(&self, session: &Listing, request: &HeaderMap) {
        self.note(session, request, |(_, until)| *until = Instant::now() + REQUEST_COUNTS_FOR);
    }

    pub fn count_socket(
        self: &Arc<Self>,
        session: &Listing,
        request: &HeaderMap,
    ) -> Option<Presence> {
        let position = self.note(session, request, |(sockets, _)| *sockets += 1)?;
        Some(Presence(self.clone(), session.name.clone(), position))
    }

    fn note(
        &self,
        session: &Listing,
        request: &HeaderMap,
        change: impl FnOnce(&mut (usize, Instant)),
    ) -> Option<Position> {
        let tenths = |name, limit: f64| {
            let degrees: f64 = request.get(name)?.to_str().ok()?.trim().parse().ok()?;
            (degrees.abs() <= limit).then_some((degrees * 10.0).round() as i16)
        };
        let given = self.reporting.headers.as_ref().and_then(|PositionHeaders([lat, lon])| {
            Some(Position::At(tenths(lat, 90.0)?, tenths(lon, 180.0)?))
        });
        let position = given.or(self.reporting.site.as_ref().map(|_| Position::OwnSite))?;
        let mut sessions = self.sessions.lock();
        let users = sessions.entry(session.name.clone()).or_default();
        if !users.positions.contains_key(&position) {
            if users.positions.len() >= MAX_POSITIONS {
                return None;
            }
            users.reported = None;
        }
        change(users.positions.entry(position).or_insert((0, Instant::now())));
        Some(position)
    }

    pub async fn report_for_ever(self: Arc<Self>) {
        let mut was_failing = false;
        loop {
            tokio::time::sleep(TICK).await;
            for batch in self.due().chunks(BATCH) {
                let outcome = self.post(batch).await;
                if let Err(error) = &outcome
                    && !was_failing
                {
                    tracing::warn!(
                        cause = root_cause(error.as_ref()),
                        "cannot tell the operator where users are"
                    );
                }
                was_failing = outcome.is_err();
            }
        }
    }

    fn due(&self) -> Vec<Value> {
        let now = Instant::now();
        let mut due = Vec::new();
        let member = |position: &Position| match *position {
            Position::OwnSite => json!({ "site": self.reporting.site }),
            Position::At(lat, lon) => {
                json!({ "location": { "lat": f64::from(lat) / 10.0, "lon": f64::from(lon) / 10.0 } })
            }
        };
        self.sessions.lock().retain(|name, users| {
            let before = users.positions.len();
            users.positions.retain(|_, (sockets, until)| *sockets > 0 || *until > now);
            if users.positions.len() < before || users.reported.is_none_or(|then| now >= then + REFRESH) {
                let members: Vec<_> = users.positions.keys().map(member).collect();
                due.push(json!({ "session": name.to_str().unwrap_or_default(), "source": self.source, "members": members }));
                users.reported = Some(now);
            }
            !users.positions.is_empty()
        });
        due
    }

    async fn post(&self, observations: &[Value]) -> anyhow::Result<()> {
        let path = &self.reporting.token_file;
        let token = tokio::fs::read_to_string(path)
            .await
            .map_err(|error| anyhow::anyhow!("cannot read {}: {error}", path.display()))?;
        let body = json!({ "observations": observations }).to_string();
        let answer =
            self.client.post(self.url.clone()).bearer_auth(token.trim()).body(body).send().await?;
        let status = answer.status();
        let text = answer.text().await?;
        anyhow::ensure!(
            status.is_success(),
            "it answered {status}: {}",
            &text[..text.floor_char_boundary(300)]
        );
        Ok(())
    }
}
