//! `tests/programs/log-server.js` under the host, and its clients.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde::Deserialize;

use super::*;

/// A session's state, as a client is shown it.
#[derive(Clone, Debug, Deserialize)]
pub struct Log {
    /// When a server began it from nothing, in milliseconds since 1970.
    pub began: i64,
    pub entries: Vec<String>,
    /// The server that answered.
    pub server: String,
}

pub struct LogHost {
    pub name: String,
    pub process: Process,
    pub ip: Ipv4Addr,
    server: Pid,
    token_file: PathBuf,
}

impl LogHost {
    /// Starts the processes, and writes no Server for them.
    pub async fn start(space: &Space, name: &str, ip: Ipv4Addr, flags: &[&str]) -> Self {
        let server = [space.node("tests/programs/log-server.js"), vec![name.to_owned()]].concat();
        let token_file = space.file(&format!("{name}.token"));
        std::fs::write(&token_file, space.secret("rooms-handoff", "token").await).unwrap();
        let arguments = hosted(flags, &server);
        let RoomServer { process, .. } =
            RoomServer::start(space, name, ip, &token_file, &borrowed(&arguments)).await;
        until_listening((ip, rooms::CLIENT_PORT)).await;
        let server = Pid::from_raw(figure(ip, "pid").await as i32);
        Self { name: name.to_owned(), process, ip, server, token_file }
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.ip, rooms::CLIENT_PORT)
    }

    /// Changes some of the server's `settings`.
    pub async fn set(&self, settings: Value) {
        let request = http().put(format!("http://{}/settings", self.address())).json(&settings);
        request.send().await.unwrap().error_for_status().unwrap();
    }

    /// How many states the server has given to its host.
    pub async fn states_given(&self) -> u64 {
        figure(self.ip, "given").await
    }

    /// How many states the server has been offered, whether or not it took them.
    pub async fn states_offered(&self) -> u64 {
        figure(self.ip, "offered").await
    }

    /// Gives the host another token, so that it hears nothing from the operator while clients
    /// still reach it.
    pub async fn refuse_the_operator(&self) {
        std::fs::write(&self.token_file, "another").unwrap();
        // A host reads the file again when it is shown a token that it does not know.
        let url = format!("http://{}:{}/sojourn/v1/sessions", self.ip, rooms::HANDOFF_PORT);
        http().get(url).bearer_auth("another").send().await.unwrap().error_for_status().unwrap();
    }

    /// Kills the server, which its host outlives for a moment.
    pub fn crash_server(&self) {
        kill(self.server, Signal::SIGKILL).unwrap();
    }
}

async fn figure(ip: Ipv4Addr, name: &str) -> u64 {
    let url = format!("http://{ip}:{}/process", rooms::CLIENT_PORT);
    let figures: Value = http().get(url).send().await.unwrap().json().await.unwrap();
    figures[name].as_u64().unwrap()
}

impl Space {
    /// Starts a log server, writes a Server for it, and waits until that is ready.
    pub async fn log_host(&self, name: &str, flags: &[&str]) -> LogHost {
        let host = LogHost::start(self, name, loopback(), flags).await;
        self.server(name, json!({ "address": host.address() })).await;
        self.until_reason(&format!("servers/{name}"), "Ready", "Ready").await;
        host
    }
}

impl Log {
    /// Sends a request once. Whatever keeps it from being answered with a log is the error.
    pub async fn ask(request: reqwest::RequestBuilder) -> Result<Self, String> {
        let answer = request.send().await.map_err(|error| format!("{error:?}"))?;
        let status = answer.status();
        let body = answer.text().await.map_err(|error| format!("{error:?}"))?;
        if !status.is_success() {
            return Err(format!("{status}: {}", body.trim()));
        }
        Ok(serde_json::from_str(&body).unwrap_or_else(|_| panic!("{body:?} is not a log")))
    }
}

impl Gateway {
    /// Adds to a log by one request, which may fail.
    pub async fn try_append(&self, key: &str, entry: &str) -> Result<Log, String> {
        Log::ask(http().post(self.url(key)).body(entry.to_owned())).await
    }

    pub async fn append(&self, key: &str, entry: &str) -> Log {
        let answer = self.try_append(key, entry).await;
        answer.unwrap_or_else(|error| panic!("cannot add {entry} to {key}: {error}"))
    }

    pub async fn try_log(&self, key: &str) -> Result<Log, String> {
        Log::ask(http().get(self.url(key))).await
    }

    /// Asks for a log until it is given.
    pub async fn log(&self, key: &str) -> Log {
        until(&format!("{key} is served"), async || self.try_log(key).await, Result::is_ok)
            .await
            .unwrap()
    }

    /// Asks for a log until `server` gives it.
    pub async fn log_from(&self, server: &str, key: &str) -> Log {
        let is_from =
            |log: &Result<Log, String>| log.as_ref().is_ok_and(|log| log.server == server);
        until(&format!("{server} serves {key}"), async || self.try_log(key).await, is_from)
            .await
            .unwrap()
    }
}
