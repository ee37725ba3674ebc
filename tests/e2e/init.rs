//! A Node server, in an image that has nothing of Sojourn's program, deployed by `sojourn init`.

use crate::Scratch;
use crate::hosting::through_node_port;
use crate::support::*;

#[tokio::test]
async fn a_node_server_goes_from_init_through_a_rollout_with_exact_sockets() {
    let space = Scratch::new().await;
    let enforce = "pod-security.kubernetes.io/enforce=restricted";
    space.run(&format!("kubectl label namespace {} {enforce}", space.name)).await.ok();

    // `tests/tools/kind-cluster` builds this image.
    let mut init = space.command("sojourn");
    init.args(["init", "--image=localhost/log-rooms:dev", ROUTE, "--anyone"]);
    init.args(["--", "/node", "/app/server.mjs"]);
    space.apply(&run(init, "").await.ok()).await;
    space.run(r#"kubectl patch service rooms-gateway -p {"spec":{"type":"NodePort"}}"#).await.ok();
    for deployment in ["rooms", "rooms-gateway"] {
        space
            .run(&format!("kubectl rollout status deployment/{deployment} --timeout=3m"))
            .await
            .ok();
    }
    space.until_pods(3).await;

    let crowd = Crowd::gather(through_node_port(&space).await, Dialect::Plain, (6, 3), 200).await;
    space.restart_rooms().await;
    crowd.assert_exact().await;
    assert!(space.moves().await >= 6);
    assert_eq!(space.bereaved().await, [""; 0]);
}
