//! What `check-server` finds with real keys, large states, and clients behind a gateway.

use tempfile::TempDir;

use crate::support::*;

const LOGIN: &str = "--open=login";
const DEAD: &str = "no socket is open and dead after a move";
const CURE: &str = "--sockets reconnect";

/// Runs the check on a script of tests/programs/check or tests/frameworks/bare.
async fn check(flags: &[&str], server: &[&str]) -> Ran {
    let tools = std::env::var_os("SOJOURN_TOOLS").unwrap();
    let installed = std::env::split_paths(&tools).find(|folder| folder.join("node22").exists());
    let packages = installed.expect("the frameworks are installed").with_file_name("node_modules");
    let folder = TempDir::new().unwrap();
    std::os::unix::fs::symlink(packages, folder.path().join("node_modules")).unwrap();
    std::fs::write(folder.path().join("package.json"), r#"{"type": "module"}"#).unwrap();
    for scripts in ["tests/programs/check", "tests/frameworks/bare"] {
        for script in std::fs::read_dir(checkout(scripts)).unwrap().map(Result::unwrap) {
            std::fs::copy(script.path(), folder.path().join(script.file_name())).unwrap();
        }
    }
    let mut command = tool("sojourn");
    command.current_dir(folder.path()).arg("check-server").args(flags);
    command.args(["--", "node22"]).args(server);
    run(command, "").await
}

#[tokio::test]
async fn a_server_that_forgets_logins_fails_unless_its_clients_connect_again() {
    let server = ["express-server.js"];
    check(&[LOGIN], &server).await.fails_with(&[DEAD, "no longer heard", CURE]);
    let report = check(&[LOGIN, "--sockets=reconnect", "--close-code=4010"], &server).await.ok();
    assert!(report.contains(" 0 could not") && !report.contains("advice"), "{report}");
}

#[tokio::test]
async fn a_dead_socket_is_found_even_if_the_server_never_answers() {
    let ran = check(&[LOGIN], &["express-server.js", "silent"]).await;
    ran.fails_with(&[DEAD, "no longer changed the state"]);
}

#[tokio::test]
async fn with_no_opening_message_it_says_what_it_could_not_show() {
    let report = check(&[], &["express-server.js"]).await.ok();
    assert!(report.contains(&format!("not checked  {DEAD}")), "{report}");
    assert!(report.contains("advice       it says what a move should do"), "{report}");
}

#[tokio::test]
async fn a_server_that_takes_the_key_for_the_name_fails() {
    let ran = check(&[LOGIN, ROUTE], &["express-server.js", "key-as-name"]).await;
    ran.fails_with(&["mix up a session's key and its name", "Sojourn-Session everywhere"]);
}

#[tokio::test]
async fn express_with_its_default_limit_fails() {
    let ran = check(&[LOGIN], &["express-server.js", "default-limit"]).await;
    ran.fails_with(&["PUT takes a large state", "413", "Lift the limit"]);
}

#[tokio::test]
async fn a_server_with_several_workers_fails() {
    let ran = check(&[LOGIN], &["express-server.js", "workers"]).await;
    ran.fails_with(&["one worker process", "Run one worker"]);
}

#[tokio::test]
async fn socket_io_fails_if_it_claims_to_resume() {
    let flags = [
        "--sockets=resume",
        "--socket=/socket.io/?EIO=4&transport=websocket",
        "--open=40",
        r#"--message=42["say","{n}"]"#,
    ];
    check(&flags, &["socket.io.js"]).await.fails_with(&[DEAD, CURE]);
}

#[tokio::test]
async fn the_stock_client_of_hocuspocus_shows_that_its_sockets_have_to_reconnect() {
    let client = "--client=node22 hocuspocus-client.js";
    check(&[ROUTE, client], &["hocuspocus.js"]).await.fails_with(&[DEAD, CURE]);
    let report = check(&[ROUTE, client, "--sockets=reconnect"], &["hocuspocus.js"]).await.ok();
    assert!(report.contains(&format!("ok           {DEAD}")), "{report}");
}
