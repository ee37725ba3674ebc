//! `sojourn saved`, on each kind of store.

use futures::future::join_all;

use super::database::Database;
use super::*;

/// The times in a session's history, newest first.
async fn times(space: &Space, store: &str, key: &str) -> Vec<String> {
    let history = saved(space, store, &format!("history {key}"), "").await.ok();
    history.lines().skip(1).map(|line| line.split(' ').next().unwrap().to_owned()).collect()
}

async fn keys(space: &Space, store: &str) -> Vec<String> {
    let list = saved(space, store, "list", "").await.ok();
    list.lines().skip(1).map(|line| line.rsplit("  ").next().unwrap().to_owned()).collect()
}

/// For a scene with a host that saves before each reply.
pub async fn goes_back_and_is_forgotten(scene: &Scene) {
    scene.post("room", "good").await;
    scene.put_to_sleep("room").await;
    let good = times(&scene.space, &scene.store, "room").await.remove(0);
    for text in ["bad", "worse", "worst"] {
        scene.post("room", text).await;
    }
    assert_eq!(scene.saved(&format!("export room --at {good}")).await.json(), json!(["good"]));
    scene.saved("restore room --at 1h").await.fails_with(&["the oldest is of"]);

    // The session is awake, and only read, so its owner has to find out by itself.
    let restored = scene.saved(&format!("restore room --at {good}")).await.ok();
    scene.until_log("room", &["good"]).await;
    scene.post("room", "better").await;
    let undo = restored.split_whitespace().last().unwrap();
    scene.saved(&format!("restore room --at {undo}")).await.ok();
    let state = json!(["good", "bad", "worse", "worst"]);
    assert_eq!(scene.saved("export room").await.json(), state);

    // A write to the deposed owner is never acknowledged as a change of the state that was replaced.
    let write = async || http().post(scene.gateway.url("room")).body("next").send().await.ok();
    let is_acknowledged =
        |it: &Option<reqwest::Response>| it.as_ref().is_some_and(|it| it.status() == 200);
    let answer = until("a write is acknowledged", write, is_acknowledged).await.unwrap();
    assert_eq!(answer.text().await.unwrap(), "5");
    let bereaved = scene.space.bereaved().await;
    assert!(!bereaved.iter().any(|name| name.starts_with("room-")), "{bereaved:?}");

    scene.saved("forget room").await.ok();
    for words in ["export room", "history room", &format!("export room --at {good}"), "forget room"]
    {
        scene.saved(words).await.fails_with(&["no save"]);
    }
    assert!(!keys(&scene.space, &scene.store).await.contains(&"room".to_owned()));
}

fn files_below(folder: &std::path::Path) -> Vec<std::path::PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path());
    entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

#[tokio::test]
async fn in_a_folder_a_session_goes_back_in_time_and_nothing_of_it_outlives_its_removal() {
    let space = Space::new().await;
    let store = folder(&space, "saves");
    let scene = Scene::new(space, &store).await;
    let _a = scene.host("a", "before-reply").await;
    goes_back_and_is_forgotten(&scene).await;

    scene.post("over", "good").await;
    scene.put_to_sleep("over").await;
    let history = scene.space.file("saves/.history");
    until("the sleep is in the history", async || files_below(&history).len(), |it| *it == 1).await;
    let finish = http().post(scene.gateway.url("over/report")).body(r#"{"finished": true}"#);
    finish.send().await.unwrap().error_for_status().unwrap();
    let with_a_state = async || {
        let mut files = files_below(&scene.space.file("saves"));
        files.retain(|file| std::fs::read_to_string(file).is_ok_and(|text| text.contains("good")));
        files
    };
    until("no file has a state", with_a_state, Vec::is_empty).await;
}

#[tokio::test]
async fn a_copy_to_postgres_and_back_gives_the_same_states_and_can_be_run_again() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &[]).await;
    let (first, second, third) = (folder(&space, "first"), database.url(), folder(&space, "third"));
    let space = &space;
    let copy = async |from: &str, to: &str, more: &str| {
        space.run(&format!("sojourn saved copy --from {from} --to {to} --pool rooms {more}")).await
    };
    copy(&first, &second, "").await.fails_with(&["no such folder"]);
    assert!(!space.file("first").exists());
    saved(space, &second, "list", "").await.fails_with(&["no tables"]);
    let binary = space.file("binary");
    std::fs::write(&binary, b"\xef\xbb\xbf\0\xff\r\n").unwrap();
    saved(space, &first, &format!("import ../é' --file {}", binary.display()), "").await.ok();
    saved(space, &first, "import empty --allow-empty", "").await.ok();
    for key in ["one", "two", "gone"] {
        saved(space, &first, &format!("import {key}"), key).await.ok();
    }
    saved(space, &first, "forget gone", "").await.ok();

    // The first run is cut short between claiming a session and writing its state.
    assert_opened(&open(space, &second, &[]).await);
    copy(&second, &third, "").await.fails_with(&["no session", "rooms"]);
    database
        .execute(
            "ALTER TABLE sojourn_sessions ADD CONSTRAINT cut CHECK (key <> 'two' OR size IS NULL)",
        )
        .await;
    copy(&first, &second, "").await.fails_with(&["can be run again"]);
    database.execute("ALTER TABLE sojourn_sessions DROP CONSTRAINT cut").await;
    copy(&first, &second, "").await.ok();
    assert!(copy(&first, &second, "").await.ok().contains("Copied 0 sessions; 4 had"));
    assert!(copy(&second, &third, "").await.ok().contains("Copied 4 sessions"));
    assert_eq!(keys(space, &third).await, ["../é'", "empty", "one", "two"]);
    for key in keys(space, &first).await {
        let export = async |url: &str| {
            let store = sojourn::handoff::Store::new(url).unwrap();
            (store.export(&space.name, "rooms", &key).await.unwrap(), times(space, url, &key).await)
        };
        assert_eq!(export(&third).await, export(&first).await);
    }

    // Neither a later state nor a removal is undone by a copy, unless it is told to.
    saved(space, &second, "import one", "later").await.ok();
    saved(space, &second, "forget two", "").await.ok();
    let report = copy(&first, &second, "").await;
    report.fails_with(&["did not copy 2 sessions"]);
    assert!(report.out.contains("Left one") && report.out.contains("Left two"), "{report:?}");
    let report = copy(&second, &third, "").await.ok();
    assert!(report.contains("has removed two") && report.contains("Copied 1 session;"), "{report}");
    assert_eq!(saved(space, &third, "export one", "").await.ok(), "later");
    copy(&first, &second, "--overwrite").await.ok();
    assert_eq!(saved(space, &second, "export one", "").await.ok(), "one");
    assert_eq!(times(space, &second, "one").await.len(), 3);

    // A damaged save is named, and the others are copied all the same.
    let is_two = |file: &std::path::PathBuf| std::fs::read(file).unwrap().ends_with(b"\ntwo");
    let two = files_below(&space.file("first")).into_iter().find(is_two).unwrap();
    std::fs::write(&two, std::fs::read(&two).unwrap().strip_suffix(b"o").unwrap()).unwrap();
    let fourth = folder(space, "fourth");
    copy(&first, &fourth, "").await.fails_with(&["cut short", "1 session"]);
    assert_eq!(keys(space, &fourth).await.len(), 3);
}

