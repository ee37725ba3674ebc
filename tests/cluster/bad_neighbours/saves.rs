//! Sessions that share their saves, or cannot load them.

use std::path::{Path, PathBuf};

use crate::host::text;
use crate::support::*;

/// Two hosts with a folder for a store, and a gateway.
async fn saving_pool(space: &Space, capacity: usize) -> ([RoomServer; 2], Gateway) {
    space.handoff_pool(json!({})).await;
    space.edit("serverpools/rooms", json!({ "capacity": capacity })).await;
    let store = format!("--store=file://{}", space.file("saves").display());
    let flags = [store.as_str(), "--save=1h"];
    let hosts = [space.host("a", "none", &flags).await, space.host("b", "none", &flags).await];
    (hosts, space.gateway(&["--wait=60s"]).await)
}

/// Adds to the room's log, and returns how long that is now.
async fn post(gateway: &Gateway, key: &str) -> String {
    let (status, length) = text(http().post(gateway.url(key)).body("x")).await;
    assert_eq!(status, 200, "{length}");
    length
}

fn saves_in(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let all = paths.flat_map(|path| if path.is_dir() { saves_in(&path) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|kind| kind == "save")).collect()
}

#[tokio::test]
async fn of_two_sessions_with_one_key_one_serves_and_the_state_passes_between_them() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let (_hosts, gateway) = saving_pool(&space, 10).await;
    let usual = sojourn::api::session_name("rooms", "plan");
    space.session("by-hand", json!({ "key": "plan" })).await;
    let address =
        space.until_status("sessions/by-hand", |status| status["address"].is_string()).await;
    let at_host =
        |status: &Value| format!("http://{}/rooms/plan", status["address"].as_str().unwrap());
    let first = async || text(http().post(at_host(&address)).body("x")).await;
    assert_eq!(until("it is served", first, |(status, _)| *status == 200).await.1, "1");

    space.session(&usual, json!({ "key": "plan" })).await;
    assert!(space.until_reason("sessions/by-hand", "Ready", "DuplicateKey").await.contains(&usual));
    space.until_reason(&space.keyed("plan"), "Ready", "Assigned").await;
    for length in 2..=5 {
        assert_eq!(post(&gateway, "plan").await, length.to_string());
    }

    space.delete(&space.keyed("plan")).await;
    space.until_reason("sessions/by-hand", "Restored", "FromSave").await;
    let status = space.status("sessions/by-hand").await;
    assert_eq!(text(http().post(at_host(&status)).body("x")).await.1, "6");
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn saves_that_cannot_be_loaded_harm_nobody_go_when_unwanted_and_wake_when_mended() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let (_hosts, gateway) = saving_pool(&space, 3).await;
    let keys: Vec<_> = (0..6).map(|number| format!("old-{number}")).collect();
    for key in &keys {
        post(&gateway, key).await;
    }
    for key in &keys {
        space.delete(&space.keyed(key)).await;
    }
    let saves = async || saves_in(&space.file("saves"));
    let saves = until("all are saved", saves, |saves| saves.len() == 6).await;
    let whole: Vec<_> = saves.iter().map(|path| std::fs::read(path).unwrap()).collect();
    for (path, whole) in saves.iter().zip(&whole) {
        std::fs::write(path, &whole[..whole.len() - 1]).unwrap();
    }

    for key in &keys {
        space.session(&sojourn::api::session_name("rooms", key), json!({ "key": key })).await;
    }
    for key in &keys {
        let message = space.until_reason(&space.keyed(key), "Ready", "ActivationFailed").await;
        assert!(message.contains("cut short"), "{message}");
    }
    for key in ["new-0", "new-1", "new-2"] {
        assert_eq!(post(&gateway, key).await, "1");
    }
    for key in &keys[1..] {
        space.edit(&space.keyed(key), json!({ "idleTimeout": "1s" })).await;
    }
    let count = async || space.list("sessions").await.len();
    until("the unwanted ones have gone", count, |count| *count == 4).await;
    for server in space.list("servers").await {
        assert!(condition(&server["status"], "OnProbation").is_null(), "{server}");
    }

    for (path, whole) in saves.iter().zip(&whole) {
        std::fs::write(path, whole).unwrap();
    }
    for key in &keys[..2] {
        assert_eq!(post(&gateway, key).await, "2");
    }
    assert_eq!(space.bereaved().await, [""; 0]);
}
