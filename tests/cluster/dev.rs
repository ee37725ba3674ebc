//! `sojourn dev` and `sojourn init`, as a newcomer runs them.

mod init;

use std::io::Write;
use std::path::Path;
use std::process::Command;

use futures::{SinkExt, StreamExt};
use tempfile::TempDir;

use crate::support::*;

/// A `sojourn dev` with a temporary folder of its own, and no usable kubeconfig.
struct Dev {
    process: Process,
    keys: std::io::PipeWriter,
    folder: TempDir,
}

fn dev_command(folder: &Path, flags: &[&str], server: &[String]) -> Command {
    std::fs::create_dir_all(folder.join("tmp")).unwrap();
    std::fs::write(folder.join("kubeconfig"), "not a kubeconfig").unwrap();
    let mut command = tool("sojourn");
    command.env("TMPDIR", folder.join("tmp")).env("KUBECONFIG", folder.join("kubeconfig"));
    command.args(["dev", ROUTE]).args(flags);
    if !flags.iter().any(|flag| flag.starts_with("--listen")) {
        command.arg("--listen=127.0.0.1:0");
    }
    command.arg("--").args(server);
    command
}

/// The processes that have inherited this folder's `TMPDIR`, and the files in that.
fn leftovers(folder: &Path) -> Vec<String> {
    let mark = format!("TMPDIR={}", folder.join("tmp").display());
    let read =
        |path| String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned();
    let processes = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
    let processes = processes.filter(|process| read(process.join("environ")).contains(&mark));
    let files = std::fs::read_dir(folder.join("tmp")).unwrap().flatten();
    let files = files.map(|file| file.path().display().to_string());
    processes.map(|process| read(process.join("cmdline"))).chain(files).collect()
}

async fn until_nothing_is_left(folder: &Path) {
    until("nothing is left", async || leftovers(folder), Vec::is_empty).await;
}

impl Dev {
    fn start(flags: &[&str], server: &[String]) -> Self {
        let folder = TempDir::new().unwrap();
        let (input, keys) = std::io::pipe().unwrap();
        let mut command = dev_command(folder.path(), flags, server);
        let process = Process::start(command.stdin(input), &folder.path().join("log"));
        Self { process, keys, folder }
    }

    fn press(&mut self, line: &str) {
        writeln!(self.keys, "{line}").unwrap();
    }

    async fn until_said(&self, text: &str, times: usize) -> String {
        let log = async || self.process.log();
        let is_said = |log: &String| {
            assert!(!log.contains("\nerror: "), "{log}");
            log.matches(text).count() >= times
        };
        until(&format!("it says {text:?}"), log, is_said).await
    }

    async fn address(&self) -> String {
        let log = self.until_said("Keys:", 1).await;
        log.split_once("Ready on http://").unwrap().1.split_once(',').unwrap().0.to_owned()
    }

    async fn join(&self) -> Socket {
        connect(&format!("ws://{}/rooms/garden", self.address().await)).await
    }

    async fn history(&self) -> Value {
        let url = format!("http://{}/rooms/garden", self.address().await);
        http().get(url).send().await.unwrap().json().await.unwrap()
    }
}

async fn say(socket: &mut Socket, text: &str) {
    socket.send(text.into()).await.unwrap();
    let heard = tokio::time::timeout(seconds(60), socket.next()).await;
    assert_eq!(heard.unwrap().unwrap().unwrap(), text.into());
}

/// The hub, started as `npm start` starts a server: by a parent that stays.
fn hub_under_a_shell() -> Vec<String> {
    ["sh", "-c", "echo starting; \"$0\"; true", &hub()[0]].map(str::to_owned).into()
}

#[tokio::test]
async fn a_room_goes_through_a_move_a_kill_and_sleep_with_no_cluster() {
    let mut dev = Dev::start(&["--sockets=resume", "--save=before-reply"], &hub_under_a_shell());
    let mut socket = dev.join().await;
    say(&mut socket, "one").await;
    dev.press("m");
    dev.press("move");
    dev.until_said("garden moved from a to b", 1).await;
    dev.until_said("garden moved from b to a", 1).await;
    say(&mut socket, "two").await;
    let keyless = http().get(format!("http://{}/healthz", dev.address().await)).send().await;
    assert_eq!(keyless.unwrap().status(), 200);

    // Kills in quick succession would get a session quarantined in a cluster.
    for _ in 0..3 {
        dev.press("k");
    }
    assert_ne!(close_code(&mut socket).await, 1000);
    dev.until_said("is running again", 3).await;
    dev.until_said("garden failed over to", 1).await;
    until("the room is back", async || dev.history().await, |log| *log == json!(["one", "two"]))
        .await;

    dev.press("s");
    dev.until_said("garden is asleep", 1).await;
    assert_eq!(dev.history().await, json!(["one", "two"]));
    let log = dev.until_said("garden woke on", 1).await;
    assert!(log.contains("a | starting") && log.contains("garden started on"), "{log}");
    assert!(!log.contains("lost state"), "{log}");

    dev.press("q");
    assert!(dev.process.exited().await.success());
    until_nothing_is_left(dev.folder.path()).await;
}

