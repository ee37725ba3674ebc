//! The README's code and commands, run as they are written.
//!
//! Only what differs from one cluster to the next comes from here: where the store and the
//! authorizer are, where each process listens, and the namespace and the token that a pod would have.

use std::io::Write;
use std::process::Command;

use http::{HeaderMap, StatusCode};
use tokio_util::task::AbortOnDropHandle;

use crate::stores::database::Database;
use crate::support::*;

const DOCUMENTS: [&str; 2] = ["team/salaries", "team/lunch"];

/// The README's fenced blocks in `language`.
fn blocks(language: &str) -> Vec<String> {
    let readme = read("README.md");
    let fenced = readme.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .map(String::from)
        .collect()
}

/// The README's one command that begins with `start`.
fn written(start: &str) -> String {
    let commands = blocks("console").concat();
    let found: Vec<_> = commands.lines().filter(|line| line.starts_with(start)).collect();
    assert_eq!(found.len(), 1, "the README has {found:?} for `{start}`");
    found[0].to_owned()
}

/// The same, with the first word that begins with `placeholder` changed to `actual`.
fn written_with(start: &str, placeholder: &str, actual: &str) -> String {
    let line = written(start);
    let word = line.split(' ').find(|word| word.starts_with(placeholder)).expect(placeholder);
    line.replace(word, actual)
}

/// A shell that runs `line` beside the README's `server.js`, with `flags` after its first two words.
fn shell(space: &Space, line: &str, flags: &str) -> Command {
    let [program, verb, rest] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
        panic!("{line}")
    };
    let mut shell = space.command("sh");
    shell.current_dir(space.file("")).arg("-c");
    shell.arg(format!("exec {program} {verb} {flags} {rest}"));
    shell
}

async fn start_pod(space: &Space, name: &str, database: &Database) -> Process {
    let ip = loopback();
    let flags = format!("--listen {ip}:7070 --handoff-listen {ip}:7071 --token-file token");
    let line = written_with("sojourn host", "postgres://", &database.url());
    let host =
        Process::start(&mut shell(space, &line, &flags), &space.file(&format!("{name}.log")));
    until_listening((ip, 7071)).await;
    space.server(name, json!({ "pool": "docs", "address": format!("{ip}:7070") })).await;
    space.until_reason(&format!("servers/{name}"), "Ready", "Ready").await;
    host
}

/// Lets clients into the two documents and no other. Returns its address.
async fn start_authorizer() -> (AbortOnDropHandle<std::io::Result<()>>, String) {
    let may = async |headers: HeaderMap| {
        let key = percent_encoding::percent_decode(headers["sojourn-key"].as_bytes());
        if DOCUMENTS.contains(&&*key.decode_utf8_lossy()) {
            StatusCode::OK
        } else {
            StatusCode::FORBIDDEN
        }
    };
    let listener = tokio::net::TcpListener::bind((loopback(), 0)).await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let router = axum::Router::new().route("/may", axum::routing::get(may));
    (AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future())), address)
}

/// Clients of the README's server.
struct Editors {
    program: Vec<String>,
    url: String,
}

