//! The stage: an operator, a gateway and two hosts, and what can be done to their sessions.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use futures::StreamExt;
use ipnet::IpNet;
use k8s_openapi::ByteString;
use kube::ResourceExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::api_server;
use super::host::Server;
use super::news::Feed;
use super::objects::Objects;
use super::supervisor::Supervisor;
use super::workspace::Workspace;
use crate::api::reason::ConditionType;
use crate::api::{Condition, Session, SessionStatus, keys};
use crate::engine::Selector;
use crate::gateway;
use crate::operator::{self, Operator};
use crate::relay::{Route, Routes};

/// A store has the stage's saves under these names.
pub const NAMESPACE: &str = "dev";
pub const POOL: &str = "dev";
const HOSTS: [&str; 2] = ["a", "b"];
/// Longer than a pool's `migration.timeout`, after which the operator gives a move up.
const MOVE_TIMEOUT: Duration = Duration::from_secs(40);
/// For the hosts to save their sessions, and the servers to obey SIGTERM.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Plan {
    pub server: Server,
    pub routes: Vec<Route>,
    pub listen: SocketAddr,
    pub store: String,
}

pub struct Stage {
    /// The gateway's.
    pub address: SocketAddr,
    objects: Arc<Objects>,
    /// One for each of [`HOSTS`].
    kills: [Arc<Notify>; 2],
    /// None of these ends before the stage is stopped, unless it fails.
    tasks: Mutex<JoinSet<anyhow::Result<()>>>,
    supervisors: TaskTracker,
    stop_gateway: CancellationToken,
    stop_hosts: CancellationToken,
}

impl Stage {
    /// Returns once both hosts take sessions, and the gateway serves.
    pub async fn start(workspace: &Workspace, mut plan: Plan) -> anyhow::Result<(Self, Feed)> {
        let mut stage = Self {
            address: plan.listen,
            objects: Arc::new(Objects::new(NAMESPACE)),
            kills: Default::default(),
            tasks: Mutex::default(),
            supervisors: TaskTracker::new(),
            stop_gateway: CancellationToken::new(),
            stop_hosts: CancellationToken::new(),
        };
        let (sender, news) = mpsc::unbounded_channel();
        let feed = Feed::new(&stage.objects, news);
        stage.tasks.get_mut().spawn(end_quarantines(stage.objects.clone()));
        stage.start_gateway(plan.routes).await?;
        let token = stage.start_operator().await?;
        plan.server.host_flags.push(format!("--store={}", plan.store));
        for (name, kill) in HOSTS.into_iter().zip(&stage.kills) {
            let supervisor = Supervisor {
                name,
                server: plan.server.clone(),
                token: token.clone(),
                workspace: workspace.clone(),
                objects: stage.objects.clone(),
                news: sender.clone(),
                kill: kill.clone(),
            };
            let running = supervisor.run(stage.stop_hosts.clone());
            stage.tasks.get_mut().spawn(stage.supervisors.track_future(running));
        }
        stage.unless_failed(stage.until_ready()).await?;
        Ok((stage, feed))
    }

    async fn start_gateway(&mut self, routes: Vec<Route>) -> anyhow::Result<()> {
        let (listening, address) = oneshot::channel();
        let mut options = gateway::Options::new(NAMESPACE, POOL, self.address, Routes(routes));
        options.drain_time = Duration::from_millis(1);
        // An application may serve its own page.
        options.pass_keyless = true;
        options.listening = Some(listening);
        let client = api_server::client(&self.objects, NAMESPACE);
        self.tasks.get_mut().spawn(gateway::run(client, options, self.stop_gateway.clone()));
        match address.await {
            Ok(address) => self.address = address,
            Err(_) => return Err(self.failure().await),
        }
        Ok(())
    }

    /// Returns the pool's handoff token.
    async fn start_operator(&mut self) -> anyhow::Result<String> {
        // Each Server names its own port. With no optional moves, a session moves only when asked.
        let migration = json!({ "handoff": { "port": 7071 }, "paused": true });
        let pool = json!({ "metadata": { "name": POOL }, "spec": { "migration": migration } });
        self.objects.create("serverpools", pool)?;
        let options = operator::Options {
            namespace: Some(NAMESPACE.to_owned()),
            pool_selector: Selector::default(),
            own_namespace: NAMESPACE.to_owned(),
            lease_name: "sojourn".to_owned(),
            // There is no standby, and a process that was suspended should simply go on.
            lease_duration: Duration::from_hours(24),
            address: None,
            allowed_ranges: vec![IpNet::V4(Ipv4Addr::LOCALHOST.into())],
        };
        let client = api_server::client(&self.objects, NAMESPACE);
        let operator = Operator::with_clients(client.clone(), client, options)?;
        self.tasks.get_mut().spawn(async { operator.run(&CancellationToken::new()).await });

        let secret = self.objects.until(|| self.objects.get("secrets", &keys::token_secret(POOL)));
        let secret = self.unless_failed(secret).await?;
        Ok(String::from_utf8(ByteString::deserialize(&secret["data"]["token"])?.0)?)
    }

