//! What happens on the stage, in words.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fmt;
use std::process::ExitStatus;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::BoxStream;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::mpsc;

use super::objects::{Action, Change, Objects, Refusal};
use crate::api::reason::{ConditionType, Named, SessionReason, WarningReason};
use crate::api::{Condition, Session, SessionStatus};

/// A host's name, or a session's key, and what has happened to it.
#[derive(Debug, PartialEq)]
pub enum News {
    Killed(&'static str),
    Crashed(&'static str, ExitStatus),
    Restarted(&'static str),
    Started { key: String, on: String },
    Woke { key: String, on: String },
    Moved { key: String, from: String, to: String },
    FailedOver { key: String, to: String },
    Restored { key: String },
    Asleep { key: String },
    Ended { key: String },
    LostState { key: String, cause: String },
    NotMoved { key: String, cause: String },
    NotServed { key: String, cause: String },
    NotSaved { key: String, cause: String },
}

impl fmt::Display for News {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Killed(host) => write!(f, "server {host} was killed"),
            Self::Crashed(host, status) => write!(f, "server {host} has crashed ({status})"),
            Self::Restarted(host) => write!(f, "server {host} is running again"),
            Self::Started { key, on } => write!(f, "{key} started on {on}"),
            Self::Woke { key, on } => write!(f, "{key} woke on {on}"),
            Self::Moved { key, from, to } => write!(f, "{key} moved from {from} to {to}"),
            Self::FailedOver { key, to } => write!(f, "{key} failed over to {to}"),
            Self::Restored { key } => write!(f, "{key} was restored from its save"),
            Self::Asleep { key } => write!(f, "{key} is asleep, until its next request"),
            Self::Ended { key } => write!(f, "{key} has ended"),
            Self::LostState { key, cause } => write!(f, "{key} lost state: {cause}"),
            Self::NotMoved { key, cause } => write!(f, "{key} could not move: {cause}"),
            Self::NotServed { key, cause } => write!(f, "{key} cannot be served: {cause}"),
            Self::NotSaved { key, cause } => write!(f, "{key} cannot be saved: {cause}"),
        }
    }
}

/// The news, in the order in which it happened.
pub struct Feed {
    objects: Arc<Objects>,
    of_hosts: mpsc::UnboundedReceiver<News>,
    sessions: BoxStream<'static, Result<Change, Refusal>>,
    events: BoxStream<'static, Result<Change, Refusal>>,
    narrator: Narrator,
    untold: VecDeque<News>,
}

impl Feed {
    pub(super) fn new(objects: &Arc<Objects>, of_hosts: mpsc::UnboundedReceiver<News>) -> Self {
        Self {
            objects: objects.clone(),
            of_hosts,
            sessions: objects.watch("sessions", 0).boxed(),
            events: objects.watch("events", 0).boxed(),
            narrator: Narrator::default(),
            untold: VecDeque::new(),
        }
    }

    /// Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> anyhow::Result<News> {
        loop {
            if let Some(news) = self.untold.pop_front() {
                return Ok(news);
            }
            tokio::select! {
                biased;
                Some(news) = self.of_hosts.recv() => return Ok(news),
                Some(change) = self.sessions.next() => {
                    let Change { action, object, .. } = change?;
                    self.untold.extend(self.narrator.session(action, Session::deserialize(&*object)?));
                }
                Some(change) = self.events.next() => {
                    let Change { action, object, .. } = change?;
                    if action == Action::Added {
                        self.untold.extend(self.narrator.warning(&object));
                        // Nothing else would ever remove it.
                        let name = object["metadata"]["name"].as_str().unwrap_or_default();
                        self.objects.delete("events", name, &Value::Null)?;
                    }
                }
            }
        }
    }
}

#[derive(Default)]
struct Narrator {
    /// Each Session's key and its last status, by its name.
    known: HashMap<String, (String, SessionStatus)>,
    sleepers: HashSet<String>,
}

impl Narrator {
    fn session(&mut self, action: Action, session: Session) -> Vec<News> {
        let name = session.metadata.name.unwrap_or_default();
        let key = session.spec.key.unwrap_or_else(|| name.clone());
        let old = self.known.remove(&name).map(|(_, status)| status).unwrap_or_default();
        if action == Action::Deleted {
            if session.spec.idle_timeout.is_none() {
                return vec![News::Ended { key }];
            }
            self.sleepers.insert(key.clone());
            return vec![News::Asleep { key }];
        }
        let new = session.status.unwrap_or_default();
        let mut news = Vec::from_iter(self.placement(&key, &old, &new));
        let fresh = |kind| {
            let before = Condition::find(&old.conditions, kind);
            Condition::find(&new.conditions, kind).filter(|now| {
                before.is_none_or(|it| it.status != now.status || it.message != now.message)
            })
        };
        if fresh(ConditionType::Restored).is_some_and(Condition::holds) {
            news.push(News::Restored { key: key.clone() });
        }
        if let Some(unsaved) = fresh(ConditionType::Unsaved) {
            news.push(News::NotSaved { key: key.clone(), cause: unsaved.message.clone() });
        }
        // The other reasons only last while a host starts again.
        if let Some(ready) = fresh(ConditionType::Ready)
            && ready.reason == SessionReason::ActivationFailed.name()
        {
            news.push(News::NotServed { key: key.clone(), cause: ready.message.clone() });
        }
        self.known.insert(name, (key, new));
        news
    }

    fn placement(&mut self, key: &str, old: &SessionStatus, new: &SessionStatus) -> Option<News> {
        if new.holder == old.holder {
            return None;
        }
        let key = key.to_owned();
        let to = new.server.clone()?;
        Some(match old.server.clone() {
            Some(from) if new.state_epoch == old.state_epoch => News::Moved { key, from, to },
            _ if old.epoch > 0 => News::FailedOver { key, to },
            _ if self.sleepers.remove(&key) => News::Woke { key, on: to },
            _ => News::Started { key, on: to },
        })
    }

    fn warning(&self, event: &Value) -> Option<News> {
        let key = self.known.get(event["regarding"]["name"].as_str()?)?.0.clone();
        let cause = event["note"].as_str()?.to_owned();
        let is = |reason: WarningReason| event["reason"] == reason.name();
        if is(WarningReason::StateLost) {
            Some(News::LostState { key, cause })
        } else if is(WarningReason::HandoffFailed) || is(WarningReason::MoveRefused) {
            Some(News::NotMoved { key, cause })
        } else {
            None
        }
    }
}
