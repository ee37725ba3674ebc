//! Owners and commands, one after another, in a folder that never fails.

use object_store::memory::InMemory;

use super::*;
use crate::store::Store;

const CHECKED: Save = Save { check: Check::Always, is_last: false };
const UNCHECKED: Save = Save { check: Check::Never, is_last: false };

fn new_store() -> Store {
    Store::over(InMemory::new())
}

fn folder_in(store: &Store) -> impl Folder + use<> {
    store.folder("team", "rooms", "key")
}

fn header() -> Header {
    Header::now("key")
}

/// An owner that has loaded the session, and its basis.
async fn owner(store: &Store, fence: u64) -> (impl Keeper + use<>, Basis) {
    let keeper = FolderKeeper::new(folder_in(store), 1, None);
    let basis = keeper.load(Fence(fence), false).await.unwrap().unwrap().basis;
    (keeper, basis)
}

async fn states(folder: &impl Folder) -> Vec<Bytes> {
    let mut states = Vec::new();
    for save in folder.list().await.unwrap().iter().filter(|object| object.kind == Kind::Save) {
        states.push(read(folder, save).await.unwrap().1);
    }
    states
}

#[tokio::test]
async fn a_state_that_moves_to_another_store_outranks_its_copy_there_but_not_a_tombstone() {
    let (_, basis) = owner(&new_store(), 5).await;
    let store = new_store();
    let folder = folder_in(&store);
    let claim =
        async |fence| FolderKeeper::new(folder_in(&store), 1, Some(basis)).claim(fence).await;
    impose(&folder, &header(), "copied".into()).await.unwrap();
    assert!(claim(Fence(6)).await.is_ok());
    forget(&folder, &header()).await.unwrap();
    assert_eq!(claim(Fence(7)).await, Err(StoreError::Behind));
}

#[tokio::test]
async fn an_owner_that_leaves_deletes_what_it_saved_after_the_session_was_forgotten() {
    let store = new_store();
    let folder = folder_in(&store);
    let (keeper, _) = owner(&store, 5).await;
    forget(&folder, &header()).await.unwrap();
    keeper.save(&header(), "secret".into(), UNCHECKED).await.unwrap();
    keeper.close(Parting::Moved).await;
    assert_eq!(states(&folder).await, [""]);
}

#[tokio::test]
async fn a_tombstone_that_has_gone_already_takes_no_later_session_with_it() {
    let store = new_store();
    let folder = folder_in(&store);
    impose(&folder, &header(), "imported".into()).await.unwrap();
    let (finished, _) = owner(&store, 5).await;
    finished.remove(&header()).await.unwrap();
    folder.delete(folder.list().await.unwrap().iter().collect()).await.unwrap();
    owner(&store, 6).await.0.save(&header(), "later".into(), CHECKED).await.unwrap();
    finished.expire().await;
    assert_eq!(states(&folder).await, ["later"]);
}
