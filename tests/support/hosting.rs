//! Servers under `sojourn host`, gateways, and a store.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use super::*;

/// The route of every server that the tests use.
pub const ROUTE: &str = "--route=/rooms/{key}";

pub struct Gateway {
    pub process: Process,
    pub address: String,
    pub ip: Ipv4Addr,
}

impl Gateway {
    pub fn url(&self, rest: &str) -> String {
        format!("http://{}/rooms/{rest}", self.address)
    }

    pub fn socket_url(&self, rest: &str) -> String {
        format!("ws://{}/rooms/{rest}", self.address)
    }

    /// See [`Metrics::sum`].
    pub async fn metric(&self, query: &str) -> f64 {
        let answer = http().get(format!("http://{}:17091/metrics", self.ip)).send().await.unwrap();
        Metrics::parse(&answer.text().await.unwrap()).sum(query)
    }
}

/// The folder in which `tests/tools/install` has put what the examples depend on.
fn examples() -> PathBuf {
    let tools = std::env::var_os("SOJOURN_TOOLS").unwrap();
    std::env::split_paths(&tools)
        .find(|folder| folder.join("node_modules").exists())
        .expect("the examples' packages are installed")
}

pub fn python(script: &str) -> Vec<String> {
    // The package comes from the checkout, since an installed copy could be stale.
    let package = format!("PYTHONPATH={}", checkout("sdk/python/src").display());
    let paths = [examples().join("python/bin/python"), checkout(script)];
    let paths = paths.map(|path| path.display().to_string());
    ["env".to_owned(), package].into_iter().chain(paths).collect()
}

pub fn hub() -> Vec<String> {
    vec![examples().join("hub").display().to_string()]
}

pub fn command(words: &[String]) -> Command {
    let mut command = tool(&words[0]);
    command.args(&words[1..]);
    command
}

/// The arguments of `sojourn` that run `server` under the host.
pub fn hosted(flags: &[&str], server: &[String]) -> Vec<String> {
    let own = ["host", ROUTE].into_iter().chain(flags.iter().copied()).chain(["--"]);
    own.map(str::to_owned).chain(server.iter().cloned()).collect()
}

pub fn borrowed(words: &[String]) -> Vec<&str> {
    words.iter().map(String::as_str).collect()
}

impl Space {
    /// The command that runs a script of the checkout, from where it finds its packages.
    pub fn node(&self, script: &str) -> Vec<String> {
        let copy = self.file(&script.replace('/', "-").replace(".js", ".mjs"));
        if !copy.exists() {
            let _may_exist = std::os::unix::fs::symlink(
                examples().join("node_modules"),
                self.file("node_modules"),
            );
            std::fs::copy(checkout(script), &copy).unwrap();
        }
        vec!["node".to_owned(), copy.display().to_string()]
    }

    pub fn odd_server(&self, flaw: &str) -> Vec<String> {
        [self.node("tests/programs/odd-server.js"), vec![flaw.to_owned()]].concat()
    }

    /// Like [`room_server`](Self::room_server), for the odd server under the host.
    pub async fn host(&self, name: &str, flaw: &str, flags: &[&str]) -> RoomServer {
        self.room_server(name, &borrowed(&hosted(flags, &self.odd_server(flaw)))).await
    }

    /// Applies the `rooms` example with other arguments, and waits for its three pods.
    pub async fn deploy(&self, arguments: &[String]) {
        let example =
            read("deploy/examples/rooms.yaml").replace("[serve]", &json!(arguments).to_string());
        self.apply(&example.split("---\n").take(2).collect::<Vec<_>>().join("---\n")).await;
        self.until_ready_servers(3).await;
    }

    /// A gateway for the pool `rooms`. It lets anyone in unless `arguments` say otherwise.
    pub async fn gateway(&self, arguments: &[&str]) -> Gateway {
        self.gateway_at(&format!("{}:17090", loopback()), arguments).await
    }

