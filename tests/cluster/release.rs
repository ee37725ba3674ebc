//! What was written against an earlier release still works, and what that stored still opens.
//!
//! The files in `tests/release` were taken from release 0.1.0, and those in its folders from the
//! release that each is named after. They are never edited to make a test pass.

#[path = "../release/items.rs"]
mod items;
#[path = "../release/program.rs"]
mod program;
mod v0_2;

use std::collections::BTreeSet;

use http::Method;

use crate::handoff::{drain, python_counters_are_handed_over};
use crate::support::*;

/// The `interface.txt` of every release.
fn interfaces() -> Vec<String> {
    let root = checkout("tests/release");
    let entries = std::fs::read_dir(&root).unwrap().map(|entry| entry.unwrap().path());
    let folders = entries.filter(|path| path.is_dir()).chain([root]);
    folders.map(|folder| std::fs::read_to_string(folder.join("interface.txt")).unwrap()).collect()
}

/// The lines of those that begin with the word `kind`, without it.
fn released(kind: &str) -> BTreeSet<String> {
    let text = interfaces().concat();
    let lines: BTreeSet<_> = text
        .lines()
        .filter_map(|line| line.strip_prefix(kind)?.strip_prefix(' '))
        .map(String::from)
        .collect();
    assert!(!lines.is_empty());
    lines
}

/// Checks the status of each route of `kind` at `url`, for a caller with no token.
async fn assert_routes(kind: &str, url: &str) {
    for line in released(kind) {
        let [method, path, status] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let answer = http().request(method.parse().unwrap(), format!("{url}{path}"));
        assert_eq!(answer.send().await.unwrap().status().as_str(), status, "{line}");
    }
}

#[test]
fn the_workspaces_version_is_later_than_every_release() {
    let numbers = |version: &str| -> Vec<u64> {
        version.split(['.', '-']).take(3).map(|number| number.parse().unwrap()).collect()
    };
    let own = env!("CARGO_PKG_VERSION");
    for interface in interfaces() {
        let (_, release) = interface.lines().next().unwrap().split_once(" of release ").unwrap();
        assert!(numbers(own) > numbers(release), "{own} is not later than {release}");
    }
}

/// Stores the release's objects, statuses included, and returns the path, spec and status of each.
async fn restore(space: &Space) -> Vec<(String, Value, Value)> {
    let (mut text, mut restored) = (read("tests/release/resources.json"), Vec::new());
    for index in 0..serde_json::from_str::<Vec<Value>>(&text).unwrap().len() {
        let mut object = serde_json::from_str::<Value>(&text).unwrap()[index].take();
        let kind = format!("{}s", object["kind"].as_str().unwrap().to_lowercase());
        let what = format!("{kind}/{}", object["metadata"]["name"].as_str().unwrap());
        let old_uid = object["metadata"]["uid"].take();
        let made = space.request(Method::POST, &space.path(&kind), &object).await.unwrap();
        // The API server picks UIDs, and later objects refer to those of earlier ones.
        text = text.replace(old_uid.as_str().unwrap(), made["metadata"]["uid"].as_str().unwrap());
        space.patch(&format!("{what}/status"), json!({ "status": object["status"] })).await;
        if kind != "pods" {
            restored.push((what, object["spec"].take(), object["status"].take()));
        }
    }
    restored
}

/// Whether `whole` has all that `part` has. Later releases may add fields.
fn contains(whole: &Value, part: &Value) -> bool {
    match part {
        Value::Object(fields) => fields.iter().all(|(key, value)| contains(&whole[key], value)),
        _ => whole == part,
    }
}

#[tokio::test]
async fn stored_resources_open_whole_and_nothing_moves() {
    let space = Space::new().await;
    let restored = restore(&space).await;
    let operator = space.operator().await;
    let sessions = restored.iter().filter(|(what, ..)| what.starts_with("sessions/")).count();
    operator.until_metric("sojourn_sessions", |count| count == sessions as f64).await;
    let differences = async || {
        let mut differences = Vec::new();
        for (what, spec, status) in &restored {
            let now = space.get(what).await;
            if !contains(&now["spec"], spec) || !contains(&now["status"], status) {
                differences.push(format!("{what}: {spec} {status} is now {now}"));
            }
        }
        differences
    };
    assert_eq!(stays("what differs", seconds(4), differences).await, [""; 0]);
}

#[tokio::test]
async fn its_python_server_still_works() {
    python_counters_are_handed_over(&read("tests/release/counter.py")).await;
}

#[tokio::test]
async fn a_program_written_against_its_library_still_works() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let start = async |name: &str| {
        let address = format!("{}:7071", loopback());
        let host = program::start(&address, &space.secret("rooms-handoff", "token").await).await;
        space.server(name, json!({ "address": address })).await;
        host
    };
    let a = start("a").await;
    space.session("visits", json!({})).await;
    space.until_on("visits", "a").await;
    assert_eq!(program::add_one(&a, "visits").await.unwrap(), 1);
    let b = start("b").await;
    drain(&space, "a").await;
    space.until_on("visits", "b").await;
    assert_eq!(program::add_one(&b, "visits").await.unwrap(), 2);
}

#[tokio::test]
async fn its_flags_are_all_there() {
    for line in released("command") {
        let (command, flags) = line.split_once(':').unwrap();
        let mut words = command.split(' ');
        let mut program = tool(words.next().unwrap());
        program.args(words).arg("--help");
        let help = run(program, "").await.ok();
        let present: BTreeSet<_> = help.split([' ', ',', '\n']).collect();
        for flag in flags.split_whitespace() {
            assert!(present.contains(flag), "`{command}` has lost {flag}");
        }
    }
}

#[tokio::test]
async fn its_routes_and_metrics_are_all_there() {
    let space = Space::new().await;
    let operator = space.operator().await;
    assert_routes("route", &operator.url).await;
    // A unit test keeps this page equal to the metrics that the operator registers.
    let page = read("docs/metrics.md");
    for row in released("metric") {
        assert!(page.contains(&row), "no metric has the name, type and labels {row}");
    }
}

#[test]
fn its_resource_fields_are_all_there() {
    let page = read("docs/api.md");
    for line in released("field") {
        let (kind, field) = line.split_once(' ').unwrap();
        let section = page.split("\n## ").find(|section| section.lines().next() == Some(kind));
        assert!(section.unwrap().contains(&format!("| `{field}` |")), "{kind} has lost {field}");
    }
}