impl Editors {
    /// Also puts the README's `server.js` where it finds the packages that the clients use.
    fn new(space: &Space, address: &str) -> Self {
        let program = space.node("tests/programs/yjs-editor.js");
        std::fs::write(space.file("package.json"), r#"{"type": "module"}"#).unwrap();
        std::fs::write(space.file("server.js"), &blocks("js")[0]).unwrap();
        Self { program, url: format!("ws://{address}") }
    }

    /// Adds a text to each document, and returns both. The clients are new each time, since one
    /// that had seen a document before would give its server whatever that had lost.
    async fn add(&self, texts: [&str; 2]) -> Value {
        let edits = DOCUMENTS.iter().zip(texts).map(|(name, text)| format!("{name}={text}"));
        let mut editor = command(&self.program);
        editor.args([&self.url, "add"]).args(edits);
        run(editor, "").await.json()
    }

    fn watch(&self, space: &Space, document: &str) -> Process {
        let mut watcher = command(&self.program);
        Process::start(watcher.args([&self.url, "watch", document]), &space.file("watcher.log"))
    }
}

#[tokio::test]
async fn the_readmes_server_keeps_two_documents_through_a_move_a_kill_and_sleep() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &[]).await;
    let _operator = space.operator().await;
    let migration = json!({ "handoff": { "port": 7071 } });
    space.create("ServerPool", "docs", json!({ "migration": migration })).await;
    std::fs::write(space.file("token"), space.secret("docs-handoff", "token").await).unwrap();

    let ip = loopback();
    let address = format!("{ip}:17090");
    let editors = Editors::new(&space, &address);
    let (_authorizer, accounts) = start_authorizer().await;
    let line =
        written_with("sojourn gateway", "http://accounts", &format!("http://{accounts}/may"));
    let flags = format!("-n {} --listen {address} --metrics-listen {ip}:17091", space.name);
    let _gateway = Process::start(&mut shell(&space, &line, &flags), &space.file("gateway.log"));
    let _a = start_pod(&space, "a", &database).await;
    until_listening(&address).await;

    assert_eq!(editors.add(["1", "a"]).await, json!(["1", "a"]));
    let stranger = http().get(format!("http://{address}/team/secrets")).send().await.unwrap();
    assert_eq!(stranger.status(), 403);

    // A move, with a socket that stays open.
    let watcher = editors.watch(&space, DOCUMENTS[0]);
    until("the watcher has the document", async || watcher.log(), |log| log == "1\n").await;
    let b = start_pod(&space, "b", &database).await;
    space.run("sojourn drain a").await.ok();
    space.until_census(&[("b", 2)]).await;
    assert_eq!(editors.add(["2", "b"]).await, json!(["12", "ab"]));
    until("the watcher hears it", async || watcher.log(), |log| log == "1\n12\n").await;
    drop(watcher);

    // A kill of the host and its server at once.
    let _c = start_pod(&space, "c", &database).await;
    assert_eq!(editors.add(["3", "c"]).await, json!(["123", "abc"]));
    drop(b);
    space.delete("servers/b").await;
    space.until_census(&[("c", 2)]).await;
    assert_eq!(editors.add(["4", "d"]).await, json!(["1234", "abcd"]));
    assert_eq!(space.bereaved().await, [""; 0]);

    // Sleep, sooner than the README has it.
    for document in DOCUMENTS {
        let session = format!("sessions/{}", sojourn::api::session_name("docs", document));
        assert!(space.get(&session).await["spec"]["idleTimeout"].is_string());
        space.edit(&session, json!({ "idleTimeout": "1s" })).await;
    }
    space.until_census(&[]).await;
    assert_eq!(editors.add(["5", "e"]).await, json!(["12345", "abcde"]));
}

#[tokio::test]
async fn it_does_so_under_sojourn_dev_too_with_the_keys_that_the_readme_names() {
    let mut space = Space::new().await;
    space.kubeconfig = space.file("no-cluster");
    let address = format!("{}:18080", loopback());
    let editors = Editors::new(&space, &address);
    let (input, mut keys) = std::io::pipe().unwrap();
    let mut command = shell(&space, &written("sojourn dev"), &format!("--listen {address}"));
    let mut dev = Process::start(command.stdin(input), &space.file("dev.log"));
    let until_said = async |text: &str, times: usize| {
        until(text, async || dev.log(), |log| log.matches(text).count() >= times).await;
    };
    until_said("Ready on", 1).await;
    assert_eq!(editors.add(["1", "a"]).await, json!(["1", "a"]));

    writeln!(keys, "m").unwrap();
    until_said("moved from", 2).await;
    assert_eq!(editors.add(["2", "b"]).await, json!(["12", "ab"]));

    writeln!(keys, "k").unwrap();
    until_said("is running again", 1).await;
    assert_eq!(editors.add(["3", "c"]).await, json!(["123", "abc"]));

    writeln!(keys, "s").unwrap();
    until_said("is asleep", 2).await;
    assert_eq!(editors.add(["4", "d"]).await, json!(["1234", "abcd"]));

    writeln!(keys, "q").unwrap();
    assert!(dev.exited().await.success());
}

#[test]
fn the_folder_that_the_readme_goes_to_has_its_server() {
    let line = written("cd ");
    let example = read(&format!("{}/server.js", line.split(' ').nth(1).unwrap()));
    let code: Vec<_> = example.lines().filter(|line| !line.starts_with("//")).collect();
    assert_eq!(code, blocks("js")[0].lines().collect::<Vec<_>>());
}

#[test]
fn the_readmes_links_and_make_targets_exist() {
    let readme = read("README.md");
    for link in readme.split("](").skip(1) {
        let path = link.split([')', '#']).next().unwrap();
        assert!(checkout(path).exists(), "the README links to {path}");
    }
    let makefile = read("Makefile");
    for command in readme.split(['`', '\n']).filter_map(|part| part.strip_prefix("make ")) {
        let target = command.split(' ').next().unwrap();
        assert!(makefile.contains(&format!("\n{target}:")), "there is no `make {target}`");
    }
}
