//! `sojourn check-server` against servers that are broken on purpose.

mod clients;

use futures::{StreamExt, stream};

use crate::handoff::python_server;
use crate::support::*;

/// Text of the Python example, what to put in its place, and the rule that is then broken.
const BREAKAGES: &[(&str, &str, &str)] = &[
    (
        r#""instance": INSTANCE, "dr"#,
        r#""instance": secrets.token_hex(8), "dr"#,
        "the inventory names the instance",
    ),
    (
        "if not hmac",
        r#"if "Authorization" in self.headers and not hmac"#,
        "a call with no token is refused",
    ),
    (
        "if not hmac",
        r#"if not self.path.endswith("release") and not hmac"#,
        "a call with another token is refused",
    ),
    (
        r#"call["instance"] != INSTANCE"#,
        r#"call["instance"] != INSTANCE and verb != "release""#,
        "for another instance",
    ),
    (
        r#"verb == "freeze" and count is not None"#,
        r#"verb == "freeze""#,
        "not here cannot be frozen",
    ),
    (r#""name": s.name"#, r#""name": uid"#, "activate makes a session"),
    (r#"in ("Loaded", "Active")"#, r#"in ("Loaded",)"#, "activate can be repeated"),
    (r#"repeat and session.stage == "Frozen""#, "repeat", "only a frozen session gives"),
    (r#"session.stage = "Frozen""#, "pass", "freeze stops a session"),
    (r#""snapshot" and repeat and"#, r#""snapshot" and"#, "at that epoch alone"),
    (
        r#"call["epoch"] < session.epoch"#,
        r#"call["epoch"] < session.epoch and verb != "freeze""#,
        "a lower epoch is refused",
    ),
    (
        r#"in ("Loaded", "Active")"#,
        r#"in ("Loaded", "Active", "Frozen")"#,
        "thaws a session only at a higher",
    ),
    (r#"session.stage, session.count = "Released", None"#, "pass", "release drops a session"),
    (
        r#"session.stage, session.count = "Released", None"#,
        "del sessions[uid]",
        "epoch is remembered",
    ),
    (
        r#"in ("Loaded", "Active")"#,
        r#"in ("Loaded", "Active", "Prepared")"#,
        "not activated before it is loaded",
    ),
    ("count = pull(uid, call)", "count = 0", "load pulls the snapshot"),
    (
        r#""load") and not repeat"#,
        r#""load") and (not repeat or session.stage == "Active")"#,
        "a late prepare or load",
    ),
    ("return int(answer.read())", "return int(answer.read(1))", "a load fails if its pull does"),
    (r#"session.epoch >= call["stateEpoch"]"#, "True", "is not handed on"),
    // Each way of losing state.
    ("(latest.count or 0) + amount", "0", "a change shows in what is read"),
    (r#""Active", count or 0"#, r#""Active", 0"#, "a repeated activate keeps the state"),
    (
        r#""Active", count or 0"#,
        r#""Active", (count or 0) if repeat else 0"#,
        "an aborted move keeps the state",
    ),
    (
        "            return count\n",
        "            session.count = 0\n            return count\n",
        "an aborted move keeps the state",
    ),
    ("            return count\n", "            return 0\n", "the one that was in the snapshot"),
    (r#""Loaded", count"#, r#""Loaded", 0"#, "the one that was in the snapshot"),
    (
        r#"if verb != "load" or session.stage != "Prepared":"#,
        "if verb == 'load' and session.stage == 'Active':\n            session.count = pull(uid, call)\n        if verb != 'load' or session.stage != 'Prepared':",
        "a late load does not overwrite",
    ),
    (r#""Active", count or 0"#, r#""Active", session.count or 0"#, "is not resumed"),
    (
        r#"latest.stage == "Active":"#,
        r#"latest.stage in ("Active", "Frozen"):"#,
        "only an active session takes changes",
    ),
    (
        r#"latest.stage == "Active":"#,
        r#"latest.stage in ("Active", "Loaded"):"#,
        "only an active session takes changes",
    ),
    (
        r#"latest.stage == "Active":"#,
        r#"latest.stage in ("Active", "Released"):"#,
        "only an active session takes changes",
    ),
];

async fn check(space: &Space, address: &str, traffic: Option<[String; 2]>) -> Ran {
    until_listening(address).await;
    let mut command = tool("sojourn");
    command.args(["check-server", &format!("http://{address}"), "--token=secret"]);
    command.args(
        traffic
            .into_iter()
            .flat_map(|[change, read]| [format!("--change={change}"), format!("--read={read}")]),
    );
    command.current_dir(space.file(""));
    run(command, "").await
}

async fn check_python(space: &Space, source: &str) -> Ran {
    let (_server, address) = python_server(space, source);
    let traffic = ["-X POST", ""]
        .map(|method| format!("curl -fsS {method} http://{address}/counters/$SESSION"));
    check(space, &address, Some(traffic)).await
}

async fn with_token() -> Space {
    let space = Space::new().await;
    std::fs::write(space.file("handoff-token"), "secret").unwrap();
    space
}

#[tokio::test]
async fn each_broken_server_is_told_which_rule_it_breaks() {
    let (space, source) = (with_token().await, read("deploy/examples/counter.py"));
    let try_one = async |&(old, new, rule): &(&str, &str, &str)| {
        assert!(source.contains(old), "{old}");
        check_python(&space, &source.replace(old, new)).await.fails_with(&[rule]);
    };
    stream::iter(BREAKAGES).for_each_concurrent(3, try_one).await;
}

#[tokio::test]
async fn sound_servers_pass_and_are_told_what_was_not_checked() {
    let space = with_token().await;
    let said = check_python(&space, &read("deploy/examples/counter.py")).await.ok();
    assert!(said.contains("2 could not be checked") && !said.contains("advice"), "{said}");

    let rust =
        RoomServer::start(&space, "rust", loopback(), &space.file("handoff-token"), &[]).await;
    let room = format!("http://{}/rooms/$SESSION", rust.address());
    let traffic = [
        format!("exec curl -fsS -d hello {room}"),
        format!("curl -fsS {room} | sed 's/.*messages//'"),
    ];
    let said = check(&space, &format!("{}:7071", rust.ip), Some(traffic)).await.ok();
    assert!(said.contains("2 could not be checked") && !said.contains("advice"), "{said}");

    let (_released, address) = python_server(&space, &read("tests/release/counter.py"));
    let said = check(&space, &address, None).await.ok();
    assert!(
        said.contains("not checked  an aborted move keeps the state")
            && said.matches("advice").count() == 2,
        "{said}"
    );
}

#[tokio::test]
async fn check_server_passes_the_examples_and_names_each_flaw_with_its_cure() {
    let space = Space::new().await;
    let check = async |flags: &[&str], server: Vec<String>| {
        let mut command = tool("sojourn");
        command.arg("check-server").args(flags).arg("--").args(server);
        run(command, "").await
    };
    let passes = async |example| {
        let report = check(&[], example).await.ok();
        assert!(report.contains("all 8 rules") && report.contains(" 0 could not"), "{report}");
    };
    tokio::join!(passes(hub()), passes(python("deploy/examples/fastapi/server.py")));
    assert!(
        check(&[], space.node("deploy/examples/yjs/server.js"))
            .await
            .ok()
            .contains("give one that does with --message")
    );
    let [change, read] = ["-d x", ""]
        .map(|data| format!("curl -sf {data} -H \"Sojourn-Session: $SESSION\" http://$ADDRESS/"));
    assert!(
        check(&["--change", &change, "--read", &read], space.odd_server("none"))
            .await
            .ok()
            .contains("ok           clients find")
    );

    let forgetful = space.file("forgetful.py");
    std::fs::write(
        &forgetful,
        self::read("tests/release/0.2.0/server.py").replace("< sojourn_messages", "< 0"),
    )
    .unwrap();
    check(&[], python(forgetful.to_str().unwrap()))
        .await
        .fails_with(&["would lose messages", "Sojourn-Messages"]);
    let flaws = [
        ("no-PUT", ["PUT $SOJOURN_STATE_PATH/{name} answered 404", "It has to make the session"]),
        ("no-GET", ["GET $SOJOURN_STATE_PATH/{name} answered 404", "route may be missing"]),
        ("no-DELETE", ["DELETE $SOJOURN_STATE_PATH/{name} answered 404", "It has to forget"]),
        ("not-http", ["PUT $SOJOURN_STATE_PATH/{name}", "no HTTP answer"]),
        ("catch-all", ["GET $SOJOURN_STATE_PATH/{name}", "same answer as any other path"]),
        ("ignores-body", ["PUT has to read its body", "second copy"]),
    ];
    let try_one = async |(flaw, parts): (&str, [&str; 2])| {
        check(&[], space.odd_server(flaw)).await.fails_with(&parts);
    };
    stream::iter(flaws).for_each_concurrent(3, try_one).await;
    check(&[], vec!["no-such-program".to_owned()])
        .await
        .fails_with(&["cannot run no-such-program", "127.0.0.1:$PORT"]);
    let mut host = tool("sojourn");
    host.args(hosted(
        &["--start-timeout=1s", "--listen=127.0.0.1:0"],
        &space.odd_server("never-listens"),
    ));
    run(host, "").await.fails_with(&["did not listen", "127.0.0.1:$PORT", "--server-port"]);
}
