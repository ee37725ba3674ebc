//! Takes one session through a server's three routes, and compares the states on the way.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::Findings;
use super::client::Client;
use super::copy::{Copy, Subject};
use super::hosted::{Script, Speaker};
use super::pair::Pair;
use crate::dev::Workspace;
use crate::handoff::wire::Verb;

/// Messages in one burst, which is more than a server that falls behind catches up with at once.
const BURST: usize = 100;
const ROUNDS: usize = 3;
/// For a server that answered too early to go on and change its state.
const CATCH_UP: Duration = Duration::from_millis(700);
/// For the host to have passed a burst on.
const RELAY_TIME: Duration = Duration::from_millis(10);

/// What a trial has shown of a server.
pub struct Shown {
    pub has_sockets: bool,
    /// The state changes with the traffic, and only then.
    is_comparable: bool,
    /// A move leaves the state's very bytes as they were.
    is_verbatim: bool,
    pub state: Bytes,
}

struct Move {
    taken: Bytes,
    arrived: Bytes,
    /// What `--read` printed before it.
    read: Option<String>,
}

pub struct Trial<'a> {
    workspace: &'a Workspace,
    script: &'a Script,
    subject: Subject,
    source: &'a Copy,
    target: &'a Copy,
    /// The first one speaks.
    clients: Vec<Client>,
    epoch: u64,
    sent: usize,
}

impl<'a> Trial<'a> {
    pub fn new(
        workspace: &'a Workspace,
        script: &'a Script,
        subject: Subject,
        source: &'a Copy,
        target: &'a Copy,
    ) -> Self {
        Self { workspace, script, subject, source, target, clients: Vec::new(), epoch: 1, sent: 0 }
    }

    pub async fn check_routes(mut self, findings: &mut Findings) -> Option<Shown> {
        findings.require("PUT with an empty body makes a new session", self.make().await)?;
        let states = self.two_states(CATCH_UP).await;
        let (fresh, later) = findings.take("GET answers with the session's state", states)?;
        let is_steady = fresh == later;
        let restless = "two GETs with no client between them gave different states. If it has timers, pause them on \
                        Sojourn-Freezing; until then, the states below cannot be compared";
        findings.advise(
            "the state stands still while the session is frozen",
            is_steady.then_some(()).ok_or(restless.to_owned()),
        );

        let connected = self.connect().await;
        if matches!(self.script.speaker, Speaker::Program(_)) {
            findings.require("two copies of the client hear each other", connected)?;
        }
        let has_sockets = !self.clients.is_empty();
        let changed = self.keeps_up(&fresh, is_steady).await;
        let is_changed = changed == Ok(true);
        let rule = "GET waits until the messages in Sojourn-Messages have been handled";
        match changed {
            Ok(_) if !has_sockets => {
                findings.skip(rule, "no WebSocket could be opened: give its path with --socket")
            }
            Ok(false) => findings
                .skip(rule, "the messages changed nothing: give one that does with --message"),
            Ok(_) if !is_steady => findings.skip(rule, "the state never stands still"),
            outcome => findings.require(rule, outcome.map(drop))?,
        }

        let moved = findings.take("PUT takes what GET gave", self.move_session().await)?;
        let is_comparable = is_changed && is_steady;
        let is_verbatim = moved.arrived == moved.taken;
        let rule = "the second copy has the state that the first gave";
        if !is_comparable {
            findings.skip(rule, "that needs a state that changes with traffic, and only then");
        } else if moved.arrived == fresh {
            let cure = "it has a new session's state: PUT has to read its body";
            findings.require(rule, Err(cure.to_owned()))?;
        } else {
            let doubt = "GET gives other bytes there, which is right only if they mean the same";
            findings.advise(rule, is_verbatim.then_some(()).ok_or(doubt.to_owned()));
        }
        if moved.read.is_some() {
            let same = self.reads_the_same(&moved).await;
            findings.require("clients find the same state after the move", same)?;
        }
        self.clients.clear();
        let complaint = self.source.host.warning_within("DELETE", CATCH_UP * 2).await;
        findings.require("DELETE forgets the session", complaint.map_or(Ok(()), Err))?;
        Some(Shown { has_sockets, is_comparable, is_verbatim, state: moved.taken })
    }

    /// What worked for a session whose key is its name has to work for this one too.
    pub async fn check_key(mut self, plain: &Shown, findings: &mut Findings) -> Option<()> {
        let rule = "it does not mix up a session's key and its name";
        match self.repeat(plain).await {
            Ok(()) if !plain.is_comparable => {
                findings.skip(rule, "that needs a state that changes with traffic, and only then");
                Some(())
            }
            outcome => findings.require(
                rule,
                outcome.map_err(|symptom| {
                    format!(
                        "with a key that differs from the name, as behind a gateway, {symptom}. A client's URL has \
                         the key, and the three routes have the name. Find the session by the header \
                         Sojourn-Session everywhere, or else by Sojourn-Key everywhere"
                    )
                }),
            ),
        }
    }

