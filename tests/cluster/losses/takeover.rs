//! Two clusters whose pools have one name and one store, as in a blue-green change.

use super::*;

#[tokio::test]
async fn a_pool_does_not_take_back_a_folder_that_another_cluster_has_taken() {
    let blue = Pool::with_gateway(&["--wait=2s"]).await;
    let plane = ControlPlane::bare().await;
    plane.install_crds().await;
    let mut green = Space::named(&plane.kubeconfig(), &blue.space.name).await;
    green.environment.clone_from(&blue.space.environment);
    let (_green_operator, green_gateway) = start_pool(&green, &["--wait=50s"]).await;
    let _green_host = green.log_host("green", &[&blue.bucket.flag(), "--save=200ms"]).await;
    let a = blue.host("a", SELDOM).await;

    // Blue has acknowledged one entry more than it has saved when green takes over.
    blue.gateway.log("room").await;
    let mut heard = blue.write("room", 0..3).await;
    blue.put_to_sleep("room").await;
    blue.gateway.log("room").await;
    blue.write("room", 3..4).await;
    blue.until_marked().await;
    let mut write_to_green = async || {
        heard.push(format!("green-{};", heard.len()));
        assert_eq!(green_gateway.append("room", heard.last().unwrap()).await.entries, heard);
        blue.until_saved(heard.last().unwrap()).await;
    };
    write_to_green().await;

    // Blue finds out when it saves, and its session then comes to a new host.
    let _b = blue.host("b", "--save=200ms").await;
    a.process.signal(Signal::SIGTERM);
    let session = blue.space.keyed("room");
    let says_why = |status: &Value| {
        let ready = condition(status, "Ready");
        ready["status"] == "False" && ready["message"].as_str().unwrap().contains("pool")
    };
    blue.space.until_status(&session, says_why).await;
    write_to_green().await;
    assert!(blue.gateway.try_append("room", "blue").await.is_err());
    write_to_green().await;

    let losses = async || {
        let green_events = green.list("events?fieldSelector=reason=StateLost").await;
        blue.reports().await.0 + green_events.len()
    };
    until("the loss is reported", losses, |count| *count > 0).await;

    // Nor does a new Session take it back, while the pool's other keys are served as ever.
    blue.space.delete(&session).await;
    for _ in 0..2 {
        assert!(blue.gateway.try_append("room", "blue").await.is_err());
        write_to_green().await;
    }
    blue.space.until_status(&session, says_why).await;
    assert_eq!(blue.gateway.log("other").await.server, "b");
    assert_eq!(condition(&blue.space.status("servers/b").await, "OnProbation"), &Value::Null);
}
