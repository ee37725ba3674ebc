//! The commands that people type.

use crate::support::*;

async fn three_cities(space: &Space) {
    space.pool(json!({ "capacity": 2, "placement": { "moveCost": 60_000 } })).await;
    for (name, x) in [("near", 0), ("far", 1_000), ("closed", 2_000)] {
        space
            .server(name, json!({ "location": { "x": x, "y": 0 }, "cordon": name == "closed" }))
            .await;
    }
    space.until_ready_servers(2).await;
    space.session("room", json!({ "location": { "x": 0, "y": 0 } })).await;
    space.until_on("room", "near").await;
}

#[tokio::test]
async fn status_explain_move_drain_and_uncordon() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    three_cities(&space).await;
    assert!(
        space
            .run("sojourn explain room")
            .await
            .ok()
            .contains("No server that can take it is cheaper")
    );

    space.run("sojourn move room --to closed").await.fails_with(&["cordoned"]);
    space.run("sojourn move room --to atlantis").await.fails_with(&["no server atlantis"]);
    assert_eq!(space.run("sojourn move room --to far").await.ok(), "room is on far.\n");
    let why = space.run("sojourn explain room -o json").await.json();
    assert_eq!((&why["server"], &why["lastMove"]["reason"]), (&json!("far"), &json!("Requested")));
    let servers = why["servers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|s| json!([s["name"], s["holdCost"], s["ruledOut"], s["paysOffInSeconds"]]));
    assert_eq!(
        json!(servers.collect::<Vec<_>>()),
        json!([
            ["near", 0.0, null, 6000.0],
            ["far", 10.0, null, null],
            ["closed", 20.0, "cordoned", null]
        ])
    );

    assert_eq!(space.run("sojourn drain far").await.ok(), "far is drained.\n");
    space
        .run("sojourn drain near --timeout 2s")
        .await
        .fails_with(&["1 sessions left", "stays draining"]);
    space.run("sojourn uncordon near").await.ok();
    space.until_reason("servers/near", "Ready", "Ready").await;
    space.edit("sessions/room", json!({ "movable": "Never" })).await;
    space.run("sojourn drain near").await.fails_with(&["movable: Never", "room"]);

    space.session("homeless", json!({})).await;
    space.until_reason("sessions/homeless", "Ready", "NoServers").await;
    let status = space.run("sojourn status").await.ok();
    assert!(
        status.contains("1 assigned, 0 migrating, 1 pending") && status.contains("Draining"),
        "{status}"
    );
    space.run("sojourn explain nobody").await.fails_with(&["not found", "-n"]);
}

#[tokio::test]
async fn commands_take_names_as_kubectl_prints_them_and_a_drain_says_what_is_in_its_way() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    three_cities(&space).await;
    assert!(
        space
            .run("sojourn explain session.sojourn.dev/room")
            .await
            .ok()
            .starts_with("room is on near")
    );
    assert_eq!(space.run("sojourn cordon server/far").await.ok(), "far is cordoned.\n");
    space.until_reason("servers/far", "Ready", "Cordoned").await;
    space.run("sojourn drain near --timeout 2s").await.fails_with(&["nowhere to go"]);
    space.run("sojourn uncordon near").await.ok();
    let call_off = async {
        until(
            "the drain is set",
            async || space.get("servers/near").await,
            |server| server["spec"]["drain"] == true,
        )
        .await;
        space.run("sojourn uncordon near").await.ok();
    };
    tokio::join!(space.run("sojourn drain near"), call_off).0.fails_with(&["called off"]);
}

#[tokio::test]
async fn status_shows_losses_and_failing_handoffs() {
    let space = Space::new().await;
    let (_operator, a) =
        crate::handoff::rooms_on_a(&space, 2, json!({ "failoverAfter": "1s" })).await;
    let _b = space.room_server("b", &["--refuse-moves"]).await;
    space.run("sojourn move room-0 --to b").await.fails_with(&["--refuse-moves"]);
    assert!(
        space
            .run("sojourn status")
            .await
            .ok()
            .contains("1 failed their last handoff, such as room-0")
    );
    drop(a);
    space.until_census(&[("b", 2)]).await;
    assert!(space.run("sojourn status").await.ok().contains("2 lost their state in the last hour"));
}