    async fn repeat(&mut self, plain: &Shown) -> Result<(), String> {
        self.make().await?;
        let fresh = self.state().await?;
        if let Err(cause) = self.connect().await
            && plain.has_sockets
        {
            return Err(format!("a client could not join ({cause})"));
        }
        let mut is_changed = false;
        for _ in 0..ROUNDS {
            self.change().await?;
            is_changed = self.state().await? != fresh;
            if is_changed || !plain.is_comparable {
                break;
            }
            sleep(CATCH_UP).await;
        }
        if plain.is_comparable && !is_changed {
            return Err("what clients did was not in the state that GET gave".to_owned());
        }
        let moved = self.move_session().await?;
        let is_lost = moved.arrived == fresh
            || plain.is_verbatim && moved.arrived.len() < moved.taken.len() / 2;
        if plain.is_comparable && is_lost {
            return Err("the state was lost in a move".to_owned());
        }
        self.reads_the_same(&moved).await
    }

    async fn make(&self) -> Result<(), String> {
        self.source.call(Verb::Activate, self.subject, self.epoch, None).await
    }

    async fn connect(&mut self) -> Result<(), String> {
        let address = &self.source.host.address;
        self.clients = match &self.script.speaker {
            Speaker::Socket(script) => {
                vec![Client::socket(script, address, self.subject.key).await?]
            }
            Speaker::Program(command) => {
                Pair::start(self.workspace, command, address, self.subject.key)
                    .await?
                    .clients
                    .into()
            }
        };
        Ok(())
    }

    async fn state(&mut self) -> Result<Bytes, String> {
        Ok(self.two_states(Duration::ZERO).await?.0)
    }

    /// Freezes the session, takes its state twice with a wait between, and lets it go on.
    async fn two_states(&mut self, wait: Duration) -> Result<(Bytes, Bytes), String> {
        let Self { source, subject, .. } = *self;
        source.call(Verb::Freeze, subject, self.epoch + 1, None).await?;
        let first = source.state(subject, self.epoch + 1).await?;
        sleep(wait).await;
        let second = source.state(subject, self.epoch + 1).await?;
        self.epoch += 2;
        source.call(Verb::Activate, subject, self.epoch, None).await?;
        Ok((first, second))
    }

    async fn change(&mut self) -> Result<(), String> {
        if let Some(traffic) = &self.script.traffic {
            traffic.at(&self.source.host.address).change(self.subject.key).await?;
        }
        if let Some(speaker) = self.clients.first_mut() {
            for _ in 0..BURST {
                self.sent += 1;
                speaker.say(self.sent).await;
            }
            sleep(RELAY_TIME).await;
        }
        Ok(())
    }

    /// Sends some bursts of messages, and says whether they changed the state.
    async fn keeps_up(&mut self, fresh: &Bytes, is_steady: bool) -> Result<bool, String> {
        // A state may list its connections, and so change when one merely opens or closes.
        let connected = self.state().await?;
        let mut is_changed = false;
        for _ in 0..ROUNDS {
            self.change().await?;
            let (first, second) = self.two_states(CATCH_UP).await?;
            if first != second && is_steady {
                return Err("the state went on changing after GET had answered, so a move would lose messages. Count the messages \
                            that each session has handled since its PUT, and have GET wait until that is at least Sojourn-Messages"
                    .to_owned());
            }
            is_changed = second != *fresh && second != connected;
        }
        Ok(is_changed)
    }

    async fn move_session(&mut self) -> Result<Move, String> {
        let Self { source, target, subject, .. } = *self;
        let epoch = self.epoch + 1;
        target.call(Verb::Prepare, subject, epoch, Some(source.as_peer())).await?;
        let read = self.read(source).await?;
        if read.is_none() {
            self.change().await?;
        }
        source.call(Verb::Freeze, subject, epoch, Some(target.as_peer())).await?;
        target.call(Verb::Load, subject, epoch, Some(source.as_peer())).await?;
        let taken = source.state(subject, epoch).await?;
        target.call(Verb::Activate, subject, epoch, None).await?;
        source.call(Verb::Release, subject, epoch, Some(target.as_peer())).await?;
        target.call(Verb::Freeze, subject, epoch + 1, None).await?;
        let arrived = target.state(subject, epoch + 1).await?;
        target.call(Verb::Activate, subject, epoch + 2, None).await?;
        Ok(Move { taken, arrived, read })
    }

    async fn read(&self, copy: &Copy) -> Result<Option<String>, String> {
        let Some(traffic) = &self.script.traffic else { return Ok(None) };
        traffic.at(&copy.host.address).read(self.subject.key).await.map(Some)
    }

    async fn reads_the_same(&self, moved: &Move) -> Result<(), String> {
        match (&moved.read, self.read(self.target).await?) {
            (Some(before), Some(after)) if *before != after => {
                Err(format!("--read printed {before:?}, and then {after:?}"))
            }
            _ => Ok(()),
        }
    }
}
