//! What the page draws.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use serde::Serialize;

use crate::api::{LastMove, ServerPhase, SessionPhase};
use crate::cli::leader::{Costs, Observations};
use crate::cli::status::problems;
use crate::control::records::PoolRecord;
use crate::engine::{Point, Space, Whereabouts};
use crate::operator::cache::{Cache, Namespace};

const MAX_DOTS: usize = 2000;
const MAX_MOVES: usize = 12;

#[derive(Serialize)]
pub struct Scene {
    trouble: Option<String>,
    pools: Vec<PoolScene>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct PoolScene {
    name: String,
    algorithm: Option<&'static str>,
    problems: Vec<String>,
    on_globe: bool,
    sessions: usize,
    pending: usize,
    servers: Vec<ServerMark>,
    dots: Vec<Dot>,
    moves: Vec<Move>,
    costs: Option<Costs>,
}

#[derive(Serialize)]
struct ServerMark {
    name: Arc<str>,
    site: Option<String>,
    phase: Option<ServerPhase>,
    load: f64,
    capacity: Option<f64>,
    at: Option<[f64; 2]>,
}

#[derive(Serialize)]
struct Dot {
    /// Its key, if it has one.
    name: Arc<str>,
    server: Option<String>,
    migrating: bool,
    at: [f64; 2],
}

#[derive(Serialize)]
struct Move {
    session: Arc<str>,
    #[serde(flatten)]
    details: LastMove,
}

impl Scene {
    pub fn of(
        cache: &Cache,
        observed: &HashMap<(String, String), Observations>,
        trouble: Option<String>,
    ) -> Self {
        let cluster = cache.read();
        let pools = cluster.namespaces().flat_map(|(name, tables)| {
            tables.pools.iter().map(move |pool| {
                PoolScene::of(
                    name,
                    tables,
                    pool,
                    observed.get(&(name.clone(), pool.id.name.to_string())),
                )
            })
        });
        let mut pools: Vec<_> = pools.collect();
        pools.sort_by(|a, b| a.name.cmp(&b.name));
        Self { trouble, pools }
    }
}

impl PoolScene {
    fn of(
        namespace: &str,
        tables: &Namespace,
        pool: &PoolRecord,
        observed: Option<&Observations>,
    ) -> Self {
        let policy = pool.spec.as_ref().ok().map(|(_, policy)| policy);
        let of_site = |site: &String| *policy?.sites.get(site)?;
        let mut sessions: Vec<_> =
            tables.sessions.iter().filter(|session| *session.pool == *pool.id.name).collect();
        sessions.sort_by_key(|session| &session.id.name);
        let placed =
            sessions.iter().filter_map(|session| Some((session, session.status.as_ref().ok()?)));

        // Counted here, because the counts in the Servers lag.
        let mut loads = HashMap::<_, f64>::new();
        for (session, status) in placed.clone() {
            *loads.entry(status.server.as_deref()).or_default() +=
                session.demand.as_ref().map_or(1.0, |demand| demand.load.get());
        }
        let mut on_globe = false;
        let servers =
            tables.servers.iter().filter(|server| *server.pool == *pool.id.name).map(|server| {
                let spec = server.spec.clone().unwrap_or_default();
                let point = (server.status.position.or(spec.location))
                    .and_then(|location| location.to_point("").ok())
                    .or_else(|| of_site(spec.site.as_ref()?));
                on_globe |= point.is_some_and(|point| point.space() == Space::Globe);
                let name = server.id.name.clone();
                let load = loads.get(&Some(&*server.id.name)).copied().unwrap_or(0.0);
                ServerMark {
                    name,
                    site: spec.site,
                    phase: server.status.phase,
                    load,
                    capacity: server.status.capacity,
                    at: point.map(Point::on_map),
                }
            });
        let mut servers: Vec<_> = servers.collect();
        servers.sort_by(|a, b| a.name.cmp(&b.name));

        let dots = placed.clone().filter_map(|(session, status)| {
            let stored = &session.demand.as_ref().ok()?.whereabouts;
            let whereabouts = observed
                .and_then(|observed| observed.sessions.get(&*session.id.name))
                .unwrap_or(stored);
            let point = whereabouts.members().iter().find_map(|member| match member {
                Whereabouts::At(point) => Some(*point),
                Whereabouts::Site(site) => of_site(site),
                _ => None,
            })?;
            let migrating = status.phase == Some(SessionPhase::Migrating);
            Some(Dot {
                name: session.key().into(),
                server: status.server.clone(),
                migrating,
                at: point.on_map(),
            })
        });
        let stride = dots.clone().count().div_ceil(MAX_DOTS).max(1);
        let mut moved: Vec<_> = placed
            .clone()
            .filter_map(|(session, status)| Some((session, status.last_move.as_deref()?)))
            .collect();
        moved.sort_by_key(|(_, last)| Reverse(last.time));
        let moves = moved
            .into_iter()
            .take(MAX_MOVES)
            .map(|(session, last)| Move { session: session.key().into(), details: last.clone() });
        Self {
            name: format!("{namespace}/{}", pool.id.name),
            algorithm: policy.map(|policy| policy.algorithm.name()),
            problems: problems(&pool.status.conditions).collect(),
            on_globe,
            sessions: sessions.len(),
            pending: sessions.len() - placed.filter(|(_, status)| status.server.is_some()).count(),
            servers,
            dots: dots.step_by(stride).collect(),
            moves: moves.collect(),
            costs: observed.and_then(|observed| observed.costs),
        }
    }
}

#[cfg(test)]
mod tests {
    use kube::runtime::watcher::Event;
    use serde_json::{Value, json};

    use super::*;
    use crate::control::records::{ServerRecord, SessionRecord};
    use crate::operator::cache::Record;

    fn put<R: Record>(cache: &Cache, name: &str, spec: &Value, status: &Value) {
        let metadata =
            json!({ "namespace": "team", "name": name, "uid": name, "resourceVersion": "1" });
        let object = json!({ "metadata": metadata, "spec": spec, "status": status });
        cache.take::<R>(Event::Apply(serde_json::from_str(&object.to_string()).unwrap()), &mut 0);
    }

    #[test]
    fn ten_thousand_sessions_are_all_counted_and_a_sample_of_those_with_a_place_is_drawn() {
        for (located, drawn) in [(10_000, MAX_DOTS), (100, 100)] {
            let cache = Cache::default();
            put::<PoolRecord>(&cache, "rooms", &json!({}), &json!({}));
            put::<ServerRecord>(
                &cache,
                "a",
                &json!({ "pool": "rooms", "address": "a:1" }),
                &json!({}),
            );
            for number in 0..10_000 {
                let location = (number < located).then(|| json!({ "x": number, "y": 0 }));
                let spec = json!({ "pool": "rooms", "location": location });
                put::<SessionRecord>(
                    &cache,
                    &format!("room-{number:05}"),
                    &spec,
                    &json!({ "server": "a" }),
                );
            }

            let Scene { pools, .. } = Scene::of(&cache, &HashMap::new(), None);
            let PoolScene { sessions, pending, servers, dots, .. } = &pools[0];
            assert_eq!(
                (*sessions, *pending, servers[0].load, dots.len()),
                (10_000, 0, 10_000.0, drawn)
            );
            assert!(dots[drawn - 1].at[0] >= f64::from(located) * 0.99, "the sample stops short");
        }
    }
}
