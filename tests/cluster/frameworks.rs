//! Real frameworks and their stock clients, with and without an adapter. The servers, the clients
//! and what is asked of them at each step are in tests/frameworks.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use crate::support::*;

const KEY: &str = "lobby";
const DRIVER_PORT: u16 = 17095;
/// For the clients of Socket.IO and Colyseus, whose paths are not ours to choose.
const QUERY_ROUTE: &str = "--route=query:room";

/// The packages that the recipe `frameworks` has installed.
fn installed_packages() -> PathBuf {
    let tools = std::env::var_os("SOJOURN_TOOLS").unwrap();
    let folder = std::env::split_paths(&tools).find(|folder| folder.join("node22").exists());
    folder.expect("the frameworks are installed").with_file_name("node_modules")
}

async fn run_in(folder: &Path, words: &[&str]) -> String {
    let mut command = tool(words[0]);
    command.args(&words[1..]).current_dir(folder);
    run(command, "").await.ok()
}

/// A copy of tests/frameworks that finds the checkout's package, and the frameworks one folder up.
struct Scripts(PathBuf);

impl Scripts {
    async fn copy(space: &Space) -> Self {
        let outer = space.file("frameworks");
        std::fs::create_dir_all(outer.join("scripts/node_modules/@sojourn")).unwrap();
        symlink(installed_packages(), outer.join("node_modules")).unwrap();
        for (from, to) in [
            ("tests/frameworks/.", "scripts"),
            ("sdk/node", "scripts/node_modules/@sojourn/server"),
        ] {
            run_in(&outer, &["cp", "-R", checkout(from).to_str().unwrap(), to]).await;
        }
        Self(outer.join("scripts"))
    }

    fn command(&self, script: &str) -> Vec<String> {
        vec!["node22".to_owned(), self.0.join(script).display().to_string()]
    }
}

/// Three clients in the room [`KEY`], behind a gateway.
struct Clients {
    url: String,
    _driver: Process,
    _gateway: Gateway,
}

impl Clients {
    async fn start(space: &Space, scripts: &Scripts, client: &str) -> Self {
        let gateway = space.gateway(&[QUERY_ROUTE, "--wait=60s"]).await;
        let ip = loopback();
        let mut driver = command(&scripts.command("drive.js"));
        driver.args([client, &gateway.address, KEY, &ip.to_string(), &DRIVER_PORT.to_string()]);
        let driver = Process::start(&mut driver, &space.file("clients.log"));
        until_listening((ip, DRIVER_PORT)).await;
        let url = format!("http://{ip}:{DRIVER_PORT}");
        let clients = Self { url, _driver: driver, _gateway: gateway };
        clients.step("progress").await;
        clients
    }

    async fn step(&self, step: &str) -> String {
        let answer = http().get(format!("{}/{step}", self.url)).send().await.unwrap();
        let holds = answer.status().is_success();
        let text = answer.text().await.unwrap();
        assert!(holds, "{step}: {text}");
        text
    }
}

#[derive(PartialEq)]
enum Login {
    /// The server checks a token whenever a socket opens.
    Token,
    /// A client that has been let in has a seat, which does not expire.
    Seat,
}

async fn follows_its_room(framework: &str, login: Login) {
    let space = Space::new().await;
    let scripts = Scripts::copy(&space).await;
    let _operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    let store = format!("--store=file://{}", space.file("saves").display());
    let server = scripts.command(&format!("adapted/{framework}.js"));
    space.deploy(&hosted(&[&store, "--save=before-reply"], &server)).await;
    let clients = Clients::start(&space, &scripts, framework).await;
    let session = space.keyed(KEY);

    let pods = space.pods("app=rooms").await;
    for count in 0..20 {
        space.move_on(&session, &pods).await;
        // Every other move follows the last at once, when the sockets may not be back yet.
        if count % 2 == 0 {
            clients.step("progress").await;
        }
    }
    space.restart_rooms().await;
    clients.step("progress").await;
    clients.step("exact").await;
    assert!(space.moves().await > 20);

    if login == Login::Token {
        clients.step("expireToken").await;
        space.move_on(&session, &space.pods("app=rooms").await).await;
        clients.step("cameBack").await;
    }

    clients.step("crash").await;
    space.until_reason(&session, "Restored", "FromSave").await;
}

#[tokio::test]
async fn plain_ws_clients_notice_no_move_and_come_back_after_an_expired_token_and_a_kill() {
    follows_its_room("ws", Login::Token).await;
}

#[tokio::test]
async fn so_do_those_of_yjs() {
    follows_its_room("yjs", Login::Token).await;
}

#[tokio::test]
async fn so_do_those_of_hocuspocus() {
    follows_its_room("hocuspocus", Login::Token).await;
}

#[tokio::test]
async fn so_do_those_of_tldraw() {
    follows_its_room("tldraw", Login::Token).await;
}

#[tokio::test]
async fn so_do_those_of_socket_io() {
    follows_its_room("socket.io", Login::Token).await;
}

