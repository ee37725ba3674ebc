//! Everything that happens in a storm, in order.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::Log;

/// Since 1970, as the log server counts them.
pub type Millis = i64;

pub fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Means {
    Finished,
    Forget,
}

/// An attempt to remove a session's state. One that was not confirmed may have its effect too.
#[derive(Clone, Copy, Debug)]
pub struct Removal {
    pub means: Means,
    pub is_confirmed: bool,
    /// How many entries had been sent before it.
    pub sent: usize,
}

#[derive(Clone, Debug)]
pub enum Happening {
    /// A client sent an entry, or opened or closed a socket.
    Sent(String),
    Heard(Log),
    Removal(Removal),
    Deleted,
    AsleepAfterTheStorm,
    /// A breach of the rules that needs no other evidence.
    Broken(String),
    /// The Session's status names these servers: its owner, and the target of a move.
    Placed(Vec<String>),
    /// The Session with this UID has a new `StateLost` condition.
    Reported {
        uid: String,
        message: String,
    },
    /// An operator's `sojourn_state_lost_total` has risen by this much.
    Counted(usize),
    /// An operator has died, stalled or stopped leading, at some time after `since`.
    OperatorLost {
        since: Millis,
    },
    Died(String),
    /// This server was taken for dead while it lived.
    CutOff(String),
    /// The store has been failing until now.
    StoreFailed {
        since: Millis,
    },
    /// How long a write to the store took, the machine's own delays included.
    Slowness(Millis),
    /// Only for whoever reads the story.
    Note(String),
}

#[derive(Clone, Debug)]
pub struct Line {
    pub at: Millis,
    /// None for what concerns every key.
    pub key: Option<&'static str>,
    pub what: Happening,
}

#[derive(Clone, Default)]
pub struct Story(Arc<Mutex<Vec<Line>>>);

impl Story {
    pub fn add(&self, key: Option<&'static str>, what: Happening) {
        self.0.lock().push(Line { at: now(), key, what });
    }

    pub fn note(&self, key: Option<&'static str>, text: impl fmt::Display) {
        self.add(key, Happening::Note(text.to_string()));
    }

    pub fn lines(&self) -> Vec<Line> {
        self.0.lock().clone()
    }

    /// What happened to `key` and to the cluster around a time, in seconds from that time.
    /// Of a run of sent and heard entries it shows only the first and the last two.
    pub fn tell(&self, key: Option<&str>, around: Millis) -> String {
        let mut lines = self.lines();
        lines.retain(|line| {
            (line.key.is_none() || line.key == key)
                && (-20_000..5_000).contains(&(line.at - around))
                && !matches!(line.what, Happening::Slowness(_))
        });
        let is_traffic =
            |line: &Line| matches!(line.what, Happening::Sent(_) | Happening::Heard(_));
        let mut text = format!("The story of {}:\n", key.unwrap_or("the cluster"));
        for run in lines.chunk_by(|a, b| is_traffic(a) && is_traffic(b) && b.at - a.at < 500) {
            for (index, line) in run.iter().enumerate() {
                if index < 2 || index + 2 >= run.len() {
                    text += &format!("{:8.3} {}\n", (line.at - around) as f64 / 1000.0, line.what);
                }
            }
        }
        text
    }

    pub fn summary(&self) -> String {
        let lines = self.lines();
        let count = |is: fn(&Happening) -> bool| lines.iter().filter(|line| is(&line.what)).count();
        format!(
            "{} states heard, {} deaths, {} confirmed removals, {} reported losses",
            count(|what| matches!(what, Happening::Heard(_))),
            count(|what| matches!(what, Happening::Died(_) | Happening::CutOff(_))),
            count(|what| matches!(what, Happening::Removal(it) if it.is_confirmed)),
            count(|what| matches!(what, Happening::Reported { .. })),
        )
    }
}

impl fmt::Display for Happening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Note(text) => f.write_str(text),
            Self::Sent(what) => write!(f, "Sent {what}"),
            Self::Heard(Log { entries, server, .. }) => match &entries[..] {
                [] => write!(f, "Heard from {server}: no entries"),
                [first, ..] => {
                    let last = &entries[entries.len() - 1];
                    write!(f, "Heard from {server}: {} entries, {first} to {last}", entries.len())
                }
            },
            other => write!(f, "{other:?}"),
        }
    }
}

/// The text of a key's entry. None is a part of another.
pub fn entry(key: &str, number: usize) -> String {
    format!("<{key}:{number}>")
}

pub fn number_of(entry: &str) -> usize {
    entry.trim_end_matches('>').rsplit(':').next().unwrap().parse().unwrap()
}
