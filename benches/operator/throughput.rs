//! Placements and lookups per second.

use futures::stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const SESSIONS: usize = 10_000;
const SERVERS: usize = 100;
/// How often the end of a run is looked for. A watch would add to the API server's work.
const GLANCE: Duration = Duration::from_millis(100);

pub async fn placement() {
    let bare = bare_rate().await;
    let (plane, space) = fresh().await;
    space.pool(json!({ "capacity": 110 })).await;
    add_servers(&space, 0..SERVERS, |_| json!({})).await;
    let mut first = operator(&space).await;
    space.until_ready_servers(SERVERS).await;
    let ready =
        |servers: &Vec<Value>| servers.iter().all(|server| server["status"]["phase"] == "Ready");
    until("each server has its first status", async || space.list("servers").await, ready).await;
    first.process.signal(Signal::SIGTERM);
    first.process.exited().await;
    space.rooms(0..SESSIONS, json!({})).await;

    let changes = watch(&space, "sessions").await;
    let (operator, began) = tokio::join!(operator(&space), first_change(changes));
    let cpu_before = [operator.process.cpu_seconds(), plane.cpu_seconds()];
    while operator.metric("sojourn_sessions Assigned").await < SESSIONS as f64 {
        tokio::time::sleep(GLANCE).await;
    }
    let ours = SESSIONS as f64 / began.elapsed().as_secs_f64();
    let cpu = [operator.process.cpu_seconds() - cpu_before[0], plane.cpu_seconds() - cpu_before[1]];
    row("Placements, beside a bare client", ours, bare, "a second");
    row("Processor time, beside the API server's and etcd's", cpu[0], cpu[1], "s");

    let settled = |servers: &Vec<Value>| {
        servers.iter().all(|server| server["status"]["sessions"] == SESSIONS / SERVERS)
    };
    until("the counts are written", async || space.list("servers").await, settled).await;
    space.until_status("serverpools/rooms", |status| status["pendingSessions"] == 0).await;
    assert_eq!(space.census().await.into_values().collect::<Vec<_>>(), [100; SERVERS]);
    let written = async || {
        let counts = writes(&operator, "servers").await + writes(&operator, "serverpools").await;
        [writes(&operator, "sessions").await, counts]
    };
    let [sessions, counts] = written().await;
    row("Session writes, beside placements", sessions, SESSIONS as f64, "writes");
    row("Writes of counts, beside those", counts, sessions, "writes");
    tokio::time::sleep(seconds(10)).await;
    let quiet = written().await.iter().sum::<f64>() - sessions - counts;
    row("Writes in ten quiet slots, beside those", quiet, sessions, "writes");
    let memory = operator.process.peak_memory();
    drop((operator, plane));

    let (scheduler, scheduler_memory) = scheduler_rate().await;
    row("Placements, beside kube-scheduler", ours, scheduler, "a second");
    row("Peak memory, beside kube-scheduler", memory, scheduler_memory, "MiB");
}

/// When the first change comes. The watch ends with it.
async fn first_change(mut changes: impl Stream<Item = String> + Unpin) -> Instant {
    changes.next().await.unwrap();
    Instant::now()
}

/// At the best of several concurrencies, with nobody watching.
async fn bare_rate() -> f64 {
    let (_plane, space) = fresh().await;
    space.rooms(0..SESSIONS, json!({})).await;
    add_servers(&space, 0..1, |_| json!({})).await;
    let sessions = space.list("sessions").await;
    let server = space.get("servers/s0").await;
    let mut best = 0.0;
    for (batch, writers) in sessions.chunks(SESSIONS / 4).zip([8, 16, 32, 64]) {
        let began = Instant::now();
        let write = |session| assign(&space, session, &server);
        stream::iter(batch).for_each_concurrent(writers, write).await;
        best = f64::max(best, batch.len() as f64 / began.elapsed().as_secs_f64());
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
    let changes = watch(&space, "pods").await;
    let mut command = tool("kube-scheduler");
    let scheduler = Process::start(
        command.arg("--secure-port=0").arg("--config").arg(space.file("scheduler.json")),
        &space.file("scheduler.log"),
    );
    let began = first_change(changes).await;
    while space.get("pods?fieldSelector=spec.nodeName%3D&limit=1").await["items"] != json!([]) {
        // This look costs more than the operator's, so it is taken less often.
        tokio::time::sleep(GLANCE * 3).await;
    }
    (SESSIONS as f64 / began.elapsed().as_secs_f64(), scheduler.peak_memory())
}

pub async fn lookups() {
    let (_plane, space) = fresh().await;
    let operator = operator(&space).await;
    space.pool(json!({})).await;
    add_servers(&space, 0..1, |_| json!({})).await;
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
        let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
        let mut answer = [0; 1024];
        let mut count = 0;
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
