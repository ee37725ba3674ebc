//! Many keys, each used once and then left to fall asleep.

use super::*;

const AWAKE: usize = 1000;

/// `KEYS` sets how many.
pub async fn keys_in_turn() {
    let keys: usize = std::env::var("KEYS").map_or(50_000, |keys| keys.parse().unwrap());
    let (rig, client) = (Rig::new().await, http());
    let host =
        rig.host("a", &[&format!("--store=file://{}", rig.space.file("saves").display())]).await;
    let gateway = rig.space.gateway(&["--max-new-sessions=100000", "--idle-timeout=1s"]).await;
    let visit = async |number: usize| {
        while number.is_multiple_of(AT_ONCE)
            && gateway.metric("sojourn_gateway_sessions").await > AWAKE as f64
        {
            tokio::time::sleep(seconds(1) / 20).await;
        }
        send(client.put(gateway.url(&format!("key-{number}"))).body("state")).await;
    };
    // Not timed, because no session has to fall asleep to make way for these.
    each(AWAKE, async |number| visit(keys + number).await).await;
    let (mut tenths, size) = (Vec::new(), keys / 10);
    for tenth in 0..10 {
        let visits = each(size, async |number| visit(tenth * size + number).await);
        let rate = size as f64 * 1e3 / millis(visits).await;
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
