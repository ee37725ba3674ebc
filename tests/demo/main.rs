//! `make demo`: a control plane, the operator, Prometheus, the live map, and rooms that roam.
//!
//! It runs until Ctrl-C, or for `DEMO_SECONDS`, and then checks every message that was written.

#[path = "../support/mod.rs"]
mod support;

use std::f64::consts::TAU;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use anyhow::ensure;
use support::*;
use tokio::signal::unix::{SignalKind, signal};

const ROOMS: usize = 24;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    println!("Starting etcd, the API server and the controllers...");
    let plane = ControlPlane::start().await;
    let space = Space::named(&plane.kubeconfig(), "default").await;
    println!("Starting the operator, a gateway, Prometheus and the map...");
    let operator = space.operator_with(&["--lease-duration=15s"]).await;
    let gateway = space.gateway_at(&free_address(8080)?, &["--idle-timeout=1m"]).await;
    let (_prometheus, prometheus_url) =
        prometheus(&space, &operator, &gateway, &free_address(9090)?).await;
    let map = free_address(8090)?;
    let _ui = Process::start(
        space.command("sojourn").args(["ui", "--listen", &map]),
        &space.file("ui.log"),
    );

    println!("Applying deploy/examples, whose pods run here as plain processes...");
    let _kubelet = Kubelet::start(&space).await;
    space.run(&format!("kubectl apply -f {}", checkout("deploy/examples").display())).await.ok();
    space
        .roll_out(&[
            "serve",
            &format!("--store=file://{}", space.file("saves").display()),
            "--save=before-reply",
        ])
        .await;
    space.run("kubectl rollout status deployment/rooms --timeout=3m").await.ok();
    space.until_status("serverpools/europe", |status| status["readyServers"] == 4).await;
    for room in 0..ROOMS {
        space
            .create(
                "Session",
                &format!("room-{room}"),
                json!({ "pool": "europe", "location": whereabouts(room, 0.0) }),
            )
            .await;
    }
    let writers = space.writers(&[&operator], ROOMS, 500).await;
    let page =
        gateway.url(&format!("notes/page?map={}", map.rsplit(':').next().unwrap_or_default()));
    http().get(&page).send().await?.error_for_status()?;
    print_advice(&space, &page, &map, &prometheus_url)?;

    let mut terminate = signal(SignalKind::terminate())?;
    let limit = std::env::var("DEMO_SECONDS")
        .ok()
        .and_then(|limit| limit.parse().ok())
        .map_or(Duration::MAX, seconds);
    tokio::select! {
        () = roam(&space) => {}
        () = tokio::time::sleep(limit) => {}
        _ = tokio::signal::ctrl_c() => {}
        _ = terminate.recv() => {}
    }
    if let Ok(Some(report)) = tokio::time::timeout(seconds(5), writers.report()).await {
        let Report { acknowledged, lost, doubled, reordered, pauses, .. } = report;
        println!(
            "\n{acknowledged} messages and {} moves: {lost} lost, {doubled} doubled, {reordered} reordered.",
            pauses.len()
        );
        ensure!(limit == Duration::MAX || lost + doubled + reordered == 0, "messages were damaged");
    }
    Ok(())
}

/// The usual port if it is free, or else any.
fn free_address(usual: u16) -> std::io::Result<String> {
    let listener =
        TcpListener::bind(("127.0.0.1", usual)).or_else(|_| TcpListener::bind(("127.0.0.1", 0)))?;
    Ok(listener.local_addr()?.to_string())
}

/// Each room's players tour western Europe, on a loop of their own.
fn whereabouts(room: usize, seconds: f64) -> Value {
    let phase = room as f64 * 2.4;
    let reach = 0.45 + 0.55 * (room * 7 % ROOMS) as f64 / ROOMS as f64;
    let (north, east) = (phase + TAU * seconds / (100.0 + 5.0 * room as f64)).sin_cos();
    let rounded = |degrees: f64| (degrees * 100.0).round() / 100.0;
    json!({ "lat": rounded(46.3 + 6.5 * reach * north), "lon": rounded(3.0 + 9.5 * reach * east) })
}

/// Moves the players, and tells of each room that follows.
async fn roam(space: &Space) {
    let (began, mut moves) = (Instant::now(), [0; ROOMS]);
    let mut ticks = tokio::time::interval(seconds(1));
    loop {
        ticks.tick().await;
        for (room, known) in moves.iter_mut().enumerate() {
            let patch =
                json!({ "spec": { "location": whereabouts(room, began.elapsed().as_secs_f64()) } });
            // Whoever is watching may well delete a room.
            let Ok(session) = space
                .request(http::Method::PATCH, &space.path(&format!("sessions/room-{room}")), &patch)
                .await
            else {
                continue;
            };
            let count = session["status"]["moves"].as_u64().unwrap_or(0);
            if std::mem::replace(known, count) < count {
                tell(room, &session["status"]).await;
            }
        }
    }
}

async fn tell(room: usize, status: &Value) -> Option<()> {
    let history = http()
        .get(format!("http://{}/rooms/room-{room}", status["address"].as_str()?))
        .send()
        .await
        .ok()?;
    let messages = history.json::<Value>().await.ok()?["messages"].as_array()?.len();
    let last = &status["lastMove"];
    println!(
        "room-{room} moved from {} to {} with its {messages} messages ({})",
        last["from"].as_str()?,
        last["to"].as_str()?,
        last["reason"].as_str()?
    );
    Some(())
}

fn print_advice(space: &Space, page: &str, map: &str, prometheus: &str) -> anyhow::Result<()> {
    let kubectl = space.command("kubectl");
    let exports = kubectl.get_envs().filter_map(|(name, value)| {
        Some(format!("export {}='{}'\n", name.display(), value?.display()))
    });
    std::fs::write(space.file("env"), exports.collect::<String>())?;
    println!(
        r#"
Open this in two tabs, and type in both:

  {page}

Then, in another shell, replace every pod under that text. The page shows the new pod, and never disconnects.

  source {}
  kubectl rollout restart deployment/rooms

Kill them all, and the text comes back from the store:

  kubectl delete pods -l app=rooms --force

Meanwhile {ROOMS} other rooms follow their players around Europe, with clients writing to them.

  The map      http://{map}
  The costs    curl -s {prometheus}/api/v1/query -d 'query=rate(sojourn_hold_cost_total[30s])'
               and likewise sojourn_move_cost_total; or point Grafana at {prometheus}

  kubectl get sojourn
  kubectl patch session paris --type merge -p '{{"spec": {{"location": {{"lat": 41.39, "lon": 2.17}}}}}}'
  sojourn explain paris
  kubectl rollout restart deployment -l app=europe

Ctrl-C checks every message, stops everything and removes it.
"#,
        space.file("env").display()
    );
    Ok(())
}
