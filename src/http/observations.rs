//! Positions, latencies and members that change too often to go through the API server.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::response::{IntoResponse, Response};
use http::HeaderMap;
use serde::Deserialize;
use serde_json::json;
use subtle::ConstantTimeEq;

use super::auth::Verb;
use super::problem::Problem;
use super::tls::FORWARDED;
use super::{App, RouteLabel};
use crate::api::reason::ProblemReason;
use crate::api::{Geography, Invalid, Location, Member, Motion};
use crate::control::Observation;
use crate::engine::{Load, Space};
use crate::operator::inbox::Question;
use crate::operator::lease::Leader;
use crate::operator::metrics::Metrics;

/// Carries the token that the leader publishes on its Lease.
pub const READER: &str = "sojourn-reader-token";
const MAX_BATCH: usize = 10_000;
const MAX_SOURCE: usize = 253;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch {
    observations: Vec<Report>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Report {
    session: String,
    location: Option<Location>,
    site: Option<String>,
    latencies: Option<BTreeMap<String, f64>>,
    members: Option<Vec<Member>>,
    motion: Option<Motion>,
    source: Option<String>,
    load: Option<f64>,
}

/// What a pool can make sense of.
struct Terrain {
    space: Option<Space>,
    sites: BTreeSet<String>,
}

pub async fn post(
    State(app): State<Arc<App>>,
    Path((namespace, pool)): Path<(String, String)>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let answer = async {
        app.admit(&headers, Verb::Update, &namespace, None).await?;
        let terrain = terrain(&app, &namespace, &pool)?;
        let (body, _permit) = app.upload(&namespace, body).await?;
        let leader = app.context.leader.borrow().clone();
        if let Leader::Other(Some(address)) = leader
            && !headers.contains_key(FORWARDED)
        {
            let path = format!("/v1/namespaces/{namespace}/pools/{pool}/observations");
            return app.peers.forward(&address, &path, &headers, body).await;
        }
        let batch = parse(&body, &terrain)?;
        let count = batch.len();
        let unknown = app.context.cache.observe(&namespace, &pool, batch);
        let unknown = unknown.ok_or_else(no_leader)?;
        Ok(Json(json!({ "accepted": count - unknown.len(), "unknownSessions": unknown }))
            .into_response())
    };
    app.answer(RouteLabel::Observations, answer.await)
}

#[derive(Deserialize)]
pub struct Filter {
    session: Option<String>,
}

/// Only the leader has observations, and only it answers.
pub async fn get(
    State(app): State<Arc<App>>,
    Path((namespace, pool)): Path<(String, String)>,
    Query(Filter { session }): Query<Filter>,
    headers: HeaderMap,
) -> Response {
    let answer = async {
        let expected = app.context.reader_token.as_bytes();
        if !headers.get(READER).is_some_and(|token| token.as_bytes().ct_eq(expected).into()) {
            app.admit(&headers, Verb::Get, &namespace, session.as_deref()).await?;
        }
        let (answer, observed) = tokio::sync::oneshot::channel();
        app.context
            .cache
            .ask(&namespace, &pool, Question { session, answer })
            .then_some(())
            .ok_or_else(no_leader)?;
        let observations = observed.await.map_err(|_| no_leader())?;
        let Metrics { hold_cost, move_cost, sampled_cost, sampled_optimal_cost, .. } =
            &*app.context.metrics;
        let [hold, moves, sampled, optimal] =
            [hold_cost, move_cost, sampled_cost, sampled_optimal_cost]
                .map(|cost| cost.with_label_values(&[&namespace, &pool]).get());
        Ok(Json(
            json!({ "observations": observations, "costs": { "hold": hold, "move": moves, "sampled": sampled, "optimal": optimal } }),
        ))
    };
    app.answer(RouteLabel::Observed, answer.await)
}

fn no_leader() -> Problem {
    Problem::new(
        ProblemReason::NoLeader,
        "no leader that this replica can reach runs the pool just now",
    )
}

fn terrain(app: &App, namespace: &str, name: &str) -> Result<Terrain, Problem> {
    let missing = || {
        Problem::new(ProblemReason::NotFound, "this operator has no such pool in this namespace")
    };
    let tables = app.context.cache.namespace(namespace).ok_or_else(missing)?;
    let pool = tables
        .pools
        .get(name)
        .filter(|pool| app.context.options.pool_selector.matches(&pool.labels))
        .ok_or_else(missing)?;
    let sites = pool.spec.iter().flat_map(|(_, policy)| &policy.sites);
    let servers = tables.servers.iter().filter(|server| *server.pool == *name);
    let located = servers.filter_map(|server| {
        Some((server.created, server.spec.as_ref().ok()?.location?.to_point("").ok()?))
    });
    let space = sites
        .clone()
        .find_map(|(_, point)| *point)
        .or_else(|| Some(located.min_by_key(|(created, _)| *created)?.1));
    let servers = tables.servers.iter().filter(|server| *server.pool == *name);
    let of_servers = servers.filter_map(|server| server.spec.as_ref().ok()?.site.clone());
    Ok(Terrain {
        space: space.map(|point| point.space()),
        sites: sites.map(|(name, _)| name.clone()).chain(of_servers).collect(),
    })
}

/// All of a batch or none of it, so that a caller never has to work out which part was taken.
fn parse(body: &[u8], terrain: &Terrain) -> Result<Vec<(String, Observation)>, Problem> {
    let Batch { observations } = serde_json::from_slice(body).map_err(Problem::malformed)?;
    if observations.len() > MAX_BATCH {
        return Err(Problem::new(
            ProblemReason::TooLarge,
            format!("a batch may have up to {MAX_BATCH} observations"),
        ));
    }
    let each = observations.into_iter().enumerate().map(|(index, report)| {
        match report.to_observation(terrain) {
            Ok(observation) => Ok((report.session, observation)),
            Err(invalid) => {
                Err(Problem::invalid(invalid.within(&format!("observations[{index}]"))))
            }
        }
    });
    each.collect()
}

impl Report {
    fn to_observation(&self, terrain: &Terrain) -> Result<Observation, Invalid> {
        let Self { location, site, latencies, members, motion, source, load, .. } = self;
        if load.is_some_and(|load| !(0.0..=Load::MAX_PER_SESSION).contains(&load)) {
            return Err(Invalid::new(
                "load",
                format!("give a number from 0 to {}", Load::MAX_PER_SESSION),
            ));
        }
        if source.as_ref().is_some_and(|source| source.len() > MAX_SOURCE) {
            return Err(Invalid::new("source", format!("give at most {MAX_SOURCE} bytes")));
        }
        let bare = Observation { source: source.clone(), load: *load, ..Observation::default() };
        if location.is_none() && site.is_none() && latencies.is_none() && members.is_none() {
            let nothing =
                || Invalid::new("", "give one of location, site, latencies and members, or a load");
            return if load.is_some() && motion.is_none() { Ok(bare) } else { Err(nothing()) };
        }
        let geography = Geography {
            location: *location,
            site: site.as_ref(),
            latencies: latencies.as_ref(),
            members: members.as_ref(),
        };
        let whereabouts = geography.to_whereabouts()?;
        if let Some(flaw) = whereabouts.flaw(terrain.space, &terrain.sites) {
            return Err(Invalid::new("", flaw.to_string()));
        }
        let motion = motion.map(|motion| motion.to_motion(&whereabouts)).transpose()?.map(Box::new);
        Ok(Observation { whereabouts: Some(whereabouts), motion, ..bare })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{Demand, Offer, Point, Policy, Pool};

    #[test]
    fn whatever_is_accepted_has_a_finite_cost() {
        let seeds = [
            r#"{"observations":[{"session":"a","location":{"lat":48.85,"lon":2.35},"motion":{"heading":90,"speed":12.5}}]}"#,
            r#"{"observations":[{"session":"a","latencies":{"fra":12}},{"session":"b","members":[{"site":"fra"},{"location":{"lat":1,"lon":2}}]}]}"#,
        ];
        let terrain = Terrain { space: Some(Space::Globe), sites: ["fra".to_owned()].into() };
        let mut pool = Pool::new(Policy::default());
        let server = pool.add_server(Offer {
            site: Some("fra".to_owned()),
            location: Some(Point::globe(50.0, 8.0)),
            ..Offer::default()
        });
        let session = pool.add_session(Demand::default());
        let mut accepted = 0;
        for body in crate::fuzz::mutations(&seeds, 20_000) {
            match parse(&body, &terrain) {
                Err(problem) => {
                    assert!(problem.status.is_client_error() && !problem.message.is_empty())
                }
                Ok(batch) => {
                    for (_, observation) in batch {
                        pool.relocate(session, observation.whereabouts.unwrap_or_default());
                        let rate = pool.hold_cost(session, server).0;
                        assert!(
                            rate.is_finite() && rate >= 0.0,
                            "{}",
                            String::from_utf8_lossy(&body)
                        );
                        accepted += 1;
                    }
                }
            }
        }
        assert!(accepted > 100);
    }
}
