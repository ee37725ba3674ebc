//! Mistakes are refused at apply, or reported on the object that has them.

use crate::support::*;

fn manifest(kind: &str, spec: &str) -> String {
    format!(
        "{{apiVersion: sojourn.dev/v1alpha1, kind: {kind}, metadata: {{name: it}}, spec: {spec}}}"
    )
}

#[tokio::test]
async fn mistakes_are_refused_at_apply_with_the_field() {
    let space = Space::new().await;
    let crowd = format!("{{pool: p, members: [{}]}}", "{site: a},".repeat(257));
    let measured = format!(
        "{{pool: p, latencies: {{{}}}}}",
        (0..1025).map(|n| format!("s{n}: 1,")).collect::<String>()
    );
    let sites = format!(
        "{{sites: [{}]}}",
        (0..1025).map(|n| format!("{{name: s{n}}},")).collect::<String>()
    );
    for (kind, spec, parts) in [
        ("Session", "{pool: p, load: -1}", ["spec.load", "greater than or equal to 0"]),
        (
            "Session",
            "{pool: p, location: {lat: 95, lon: 0}}",
            ["spec.location.lat", "less than or equal to 90"],
        ),
        (
            "Session",
            "{pool: p, location: {lat: 5, x: 0}}",
            ["spec.location", "either lat and lon, or x and y"],
        ),
        (
            "Session",
            "{pool: p, site: a, latencies: {a: 1}}",
            ["spec", "at most one of location, site, latencies and members"],
        ),
        (
            "Session",
            "{pool: p, latencies: {a: -1}}",
            ["spec.latencies.a", "greater than or equal to 0"],
        ),
        ("Session", "{pool: p, members: [{name: a}]}", ["spec.members[0]", "exactly one of"]),
        (
            "Session",
            "{pool: p, motion: {heading: 0, speed: 1}}",
            ["spec.motion", "give a location"],
        ),
        ("Session", "{pool: p, movable: Sometimes}", ["spec.movable", "OnDrain"]),
        ("Session", "{load: 1}", ["spec.pool", "Required"]),
        ("Session", &crowd, ["spec.members", "at most 256"]),
        ("Session", &measured, ["spec.latencies", "at most 1024"]),
        ("ServerPool", &sites, ["spec.sites", "at most 1024"]),
        ("ServerPool", "{placement: {slot: 0s}}", ["spec.placement.slot", "from 10ms to 24h"]),
        ("ServerPool", "{placement: {slot: soon}}", ["spec.placement.slot", "such as 500ms"]),
        (
            "ServerPool",
            "{migration: {timeout: -5s}}",
            ["spec.migration.timeout", "from 10ms to 24h"],
        ),
        ("ServerPool", "{placement: {algorithm: Magic}}", ["spec.placement.algorithm", "DTrackF"]),
        (
            "ServerPool",
            "{placement: {algorithm: Nearest}}",
            ["spec.placement.algorithm", "Unsupported"],
        ),
        ("ServerPool", "{selector: {}}", ["spec.port", "needs the port"]),
        ("ServerPool", "{selector: {}, port: 70000}", ["spec.port", "1 to 65535"]),
        (
            "ServerPool",
            "{sites: [{name: a, location: {x: 0, 'y': 0}}, {name: b, location: {lat: 0, lon: 0}}]}",
            ["spec.sites", "not both"],
        ),
        (
            "ServerPool",
            "{selector: {}, port: 1, capacity: 1, scaling: {}, fleet: {}}",
            ["spec.fleet", "not both"],
        ),
        ("ServerPool", "{fleet: {algorithm: MobileServers}}", ["spec.fleet.speed", "give a speed"]),
        ("ServerPool", "{placement: {moveCost: 0}}", ["spec.placement.moveCost", "0.001"]),
        (
            "ServerPool",
            "{placement: {distancePerCost: 0}}",
            ["spec.placement.distancePerCost", "0.000001"],
        ),
        (
            "ServerPool",
            "{links: [{sites: [a, b], capacity: 0}]}",
            ["spec.links[0].capacity", "0.000001"],
        ),
        (
            "ServerPool",
            "{fleet: {algorithm: MobileServers, speed: 0}}",
            ["spec.fleet.speed", "0.000001"],
        ),
        ("Session", "{pool: p, moveCost: 0}", ["spec.moveCost", "0.001"]),
        ("Session", "{pool: p, expireAfter: 0s}", ["spec.expireAfter", "from 1s"]),
        ("ServerPool", "{scaling: {}}", ["spec.scaling", "capacity"]),
        ("Server", "{pool: p}", ["spec.address", "host:port"]),
        ("Server", "{pool: p, address: 'http://a/b'}", ["spec.address", "host:port"]),
    ] {
        space
            .run_with("kubectl apply -f -", &format!("---\n{}", manifest(kind, spec)))
            .await
            .fails_with(&parts);
    }

    space.apply(&format!("---\n{}", manifest("Session", "{pool: p}"))).await;
    let moved = format!("---\n{}", manifest("Session", "{pool: q}"));
    space
        .run_with("kubectl apply -f -", &moved)
        .await
        .fails_with(&["spec.pool", "cannot be changed"]);
}