#[tokio::test]
async fn explain_and_the_map_use_the_leaders_observations() {
    let space = Space::new().await;
    let operator = space.operator().await;
    three_cities(&space).await;
    let url = format!("{}/v1/namespaces/{}/pools/rooms/observations", operator.url, space.name);
    let seen = json!({ "observations": [{ "session": "room", "location": { "x": 700, "y": 0 } }] });
    http()
        .post(&url)
        .bearer_auth(space.account("tracker", "update").await)
        .json(&seen)
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    assert_eq!(
        http().get(&url).header("sojourn-reader-token", "guess").send().await.unwrap().status(),
        401
    );
    let cheapest = async || {
        space.run("sojourn explain room -o json").await.json()["servers"][0]["name"].take()
    };
    assert_eq!(cheapest().await, "far");
    let address = format!("{}:17090", loopback());
    let _ui = Process::start(
        space.command("sojourn").args(["ui", "-n", &space.name, "--listen", &address]),
        &space.file("ui.log"),
    );
    let scene = async || {
        http().get(format!("http://{address}/scene.json")).send().await.ok()?.text().await.ok()
    };
    until("the map has it", scene, |scene| {
        scene.as_ref().is_some_and(|scene| scene.contains("[700.0,0.0]"))
    })
    .await;
    drop(operator);
    assert_eq!(cheapest().await, "near");
}

#[tokio::test]
async fn commands_work_in_the_environments_where_kubectl_does() {
    let space = Space::new().await;
    let nothing_there = format!("{}:17003", loopback());
    let with_missing_file =
        format!("{}:{}", space.file("missing").display(), space.kubeconfig.display());
    for variables in [
        vec![("HTTPS_PROXY", format!("http://{nothing_there}"))],
        vec![
            ("https_proxy", nothing_there.clone()),
            ("NO_PROXY", "a.example, 10.0.0.0/8,,b/c,".to_owned()),
        ],
        vec![("KUBECONFIG", with_missing_file)],
    ] {
        let mut command = space.command("sojourn");
        command.args(["status", "-n", &space.name]).envs(variables);
        assert!(run(command, "").await.ok().starts_with("No pools"));
    }
}

#[tokio::test]
async fn it_works_as_a_kubectl_plugin_and_completes_in_a_shell() {
    let space = Space::new().await;
    space.pool(json!({})).await;
    let mut shell = space.command("bash");
    let script = r#"
        ln -s "$(command -v sojourn)" "$1/kubectl-sojourn"
        PATH=$1:$PATH KUBECONFIG=/dev/null kubectl sojourn status -n "$2" --context local --kubeconfig "$3" -o json
        source <(sojourn completions bash)
        COMP_WORDS=(sojourn expl) COMP_CWORD=1
        _sojourn sojourn expl sojourn
        echo "${COMPREPLY[@]}" >&2"#;
    shell.args(["-ec", script, "bash"]).arg(space.file("")).arg(&space.name).arg(&space.kubeconfig);
    let ran = run(shell, "").await;
    assert_eq!(ran.err, "explain\n");
    assert!(ran.json()["pools"][0]["problems"][0].as_str().unwrap().contains("no operator"));
}