#[tokio::test]
async fn no_command_destroys_a_last_copy_unless_it_is_told_to() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &[]).await;
    space.pool(json!({})).await;
    space.session("any-name", json!({ "key": "awake" })).await;
    let space = &space;
    let story = async |store: String| {
        let run = async |words: &str, input: &str| saved(space, &store, words, input).await;
        for (key, state) in [("awake", "1"), ("awake", "2"), ("asleep", "1"), ("asleep", "2")] {
            run(&format!("import {key}"), state).await.ok();
        }
        run("import asleep", "").await.fails_with(&["--allow-empty"]);
        run("forget --newest asleep", "").await.ok();
        run("forget --newest asleep", "").await.fails_with(&["no earlier save"]);
        assert_eq!(run("export asleep", "").await.ok(), "1");

        assert!(run("prune --asleep-for 1d --yes", "").await.ok().contains("Removed 0 sessions"));
        assert!(run("prune --asleep-for 1ms", "").await.ok().contains("Would remove asleep\n"));
        run("prune --asleep-for 1ms --yes --kubeconfig /dev/null", "")
            .await
            .fails_with(&["--no-cluster"]);
        assert_eq!(keys(space, &store).await, ["asleep", "awake"]);
        let report = run("prune --asleep-for 1ms --keep 1ms --yes", "").await.ok();
        assert!(report.contains("1 session. Earlier states of others: 1."), "{report}");
        assert_eq!(keys(space, &store).await, ["awake"]);
        assert_eq!(run("export awake", "").await.ok(), "2");
        for left in [1, 0] {
            let report = run("prune --tombstones 1ms --yes", "").await.ok();
            assert!(report.contains(&format!("leftovers: {left}.")), "{report}");
        }
    };
    join_all([folder(space, "saves"), database.url()].map(story)).await;

    // A damaged save is mended from its copy in the history, and not traded for an earlier one.
    let url = database.url();
    let run = async |words: &str, input: &str| saved(space, &url, words, input).await.ok();
    run("import twin", "earlier").await;
    let replaced = times(space, &url, "twin").await.remove(0);
    assert!(run("import twin", "later").await.ends_with(&format!("--at {replaced}\n")));
    let damage = "INSERT INTO sojourn_history
        SELECT id, saved_at, false, size, checksum, whole FROM sojourn_sessions WHERE key = 'twin';
        UPDATE sojourn_sessions SET whole = 'damaged' WHERE key = 'twin'";
    database.execute(damage).await;
    run("forget --newest twin", "").await;
    assert_eq!(run("export twin", "").await, "later");

    run("forget awake", "").await;
    assert!(run("prune --tombstones 1ms --yes", "").await.contains("leftovers: 0."));
}

#[tokio::test]
async fn in_postgres_a_displaced_pool_has_a_session_again_only_once_it_is_unlocked() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &[]).await;
    let scene = Scene::new(space, &database.url()).await;
    let _a = scene.host("a", "before-reply").await;
    scene.post("room", "mine").await;
    scene.put_to_sleep("room").await;
    assert!(scene.saved("unlock room").await.ok().contains("No pool is locked out"));
    // What a pool of the same name in another cluster leaves when it has woken the session.
    let takeover = "UPDATE sojourn_sessions SET
        displaced = ARRAY[('x' || split_part(claim, '-', 3))::bit(32)::bigint],
        claim = '0000000001-00000000000000000007-00000001-0000000000'";
    database.execute(takeover).await;
    let visit = tokio::spawn(http().get(scene.gateway.url("room")).send());
    let says_why = |status: &Value| status["conditions"].to_string().contains("saved unlock");
    scene.space.until_status(&scene.space.keyed("room"), says_why).await;
    visit.abort();
    assert_eq!(scene.saved("unlock --all").await.ok(), "Unlocked 1 session.\n");
    scene.until_log("room", &["mine"]).await;
}