#[tokio::test]
async fn kubectl_shows_defaults_descriptions_and_columns_and_leaves_the_spec_alone() {
    let space = Space::new().await;
    space.apply(&read("deploy/examples/by-hand.yaml")).await;
    let applied = space.get("sessions/call-measured").await;
    // Only now, or it might place a session before it has heard of both servers.
    let _operator = space.operator().await;
    space.run("kubectl wait --for=condition=Ready sojourn --all --timeout=60s").await.ok();
    assert_eq!(space.census().await.values().sum::<usize>(), 3);
    assert_eq!(space.status("sessions/call-recorded").await["server"], "relay-east");

    let listed = space
        .run("kubectl get sessions --field-selector=status.server=relay-west,spec.pool=relays")
        .await
        .ok();
    assert!(
        listed.contains("PHASE")
            && listed.contains("call-measured")
            && !listed.contains("call-recorded"),
        "{listed}"
    );
    assert!(
        space
            .run("kubectl explain serverpool.spec.placement.moveCost")
            .await
            .ok()
            .contains("What one move is worth")
    );
    assert_eq!(space.get("serverpools/relays").await["spec"]["migration"]["failoverAfter"], "30s");

    let now = space.get("sessions/call-measured").await;
    assert_eq!(
        (&now["spec"], &now["metadata"]["annotations"]),
        (&applied["spec"], &applied["metadata"]["annotations"])
    );
    assert_eq!(
        now["metadata"]["managedFields"][0], applied["metadata"]["managedFields"][0],
        "kubectl still owns what it applied"
    );
    assert_eq!(now["metadata"]["managedFields"][1]["fieldsV1"], json!({ "f:status": {} }));
}

#[tokio::test]
async fn what_depends_on_another_object_is_a_condition() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let sites = json!([{ "name": "fra", "location": { "lat": 50, "lon": 8 } }]);
    space.pool(json!({ "capacity": 5, "sites": sites, "placement": { "beta": 0.5 } })).await;
    space.until_reason("serverpools/rooms", "Ready", "NoServers").await;
    assert_eq!(
        space.until_reason("serverpools/rooms", "UnusedField", "NotForThisAlgorithm").await,
        "Adaptive does not read spec.placement.beta"
    );
    space.server("round", json!({ "site": "fra" })).await;
    space.server("flat", json!({ "location": { "x": 0, "y": 0 } })).await;
    space.until_reason("servers/flat", "Ready", "MixedCoordinates").await;
    for (name, spec, reason) in [
        ("flat", json!({ "location": { "x": 0, "y": 0 } }), "MixedCoordinates"),
        ("lost", json!({ "site": "atlantis" }), "UnknownSite"),
        ("huge", json!({ "load": 6 }), "TooLarge"),
    ] {
        space.session(name, spec).await;
        space.until_reason(&format!("sessions/{name}"), "Ready", reason).await;
    }
    space.edit("sessions/lost", json!({ "site": "fra" })).await;
    space.until_on("lost", "round").await;
    // Once it has a server, a mistake does not take that away.
    space.edit("sessions/lost", json!({ "site": "atlantis" })).await;
    space.until_reason("sessions/lost", "SpecUnusable", "UnknownSite").await;
    space.until_on("lost", "round").await;
}

