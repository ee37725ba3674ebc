//! `sojourn status`.

use std::collections::BTreeMap;

use anyhow::ensure;
use clap::Args;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use super::connect::{Connection, name_of};
use super::output::{Output, figure, plain, table};
use crate::api::reason::ConditionType;
use crate::api::{Condition, ServerStatus, SessionPhase};
use crate::control::records::{PoolRecord, ServerRecord, SessionRecord};

const RECENT: SignedDuration = SignedDuration::from_hours(1);

#[derive(Args)]
pub struct Status {
    /// Show only this pool
    #[arg(value_parser = name_of("serverpool"))]
    pool: Option<String>,
    /// Show the pools of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Overview {
    pools: Vec<PoolView>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct PoolView {
    namespace: String,
    name: String,
    /// Absent if the pool is missing, or its spec unusable.
    algorithm: Option<&'static str>,
    problems: Vec<String>,
    assigned: usize,
    migrating: usize,
    /// By reason.
    pending: BTreeMap<String, usize>,
    /// In the last hour.
    lost_state: Vec<Trouble>,
    failing_handoffs: Vec<Trouble>,
    quarantined: Vec<Trouble>,
    servers: Vec<ServerView>,
}

#[derive(Serialize)]
struct Trouble {
    session: String,
    key: Option<String>,
    time: Timestamp,
    message: String,
}

#[derive(Serialize)]
struct ServerView {
    name: String,
    site: Option<String>,
    #[serde(flatten)]
    status: ServerStatus,
}

impl Status {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let mut remote = connection.open().await?;
        remote.namespace.take_if(|_| self.all_namespaces);
        let only =
            |field| self.pool.as_ref().map(|pool| format!("{field}={pool}")).unwrap_or_default();
        let mut views = BTreeMap::new();
        for (namespace, pool) in remote.list::<PoolRecord>(&only("metadata.name")).await? {
            let view = view(&mut views, namespace, &pool.id.name);
            view.algorithm = pool.spec.as_ref().ok().map(|(_, policy)| policy.algorithm.name());
            view.problems = problems(&pool.status.conditions).collect();
            if pool.status.conditions.is_empty() {
                view.problems.push("no operator has looked at this pool: is one running, and watching this namespace?".to_owned());
            }
        }
        for (namespace, server) in remote.list::<ServerRecord>(&only("spec.pool")).await? {
            let name = server.id.name.to_string();
            let site = server.spec.ok().and_then(|spec| spec.site);
            view(&mut views, namespace, &server.pool).servers.push(ServerView {
                name,
                site,
                status: server.status,
            });
        }
        for (namespace, session) in remote.list::<SessionRecord>(&only("spec.pool")).await? {
            let view = view(&mut views, namespace, &session.pool);
            let trouble = |kind| {
                session.condition(kind).map(|condition| Trouble {
                    session: session.id.name.to_string(),
                    key: session.own_key().map(str::to_owned),
                    time: condition.last_transition_time,
                    message: condition.message.clone(),
                })
            };
            let is_recent = |loss: &Trouble| Timestamp::now().duration_since(loss.time) < RECENT;
            view.lost_state.extend(trouble(ConditionType::StateLost).filter(is_recent));
            view.failing_handoffs.extend(trouble(ConditionType::HandoffFailed));
            view.quarantined.extend(trouble(ConditionType::Quarantined));
            let status = session.status.unwrap_or_default();
            match status.phase {
                Some(SessionPhase::Assigned) => view.assigned += 1,
                Some(SessionPhase::Migrating) => view.migrating += 1,
                _ => {
                    let ready = Condition::find(&status.conditions, ConditionType::Ready);
                    *view
                        .pending
                        .entry(ready.map_or("NotSeenYet".to_owned(), |ready| ready.reason.clone()))
                        .or_default() += 1;
                }
            }
        }
        let place = remote
            .namespace
            .map_or("any namespace".to_owned(), |namespace| format!("the namespace {namespace}"));
        ensure!(
            self.pool.is_none() || !views.is_empty(),
            "there is no pool {} in {place}",
            self.pool.unwrap_or_default()
        );
        self.output.show(&Overview { pools: views.into_values().collect() }, |overview| {
            match overview.pools.as_slice() {
                [] => format!("No pools in {place}."),
                pools => pools.iter().map(describe).collect::<Vec<_>>().join("\n"),
            }
        })
    }
}

fn view<'a>(
    views: &'a mut BTreeMap<(String, String), PoolView>,
    namespace: String,
    name: &str,
) -> &'a mut PoolView {
    views.entry((namespace, name.to_owned())).or_insert_with_key(|(namespace, name)| PoolView {
        namespace: namespace.clone(),
        name: name.clone(),
        problems: vec!["this ServerPool does not exist".to_owned()],
        ..PoolView::default()
    })
}

/// The messages of the conditions that call for attention.
pub fn problems(conditions: &[Condition]) -> impl Iterator<Item = String> {
    let is_bad = |condition: &&Condition| {
        let good = [ConditionType::Ready, ConditionType::Drained, ConditionType::Scalable];
        good.into_iter().any(|kind| condition.is(kind)) != condition.holds()
    };
    conditions.iter().filter(is_bad).map(|condition| plain(&condition.message))
}

fn describe(pool: &PoolView) -> String {
    let mut text = format!(
        "{}/{} ({}): {} assigned, {} migrating, {} pending\n",
        pool.namespace,
        plain(&pool.name),
        pool.algorithm.unwrap_or("not usable"),
        pool.assigned,
        pool.migrating,
        pool.pending.values().sum::<usize>()
    );
    text.extend(
        pool.pending
            .iter()
            .map(|(reason, count)| format!("  ! {count} pending: {}\n", plain(reason))),
    );
    text.extend(pool.problems.iter().map(|problem| format!("  ! {problem}\n")));
    let troubles = [
        (&pool.lost_state, "lost their state in the last hour"),
        (&pool.failing_handoffs, "failed their last handoff"),
        (&pool.quarantined, "quarantined"),
    ];
    for (sessions, what) in troubles {
        if let Some(Trouble { session, key, message, .. }) =
            sessions.iter().max_by_key(|trouble| trouble.time)
        {
            let latest = plain(&format!("{}: {message}", key.as_ref().unwrap_or(session)));
            text += &format!("  ! {} {what}, such as {latest}\n", sessions.len());
        }
    }
    let rows = pool.servers.iter().map(|ServerView { name, site, status }| {
        [
            name.clone(),
            status.phase.map(|phase| phase.name().to_owned()).unwrap_or_default(),
            site.clone().unwrap_or_default(),
            status.sessions.to_string(),
            figure(status.load)
                + &status
                    .capacity
                    .map(|capacity| format!("/{}", figure(capacity)))
                    .unwrap_or_default(),
            problems(&status.conditions).collect::<Vec<_>>().join("; "),
        ]
    });
    if !pool.servers.is_empty() {
        text += &table(&["server", "phase", "site", "sessions", "load", "note"], rows);
    }
    text
}