#[tokio::test]
async fn timed_moves_close_sockets_with_the_chosen_code_and_a_store_outlasts_the_run() {
    let saves = TempDir::new().unwrap();
    let store = format!("--store=file://{}", saves.path().display());
    let mut dev = Dev::start(&["--sockets=resume", "--save=1h", &store], &hub());
    say(&mut dev.join().await, "kept").await;
    dev.process.signal(Signal::SIGINT);
    assert!(dev.process.exited().await.success());

    let flags = ["--sockets=reconnect", "--close-code=4010", "--move-every=1s", &store];
    let dev = Dev::start(&flags, &hub());
    assert_eq!(close_code(&mut dev.join().await).await, 4010);
    dev.until_said("garden moved from", 2).await;
    assert_eq!(dev.history().await, json!(["kept"]));
}

#[tokio::test]
async fn it_leaves_nothing_behind_however_it_ends() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGHUP] {
        let mut dev = Dev::start(&["--sockets=resume"], &hub_under_a_shell());
        say(&mut dev.join().await, "hello").await;
        assert!(leftovers(dev.folder.path()).len() >= 8);
        dev.process.signal(signal);
        dev.process.exited().await;
        until_nothing_is_left(dev.folder.path()).await;
    }

    let never_listens = ["sh", "-c", "echo waiting; sleep 600; true"].map(str::to_owned);
    let dev = Dev::start(&["--sockets=resume"], &never_listens);
    dev.until_said("waiting", 2).await;
    dev.process.signal(Signal::SIGKILL);
    until_nothing_is_left(dev.folder.path()).await;
}

#[tokio::test]
async fn it_asks_about_sockets_only_if_the_server_says_nothing() {
    const SAYS_RECONNECT: &str = "require('http').createServer((_, response) => \
        response.setHeader('Sojourn-Sockets', 'reconnect').end()).listen(process.env.PORT, '127.0.0.1')";
    let dev = Dev::start(&[], &["node", "-e", SAYS_RECONNECT].map(str::to_owned));
    assert!(!dev.until_said("sockets that reconnect", 1).await.contains("--sockets"));

    let silent = SAYS_RECONNECT.replace("Sojourn-Sockets", "Other");
    let silent = ["node", "-e", &silent].map(str::to_owned);
    let mut dev = Dev::start(&[], &silent);
    dev.until_said("Choose, or pass --sockets", 1).await;
    dev.press("resume");
    dev.until_said("sockets that resume", 1).await;

    let folder = TempDir::new().unwrap();
    let unanswered = run(dev_command(folder.path(), &[], &silent), "").await;
    unanswered.fails_with(&["--sockets resume or --sockets reconnect"]);
}

#[tokio::test]
async fn it_says_why_it_cannot_start() {
    let folder = TempDir::new().unwrap();
    let fails = async |flags: &[&str], server: &[&str], parts: &[&str]| {
        let server: Vec<_> = server.iter().map(|word| (*word).to_owned()).collect();
        let command = dev_command(folder.path(), flags, &server);
        run(command, "").await.fails_with(parts);
        until_nothing_is_left(folder.path()).await;
    };
    let resume = "--sockets=resume";
    fails(&[], &["no-such-program"], &["did not start", "cannot run no-such-program"]).await;
    let broken = ["sh", "-c", "echo a syntax error >&2; exit 3"];
    fails(&[resume], &broken, &["| a syntax error", "did not start", "status=3"]).await;
    fails(&[resume, "--store=nonsense"], &[&hub()[0]], &["did not start", "nonsense"]).await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let listen = format!("--listen={}", taken.local_addr().unwrap());
    fails(&[resume, &listen], &[&hub()[0]], &["cannot listen on", "--listen"]).await;
}