#[tokio::test]
async fn colyseus_clients_notice_no_move_and_come_back_to_their_seats_after_a_kill() {
    follows_its_room("colyseus", Login::Seat).await;
}

/// A client that is left open and deaf finds out by itself in the end: the quickest, tldraw's, after
/// 10 s. A long poll that held up the move would be cut off after 5 s. A close has to beat both.
const DEAF_MILLISECONDS: u64 = 4500;

async fn is_closed_and_comes_back(server: &str, client: &str) {
    let space = Space::new().await;
    let scripts = Scripts::copy(&space).await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let flags: &[&str] = if server.starts_with("bare/") { &["--sockets=reconnect"] } else { &[] };
    let server = hosted(flags, &scripts.command(server));
    let server = borrowed(&server);
    let _hosts = tokio::join!(space.room_server("a", &server), space.room_server("b", &server));
    let clients = Clients::start(&space, &scripts, client).await;
    for _there_and_back in 0..2 {
        space.move_on(&space.keyed(KEY), &["a", "b"].map(str::to_owned)).await;
        clients.step("cameBack").await;
    }
    let deafness: u64 = clients.step("deafness").await.parse().unwrap();
    println!("{client}: connected and deaf for {deafness} ms at most");
    assert!(deafness < DEAF_MILLISECONDS, "{deafness} ms");
}

#[tokio::test]
async fn with_no_adapter_socket_io_clients_are_closed_at_a_move_and_come_back() {
    is_closed_and_comes_back("bare/socket.io.js", "socket.io").await;
}

#[tokio::test]
async fn with_no_adapter_so_are_those_that_only_poll() {
    is_closed_and_comes_back("bare/socket.io.js", "socket.io:polling").await;
}

#[tokio::test]
async fn those_that_only_poll_fare_the_same_with_the_adapter() {
    is_closed_and_comes_back("adapted/socket.io.js", "socket.io:polling").await;
}

#[tokio::test]
async fn with_no_adapter_so_are_those_of_hocuspocus() {
    is_closed_and_comes_back("bare/hocuspocus.js", "hocuspocus").await;
}

#[tokio::test]
async fn with_no_adapter_so_are_those_of_tldraw() {
    is_closed_and_comes_back("bare/tldraw.js", "tldraw").await;
}

#[tokio::test]
async fn with_no_adapter_so_are_those_of_colyseus() {
    is_closed_and_comes_back("bare/colyseus.js", "colyseus:rejoin").await;
}

#[tokio::test]
async fn with_no_adapter_so_are_those_of_graphql_ws() {
    is_closed_and_comes_back("bare/graphql-ws.js", "graphql-ws").await;
}

#[tokio::test]
async fn with_no_adapter_so_are_those_of_mqtt() {
    is_closed_and_comes_back("bare/mqtt.js", "mqtt").await;
}

#[test]
fn the_users_part_of_each_adapted_server_is_at_most_10_lines() {
    for framework in ["ws", "yjs", "hocuspocus", "tldraw", "socket.io", "colyseus"] {
        let source = read(&format!("tests/frameworks/adapted/{framework}.js"));
        let (before, rest) = source.split_once("// Sojourn: begin\n").unwrap();
        let (part, after) = rest.split_once("// Sojourn: end").unwrap();
        let is_about_sojourn = |line: &&str| {
            ["sojourn", "sessions.", "recovered"].iter().any(|word| line.contains(word))
        };
        let elsewhere = before.lines().chain(after.lines()).filter(is_about_sojourn).count();
        assert!(part.lines().count() + elsewhere <= 10, "{framework}");
    }
}

#[tokio::test]
async fn the_package_installs_from_its_tarball_with_its_types_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let outer = folder.path();
    let project = outer.join("project");
    std::fs::create_dir(&project).unwrap();
    std::fs::write(project.join("package.json"), r#"{"type": "module"}"#).unwrap();
    let tarball = run_in(&project, &["npm", "pack", checkout("sdk/node").to_str().unwrap()]).await;
    let install = ["npm", "install", "--offline", "--no-audit", "--no-fund", tarball.trim()];
    assert!(run_in(&project, &install).await.contains("added 1 package"));

    // The core needs no framework, and runs on the machine's own Node, which may be the oldest.
    let core = "import('@sojourn/server').then(({ movable }) => console.log(typeof movable))";
    assert_eq!(run_in(&project, &["node", "--eval", core]).await, "function\n");

    symlink(installed_packages(), outer.join("node_modules")).unwrap();
    std::fs::copy(checkout("tests/frameworks/typed.ts"), project.join("typed.ts")).unwrap();
    let tsc = outer.join("node_modules/.bin/tsc");
    let flags = ["--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2023"];
    run_in(&project, &[&["node22", tsc.to_str().unwrap(), "typed.ts"], &flags[..]].concat()).await;
    assert_eq!(run_in(&project, &["node22", "typed.js"]).await, "7 entry points\n");
}
