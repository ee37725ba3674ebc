//! Restart time and memory, at 10,000 sessions and at 100,000; then all of those start to move.

use super::*;

pub async fn restart_and_memory() {
    let (mut plane, space) = fresh().await;
    space.pool(json!({})).await;
    let (mut present, mut peaks) = (0, Vec::new());
    for sessions in [10_000, 100_000] {
        add_servers(&space, present / 100..sessions / 100, observations::server).await;
        space.rooms(present..sessions, json!({})).await;
        present = sessions;
        let mut first = operator(&space).await;
        let assigned = async || first.metric("sojourn_sessions Assigned").await;
        until_within(seconds(900), "all are placed", assigned, |count| *count >= sessions as f64)
            .await;
        let counted = |servers: &Vec<Value>| {
            servers.iter().filter_map(|server| server["status"]["sessions"].as_u64()).sum::<u64>()
                >= sessions as u64
        };
        until("the counts are written", async || space.list("servers").await, counted).await;
        first.process.signal(Signal::SIGTERM);
        first.process.exited().await;

        let list = paged_list(&space).await;
        space.session(&format!("probe-{sessions}"), json!({})).await;
        let mut changes = watch(&space, "sessions").await;
        let began = Instant::now();
        let placed = async { changes.next().await.map(|_| began.elapsed().as_secs_f64()).unwrap() };
        let (operator, restart) = tokio::join!(operator(&space), placed);
        row(&format!("Restart with {sessions} sessions, beside a paged list"), restart, list, "s");

        // An API server that comes back to a compacted store cannot resume any watch.
        plane.kill_api_server();
        plane.compact_etcd().await;
        plane.start_api_server().await;
        let lists = async || operator.metric("sojourn_lists_total sessions").await;
        until_within(seconds(300), "it has listed again", lists, |lists| *lists >= 2.0).await;
        assert_eq!(operator.metric("sojourn_moves_total").await, 0.0);
        peaks.push(operator.process.peak_memory());
        if let [few, many] = peaks[..] {
            row("Peak memory through a relist, 100,000 sessions beside 10,000", many, few, "MiB");
            observations::keep_up(&space, &operator, sessions / 100).await;
        }
    }
}

/// Seconds for a bare client to read every session, in pages of the operator's size.
async fn paged_list(space: &Space) -> f64 {
    let api = kube::Api::<sojourn::api::Session>::namespaced(space.client.clone(), &space.name);
    let mut params = kube::api::ListParams::default().limit(1_000);
    let began = Instant::now();
    loop {
        params.continue_token =
            api.list(&params).await.unwrap().metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return began.elapsed().as_secs_f64();
        }
    }
}
