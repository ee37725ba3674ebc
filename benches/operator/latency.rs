//! How long one placement, and one move, keeps somebody waiting.

use super::*;

const SAMPLES: usize = 500;
const WAITING: usize = 10_000;

/// Milliseconds from creating a session to a watch showing it assigned. With a `server`, this
/// process writes the status itself.
async fn one_placement(
    space: &Space,
    changes: &mut (impl Stream<Item = String> + Unpin),
    name: &str,
    server: Option<&Value>,
) -> f64 {
    let (began, quoted) = (Instant::now(), format!("\"{name}\""));
    let write = async {
        let session = space.session(name, json!({})).await;
        if let Some(server) = server {
            assign(space, &session, server).await;
        }
    };
    let see =
        async {
            while !changes.next().await.is_some_and(|line| {
                line.contains(&quoted) && line.contains(r#""phase":"Assigned""#)
            }) {}
            millis(began.elapsed())
        };
    tokio::join!(write, see).1
}

pub async fn create_to_assigned() {
    let (_plane, space) = fresh().await;
    let bare = Space::on(&space.kubeconfig).await;
    let operator = operator(&space).await;
    space
        .pool(json!({ "placement": { "algorithm": "Greedy" }, "migration": { "paused": true } }))
        .await;
    add_servers(&space, 0..50, &json!({ "site": "far" })).await;
    space.until_ready_servers(50).await;
    let server = space.get("servers/s0").await;

    let (mut ours, mut theirs) = (watch(&space, "sessions").await, watch(&bare, "sessions").await);
    let (mut quiet, mut baseline) = (Vec::new(), Vec::new());
    for sample in 0..SAMPLES {
        quiet.push(one_placement(&space, &mut ours, &format!("quiet-{sample}"), None).await);
        baseline.push(
            one_placement(&bare, &mut theirs, &format!("bare-{sample}"), Some(&server)).await,
        );
    }
    drop(ours);
    let (quiet, baseline) = (quantiles(quiet), quantiles(baseline));
    row("Create to Assigned, median, beside a bare client", quiet[0], baseline[0], "ms");
    row("Create to Assigned, p99, beside a bare client", quiet[1], baseline[1], "ms");

    space.rooms(0..WAITING, json!({ "latencies": { "far": 50, "near": 5 } })).await;
    operator
        .until_metric("sojourn_sessions Assigned", |count| count == (WAITING + SAMPLES) as f64)
        .await;
    add_servers(&space, 50..100, &json!({ "site": "near" })).await;
    space.until_ready_servers(100).await;
    let (mut changes, mut busy) = (watch(&space, "sessions").await, Vec::new());
    space.edit("serverpools/rooms", json!({ "migration": { "paused": false } })).await;
    changes.next().await;
    for sample in 0..SAMPLES {
        busy.push(one_placement(&space, &mut changes, &format!("busy-{sample}"), None).await);
    }
    let moved = operator.metric("sojourn_moves_total").await;
    assert!(
        moved > 0.0 && moved < WAITING as f64,
        "the moves have to outlast the samples, but {moved} are done"
    );
    row(
        "Create to Assigned, p99, while 10,000 wait to move, beside a quiet pool",
        quantiles(busy)[1],
        quiet[1],
        "ms",
    );
}

pub async fn handoff_pause() {
    const MOVES: usize = 200;
    let (_plane, space) = fresh().await;
    let operator = operator(&space).await;
    space.handoff_pool(json!({})).await;
    let _servers = [space.room_server("a", &[]).await, space.room_server("b", &[]).await];
    space.rooms(0..1, json!({})).await;
    space.configure_room("room-0", json!({ "padding": 64 << 10 })).await;
    let writers = space.writers(&[&operator], 1, 1).await;
    let (bare, server) = (Space::on(&space.kubeconfig).await, space.get("servers/a").await);

    let (mut changes, mut writes) = (watch(&space, "sessions").await, Vec::new());
    for number in 0..MOVES {
        let status = space.status("sessions/room-0").await;
        let request =
            format!("{}@{}", if status["server"] == "a" { "b" } else { "a" }, status["epoch"]);
        space
            .patch(
                "sessions/room-0",
                json!({ "metadata": { "annotations": { "sojourn.dev/move-to": request } } }),
            )
            .await;
        while !changes.next().await.unwrap().contains(&format!("\"moves\":{},", number + 1)) {}
        // Lets the client reconnect before anything else wants the processor.
        tokio::time::sleep(Duration::from_millis(20)).await;

        let session = bare.session(&format!("bare-{number}"), json!({})).await;
        let began = Instant::now();
        assign(&bare, &session, &server).await;
        writes.push(millis(began.elapsed()));
    }
    let (pause, write) = (quantiles(writers.assert_intact().await.pauses), quantiles(writes));
    row("The pause of a 64 KiB room, median, beside one status write", pause[0], write[0], "ms");
    row("The pause of a 64 KiB room, p99, beside one status write", pause[1], write[1], "ms");
}
