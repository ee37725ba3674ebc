//! Which of the server's processes has the sessions, and when that one has gone.
//!
//! A supervisor such as gunicorn or pm2 starts a new worker by itself. The server then goes on
//! answering, with none of its sessions, and may well make empty ones on demand.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep};

use super::processes::{Family, Process};

/// Where the host asks whether the server answers. Any answer will do.
pub const PROBE_PATH: &str = "/sojourn-health";
pub const SEVERAL: &str = "the server has several worker processes, and a session is in the memory of only one. \
    Run one worker, as with `gunicorn --workers 1`, `uvicorn --workers 1` or `pm2-runtime -i 1`, and more pods instead";
const IF_STATELESS: &str = "If the sessions are kept in another process, use --ignore-workers";

/// How long after it was first seen another process may turn out to be a worker.
const STARTING: Duration = Duration::from_secs(60);
/// Between looks at such a process, if it has been there from the start.
const SECOND_LOOK: Duration = Duration::from_secs(3);
/// For a worker that is being replaced to stop taking connections.
const OVERLAP: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(100);

/// Counts the workers that have gone.
pub type Generation = u64;

enum Known {
    Nothing,
    One(Worker),
    Several,
    /// The server is one process, whose end the host sees anyway, or it cannot be told, or the
    /// user has said that its workers hold no sessions.
    Unwatched,
}

struct Worker {
    process: Process,
    found_at: Instant,
    looked_at: Instant,
    /// Processes like it that were there when it was found.
    twins: BTreeSet<Process>,
    /// Those that have come since, with when each was first seen.
    newcomers: BTreeMap<Process, Instant>,
}

/// A look at which processes take connections.
#[derive(PartialEq)]
enum Look {
    Due,
    Needless,
}

pub struct Workers {
    port: u16,
    state: Mutex<(Known, Family)>,
    generation: watch::Sender<Generation>,
}

impl Workers {
    pub fn new(port: u16, are_ignored: bool) -> Self {
        let known = if are_ignored { Known::Unwatched } else { Known::Nothing };
        let state = Mutex::new((known, Family::default()));
        Self { port, state, generation: watch::Sender::default() }
    }

    pub fn generations(&self) -> watch::Receiver<Generation> {
        self.generation.subscribe()
    }

    pub async fn are_several(&self) -> bool {
        matches!(self.state.lock().await.0, Known::Several)
    }

    /// The generation of the worker that is about to be given a session.
    pub async fn before_put(&self) -> Generation {
        self.check().await;
        let (known, family) = &mut *self.state.lock().await;
        if matches!(known, Known::Nothing) {
            *known = self.identify(family).await;
        }
        *self.generation.borrow()
    }

    /// A supervisor may have had no worker yet. Now that there has been an answer, there is one.
    pub async fn after_put(&self, before: Generation) -> Generation {
        let generation = self.before_put().await;
        let (known, _) = &mut *self.state.lock().await;
        if matches!(known, Known::Nothing) && generation == before {
            *known = Known::Unwatched;
        }
        generation
    }

    pub async fn watch(&self) {
        loop {
            sleep(POLL).await;
            self.check().await;
        }
    }

    /// If this is still the generation that had a session's PUT, every answer so far was that worker's.
    pub async fn check(&self) -> Generation {
        let (known, family) = &mut *self.state.lock().await;
        let Known::One(worker) = known else { return *self.generation.borrow() };
        let old = worker.process;
        if !old.is_alive() {
            *known = Known::Nothing;
            self.note_loss("has ended");
        } else if worker.note_twins(family) == Look::Due {
            let serving = self.probe(family).await;
            worker.looked_at = Instant::now();
            if serving.iter().any(|process| worker.twins.contains(process)) {
                *known = several();
            } else if serving.iter().any(|process| worker.newcomers.contains_key(process)) {
                *known = Known::Nothing;
                self.note_loss("is being replaced");
                let began = Instant::now();
                while began.elapsed() < OVERLAP && self.probe(family).await.contains(&old) {
                    sleep(POLL).await;
                }
            }
        }
        *self.generation.borrow()
    }

    fn note_loss(&self, what: &str) {
        tracing::error!(
            "the server's worker process {what}, so its sessions have to be restored. {IF_STATELESS}"
        );
        self.generation.send_modify(|generation| *generation += 1);
    }

    async fn identify(&self, family: &mut Family) -> Known {
        // A worker that has only just started is new at the first look, but not at the second.
        for _ in 0..2 {
            family.refresh();
            let members = family.members();
            if members.len() <= 1 {
                return Known::Nothing;
            }
            let serving = self.probe(family).await;
            if !serving.is_subset(&members) {
                continue;
            }
            return match serving.first() {
                None => Known::Nothing,
                Some(_) if serving.len() > 1 => several(),
                Some(&process) => Known::One(Worker::new(process, family)),
            };
        }
        // It starts a process for each connection, so its sessions cannot be in their memory.
        Known::Unwatched
    }

    async fn probe(&self, family: &mut Family) -> BTreeSet<Process> {
        let mut copy = family.clone();
        let port = self.port;
        let found = tokio::task::spawn_blocking(move || copy.find_workers(port, PROBE_PATH)).await;
        family.refresh();
        found.ok().and_then(Result::ok).unwrap_or_default()
    }
}

fn several() -> Known {
    tracing::error!("{SEVERAL}. {IF_STATELESS}");
    Known::Several
}

impl Worker {
    fn new(process: Process, family: &Family) -> Self {
        tracing::debug!(process = process.id, "found the server's worker");
        let now = Instant::now();
        let twins = family.twins_of(process);
        Self { process, found_at: now, looked_at: now, twins, newcomers: BTreeMap::new() }
    }

    fn note_twins(&mut self, family: &mut Family) -> Look {
        family.refresh();
        let present = family.twins_of(self.process);
        self.twins.retain(|process| present.contains(process));
        self.newcomers.retain(|process, _| present.contains(process));
        for process in present.difference(&self.twins) {
            self.newcomers.entry(*process).or_insert_with(Instant::now);
        }
        let twin_may_be_starting = !self.twins.is_empty() && self.found_at.elapsed() < STARTING;
        let is_due = twin_may_be_starting && self.looked_at.elapsed() > SECOND_LOOK
            || self.newcomers.values().any(|seen| seen.elapsed() < STARTING);
        if is_due { Look::Due } else { Look::Needless }
    }
}
