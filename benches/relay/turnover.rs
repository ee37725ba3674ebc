//! Many keys, each used once and then left to fall asleep.

use super::*;

const AWAKE: f64 = 1000.0;

/// `KEYS` sets how many.
pub async fn keys_in_turn() {
    let keys: usize = std::env::var("KEYS").map_or(50_000, |keys| keys.parse().unwrap());
    let (rig, client) = (Rig::new().await, http());
    let host =
        rig.host("a", &[&format!("--store=file://{}", rig.space.file("saves").display())]).await;
    let gateway = rig.space.gateway(&["--max-new-sessions=100000", "--idle-timeout=1s"]).await;
    let mut tenths = Vec::new();
    for tenth in 0..10 {
        let visit = async |number: usize| {
            while number.is_multiple_of(AT_ONCE)
                && gateway.metric("sojourn_gateway_sessions").await > AWAKE
            {
                tokio::time::sleep(seconds(1) / 20).await;
            }
            send(client.put(gateway.url(&format!("key-{tenth}-{number}"))).body("state")).await;
        };
        let rate = (keys / 10) as f64 * 1e3 / millis(each(keys / 10, visit)).await;
        tenths.push((
            rate,
            [&gateway.process, &host.process, &rig.operator.process].map(Process::peak_memory),
        ));
    }
    row(
        &format!("The last tenth of {keys} keys used in turn, beside the first"),
        tenths[9].0,
        tenths[0].0,
        "a second",
    );
    for (index, part) in ["gateway", "host", "operator"].into_iter().enumerate() {
        row(&format!("  peak memory of the {part}"), tenths[9].1[index], tenths[0].1[index], "MiB");
    }
}
