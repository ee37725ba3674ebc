//! The demo server and its load client, as processes.

use std::net::Ipv4Addr;
use std::path::Path;

use serde::Deserialize;

use super::{
    Operator, Process, Space, Value, http, json, loopback, seconds, tool, until, until_listening,
    until_within,
};

pub const CLIENT_PORT: u16 = 7070;
pub const HANDOFF_PORT: u16 = 7071;

pub struct RoomServer {
    pub process: Process,
    pub ip: Ipv4Addr,
}

impl RoomServer {
    /// The demo server, or with `host` as the first argument a server under the host.
    pub async fn start(
        space: &Space,
        name: &str,
        ip: Ipv4Addr,
        token_file: &Path,
        arguments: &[&str],
    ) -> Self {
        let (program, first, arguments) = match arguments {
            ["host", rest @ ..] => ("sojourn", vec!["host"], rest),
            ["serve", rest @ ..] | rest => ("sojourn-demo", vec!["serve", "--name", name], rest),
        };
        let mut command = space.command(program);
        command.args(first).args(["--listen", &format!("{ip}:{CLIENT_PORT}")]);
        command.args(["--handoff-listen", &format!("{ip}:{HANDOFF_PORT}"), "--token-file"]);
        command.arg(token_file).args(arguments);
        let process = Process::start(&mut command, &space.file(&format!("{name}.log")));
        until_listening((ip, HANDOFF_PORT)).await;
        Self { process, ip }
    }

    pub fn address(&self) -> String {
        format!("{}:{CLIENT_PORT}", self.ip)
    }

    pub fn handoff_url(&self) -> String {
        format!("http://{}:{HANDOFF_PORT}", self.ip)
    }

    /// The stage of each session that it holds.
    pub async fn stages(&self, space: &Space) -> Vec<String> {
        let request = http()
            .get(format!("{}/sojourn/v1/sessions", self.handoff_url()))
            .bearer_auth(space.secret("rooms-handoff", "token").await);
        let inventory: Value = request.send().await.unwrap().json().await.unwrap();
        inventory["sessions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|held| held["stage"].as_str().unwrap().to_owned())
            .collect()
    }
}

impl Space {
    /// Creates the pool `rooms` with a handoff, and with whatever else `migration` has.
    pub async fn handoff_pool(&self, mut migration: Value) {
        migration["handoff"] = json!({ "port": HANDOFF_PORT });
        self.pool(json!({ "placement": { "algorithm": "DTrackF" }, "migration": migration })).await;
    }

    /// A file with the token of the pool `rooms`.
    pub async fn token_file(&self) -> std::path::PathBuf {
        std::fs::write(self.file("handoff-token"), self.secret("rooms-handoff", "token").await)
            .unwrap();
        self.file("handoff-token")
    }

    /// Starts a demo server, writes a Server for it, and waits until that is ready.
    pub async fn room_server(&self, name: &str, arguments: &[&str]) -> RoomServer {
        let server =
            RoomServer::start(self, name, loopback(), &self.token_file().await, arguments).await;
        self.server(name, json!({ "address": server.address() })).await;
        self.until_reason(&format!("servers/{name}"), "Ready", "Ready").await;
        server
    }

    /// Makes a room large or slow to snapshot.
    pub async fn configure_room(&self, room: &str, settings: Value) {
        let status = self
            .until_status(&format!("sessions/{room}"), |status| status["address"].is_string())
            .await;
        let url = format!("http://{}/rooms/{room}/settings", status["address"].as_str().unwrap());
        http().put(url).json(&settings).send().await.unwrap().error_for_status().unwrap();
    }

    /// Starts writing to `room-0` and up, and waits until every one has acknowledged something.
    pub async fn writers(
        &self,
        operators: &[&Operator],
        rooms: usize,
        interval_millis: u64,
    ) -> Writers {
        let ip = loopback();
        let token_file = self.file(&format!("writers-{ip}.token"));
        std::fs::write(&token_file, self.account(&format!("writers-{ip}"), "get").await).unwrap();
        let lookups: Vec<_> = operators.iter().map(|operator| operator.url.as_str()).collect();
        let mut command = tool("sojourn-demo");
        command.args([
            "load",
            "--namespace",
            &self.name,
            "--lookup",
            &lookups.join(","),
            "--listen",
            &format!("{ip}:17070"),
        ]);
        command
            .args([
                "--rooms",
                &rooms.to_string(),
                "--interval",
                &interval_millis.to_string(),
                "--token-file",
            ])
            .arg(token_file);
        let process = Process::start(&mut command, &self.file("writers.log"));
        until_listening((ip, 17070)).await;
        let writers = Writers::Local(process, ip);
        writers.progress().await;
        writers
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub acknowledged: usize,
    pub by_room: Vec<usize>,
    pub lost: usize,
    pub doubled: usize,
    pub reordered: usize,
    pub damaged_rooms: Vec<String>,
    pub unreachable_rooms: Vec<String>,
    pub pauses: Vec<f64>,
    pub longest_silence: f64,
}

pub enum Writers {
    Local(Process, Ipv4Addr),
    /// The pod `writers`.
    InCluster(Space),
}

impl Writers {
    pub async fn report(&self) -> Option<Report> {
        match self {
            Self::Local(_, ip) => {
                http().get(format!("http://{ip}:17070/report")).send().await.ok()?.json().await.ok()
            }
            Self::InCluster(space) => {
                let report = space
                    .request(
                        http::Method::GET,
                        &space.path("pods/writers:7000/proxy/report"),
                        &Value::Null,
                    )
                    .await;
                serde_json::from_value(report.ok()?).ok()
            }
        }
    }

    /// Waits until every room has acknowledged something new.
    pub async fn progress(&self) -> Report {
        let before = until("the writers report", async || self.report().await, Option::is_some)
            .await
            .unwrap();
        let advanced = |now: &Report| {
            now.unreachable_rooms.is_empty()
                && now.by_room.iter().zip(&before.by_room).all(|(now, before)| now > before)
        };
        until_within(
            seconds(120),
            "every room takes messages",
            async || self.report().await,
            |now| now.as_ref().is_some_and(advanced),
        )
        .await
        .unwrap()
    }

    /// Every room takes messages, and has every message that it ever acknowledged, once and in order.
    pub async fn assert_intact(&self) -> Report {
        let report = self.progress().await;
        assert_eq!(
            (report.lost, report.doubled, report.reordered),
            (0, 0, 0),
            "in {:?}",
            report.damaged_rooms
        );
        report
    }
}