#[tokio::test]
async fn a_missing_kubeconfig_crd_or_right_is_named_with_its_cure() {
    let plane = ControlPlane::bare().await;
    let space = Space::on(&plane.kubeconfig()).await;
    let commands = [
        format!("sojourn run --listen {}:17080", loopback()),
        "sojourn status".to_owned(),
        "sojourn ui".to_owned(),
    ];
    let all_fail_with = async |flag: String, parts: &[&str]| {
        for command in &commands {
            space.run(&format!("{command} {flag}")).await.fails_with(parts);
        }
    };
    all_fail_with("--kubeconfig /nowhere".to_owned(), &["no usable kubeconfig", "set KUBECONFIG"])
        .await;
    all_fail_with("--context nowhere".to_owned(), &["no usable kubeconfig", "nowhere"]).await;
    all_fail_with(String::new(), &["CRDs are not installed", "sojourn crds | kubectl apply"]).await;

    space.apply(&space.run("sojourn crds").await.ok()).await;
    plane.install_crds().await;
    for (token, parts) in [
        (space.account("nobody", "").await, ["too few rights", "list"]),
        ("expired".to_owned(), ["credentials", "log in"]),
    ] {
        plane.write_kubeconfig(&space.file("kubeconfig"), &plane.url(), &token);
        all_fail_with(format!("--kubeconfig {}", space.file("kubeconfig").display()), &parts).await;
    }
}

#[tokio::test]
async fn logs_can_be_json() {
    let space = Space::new().await;
    let operator = space.operator_with(&["--log-format=json"]).await;
    three_cities(&space).await;
    space.run("sojourn drain near").await.ok();
    let log =
        until("the move is logged", async || operator.process.log(), |log| log.contains("moved"))
            .await;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines.iter().any(|line| line["session"] == "room"
            && line["to"] == "far"
            && line["span"]["pool"] == "rooms"),
        "{log}"
    );
}

#[tokio::test]
async fn replay_gives_the_sums_worked_out_by_hand() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("servers.csv"), "server,x,y\nwest,0,0\neast,1000,0\n")
        .unwrap();
    std::fs::write(
        folder.path().join("trace.csv"),
        "time,session,x,y\n195,a,1000,0\n100,a,0,0\n125,a,1000,0\n131,b,300,400\n",
    )
    .unwrap();
    let mut replay = tool("sojourn");
    let line = "replay --servers servers.csv --trace trace.csv --algorithm DTrackF,Greedy,Nearest --move-cost 250 --slot 10s --output json --plot chart.svg";
    replay.current_dir(folder.path()).args(line.split(' '));
    let results = run(replay, "").await.json()["results"].take();

    // `a` is in the east for slots 2 to 9, each of which costs 100 from the west; `b` pays 50 once.
    let fields =
        ["algorithm", "holdCost", "moveCost", "totalCost", "moves", "optimalCost", "ratio"];
    let rows: Vec<_> = results
        .as_array()
        .unwrap()
        .iter()
        .map(|result| fields.map(|field| result[field].clone()))
        .collect();
    let expected = json!([
        ["DTrackF", 250.0, 750.0, 1000.0, 1, 750.0, 1000.0 / 750.0],
        ["Greedy", 50.0, 750.0, 800.0, 1, 750.0, 800.0 / 750.0],
        ["Nearest", 850.0, 500.0, 1350.0, 0, 750.0, 1.8],
    ]);
    assert_eq!(json!(rows), expected);
    let chart = std::fs::read_to_string(folder.path().join("chart.svg")).unwrap();
    assert!(
        roxmltree::Document::parse(&chart)
            .unwrap()
            .descendants()
            .any(|node| node.text().is_some_and(|text| text.trim() == "1.80"))
    );
}

#[tokio::test]
async fn simulate_repeats_for_a_seed_and_differs_for_another() {
    let simulate = async |seed: &str| {
        let mut command = tool("sojourn");
        command
            .args("simulate mesh --slots 300 --sessions 3 --seeds 2 --seed".split(' '))
            .arg(seed);
        run(command, "").await.ok()
    };
    let table = simulate("1").await;
    assert!(table.starts_with("ALGORITHM") && table.contains("BoundedHash"), "{table}");
    assert!(simulate("1").await == table && simulate("2").await != table);
}
