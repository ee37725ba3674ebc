//! Every session reports a new position in every slot, through the observations route.

use super::*;

const SERVERS: usize = 2_500;
const SPEED: f64 = 10.0;
const BATCH: usize = 10_000;
/// No move pays for itself in this time. The API server could not keep up with those that would.
const SLOTS: u32 = 40;

/// On a square grid, 100 apart.
fn position(server: usize) -> [f64; 2] {
    [server % SERVERS.isqrt(), server / SERVERS.isqrt()].map(|step| 100.0 * step as f64)
}

pub fn server(number: usize) -> Value {
    let [x, y] = position(number);
    json!({ "location": { "x": x, "y": y } })
}

/// Sessions set off from their servers in all directions. The pool has `servers` so far.
pub async fn keep_up(space: &Space, operator: &Operator, servers: usize) {
    let pause = |paused: bool| {
        space.edit("serverpools/rooms", json!({ "migration": { "paused": paused } }))
    };
    pause(true).await;
    add_servers(space, servers..SERVERS, server).await;
    space.until_ready_servers(SERVERS).await;
    let start = |session: Value| {
        let home = session["status"]["server"].as_str().unwrap()[1..].parse().unwrap();
        (session["metadata"]["name"].to_string(), position(home))
    };
    let walkers: Vec<_> = space.list("sessions").await.into_iter().map(start).collect();
    let token = space.account("reporter", "update").await;
    let url = format!("{}/v1/namespaces/{}/pools/rooms/observations", operator.url, space.name);
    let client = http();
    let report = async |slot: u32| {
        for batch in walkers.chunks(BATCH) {
            let request = client.post(&url).bearer_auth(&token).body(body(batch, slot));
            request.send().await.unwrap().error_for_status().unwrap();
        }
    };
    report(0).await;
    pause(false).await;
    operator.until_metric("sojourn_queue_depth", |depth| depth == 0.0).await;

    let late = operator.metric("sojourn_late_slots_total").await;
    let (cpu, began) = (operator.process.cpu_seconds(), Instant::now());
    for slot in 1..=SLOTS {
        report(slot).await;
        tokio::time::sleep_until((began + seconds(slot.into())).into()).await;
    }
    let cpu = operator.process.cpu_seconds() - cpu;
    let took = began.elapsed().as_secs_f64();
    let late = operator.metric("sojourn_late_slots_total").await - late;
    assert_eq!(operator.metric("sojourn_moves_total").await, 0.0);
    let slots = f64::from(SLOTS);
    row("Time to post 100,000 observations a slot, beside the slots", took, slots, "s");
    row("Processor time for those, beside the slots", cpu, slots, "s");
    row("Slots that it fell behind in, beside all", late, slots, "slots");
    row(
        "Peak memory after those, beside the chart's limit",
        operator.process.peak_memory(),
        1024.0,
        "MiB",
    );
}

/// Written by hand, to leave the processor to the operator.
fn body(walkers: &[(String, [f64; 2])], slot: u32) -> String {
    let reports = walkers.iter().zip(0..).map(|((name, [x, y]), heading)| {
        let (sin, cos) = f64::from(heading).sin_cos();
        let way = SPEED * f64::from(slot);
        let (x, y) = (x + way * cos, y + way * sin);
        format!(r#"{{"session":{name},"location":{{"x":{x},"y":{y}}}}}"#)
    });
    format!(r#"{{"observations":[{}]}}"#, reports.collect::<Vec<_>>().join(","))
}
