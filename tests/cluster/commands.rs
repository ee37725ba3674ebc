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
