//! Plays the operator against one server, and says which of the protocol's rules it breaks.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::routing::post;
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};

use crate::handoff::client::{CallError, Client};
use crate::handoff::wire::{Call, Epoch, Peer, Refused, SESSIONS_PATH, Stage, Verb};

const PATIENCE: Duration = Duration::from_secs(30);

/// What one call should come to.
#[derive(Clone, Copy)]
enum Expect {
    /// Success, after which the inventory shows this stage at the call's epoch, or no session.
    Stage(Option<Stage>),
    /// This refusal, and no change in the inventory.
    Refusal(Refused),
}

/// A call, its epoch, and what it should come to.
type Trial = (Verb, u64, Expect);

/// The rules about one session, each with the calls that try it, in the order of a session's life.
const RULES: &[(&str, &[Trial])] = {
    use Stage::{Active, Frozen, Loaded, Prepared};
    use Verb::{Activate, Freeze, Load, Prepare, Release, Snapshot};
    const STALE: Expect = Expect::Refusal(Refused::StaleEpoch);
    const WRONG_STAGE: Expect = Expect::Refusal(Refused::WrongStage);
    const fn is(stage: Stage) -> Expect {
        Expect::Stage(Some(stage))
    }
    &[
        ("a session that is not here cannot be frozen", &[(Freeze, 1, WRONG_STAGE)]),
        ("activate makes a session that is not here", &[(Activate, 1, is(Active))]),
        ("activate can be repeated", &[(Activate, 1, is(Active))]),
        ("only a frozen session gives its snapshot", &[(Snapshot, 1, WRONG_STAGE)]),
        (
            "freeze stops a session, and can be repeated",
            &[(Freeze, 2, is(Frozen)), (Freeze, 2, is(Frozen))],
        ),
        ("a frozen session gives its snapshot", &[(Snapshot, 2, is(Frozen))]),
        (
            "a call with a lower epoch is refused",
            &[(Activate, 1, STALE), (Prepare, 1, STALE), (Load, 1, STALE), (Release, 1, STALE)],
        ),
        (
            "activate at a higher epoch thaws a session",
            &[(Activate, 3, is(Active)), (Freeze, 2, STALE)],
        ),
        (
            "release drops a session, and can be repeated",
            &[
                (Freeze, 4, is(Frozen)),
                (Release, 4, Expect::Stage(None)),
                (Release, 4, Expect::Stage(None)),
            ],
        ),
        (
            "a released session's epoch is remembered",
            &[(Activate, 3, STALE), (Activate, 4, WRONG_STAGE)],
        ),
        (
            "a prepared session is not activated before it is loaded",
            &[(Prepare, 5, is(Prepared)), (Activate, 5, WRONG_STAGE)],
        ),
        ("load pulls the snapshot from the peer, with the token", &[(Load, 5, is(Loaded))]),
        (
            "a late prepare or load changes nothing",
            &[
                (Prepare, 5, is(Loaded)),
                (Activate, 5, is(Active)),
                (Load, 5, is(Active)),
                (Prepare, 5, is(Active)),
            ],
        ),
    ]
};

/// One rule, and how the server broke it, if it did.
pub struct Finding {
    pub rule: &'static str,
    pub breach: Option<String>,
}

/// Tries the rules in order on a session of its own, and stops at the first that is broken,
/// because the later ones build on it. The server has to be able to connect back, to pull a state.
pub async fn check(address: &str, token: &str) -> std::io::Result<Vec<Finding>> {
    let route = tokio::time::timeout(PATIENCE, TcpStream::connect(address)).await??.local_addr()?;
    let listener = TcpListener::bind(SocketAddr::new(route.ip(), 0)).await?;
    let mut examiner = Examiner {
        client: Client::default(),
        address,
        token,
        uid: format!("check-{:016x}", rand::random::<u64>()),
        instance: String::new(),
        source: listener.local_addr()?.to_string(),
        snapshot: Arc::default(),
    };
    let snapshot = examiner.snapshot.clone();
    let expected = format!("Bearer {token}");
    let give = async move |headers: HeaderMap| match headers.get("authorization") {
        Some(token) if token == &expected => Ok(snapshot.lock().clone()),
        _ => Err(StatusCode::UNAUTHORIZED),
    };
    let source =
        Router::new().route(&format!("{SESSIONS_PATH}/{}/snapshot", examiner.uid), post(give));
    tokio::select! {
        result = axum::serve(listener, source).into_future() => result.map(|()| Vec::new()),
        findings = examiner.run() => Ok(findings),
    }
}

struct Examiner<'a> {
    client: Client,
    address: &'a str,
    token: &'a str,
    uid: String,
    instance: String,
    /// Where this program plays the other end of a move, and the state that it gives there.
    source: String,
    snapshot: Arc<Mutex<Bytes>>,
}

