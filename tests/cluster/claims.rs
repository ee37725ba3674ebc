//! One session goes from claimant to claimant.

use crate::support::*;

async fn claim(space: &Space, name: &str, session: &str, site: &str) {
    space.create("SessionClaim", name, json!({ "session": session, "site": site })).await;
}

async fn granted(space: &Space) -> Vec<String> {
    let claims = space.list("sessionclaims").await;
    let granted = claims.iter().filter(|claim| claim["status"]["phase"] == "Granted");
    let names: Vec<_> =
        granted.map(|claim| claim["metadata"]["name"].as_str().unwrap().to_owned()).collect();
    assert!(names.len() <= 1, "{names:?} are granted at once");
    names
}

#[tokio::test]
async fn concurrent_claims_are_served_one_at_a_time_by_a_short_way_across_a_restart() {
    let space = Space::new().await;
    let mut operator = space.operator().await;
    let standby = space.operator().await;
    space.handoff_pool(json!({})).await;
    let mut servers = Vec::new();
    for (site, x) in [("home", 0), ("near", 10), ("far", 10_000), ("farther", 10_010)] {
        servers.push(space.room_server(site, &[]).await);
        space
            .edit(
                &format!("servers/{site}"),
                json!({ "site": site, "location": { "x": x, "y": 0 } }),
            )
            .await;
    }
    space.rooms(0..1, json!({ "site": "home" })).await;
    space.until_on("room-0", "home").await;
    let writers = space.writers(&[&standby], 1, 20).await;

    operator.process.signal(Signal::SIGSTOP);
    for site in ["far", "near", "farther"] {
        claim(&space, site, "room-0", site).await;
    }
    operator.process.signal(Signal::SIGCONT);
    until("the near one is first", async || granted(&space).await, |names| *names == ["near"])
        .await;
    assert_eq!(space.until_on("room-0", "near").await["lastMove"]["reason"], "Claimed");
    // Nearer, but later: a published place does not change.
    claim(&space, "late", "room-0", "home").await;
    claim(&space, "impatient", "room-0", "home").await;
    space.until_status("sessionclaims/impatient", |status| status["phase"] == "Waiting").await;
    space.delete("sessionclaims/impatient").await;
    assert_eq!(space.status("sessionclaims/far").await["predecessor"], "near");

    operator.process.signal(Signal::SIGKILL);
    operator.process.exited().await;
    space.edit("sessionclaims/far", json!({ "holdFor": "1s" })).await;
    standby.until_leading().await;
    assert_eq!(stays("the grant", seconds(1), async || granted(&space).await).await, ["near"]);
    space.delete("sessionclaims/near").await;
    until(
        "the next has had its time",
        async || granted(&space).await,
        |names| *names == ["farther"],
    )
    .await;
    assert_eq!(space.status("sessionclaims/far").await["phase"], "Expired");
    space.delete("sessionclaims/farther").await;
    space.run("kubectl wait --for=condition=Ready sessionclaim/late --timeout=60s").await.ok();
    writers.assert_intact().await;
    assert_eq!(
        (space.moves().await, &space.status("sessions/room-0").await["server"]),
        (4, &json!("home"))
    );
}

#[tokio::test]
async fn a_claim_that_cannot_be_met_says_why_and_blocks_no_other() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({})).await;
    for (site, capacity) in [("home", 1), ("full", 0), ("free", 1)] {
        space.server(site, json!({ "site": site, "capacity": capacity })).await;
    }
    space.until_ready_servers(3).await;
    claim(&space, "early", "document", "atlantis").await;
    space.until_reason("sessionclaims/early", "Ready", "SessionNotFound").await;
    space.session("document", json!({ "site": "home" })).await;
    space.until_reason("sessionclaims/early", "Ready", "UnknownSite").await;
    claim(&space, "crowded", "document", "full").await;
    space.until_reason("sessionclaims/crowded", "Ready", "NoRoom").await;
    claim(&space, "fine", "document", "free").await;
    until("it is granted", async || granted(&space).await, |names| *names == ["fine"]).await;

    space.edit("servers/full", json!({ "capacity": 1 })).await;
    space.delete("sessionclaims/fine").await;
    until("room has been made", async || granted(&space).await, |names| *names == ["crowded"])
        .await;
}