#[tokio::test]
async fn a_session_says_which_of_its_fields_the_algorithm_does_not_read() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({ "capacity": 5 })).await;
    space.server("only", json!({})).await;
    let motion = json!({ "heading": 0, "speed": 1 });
    space.session("car", json!({ "location": { "x": 0, "y": 0 }, "motion": motion })).await;
    space.session("sensor", json!({ "cadence": 8 })).await;
    for (session, field) in [("sessions/car", "motion"), ("sessions/sensor", "cadence")] {
        let message = space.until_reason(session, "UnusedField", "NotForThisAlgorithm").await;
        assert_eq!(message, format!("Adaptive does not read spec.{field}"));
    }
    for (algorithm, session) in [("CPRLog", "sessions/sensor"), ("TargetAware", "sessions/car")] {
        space.edit("serverpools/rooms", json!({ "placement": { "algorithm": algorithm } })).await;
        space.until_status(session, |status| condition(status, "UnusedField").is_null()).await;
    }
    space.until_status("sessions/sensor", |status| status["schedule"].is_null()).await;
}

#[tokio::test]
async fn an_object_that_cannot_be_decoded_is_reported_and_harms_no_other() {
    let plane = ControlPlane::bare().await;
    plane.install_crds().await;
    let space = Space::on(&plane.kubeconfig()).await;
    // As if the installed CRDs were of another version, and let anything through.
    let anything = json!({ "type": "object", "x-kubernetes-preserve-unknown-fields": true });
    let lax = json!([
        { "op": "remove", "path": "/spec/versions/0/selectableFields" },
        { "op": "replace", "path": "/spec/versions/0/schema/openAPIV3Schema", "value": anything },
    ]);
    for (kind, patch) in
        [("sessions", lax.clone()), ("servers", lax.clone()), ("serverpools", json!([lax[1]]))]
    {
        space
            .run(&format!("kubectl patch crd {kind}.sojourn.dev --type=json -p {patch}"))
            .await
            .ok();
    }
    for (kind, spec) in [
        ("Session", "{pool: rooms, load: heavy}"),
        ("Server", "{pool: rooms, address: 7}"),
        ("ServerPool", "{placement: {slot: 0s}}"),
    ] {
        let apply = async || {
            space
                .run_with(
                    "kubectl apply --validate=false -f -",
                    &format!("---\n{}", manifest(kind, spec)),
                )
                .await
        };
        until("the lax schema is in force", apply, |ran| ran.succeeded).await;
    }
    space.pool(json!({})).await;
    space.server("sound", json!({})).await;
    space.session("garbled", json!({})).await;
    space.patch("sessions/garbled/status", json!({ "status": { "epoch": "seven" } })).await;

    let _operator = space.operator().await;
    space.session("sound", json!({})).await;
    space.until_on("sound", "sound").await;
    assert!(space.until_reason("sessions/it", "Ready", "InvalidSpec").await.contains("heavy"));
    space.until_reason("servers/it", "Ready", "InvalidSpec").await;
    assert!(
        space
            .until_reason("serverpools/it", "Ready", "InvalidSpec")
            .await
            .contains("spec.placement.slot")
    );
    assert!(space.until_event("garbled", "UnreadableStatus").await.contains("seven"));
    assert_eq!(space.status("sessions/garbled").await, json!({ "epoch": "seven" }));

    space.edit("sessions/it", json!({ "load": 2 })).await;
    space.until_on("it", "sound").await;
    space.create("Session", "patient", json!({ "pool": "it" })).await;
    space.edit("serverpools/it", json!({ "placement": null })).await;
    space.until_reason("sessions/patient", "Ready", "NoServers").await;
}
