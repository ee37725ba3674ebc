//! The public items that release 0.2.0 added. This only has to compile; take nothing away.

#![allow(dead_code, reason = "being named here is the test")]

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use sojourn::handoff::*;

fn api() {
    use sojourn::api::*;
    let _ = [ClaimOrder::Arrow, ClaimOrder::NearestNext];
    let _ = [LoadFrom::Spec, LoadFrom::Connections, LoadFrom::Reported];
    let _ = |it: ServerPoolSpec| (it.load_from, it.claim_order);
    let _ = |it: MigrationPolicy| it.overflow;
    let _ = |it: Migration| it.operator;
    let _ = |it: SessionSpec| (it.key, it.parameters, it.expire_after, it.idle_timeout);
    let _ = |it: SessionStatus| it.fence;
    let _: fn(&str, &str) -> String = session_name;
}

fn engine() {
    use sojourn::engine::*;
    let _ = [Algorithm::Pack, Algorithm::BestFit];
    let _ = [Availability::Doomed, Availability::LastResort];
    let _ = Reason::Unserved;
    let _ = |it: Offer| it.session_limit;
    let _ = |it: Policy| it.overflow;
    let _ = Pool::sessions_on;
}

/// An application with every method that the trait had, and no other.
struct Whole;

impl Application for Whole {
    type Session = Bytes;

    async fn snapshot(&self, state: &Bytes) -> Result<Bytes, BoxError> {
        Ok(state.clone())
    }

    async fn restore(&self, _: &SessionInfo, state: Option<Bytes>) -> Result<Bytes, BoxError> {
        Ok(state.unwrap_or_default())
    }

    async fn prepare(&self, info: &SessionInfo) -> Result<(), BoxError> {
        let _: (Fence, &String, &BTreeMap<String, String>) =
            (info.fence, &info.key, &info.parameters);
        Ok(())
    }

    async fn snapshot_stream(&self, state: &Bytes) -> Result<StateStream, BoxError> {
        Ok(StateStream::new(StateStream::from(state.clone())))
    }

    async fn restore_stream(&self, _: &SessionInfo, state: StateStream) -> Result<Bytes, BoxError> {
        state.bytes().await
    }

    async fn checkpoint(&self, state: &Bytes) -> Result<Option<Bytes>, BoxError> {
        Ok(Some(state.clone()))
    }

    fn installed(&self, _: Handle<Bytes>) {}
}

async fn sessions(host: Host<Whole>, headers: http::HeaderMap) -> Result<(), NotHere> {
    let _: Option<Result<Handle<Bytes>, NotHere>> = host.session_of(&headers).await;
    let session: Handle<Bytes> = host.session_by_key("key").await?;
    let Fence(_) = session.read().await?.fence();
    session.saved().await?;
    session.report_load(1.5);
    session.report_busy(true);

    let Some(mut relayed) = Relayed::new(&headers, &session) else { return Ok(()) };
    let _: Guard<'_, Bytes> = relayed.enter(&session).await?;
    let _: bool = relayed.is_resumed();
    let _: (http::HeaderName, http::HeaderValue) = relayed.accept();
    relayed.listening(&session);
    let _: [Option<Bytes>; 2] = [relayed.delivered(1, 2), relayed.receipt()];
    let _: (u16, String) = relayed.farewell(&session.departed().await);
    Ok(())
}

/// What the feature `store` offers.
async fn store() -> Result<Host<Whole>, StoreError> {
    let _: Store = Store::new("url")?;
    let store: Store = Store::open("url").await?;
    let _: Vec<Result<SavedSession, StoreError>> = store.list("n", "p").await?.collect().await;
    let _: Option<Bytes> = store.export("n", "p", "key").await?;
    let _: bool = store.forget("n", "p", "key").await?;
    let _: bool = store.forget_newest("n", "p", "key").await?;
    let _ = |it: SavedSession| -> (Option<String>, Option<String>, String, u64) {
        (it.key, it.saved_at, it.object, it.bytes)
    };
    let _ = |it: StoreError| match it {
        StoreError::Unusable(text) | StoreError::Unavailable(text) => text,
        StoreError::Damaged { name, flaw, .. } => name + &flaw,
        _ => String::new(),
    };
    let _ = [StoreError::Outranked, StoreError::Behind];
    let _: Result<Saving, String> = "5s".parse();
    let _ = Saving::Every(Duration::from_secs(5));
    Ok(Host::with_store(Whole, Credential::new("token"), store.clone(), Saving::BeforeReply))
}