    /// Does `work`, unless a part of the stage fails first. One caller at a time hears of that.
    pub async fn unless_failed<T>(&self, work: impl Future<Output = T>) -> anyhow::Result<T> {
        tokio::select! {
            done = work => Ok(done),
            error = self.failure() => Err(error),
        }
    }

    async fn failure(&self) -> anyhow::Error {
        match self.tasks.lock().await.join_next().await {
            Some(Ok(Err(error))) => error,
            Some(Err(panic)) => panic.into(),
            _ => anyhow!("the operator or the gateway has stopped"),
        }
    }

    async fn until_ready(&self) {
        let is_ready = |name: &&str| {
            self.objects.get("servers", name).is_some_and(|it| it["status"]["phase"] == "Ready")
        };
        self.objects.until(|| HOSTS.iter().all(is_ready).then_some(())).await;
    }

    /// The sessions that are awake.
    pub fn sessions(&self) -> Vec<Session> {
        let (sessions, _) = self.objects.list("sessions");
        sessions.iter().filter_map(|session| Session::deserialize(&**session).ok()).collect()
    }

    fn status(&self, name: &str) -> Option<SessionStatus> {
        let session = self.objects.get("sessions", name)?;
        Some(SessionStatus::deserialize(&session["status"]).unwrap_or_default())
    }

    /// Moves the Session with this name to the other host, and waits for the outcome.
    pub async fn move_session(&self, name: &str) -> anyhow::Result<()> {
        const GONE: &str = "the session has ended";
        let moving = async {
            self.until_ready().await;
            let is_settled =
                |status: &SessionStatus| status.server.is_some() && status.migration.is_none();
            let before = self.until_status(name, is_settled).await.context(GONE)?;
            let target =
                if before.server.as_deref() == Some(HOSTS[0]) { HOSTS[1] } else { HOSTS[0] };
            let request = json!({ keys::MOVE_TO: format!("{target}@{}", before.epoch) });
            self.objects.merge(
                "sessions",
                name,
                &json!({ "metadata": { "annotations": request } }),
            )?;

            let after = self.until_status(name, |now| now.epoch != before.epoch).await;
            let after = after.context(GONE)?;
            if after.state_epoch != before.state_epoch {
                bail!("the server crashed during the move");
            }
            if after.server.as_deref() != Some(target) {
                let failure = Condition::find(&after.conditions, ConditionType::HandoffFailed);
                bail!(failure.map_or("the move was aborted".to_owned(), |it| it.message.clone()));
            }
            Ok(())
        };
        timeout(MOVE_TIMEOUT, moving).await.context("the move did not end in time")?
    }

    /// `None` if the Session is deleted first.
    async fn until_status(
        &self,
        name: &str,
        is_wanted: impl Fn(&SessionStatus) -> bool,
    ) -> Option<SessionStatus> {
        let look = || match self.status(name) {
            Some(status) if !is_wanted(&status) => None,
            wanted_or_gone => Some(wanted_or_gone),
        };
        self.objects.until(look).await
    }

    /// Kills each host that has a session, or else the first, and waits until they are back.
    pub async fn kill(&self) {
        self.until_ready().await;
        let owners: Vec<_> =
            self.sessions().into_iter().filter_map(|session| session.status?.server).collect();
        let uid = |name| Some(self.objects.get("servers", name)?["metadata"]["uid"].clone());
        let mut killed = Vec::new();
        for (name, kill) in HOSTS.into_iter().zip(&self.kills) {
            if owners.iter().any(|owner| owner == name) || owners.is_empty() && name == HOSTS[0] {
                killed.push((name, uid(name)));
                kill.notify_one();
            }
        }
        let are_gone = || killed.iter().all(|(name, old)| uid(name) != *old).then_some(());
        self.objects.until(are_gone).await;
        self.until_ready().await;
    }

    /// The Session falls asleep as in a cluster: once it is idle.
    pub fn let_sleep(&self, name: &str) {
        let patch = json!({ "spec": { "idleTimeout": "1s" } });
        let _may_have_ended = self.objects.merge("sessions", name, &patch);
    }

    /// Closes the clients' sockets, has every session saved, and stops the servers.
    pub async fn stop(&self) {
        self.stop_gateway.cancel();
        for session in self.sessions() {
            let _may_have_ended =
                self.objects.delete("sessions", &session.name_any(), &Value::Null);
        }
        self.stop_hosts.cancel();
        self.supervisors.close();
        let _may_ignore_signals = timeout(STOP_TIMEOUT, self.supervisors.wait()).await;
    }
}

/// The operator sets a session aside if its servers keep dying. Here that is the user's own doing,
/// or a fault that they are about to mend, and there is no `sojourn release` to run.
async fn end_quarantines(objects: Arc<Objects>) -> anyhow::Result<()> {
    let mut changes = objects.watch("sessions", 0).boxed();
    while let Some(change) = changes.next().await {
        let session = Session::deserialize(&*change?.object)?;
        if let Some(status) = &session.status
            && Condition::find(&status.conditions, ConditionType::Quarantined).is_some()
        {
            let release = json!({ keys::RELEASE: status.epoch.to_string() });
            let patch = json!({ "metadata": { "annotations": release } });
            let _may_have_ended = objects.merge("sessions", &session.name_any(), &patch);
        }
    }
    Ok(())
}
