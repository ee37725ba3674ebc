//! Placements and lookups per second.

use futures::stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const SESSIONS: usize = 10_000;
const SERVERS: usize = 100;
const ASSIGNED: &str = r#""phase":"Assigned""#;

pub async fn placement() {
    let (_plane, space) = fresh().await;
    let bare = bare_rate(&Space::on(&space.kubeconfig).await).await;

    space.pool(json!({ "capacity": 110 })).await;
    add_servers(&space, 0..SERVERS, &json!({})).await;
    let mut first = operator(&space).await;
    space.until_ready_servers(SERVERS).await;
    space.until_reason("servers/s99", "Ready", "Ready").await;
    first.process.signal(Signal::SIGTERM);
    first.process.exited().await;
    space.rooms(0..SESSIONS, json!({})).await;

    let changes = watch(&space, "sessions").await;
    let (operator, ours) = tokio::join!(operator(&space), rate_of(changes, ASSIGNED, SESSIONS));
    let settled = |servers: &Vec<Value>| {
        servers.iter().all(|server| server["status"]["sessions"] == SESSIONS / SERVERS)
    };
    until("the counts are written", async || space.list("servers").await, settled).await;
    let writes = ["sessions", "servers", "serverpools"]
        .map(|kind| format!("sojourn_api_requests_total PUT {kind}"));
    let metrics = operator.metrics().await;
    let [sessions, servers, pools] = writes.map(|query| metrics.sum(&query));
    let memory = operator.process.peak_memory();
    row("Placements, beside a bare client", ours, bare, "a second");
    row("Session writes, beside placements", sessions, SESSIONS as f64, "writes");
    row("Writes of counts, beside those", servers + pools, sessions, "writes");
    drop((operator, _plane));

    let (scheduler, scheduler_memory) = scheduler_rate().await;
    row("Placements, beside kube-scheduler", ours, scheduler, "a second");
    row("Peak memory, beside kube-scheduler", memory, scheduler_memory, "MiB");
}

/// At the best of several concurrencies, and timed through a watch as the operator is.
async fn bare_rate(space: &Space) -> f64 {
    space.rooms(0..SESSIONS, json!({})).await;
    add_servers(space, 0..1, &json!({})).await;
    let (sessions, server) = (space.list("sessions").await, space.get("servers/s0").await);
    let mut best = 0.0;
    for (batch, writers) in sessions.chunks(SESSIONS / 4).zip([8, 16, 32, 64]) {
        let changes = watch(space, "sessions").await;
        let write = stream::iter(batch)
            .for_each_concurrent(writers, |session| assign(space, session, &server));
        best = tokio::join!(write, rate_of(changes, ASSIGNED, batch.len())).1.max(best);
    }
    best
}

async fn scheduler_rate() -> (f64, f64) {
    let (plane, space) = fresh().await;
    let create = async |kind: &str, object: Value| {
        drop(space.request(Method::POST, &space.path(kind), &object).await.unwrap())
    };
    let room = json!({ "pods": "110", "cpu": "64", "memory": "256Gi" });
    let node = |n| {
        create(
            "nodes",
            json!({ "metadata": { "name": format!("n{n}") }, "status": { "capacity": room, "allocatable": room } }),
        )
    };
    stream::iter(0..SERVERS).for_each_concurrent(16, node).await;
    let pod = |n| {
        create(
            "pods",
            json!({ "metadata": { "name": format!("p{n}") }, "spec": { "containers": [{ "name": "main", "image": "none" }] } }),
        )
    };
    stream::iter(0..SESSIONS).for_each_concurrent(16, pod).await;

    let config = json!({
        "apiVersion": "kubescheduler.config.k8s.io/v1", "kind": "KubeSchedulerConfiguration",
        "clientConnection": { "kubeconfig": plane.kubeconfig(), "qps": 100_000, "burst": 100_000 },
        "leaderElection": { "leaderElect": false },
    });
    std::fs::write(space.file("scheduler.json"), config.to_string()).unwrap();
    let mut changes = watch(&space, "pods").await;
    let mut command = tool("kube-scheduler");
    let scheduler = Process::start(
        command.arg("--secure-port=0").arg("--config").arg(space.file("scheduler.json")),
        &space.file("scheduler.log"),
    );
    // The API server drops a watch that cannot keep up with this, so only the start is watched.
    changes.next().await;
    let began = Instant::now();
    drop(changes);
    while space.get("pods?fieldSelector=spec.nodeName%3D&limit=1").await["items"] != json!([]) {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    (SESSIONS as f64 / began.elapsed().as_secs_f64(), scheduler.peak_memory())
}

pub async fn lookups() {
    let (_plane, space) = fresh().await;
    let operator = operator(&space).await;
    space.pool(json!({})).await;
    add_servers(&space, 0..1, &json!({})).await;
    space.rooms(0..100, json!({})).await;
    space.until_placed().await;
    let address = operator.url.trim_start_matches("http://");
    let lookup = format!(
        "GET /v1/namespaces/{}/sessions/room-7 HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {}\r\n\r\n",
        space.name,
        space.account("reader", "get").await
    );
    let mut rates = [0.0; 2];
    for _ in 0..4 {
        rates[0] += requests_per_second(address, &lookup).await / 4.0;
        rates[1] += requests_per_second(address, "GET /healthz HTTP/1.1\r\nhost: bench\r\n\r\n")
            .await
            / 4.0;
    }
    row("Lookups, beside /healthz", rates[0], rates[1], "a second");
}

/// Over 32 connections for a second, with as little work on this side as can be.
async fn requests_per_second(address: &str, request: &str) -> f64 {
    let began = Instant::now();
    let connection = async |_| {
        let (mut socket, mut answer, mut count) =
            (tokio::net::TcpStream::connect(address).await.unwrap(), [0; 1024], 0);
        while began.elapsed() < seconds(1) {
            socket.write_all(request.as_bytes()).await.unwrap();
            let length = socket.read(&mut answer).await.unwrap();
            assert!(answer[..length].starts_with(b"HTTP/1.1 200"));
            count += 1;
        }
        count
    };
    futures::future::join_all((0..32).map(connection)).await.iter().sum::<usize>() as f64
        / began.elapsed().as_secs_f64()
}
