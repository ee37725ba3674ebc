//! Makes calls as the operator would, and compares what follows with what should.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::peer::{Answer, Source};
use crate::handoff::client::{CallError, Client};
use crate::handoff::wire::{Call, Epoch, Fence, Refused, SESSIONS_PATH, Stage, Verb};

const PATIENCE: Duration = Duration::from_secs(30);
/// Above any that a check uses.
const LAST_EPOCH: u64 = 99;

/// What one call should come to.
#[derive(Clone, Copy)]
pub enum Expect {
    /// Success, after which the inventory shows this stage at the call's epoch, or no session.
    Stage(Option<Stage>),
    /// This refusal, and no change in the inventory.
    Refusal(Refused),
}

/// A call, its epoch, and what it should come to.
pub type Trial = (Verb, u64, Expect);

pub struct Examiner<'a> {
    client: Client,
    address: &'a str,
    pub token: &'a str,
    instance: String,
    pub source: Source,
    made: Mutex<Vec<(String, String)>>,
}

/// A session that is made up for one part of a check.
#[derive(Clone)]
pub struct Subject<'a> {
    pub examiner: &'a Examiner<'a>,
    uid: String,
    pub name: String,
    pub state_epoch: u64,
    /// Added to the epoch to give the fence.
    fence_base: u64,
}

impl<'a> Examiner<'a> {
    pub async fn connect(address: &'a str, token: &'a str) -> std::io::Result<Self> {
        let route =
            tokio::time::timeout(PATIENCE, TcpStream::connect(address)).await??.local_addr()?;
        let source = Source::start(route.ip(), token).await?;
        Ok(Self {
            client: Client::default(),
            address,
            token,
            instance: String::new(),
            source,
            made: Mutex::default(),
        })
    }

    pub async fn learn_instance(&mut self) -> Result<(), String> {
        let ask = async || {
            let inventory = timed(self.client.inventory(self.address, self.token)).await;
            inventory
                .map(|inventory| inventory.instance)
                .map_err(|error| format!("GET {SESSIONS_PATH} {error}"))
        };
        let (first, second) = (ask().await?, ask().await?);
        self.instance = first;
        (self.instance == second)
            .then_some(())
            .ok_or_else(|| "two inventories name different instances".to_owned())
    }

    pub async fn inventory_with(&self, token: &str) -> Result<(), CallError> {
        timed(self.client.inventory(self.address, token)).await.map(drop)
    }

    pub fn subject(&'a self) -> Subject<'a> {
        self.subject_named(format!("check-{:016x}", rand::random::<u64>()), 0)
    }

    fn subject_named(&'a self, name: String, fence_base: u64) -> Subject<'a> {
        let uid = format!("uid-{:016x}", rand::random::<u64>());
        self.made.lock().push((uid.clone(), name.clone()));
        Subject { examiner: self, uid, name, state_epoch: 1, fence_base }
    }

    /// Best effort: an operator would release the leftovers too.
    pub async fn clean_up(&self) {
        let made = std::mem::take(&mut *self.made.lock());
        for (uid, name) in made {
            let call = Call {
                name,
                epoch: Epoch(LAST_EPOCH),
                instance: self.instance.clone(),
                ..Call::default()
            };
            let _ =
                timed(self.client.call(self.address, self.token, &uid, Verb::Release, &call)).await;
        }
    }
}

impl<'a> Subject<'a> {
    /// The Session that is made under this one's name after it has been deleted.
    pub fn successor(&self) -> Subject<'a> {
        self.examiner.subject_named(self.name.clone(), self.fence_base + LAST_EPOCH)
    }

    pub fn call(&self, verb: Verb, epoch: u64) -> Call {
        Call {
            name: self.name.clone(),
            epoch: Epoch(epoch),
            state_epoch: Epoch(self.state_epoch),
            instance: self.examiner.instance.clone(),
            peer: (!matches!(verb, Verb::Activate | Verb::Snapshot))
                .then(|| self.examiner.source.peer()),
            fence: Some(Fence(self.fence_base + epoch)),
            ..Call::default()
        }
    }

    /// Returns the state if the call is a snapshot, which the next load then gets.
    pub async fn send(&self, verb: Verb, call: &Call, token: &str) -> Result<Bytes, CallError> {
        let Examiner { client, address, source, .. } = self.examiner;
        if verb != Verb::Snapshot {
            return timed(client.call(address, token, &self.uid, verb, call))
                .await
                .map(|()| Bytes::new());
        }
        let state = timed(client.pull(address, token, &self.uid, call)).await?;
        source.answer_with(Answer::State(state.clone()));
        Ok(state)
    }

    /// Returns the answer to the last call.
    pub async fn play(&self, trials: &[Trial]) -> Result<Bytes, String> {
        let mut last = Bytes::new();
        for &(verb, epoch, expect) in trials {
            last = self
                .expect(
                    &format!("{verb} at epoch {epoch}"),
                    (verb, &self.call(verb, epoch), self.examiner.token),
                    expect,
                )
                .await?;
        }
        Ok(last)
    }

    pub async fn expect(
        &self,
        what: &str,
        (verb, call, token): (Verb, &Call, &str),
        expect: Expect,
    ) -> Result<Bytes, String> {
        let before = self.held().await?;
        let answer = self.send(verb, call, token).await;
        let (answer, wanted) = match expect {
            Expect::Stage(stage) => (
                answer.map_err(|error| format!("{what} should succeed, but {error}"))?,
                stage.map(|stage| (stage, call.epoch)),
            ),
            Expect::Refusal(reason) => {
                refused(what, answer.map(drop), reason).map(|()| (Bytes::new(), before))?
            }
        };
        let found = self.held().await?;
        let show = |held: Option<_>| {
            held.map_or("no session".to_owned(), |(stage, epoch)| {
                format!("{stage:?} at epoch {epoch}")
            })
        };
        (found == wanted).then_some(answer).ok_or_else(|| {
            format!(
                "after {what} the inventory should show {}, but shows {}",
                show(wanted),
                show(found)
            )
        })
    }

    pub async fn held(&self) -> Result<Option<(Stage, Epoch)>, String> {
        let Examiner { client, address, token, .. } = self.examiner;
        let inventory = timed(client.inventory(address, token))
            .await
            .map_err(|error| format!("the inventory {error}"))?;
        match inventory.sessions.into_iter().find(|held| held.uid == self.uid) {
            Some(held) if held.name != self.name => {
                Err("the inventory gives the session another name".to_owned())
            }
            Some(held) if held.finished => {
                Err("the inventory says that the session has finished".to_owned())
            }
            held => Ok(held.map(|held| (held.stage, held.epoch))),
        }
    }
}

async fn timed<T>(call: impl Future<Output = Result<T, CallError>>) -> Result<T, CallError> {
    tokio::time::timeout(PATIENCE, call).await.unwrap_or(Err(CallError::TimedOut))
}

pub fn refused(what: &str, answer: Result<(), CallError>, reason: Refused) -> Result<(), String> {
    let wanted = format!(
        "{what} should be refused with {} and the reason {reason:?}",
        reason.status().as_u16()
    );
    match answer {
        Err(CallError::Refused { status, refusal })
            if status == reason.status() && refusal.reason == reason =>
        {
            Ok(())
        }
        Err(error) => Err(format!("{wanted}, but {error}")),
        Ok(()) => Err(format!("{wanted}, but succeeded")),
    }
}
