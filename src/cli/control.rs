//! `sojourn drain`, `cordon`, `uncordon`, `move` and `release`: each changes one object, and watches the operator follow.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use kube::api::{Patch, PatchParams};
use serde_json::{Value, json};

use super::connect::{Connection, Remote, WhichSession, name_of};
use super::explain::Explanation;
use super::output::{Output, plain};
use super::status::problems;
use super::values::duration;
use crate::api::reason::ConditionType;
use crate::api::{Condition, Server, Session, keys};
use crate::control::records::{ServerRecord, SessionRecord};
use crate::engine::Mobility;

const POLL: Duration = Duration::from_millis(250);

#[derive(Args)]
pub struct Drain {
    /// The Server's name, which for a pod is the pod's
    #[arg(value_parser = name_of("server"))]
    server: String,
    /// How long to wait. The drain itself goes on after that
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Cordon {
    /// The Server's name
    #[arg(value_parser = name_of("server"))]
    server: String,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Move {
    #[command(flatten)]
    session: WhichSession,
    /// The Server to move it to. The pool's algorithm may move it on later, unless its movable is OnDrain
    #[arg(long, value_name = "SERVER", value_parser = name_of("server"))]
    to: String,
    /// How long to wait before the request is withdrawn
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Release {
    #[command(flatten)]
    session: WhichSession,
    #[command(flatten)]
    output: Output,
}

async fn annotate(
    remote: &Remote,
    session: &str,
    key: &str,
    value: Option<String>,
) -> anyhow::Result<()> {
    let patch = Patch::Merge(json!({ "metadata": { "annotations": { key: value } } }));
    remote
        .request(remote.api::<Session>().patch(session, &PatchParams::default(), &patch))
        .await
        .map(drop)
}

impl Release {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let remote = connection.open().await?;
        let session = self.session.find(&remote).await?;
        let name = &*session.id.name;
        let status = session.status.map_err(|problem| anyhow!(problem))?;
        ensure!(
            Condition::find(&status.conditions, ConditionType::Quarantined).is_some(),
            "{name} is not quarantined"
        );
        annotate(&remote, name, keys::RELEASE, Some(status.epoch.to_string())).await?;
        self.output
            .show(&json!({ "session": name, "released": true }), |_| format!("{name} is released."))
    }
}

async fn patch_server(remote: &Remote, name: &str, spec: Value) -> anyhow::Result<ServerRecord> {
    let patch = Patch::Merge(json!({ "spec": spec }));
    remote
        .request(remote.api::<Server>().patch(name, &PatchParams::default(), &patch))
        .await
        .map(ServerRecord::from)
}

impl Drain {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let remote = connection.open().await?;
        let generation =
            patch_server(&remote, &self.server, json!({ "drain": true })).await?.id.generation;
        let mut said = "the operator has not taken it up: is one running?".to_owned();
        let wait = async {
            loop {
                let server: ServerRecord = remote.get(&self.server).await?;
                ensure!(
                    server.spec.is_ok_and(|spec| spec.drain),
                    "the drain of {} has been called off",
                    self.server
                );
                let mut current = server
                    .status
                    .conditions
                    .iter()
                    .filter(|condition| condition.observed_generation >= Some(generation));
                if let Some(drained) =
                    current.find(|condition| condition.is(ConditionType::Drained))
                {
                    if drained.holds() {
                        return anyhow::Ok(());
                    }
                    // The Server's own count lags while sessions are moving.
                    let left = remote
                        .list::<SessionRecord>(&format!("status.server={}", self.server))
                        .await?;
                    let pinned = left
                        .iter()
                        .filter(|(_, session)| {
                            session.demand.as_ref().is_ok_and(|d| d.mobility == Mobility::Never)
                        })
                        .count();
                    ensure!(
                        pinned == 0 || pinned < left.len(),
                        "{pinned} sessions on {} have movable: Never, such as {}; the server stays draining until they end",
                        self.server,
                        left[0].1.id.name
                    );
                    let progress =
                        format!("{} sessions left; {}", left.len(), plain(&drained.message));
                    if std::mem::replace(&mut said, progress) != said {
                        eprintln!("{}: {said}", self.server);
                    }
                }
                tokio::time::sleep(POLL).await;
            }
        };
        let outcome = tokio::time::timeout(self.timeout, wait).await;
        outcome.map_err(|_| {
            anyhow!("{} is not empty yet, and stays draining: {said}", self.server)
        })??;
        self.output.show(&json!({ "server": self.server, "drained": true }), |_| {
            format!("{} is drained.", self.server)
        })
    }
}

impl Cordon {
    pub async fn set(self, connection: &Connection) -> anyhow::Result<()> {
        patch_server(&connection.open().await?, &self.server, json!({ "cordon": true })).await?;
        self.output.show(&json!({ "server": self.server, "cordoned": true }), |_| {
            format!("{} is cordoned.", self.server)
        })
    }

    pub async fn clear(self, connection: &Connection) -> anyhow::Result<()> {
        patch_server(
            &connection.open().await?,
            &self.server,
            json!({ "cordon": null, "drain": null }),
        )
        .await?;
        self.output.show(&json!({ "server": self.server, "uncordoned": true }), |_| {
            format!("{} is uncordoned.", self.server)
        })
    }
}

impl Move {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let remote = connection.open().await?;
        let session = self.session.find(&remote).await?;
        let (name, to) = (&*session.id.name.clone(), &self.to);
        let explanation = Explanation::of(&remote, &session, None).await?;
        let target = explanation.servers.iter().find(|server| server.name == *to);
        let target = target.with_context(|| {
            format!("the pool {} has no server {to}: see `sojourn status`", session.pool)
        })?;
        if let Some(rule) = &target.ruled_out {
            bail!("{name} cannot move to {to}, which is {rule}");
        }
        if explanation.server.as_ref() != Some(to) {
            ensure!(
                session.demand.is_ok_and(|demand| demand.mobility != Mobility::Never),
                "{name} has movable: Never; change that first"
            );
            let (epoch, moves) =
                session.status.map_or((0, 0), |status| (status.epoch, status.moves));
            annotate(&remote, name, keys::MOVE_TO, Some(format!("{to}@{epoch}"))).await?;
            let outcome =
                tokio::time::timeout(self.timeout, self.wait(&remote, name, epoch, moves)).await;
            annotate(&remote, name, keys::MOVE_TO, None).await?;
            outcome.map_err(|_| anyhow!("{name} has not moved: see `kubectl describe session {name}`, and check that an operator is running"))??;
        }
        self.output
            .show(&json!({ "session": name, "server": to }), |_| format!("{name} is on {to}."))
    }

    async fn wait(
        &self,
        remote: &Remote,
        name: &str,
        epoch: u64,
        moves: u64,
    ) -> anyhow::Result<()> {
        loop {
            let status = remote
                .get::<SessionRecord>(name)
                .await?
                .status
                .map_err(|problem| anyhow!(problem))?;
            // The algorithm may have taken it back already.
            let left_again = status.moves == moves + 2
                && status.last_move.as_ref().is_some_and(|last| last.from == self.to);
            let arrived = status.server.as_ref() == Some(&self.to) || left_again;
            match status.epoch > epoch {
                true if arrived => return Ok(()),
                true => {
                    let cause = problems(&status.conditions)
                        .last()
                        .unwrap_or_else(|| "another move came first".to_owned());
                    bail!("{name} did not move to {}: {cause}", self.to);
                }
                false => tokio::time::sleep(POLL).await,
            }
        }
    }
}
