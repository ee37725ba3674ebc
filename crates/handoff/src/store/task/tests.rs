//! What saving before each reply asks of a slow store, counted in saves and in objects.

use futures_util::future::join_all;
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};

use super::*;
use crate::store::folder::{Folder, impose};
use crate::store::saver::BUSY_PRUNING;
use crate::wire::{PoolId, Verb};
use crate::{Credential, Epoch, Host, SessionInfo};

const ROUNDS: u64 = 12;

/// A server whose state is never the same twice.
struct Restless;

impl Application for Restless {
    type Session = ();

    async fn snapshot(&self, (): &()) -> Result<Bytes, BoxError> {
        Ok(rand::random::<u128>().to_string().into())
    }

    async fn restore(&self, _: &SessionInfo, _: Option<Bytes>) -> Result<(), BoxError> {
        Ok(())
    }
}

fn activation(name: &str, host: &Host<impl Application>) -> Call {
    Call {
        name: name.to_owned(),
        epoch: Epoch(1),
        instance: host.inventory().instance,
        pool: Some(PoolId::default()),
        ..Call::default()
    }
}

/// Has `writers` clients each make [`ROUNDS`] changes, one after the reply to the other. Returns the
/// number of saves that this took, and the most that were in the store at once.
async fn write_with(writers: usize) -> (u64, usize) {
    let slow =
        ThrottleConfig { wait_put_per_call: Duration::from_millis(60), ..Default::default() };
    let store = Store::over(ThrottledStore::new(InMemory::new(), slow));
    let folder = store.folder("", "", "room");
    let host = Host::with_store(Restless, Credential::new("token"), store, Saving::BeforeReply);
    host.obey("uid", Verb::Activate, &activation("room", &host)).await.unwrap();
    let room = host.session("room").await.unwrap();

    let writer = async |slowness| {
        let mut most = 0;
        for _ in 0..ROUNDS {
            for _ in 0..slowness {
                tokio::task::yield_now().await;
            }
            drop(room.enter().await.unwrap());
            room.saved().await.unwrap();
            most = most.max(folder.list().await.unwrap().saves().count());
        }
        most
    };
    let most = join_all((0..writers).map(writer)).await.into_iter().max().unwrap();
    (folder.list().await.unwrap().saves().next().unwrap().number, most)
}

#[tokio::test]
async fn writers_who_come_back_one_by_one_share_a_save_and_old_saves_go_in_batches() {
    let (saves, most) = write_with(8).await;
    assert!(saves < ROUNDS * 3 / 2, "{saves} saves for {ROUNDS} rounds");
    assert!((BUSY_PRUNING..=BUSY_PRUNING + 3).contains(&most), "{most}");
}

/// A server whose sessions are the very bytes that it was given.
struct Hoarder;

impl Application for Hoarder {
    type Session = Bytes;

    async fn snapshot(&self, state: &Bytes) -> Result<Bytes, BoxError> {
        Ok(state.clone())
    }

    async fn restore(&self, _: &SessionInfo, state: Option<Bytes>) -> Result<Bytes, BoxError> {
        Ok(state.unwrap_or_default())
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_keeps_the_bytes_of_its_saves_can_still_load_more() {
    let store = Store::over(InMemory::new());
    let host = Host::with_store(Hoarder, Credential::new(""), store.clone(), Saving::BeforeReply);
    for name in ["a", "b", "c"] {
        let state = Bytes::from(vec![0; 9 << 20]);
        impose(&store.folder("", "", name), &Header::now(name), state).await.unwrap();
        let call = activation(name, &host);
        let activate = host.obey(name, Verb::Activate, &call);
        timeout(Duration::from_secs(60), activate).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_lone_writers_old_saves_go_at_once() {
    let (saves, most) = write_with(1).await;
    assert_eq!(saves, ROUNDS);
    assert!(most <= 3, "{most}");
}
