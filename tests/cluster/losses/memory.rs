//! A host holds a few states in its memory at a time, however many sessions it saves or moves.

use super::*;

const ROOMS: usize = 60;
const ROOM_BYTES: usize = 4_000_000;
/// In MiB. An empty host has up to 40, and all the states together have 229.
const MOST_MEMORY: f64 = 160.0;

/// Waits for `step`, and fails if one of the `hosts` has too much memory meanwhile.
async fn assert_bounded<T>(what: &str, hosts: &[&LogHost], step: impl Future<Output = T>) -> T {
    let look = || {
        for host in hosts {
            let Some(peak) = host.process.peak_memory_if_running() else { continue };
            assert!(peak < MOST_MEMORY, "{what} took {} to {peak:.0} MiB", host.name);
        }
    };
    let mut step = std::pin::pin!(step);
    loop {
        let outcome = tokio::time::timeout(millis(50), &mut step).await;
        look();
        if let Ok(outcome) = outcome {
            return outcome;
        }
    }
}

#[tokio::test]
async fn memory_is_bounded_in_a_stop_in_moves_and_in_a_failover() {
    let space = Space::new().await;
    let (_operator, gateway) = start_pool(&space, &["--wait=50s"]).await;
    let store = format!("--store=file://{}", space.file("saves").display());
    let until_all_on = async |host: &LogHost| {
        let census = async || space.census().await.get(&host.name).copied();
        until_within(seconds(180), "all have come", census, |count| *count == Some(ROOMS)).await;
        for room in 0..ROOMS {
            assert_eq!(gateway.log(&format!("room-{room}")).await.entries, ["kept"]);
        }
    };

    let a = space.log_host("a", &[&store, "--save=100ms"]).await;
    for room in 0..ROOMS {
        gateway.append(&format!("room-{room}"), "kept").await;
    }
    let pad = async |room| {
        let request = http().post(gateway.url(&format!("room-{room}/pad")));
        Log::ask(request.body(ROOM_BYTES.to_string())).await.unwrap();
    };
    let large_saves = async || {
        let list = space.run(&format!("sojourn saved list {store} --pool rooms")).await.ok();
        let sizes = list.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse().ok());
        sizes.filter(|size: &usize| *size > ROOM_BYTES).count()
    };
    let save_all = async {
        futures::future::join_all((0..ROOMS).map(pad)).await;
        until_within(seconds(180), "all are saved", large_saves, |count| *count == ROOMS).await;
    };
    assert_bounded("saving", &[&a], save_all).await;

    // With nowhere to go, the sessions are still there when the host begins to save before replies.
    a.process.signal(Signal::SIGTERM);
    assert_bounded("SIGTERM", &[&a], tokio::time::sleep(seconds(3))).await;
    let b = space.log_host("b", &[&store, BEFORE_REPLY]).await;
    assert_bounded("moving", &[&a, &b], until_all_on(&b)).await;

    b.process.signal(Signal::SIGKILL);
    let c = space.log_host("c", &[&store, SELDOM]).await;
    space.delete("servers/b").await;
    assert_bounded("restoring", &[&c], until_all_on(&c)).await;
}
