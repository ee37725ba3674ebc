//! What is tried both with stand-in pods and on kind.

use super::*;

impl Space {
    /// Rolls out a revision that takes no session over, sees it held, and undoes it.
    pub async fn hold_and_undo_a_bad_rollout(&self, writers: &Writers) {
        let good = self.pods("app=rooms").await;
        self.roll_out(&["serve", "--refuse-moves"]).await;
        let message = self.until_reason("serverpools/rooms", "RolloutHeld", "TakeoverFailed").await;
        assert!(message.contains("--refuse-moves"), "{message}");
        self.session("newcomer", json!({})).await;
        let pods = stays("the pods", seconds(3), async || self.pods("app=rooms").await).await;
        assert!(pods.len() == good.len() + 1 && good.iter().all(|pod| pods.contains(pod)));
        assert!(self.until_placed().await.keys().all(|pod| good.contains(pod)));
        writers.assert_intact().await;

        self.run("kubectl rollout undo deployment/rooms").await.ok();
        until(
            "only the good pods are left",
            async || self.pods("app=rooms").await,
            |pods| *pods == good,
        )
        .await;
        self.until_status("serverpools/rooms", |status| condition(status, "RolloutHeld").is_null())
            .await;
        writers.assert_intact().await;
    }

    /// Applies the `rooms` example as a StatefulSet, with room for 10 sessions on each of its 3 pods.
    pub async fn deploy_rooms_as_stateful_set(&self) {
        self.deploy_rooms_as_stateful_set_with(|_| {}).await;
    }

    pub async fn deploy_rooms_as_stateful_set_with(&self, change_pod: impl FnOnce(&mut Value)) {
        let mut objects: Vec<Value> =
            serde_saphyr::from_multiple(&read("deploy/examples/rooms.yaml")).unwrap();
        objects[0]["spec"]["capacity"] = 10.into();
        change_pod(&mut objects[1]["spec"]["template"]["spec"]);
        objects[1]["kind"] = "StatefulSet".into();
        objects[1]["spec"].as_object_mut().unwrap().remove("strategy");
        self.apply(
            &json!({ "apiVersion": "v1", "kind": "List", "items": objects[..2] }).to_string(),
        )
        .await;
        self.until_ready_servers(3).await;
    }

    /// With that StatefulSet full: heeds the warning, and replaces every pod.
    pub async fn roll_a_full_stateful_set_with_overflow(&self, writers: &Writers) {
        let warning = self.until_reason("serverpools/rooms", "NoRoomToDrain", "PoolTooFull").await;
        assert!(warning.contains("migration.overflow"), "{warning}");
        self.edit("serverpools/rooms", json!({ "migration": { "overflow": 0.5 } })).await;
        self.until_status("serverpools/rooms", |status| {
            condition(status, "NoRoomToDrain").is_null()
        })
        .await;
        self.run("kubectl rollout restart statefulset/rooms").await.ok();
        self.run("kubectl rollout status statefulset/rooms --timeout=3m").await.ok();
        self.until_census(&[("rooms-0", 10), ("rooms-1", 10), ("rooms-2", 10)]).await;
        assert!(self.moves().await >= 30);
        writers.assert_intact().await;
    }
}
