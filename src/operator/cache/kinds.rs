//! Where each kind of object is kept, and who hears of a change to one.

use std::collections::HashSet;
use std::fmt::Debug;

use k8s_openapi::api::apps::v1::{ControllerRevision, ReplicaSet};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::Resource;

use super::namespace::{Namespace, Table};
use crate::api::{Server, ServerPool, Session, SessionClaim, session_name};
use crate::control::records::{
    ClaimRecord, ControllerRevisionRecord, Identity, NodeRecord, PodRecord, PoolRecord, Rank, Raw,
    ReplicaSetRecord, ServerRecord, SessionRecord,
};

/// Who else has to hear of a change, beyond the pools of its namespace.
#[derive(PartialEq)]
pub enum Ripple {
    None,
    Supervisor,
    EveryPool,
}

/// A kind of object that the cache keeps.
pub trait Record: From<Raw<Self::Kind>> + Send + Sync + 'static {
    type Kind: Resource<DynamicType = ()> + Debug + Send + 'static;

    fn identity(&self) -> &Identity;
    fn table(namespace: &mut Namespace) -> &mut Table<Self>;
    /// At least one of `old` and `new` is there.
    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple;
}

macro_rules! kept_in {
    ($table:ident, $kind:ty) => {
        type Kind = $kind;

        fn identity(&self) -> &Identity {
            &self.id
        }

        fn table(namespace: &mut Namespace) -> &mut Table<Self> {
            &mut namespace.$table
        }
    };
}

impl Record for SessionRecord {
    kept_in!(sessions, Session);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let odd = |session: &Self| {
            let key = session
                .own_key()
                .filter(|key| session_name(&session.pool, key) != *session.id.name)?;
            Some(((session.pool.clone(), key.to_owned()), session.id.name.clone()))
        };
        if old.map(|old| &old.id.uid) != new.map(|new| &new.id.uid) {
            if let Some((key, name)) = old.and_then(odd)
                && let Some(names) = namespace.oddly_named.get_mut(&key)
            {
                names.remove(&name);
                if names.is_empty() {
                    namespace.oddly_named.remove(&key);
                }
            }
            if let Some((key, name)) = new.and_then(odd) {
                namespace.oddly_named.entry(key).or_default().insert(name);
            }
        }
        let pools = &mut namespace.sessions_by_pool;
        let mut ripple = Ripple::None;
        if old.map(|old| &old.pool) != new.map(|new| &new.pool) {
            if let Some(old) = old
                && pools
                    .get_mut(&old.pool)
                    .is_some_and(|names| names.remove(&old.id.name) && names.is_empty())
            {
                pools.remove(&old.pool);
                ripple = Ripple::Supervisor;
            }
            if let Some(new) = new {
                let names = pools.entry(new.pool.clone()).or_insert_with(|| {
                    ripple = Ripple::Supervisor;
                    HashSet::new()
                });
                names.insert(new.id.name.clone());
            }
        }
        let claimed = |session: &Self| {
            namespace.claims.iter().any(|claim| {
                claim.spec.as_ref().is_ok_and(|spec| *spec.session == *session.id.name)
            })
        };
        if old.xor(new).is_some_and(claimed) {
            namespace.tell_all(false);
            ripple = Ripple::Supervisor;
        }
        for session in old.into_iter().chain(new) {
            if let Some(inbox) = namespace.inboxes.get(&session.pool) {
                inbox.post(|changes| changes.sessions.extend([session.id.name.clone()]));
            }
        }
        ripple
    }
}

impl Record for ClaimRecord {
    kept_in!(claims, SessionClaim);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        namespace.tell_all(false);
        if old.xor(new).is_some() { Ripple::Supervisor } else { Ripple::None }
    }
}

impl Record for PoolRecord {
    kept_in!(pools, ServerPool);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old.zip(new).is_some_and(|(old, new)| old.same_input_as(new));
        namespace.tell_all(!same);
        if same { Ripple::None } else { Ripple::Supervisor }
    }
}

impl Record for ServerRecord {
    kept_in!(servers, Server);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old.zip(new).is_some_and(|(old, new)| old.same_input_as(new));
        namespace.tell_all(!same);
        if same { Ripple::None } else { Ripple::Supervisor }
    }
}

impl Record for PodRecord {
    kept_in!(pods, Pod);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old.zip(new).is_some_and(|(old, new)| old.same_input_as(new));
        namespace.tell_all(!same);
        let is_gated = |pod: Option<&Self>| pod.is_some_and(|pod| pod.facts.gated);
        if is_gated(old) == is_gated(new) { Ripple::None } else { Ripple::Supervisor }
    }
}

impl Record for NodeRecord {
    kept_in!(nodes, Node);

    fn announce(_: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old.zip(new).is_some_and(|(old, new)| old.same_input_as(new));
        if same { Ripple::None } else { Ripple::EveryPool }
    }
}

impl Record for ReplicaSetRecord {
    kept_in!(replica_sets, ReplicaSet);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        announce_rank(namespace, old.and_then(|old| old.rank), new.and_then(|new| new.rank))
    }
}

impl Record for ControllerRevisionRecord {
    kept_in!(controller_revisions, ControllerRevision);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        announce_rank(namespace, old.and_then(|old| old.rank), new.and_then(|new| new.rank))
    }
}

fn announce_rank(namespace: &Namespace, old: Option<Rank>, new: Option<Rank>) -> Ripple {
    if old != new {
        namespace.tell_all(true);
    }
    Ripple::None
}