    pub async fn gateway_at(&self, address: &str, arguments: &[&str]) -> Gateway {
        let (ip, mut command) = (loopback(), self.command("sojourn"));
        let lacks = |flag: &str| !arguments.iter().any(|argument| argument.starts_with(flag));
        command.args([
            "gateway",
            ROUTE,
            "-n",
            &self.name,
            "--listen",
            address,
            "--metrics-listen",
            &format!("{ip}:17091"),
        ]);
        command
            .args(arguments)
            .args(lacks("--authorize").then_some("--anyone"))
            .args(lacks("--pool").then_some("--pool=rooms"));
        let process = Process::start(&mut command, &self.file(&format!("gateway-{ip}.log")));
        until_listening(address).await;
        Gateway { process, address: address.to_owned(), ip }
    }

    /// The API path of the Session that a gateway makes for `key`.
    pub fn keyed(&self, key: &str) -> String {
        format!("sessions/{}", sojourn::api::session_name("rooms", key))
    }

    /// Asks for a move to the server after the session's own in `servers`, and waits for it.
    pub async fn move_on(&self, session: &str, servers: &[String]) {
        let status = self.until_status(session, |status| status["phase"] == "Assigned").await;
        let own = servers.iter().position(|server| status["server"] == *server).unwrap_or(0);
        let next = &servers[(own + 1) % servers.len()];
        self.ask_to_move(session, next, &status).await;
        let refusals = format!(
            "events?fieldSelector=involvedObject.name={},reason=MoveRefused",
            &session["sessions/".len()..]
        );
        let moved = tokio::time::timeout(
            seconds(45),
            self.until_status(session, |now| now["epoch"] != status["epoch"]),
        );
        if moved.await.is_err() {
            panic!("{session} did not go to {next}: {:?}", self.list(&refusals).await);
        }
    }

    /// The request holds while the session's epoch is the one in `status`.
    pub async fn ask_to_move(&self, session: &str, to: &str, status: &Value) {
        let annotations = json!({ "sojourn.dev/move-to": format!("{to}@{}", status["epoch"]) });
        self.patch(session, json!({ "metadata": { "annotations": annotations } })).await;
    }

    pub async fn restart(&self, workload: &str) {
        self.run(&format!("kubectl rollout restart {workload}")).await.ok();
        self.run(&format!("kubectl rollout status {workload} --timeout=3m")).await.ok();
    }

    pub async fn restart_rooms(&self) {
        self.restart("deployment/rooms").await;
        until(
            "the old pods have gone",
            async || self.list("pods?labelSelector=app=rooms").await.len(),
            |count| *count == 3,
        )
        .await;
    }

    /// Asks for moves until no pod is empty.
    async fn fill_every_pod(&self) {
        let fill_one = async || {
            let (census, pods) = (self.until_placed().await, self.pods("app=rooms").await);
            let empty = pods.into_iter().find(|pod| !census.contains_key(pod))?;
            let fullest = census.iter().max_by_key(|(_, count)| **count).unwrap().0;
            let sessions = self.list("sessions").await;
            if let Some(session) = sessions.iter().find(|it| it["status"]["server"] == *fullest) {
                let name = session["metadata"]["name"].as_str().unwrap();
                self.ask_to_move(&format!("sessions/{name}"), &empty, &session["status"]).await;
            }
            Some(empty)
        };
        until("no pod is empty", fill_one, Option::is_none).await;
    }

    /// A rollout, a drain and a scale-in of the Deployment `rooms`, each of which has rooms to move.
    pub async fn shake(&self) {
        self.restart_rooms().await;
        self.fill_every_pod().await;
        let pod = self.pods("app=rooms").await.remove(0);
        self.run(&format!("sojourn drain {pod}")).await.ok();
        self.run(&format!("sojourn uncordon {pod}")).await.ok();
        self.fill_every_pod().await;
        self.run("kubectl scale deployment/rooms --replicas=2").await.ok();
        until(
            "a pod has gone",
            async || self.list("pods?labelSelector=app=rooms").await.len(),
            |count| *count == 2,
        )
        .await;
        self.until_placed().await;
    }
}