impl Examiner<'_> {
    async fn run(&mut self) -> Vec<Finding> {
        let mut findings = Vec::new();
        let mut note = |rule, outcome: Result<(), String>| {
            findings.push(Finding { rule, breach: outcome.clone().err() });
            outcome
        };
        let _first_breach = async {
            note("the inventory names the instance", self.learn_instance().await)?;
            note("a call with another token is refused", self.wrong_token().await)?;
            note("a call for another instance is refused", self.wrong_instance().await)?;
            for (rule, calls) in RULES {
                note(rule, self.play(calls).await)?;
            }
            note("a copy from before stateEpoch is not handed on", self.outdated_copy().await)
        }
        .await;
        // Best effort: an operator would release the leftover too.
        let _ = self.send(Verb::Release, &self.call(9), self.token).await;
        findings
    }

    async fn learn_instance(&mut self) -> Result<(), String> {
        let inventory = timed(self.client.inventory(self.address, self.token)).await;
        self.instance = inventory.map_err(|error| format!("GET {SESSIONS_PATH} {error}"))?.instance;
        Ok(())
    }

    async fn wrong_token(&self) -> Result<(), String> {
        let token = format!("not-{}", self.token);
        refused(
            "the inventory",
            timed(self.client.inventory(self.address, &token)).await.map(drop),
            Refused::Unauthorized,
        )?;
        for verb in [Verb::Activate, Verb::Snapshot] {
            refused(
                &verb.to_string(),
                self.send(verb, &self.call(1), &token).await,
                Refused::Unauthorized,
            )?;
        }
        Ok(())
    }

    async fn wrong_instance(&self) -> Result<(), String> {
        let call = Call { instance: "another".to_owned(), ..self.call(1) };
        refused(
            "activate",
            self.send(Verb::Activate, &call, self.token).await,
            Refused::WrongInstance,
        )
    }

    async fn outdated_copy(&self) -> Result<(), String> {
        let call = Call { state_epoch: Epoch(7), ..self.call(8) };
        refused("freeze", self.send(Verb::Freeze, &call, self.token).await, Refused::WrongStage)
    }

    async fn play(&self, calls: &[Trial]) -> Result<(), String> {
        for &(verb, epoch, expect) in calls {
            let what = format!("{verb} at epoch {epoch}");
            let before = self.held().await?;
            let peer = Peer {
                address: self.source.clone(),
                handoff_address: self.source.clone(),
                instance: "check".to_owned(),
            };
            let call = Call {
                peer: (!matches!(verb, Verb::Activate | Verb::Snapshot)).then_some(peer),
                ..self.call(epoch)
            };
            let answer = self.send(verb, &call, self.token).await;
            let wanted = match expect {
                Expect::Stage(stage) => {
                    answer.map_err(|error| format!("{what} should succeed, but {error}"))?;
                    stage.map(|stage| (stage, Epoch(epoch)))
                }
                Expect::Refusal(reason) => refused(&what, answer, reason).map(|()| before)?,
            };
            let found = self.held().await?;
            if found != wanted {
                let show = |held: Option<_>| {
                    held.map_or("no session".to_owned(), |(stage, epoch)| {
                        format!("{stage:?} at epoch {epoch}")
                    })
                };
                return Err(format!(
                    "after {what} the inventory should show {}, but shows {}",
                    show(wanted),
                    show(found)
                ));
            }
        }
        Ok(())
    }

    async fn held(&self) -> Result<Option<(Stage, Epoch)>, String> {
        let inventory = timed(self.client.inventory(self.address, self.token)).await;
        let sessions = inventory.map_err(|error| format!("the inventory {error}"))?.sessions;
        Ok(sessions
            .into_iter()
            .find(|held| held.uid == self.uid)
            .map(|held| (held.stage, held.epoch)))
    }

    fn call(&self, epoch: u64) -> Call {
        Call {
            name: self.uid.clone(),
            epoch: Epoch(epoch),
            state_epoch: Epoch(1),
            instance: self.instance.clone(),
            peer: None,
        }
    }

    async fn send(&self, verb: Verb, call: &Call, token: &str) -> Result<(), CallError> {
        if verb != Verb::Snapshot {
            return timed(self.client.call(self.address, token, &self.uid, verb, call)).await;
        }
        let snapshot = timed(self.client.pull(self.address, token, &self.uid, call)).await?;
        *self.snapshot.lock() = snapshot;
        Ok(())
    }
}

async fn timed<T>(call: impl Future<Output = Result<T, CallError>>) -> Result<T, CallError> {
    tokio::time::timeout(PATIENCE, call).await.unwrap_or(Err(CallError::TimedOut))
}

fn refused(what: &str, answer: Result<(), CallError>, reason: Refused) -> Result<(), String> {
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
