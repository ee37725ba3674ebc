//! Saving in PostgreSQL before each reply, beside a server that commits its whole state there itself.
//!
//! Both are behind a gateway and a host, so who saves is all that differs.

use std::time::Duration;

use futures::future::join_all;

use super::database::{Database, PASSWORD};
use super::*;

const SMALL: usize = 1 << 10;
const LARGE: usize = 1 << 20;
const CHANGE: usize = 32;
const SESSIONS: usize = 500;
const TURNS: usize = 5;
const ROUND: Duration = Duration::from_secs(2);

/// A pool of one server.
struct Side {
    gateway: Gateway,
    client: reqwest::Client,
    _host: RoomServer,
    _operator: Operator,
    space: Space,
}

impl Side {
    async fn new(space: Space, flags: &[&str]) -> Self {
        let operator =
            space.operator_with(&["--allow-cidr=127.0.0.0/8", "--lease-duration=60s"]).await;
        space.handoff_pool(json!({})).await;
        let host = space.room_server("a", &borrowed(&hosted(flags, &own_program()))).await;
        let gateway = space.gateway(&["--max-new-sessions=100000"]).await;
        Self { gateway, client: http(), _host: host, _operator: operator, space }
    }

    async fn write(&self, key: &str, bytes: usize) {
        send(self.client.put(self.gateway.url(key)).body(noise(bytes))).await;
    }

    async fn change(&self, key: &str) {
        send(self.client.patch(self.gateway.url(key)).body(noise(CHANGE))).await;
    }

    async fn median_reply(&self) -> f64 {
        let mut times = Vec::new();
        for _ in 0..101 {
            times.push(millis(self.write("alone", SMALL)).await);
        }
        quantile(times, 0.5)
    }

    async fn replies_a_second(&self) -> f64 {
        let began = Instant::now();
        let writer = async |number| {
            let mut replies = 0;
            while began.elapsed() < ROUND {
                self.write(&format!("room-{number}"), SMALL).await;
                replies += 1;
            }
            replies
        };
        let replies: u32 = join_all((0..SESSIONS).map(writer)).await.iter().sum();
        f64::from(replies) / began.elapsed().as_secs_f64()
    }

    async fn logged_by_each_change(&self, database: &Database, changes: u32) -> f64 {
        self.write("changed", LARGE).await;
        let before = database.logged().await;
        for _ in 0..changes {
            self.change("changed").await;
        }
        (database.logged().await - before) as f64 / f64::from(changes)
    }

    async fn waking(&self, key: &str) -> f64 {
        self.space.delete(&self.space.keyed(key)).await;
        tokio::time::sleep(Duration::from_millis(300)).await;
        millis(send(self.client.get(self.gateway.url(key)))).await
    }
}

/// Text that compresses to about half, as documents do.
fn noise(bytes: usize) -> String {
    (0..bytes / 32).map(|_| format!("{:032x}", rand::random::<u128>())).collect()
}

pub async fn beside_own_commits() {
    let plane = ControlPlane::bare().await;
    plane.install_crds().await;
    let mut saving = Space::on(&plane.kubeconfig()).await;
    let database = Database::start(&mut saving, &[]).await;
    database.execute("CREATE TABLE own (name text PRIMARY KEY, state bytea)").await;
    let mut committing = Space::on(&plane.kubeconfig()).await;
    let url = database.url();
    committing
        .environment
        .push((server::OWN_DATABASE.into(), format!("{url}?password={PASSWORD}")));
    let sides = [
        Side::new(saving, &["--store", &url, "--save=before-reply"]).await,
        Side::new(committing, &[]).await,
    ];

    let [ours, own] = in_turns(3 * TURNS, async |way| sides[way].median_reply().await).await;
    row("One writer of 1 KiB, median reply, beside the server's own commits", ours, own, "ms");

    let ours = sides[0].logged_by_each_change(&database, 1000).await;
    let own = sides[1].logged_by_each_change(&database, 20).await;
    row("The database's log for each small change to 1 MiB", ours, own, "bytes");

    sides[0].write("whole", LARGE).await;
    let [patched, whole] =
        in_turns(3 * TURNS, async |way| sides[0].waking(["changed", "whole"][way]).await).await;
    row("Waking after 1,000 small changes, beside a whole save", patched, whole, "ms");

    for side in &sides {
        each(SESSIONS, async |number| side.write(&format!("room-{number}"), SMALL).await).await;
    }
    let [ours, own] = in_turns(TURNS, async |way| sides[way].replies_a_second().await).await;
    row("Replies to 500 sessions of 1 KiB, each with a writer", ours, own, "a second");
}
