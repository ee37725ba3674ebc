//! What becomes of a session whose save cannot be loaded.
//!
//! No server is at fault, and none has any of its state. So it gives its room up, and tries again
//! now and then, on each server in turn. If it has an `idleTimeout`, it is deleted after that time,
//! and made again when somebody wants it.

use std::time::Duration;

use super::context::Context;
use super::service::Unloaded;
use super::session::Session;
use crate::control::event::Fate;
use crate::control::time::Backoff;
use crate::handoff::wire::Refused;

/// The wait before the next try.
const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(500), longest: Duration::from_secs(15) };

/// The refusal, if an activation that failed like this failed for want of the session's save.
pub(super) fn refusal(fate: Fate) -> Option<Refused> {
    match fate {
        Fate::Refused(it @ (Refused::Unloadable | Refused::Taken | Refused::StoreUnavailable)) => {
            Some(it)
        }
        _ => None,
    }
}

/// Notes that the session's owner has refused it for this reason.
pub(super) fn note(session: &mut Session, refusal: Refused, cause: String, context: &mut Context) {
    let now = context.now.elapsed;
    let earlier = session.service.unloaded.take();
    let since = earlier.as_ref().map_or(now, |earlier| earlier.since);
    let idle_timeout = session.record.extras.as_ref().and_then(|extras| extras.idle_timeout);
    let given_up_at = idle_timeout.map(|timeout| since + timeout);
    context.endings.give_up_at(session.id, given_up_at);

    let mut servers = earlier.map(|earlier| earlier.servers).unwrap_or_default();
    if let Some(home) = context.home(session) {
        // Once a server refuses a second time, all have been tried, and another round begins.
        if servers.contains(&home) {
            servers.clear();
        }
        servers.push(home);
    }
    let retry_at = now + BACKOFF.after(session.failures.into());
    session.failures = session.failures.saturating_add(1);
    let epoch = session.epoch();
    session.service.unloaded =
        Some(Box::new(Unloaded { refusal, cause, epoch, since, retry_at, servers }));
}

/// Prepares the next try of a session that has given its room up, and returns how long that is away.
pub(super) fn put_off(session: &Session, context: &mut Context) -> Option<Duration> {
    let unloaded = session.service.unloaded.as_ref()?;
    if context.home(session).is_some() || unloaded.retry_at <= context.now.elapsed {
        return None;
    }
    context.engine.prefer_others(session.id, &unloaded.servers);
    Some(unloaded.retry_at - context.now.elapsed)
}
