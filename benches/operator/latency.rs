//! How long one placement, and one move, keeps somebody waiting.

use futures::stream::BoxStream;

use super::*;

const QUIET_SAMPLES: usize = 3_000;
/// Few enough for the moves to outlast them.
const BUSY_SAMPLES: usize = 500;
const WAITING: usize = 10_000;

/// Makes sessions one at a time, and times each.
struct Stopwatch<'a> {
    space: &'a Space,
    changes: BoxStream<'static, String>,
    made: usize,
}

impl<'a> Stopwatch<'a> {
    async fn new(space: &'a Space, made: usize) -> Self {
        Self { space, changes: watch(space, "sessions").await.boxed(), made }
    }

    /// Milliseconds from creating a session to a watch showing it assigned. With a `server`, this
    /// process writes the status itself.
    async fn place(&mut self, pool: &str, server: Option<&Value>) -> f64 {
        self.made += 1;
        let (name, began) = (format!("timed-{}", self.made), Instant::now());
        let write = async {
            let session = self.space.session(&name, json!({ "pool": pool })).await;
            if let Some(server) = server {
                assign(self.space, &session, server).await;
            }
        };
        let marks = [&format!("\"{name}\""), r#""phase":"Assigned""#];
        let is_assigned = |line: String| marks.iter().all(|mark| line.contains(mark));
        let see = async {
            while !is_assigned(self.changes.next().await.unwrap()) {}
            millis(began.elapsed())
        };
        tokio::join!(write, see).1
    }
}

pub async fn create_to_assigned() {
    let (_plane, space) = fresh().await;
    let bare = Space::on(&space.kubeconfig).await;
    let operator = operator(&space).await;
    space
        .pool(json!({ "placement": { "algorithm": "Greedy" }, "migration": { "paused": true } }))
        .await;
    space.create("ServerPool", "other", json!({})).await;
    space.server("other", json!({ "pool": "other" })).await;
    add_servers(&space, 0..50, |_| json!({ "site": "far" })).await;
    space.until_ready_servers(50).await;
    let server = space.get("servers/s0").await;

    let mut ours = Stopwatch::new(&space, 0).await;
    let mut theirs = Stopwatch::new(&bare, 0).await;
    let (mut quiet, mut baseline) = (Vec::new(), Vec::new());
    for _ in 0..QUIET_SAMPLES {
        quiet.push(ours.place("rooms", None).await);
        baseline.push(theirs.place("rooms", Some(&server)).await);
    }
    drop((ours, theirs));
    let (quiet, baseline) = (quantiles(quiet), quantiles(baseline));
    row("Create to Assigned, median, beside a bare client", quiet[0], baseline[0], "ms");
    row("Create to Assigned, p99, beside a bare client", quiet[1], baseline[1], "ms");

    space.rooms(0..WAITING, json!({ "latencies": { "far": 50, "near": 5 } })).await;
    let all = (WAITING + QUIET_SAMPLES) as f64;
    operator.until_metric("sojourn_sessions Assigned", |count| count == all).await;
    add_servers(&space, 50..100, |_| json!({ "site": "near" })).await;
    space.until_ready_servers(100).await;
    let written = writes(&operator, "sessions").await;
    let mut ours = Stopwatch::new(&space, QUIET_SAMPLES).await;
    space.edit("serverpools/rooms", json!({ "migration": { "paused": false } })).await;
    ours.changes.next().await;
    let (mut same, mut other) = (Vec::new(), Vec::new());
    for _ in 0..BUSY_SAMPLES {
        same.push(ours.place("rooms", None).await);
        other.push(ours.place("other", None).await);
    }
    drop(ours);
    let moved = operator.metric("sojourn_moves_total").await;
    assert!(
        moved > 0.0 && moved < WAITING as f64,
        "the moves have to outlast the samples, but {moved} are done"
    );
    for (pool, times) in [("the same", same), ("another", other)] {
        let what = format!("The p99 while 10,000 wait to move in {pool} pool, beside a quiet one");
        row(&what, quantiles(times)[1], quiet[1], "ms");
    }
    operator.until_metric("sojourn_moves_total", |count| count == WAITING as f64).await;
    let for_moves = writes(&operator, "sessions").await - written - 2.0 * BUSY_SAMPLES as f64;
    row("Session writes, beside moves with no handoff", for_moves, WAITING as f64, "writes");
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
    let bare = Space::on(&space.kubeconfig).await;
    let server = space.get("servers/a").await;

    let mut changes = watch(&space, "sessions").await;
    let mut bare_writes = Vec::new();
    let written = writes(&operator, "sessions").await;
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
        bare_writes.push(millis(began.elapsed()));
    }
    let pause = quantiles(writers.assert_intact().await.pauses);
    let write = quantiles(bare_writes);
    row("The pause of a 64 KiB room, median, beside one status write", pause[0], write[0], "ms");
    row("The pause of a 64 KiB room, p99, beside one status write", pause[1], write[1], "ms");
    let for_moves = writes(&operator, "sessions").await - written;
    row("Session writes, beside handoffs", for_moves, MOVES as f64, "writes");
}
