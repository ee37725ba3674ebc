//! Does for one host what a kubelet and a Deployment do: runs it, and replaces it when it dies.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use serde_json::{Value, json};
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

use super::host::{HostProcess, Server};
use super::news::News;
use super::objects::Objects;
use super::stage::POOL;
use super::workspace::Workspace;

/// Keeps a server that crashes at once from taking the whole processor.
const CRASH_PAUSE: Duration = Duration::from_secs(1);

pub struct Supervisor {
    pub name: &'static str,
    pub server: Server,
    pub token: String,
    pub workspace: Workspace,
    pub objects: Arc<Objects>,
    pub news: mpsc::UnboundedSender<News>,
    pub kill: Arc<Notify>,
}

impl Supervisor {
    /// Ends when the host has obeyed `stop`, or with an error when the server does not start.
    pub async fn run(self, stop: CancellationToken) -> anyhow::Result<()> {
        let name = self.name;
        let mut host = self.start().await.context("the server did not start")?;
        loop {
            let crash = tokio::select! {
                status = host.exited() => Some(status?),
                () = self.kill.notified() => None,
                () = stop.cancelled() => {
                    host.ask_to_stop();
                    host.exited().await?;
                    return Ok(());
                }
            };
            drop(host);
            self.tell(crash.map_or(News::Killed(name), |status| News::Crashed(name, status)));
            // The next host is a new Server, as a new pod would be, and so is not on probation.
            self.objects.delete("servers", name, &Value::Null)?;
            if crash.is_some() {
                tokio::time::sleep(CRASH_PAUSE).await;
            }
            let Some(started) = stop.run_until_cancelled(self.start()).await else { return Ok(()) };
            host = started.context("the server did not start again")?;
            self.tell(News::Restarted(name));
        }
    }

    async fn start(&self) -> anyhow::Result<HostProcess> {
        let host =
            HostProcess::start(&self.workspace, self.name, &self.server, &self.token).await?;
        let handoff: SocketAddr = host.handoff_address.parse()?;
        let server = json!({
            "metadata": { "name": self.name },
            "spec": { "pool": POOL, "address": host.address, "handoffPort": handoff.port() },
        });
        self.objects.create("servers", server)?;
        Ok(host)
    }

    fn tell(&self, news: News) {
        let _may_have_no_reader = self.news.send(news);
    }
}
