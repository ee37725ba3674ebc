//! Whether a server can take back a large state. One that cannot has lost each session that grows.
//!
//! Traffic cannot be counted on to grow a state, so a real one is padded with spaces. JSON means
//! the same then. Any other state may well be refused, and only a 413 shows that size was the cause.

use std::net::Ipv4Addr;

use bytes::Bytes;

use super::Findings;
use super::copy::{Copy, Subject};
use super::peer::{Answer, Source};
use crate::handoff::wire::Verb;

const RULE: &str = "PUT takes a large state";
const SLIGHT_PADDING: usize = 16;
const SLIGHT: Subject = Subject { name: "sojourn-check-padded", key: "sojourn-check-padded" };
const LARGE: Subject = Subject { name: "sojourn-check-large", key: "sojourn-check-large" };

pub async fn check(copy: &Copy, state: &[u8], size: usize, findings: &mut Findings) -> Option<()> {
    let is_json = matches!(state.first(), Some(b'{' | b'['));
    let padded = |spaces: usize| {
        let spaces = vec![b' '; spaces];
        // In front, they also find a server that reads only the first part of a body.
        let parts = if is_json { [&spaces[..], state] } else { [state, &spaces[..]] };
        Bytes::from(parts.concat())
    };
    let takes_padding = is_json && put(copy, SLIGHT, padded(SLIGHT_PADDING)).await.is_ok();
    match put(copy, LARGE, padded(size.saturating_sub(state.len()))).await {
        Ok(()) => findings.require(RULE, Ok(())),
        Err(cause) if takes_padding || cause.contains("answered 413") => {
            let cure = format!(
                "with a state of {size} bytes, {cause}. A session that grows so large could never move or wake. \
                 Lift the limit on request bodies for this route, as with express.raw({{ type: \"*/*\", limit: \"1gb\" }}), \
                 or give the size of your largest state with --state-size"
            );
            findings.require(RULE, Err(cure))
        }
        Err(_) => {
            findings.skip(RULE, "it refused a padded state, though not for its size");
            Some(())
        }
    }
}

async fn put(copy: &Copy, subject: Subject, state: Bytes) -> Result<(), String> {
    let source = Source::start(Ipv4Addr::LOCALHOST.into(), &copy.host.token).await;
    let source = source.map_err(|error| error.to_string())?;
    source.answer_with(Answer::State(state));
    copy.call(Verb::Prepare, subject, 2, Some(source.peer())).await?;
    copy.call(Verb::Load, subject, 2, Some(source.peer())).await
}
