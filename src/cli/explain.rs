//! `sojourn explain`: puts the pool's stored objects into an engine, and asks that.

use anyhow::{Context, anyhow};
use clap::Args;
use serde::Serialize;

use super::connect::{Connection, Remote, WhichSession, object_name};
use super::leader::{Leaders, Observations};
use super::output::{Output, figure, plain, table};
use super::status::problems;
use crate::api::{LastMove, Movable, ServerPhase, SessionStatus};
use crate::control::records::{PoolRecord, ServerRecord, SessionRecord};
use crate::engine::{Availability, Demand, Load, Mobility, Offer, Pool};

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    session: WhichSession,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    session: String,
    key: Option<String>,
    /// Whether the leader could be asked where the users are now.
    observed: bool,
    pool: String,
    pub server: Option<String>,
    why: String,
    problems: Vec<String>,
    moves: u64,
    last_move: Option<Box<LastMove>>,
    /// Cheapest first, and those that are ruled out last.
    pub servers: Vec<Candidate>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Candidate {
    pub name: String,
    /// Per second.
    hold_cost: f64,
    load: f64,
    capacity: Option<f64>,
    pub ruled_out: Option<String>,
    /// How long being there would take to pay for the move.
    pays_off_in_seconds: Option<f64>,
}

impl Explain {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let remote = connection.open().await?;
        let session = self.session.find(&remote).await?;
        let (leaders, namespace) =
            (Leaders::find(&remote).await, remote.namespace.as_deref().unwrap_or_default());
        let observed =
            leaders.observations(&remote, namespace, &session.pool, Some(&session.id.name)).await;
        let explanation = Explanation::of(&remote, &session, observed).await?;
        self.output.show(&explanation, Explanation::describe)
    }
}

impl Explanation {
    pub async fn of(
        remote: &Remote,
        record: &SessionRecord,
        mut observed: Option<Observations>,
    ) -> anyhow::Result<Self> {
        let status = record.status.clone().map_err(|problem| anyhow!(problem))?;
        let mut demand = record
            .demand
            .clone()
            .map_err(|problem| anyhow!(problem))
            .context("the session's spec is unusable")?;
        if let Some(whereabouts) =
            observed.as_mut().and_then(|observed| observed.sessions.remove(&*record.id.name))
        {
            demand.whereabouts = whereabouts;
        }
        let pool_name = object_name(&record.pool)
            .map_err(|cure| anyhow!("no pool can be called {:?}: {cure}", record.pool))?;
        let pool: PoolRecord =
            remote.get(&pool_name).await.context("the session waits for its pool")?;
        let (spec, policy) =
            pool.spec.map_err(|problem| anyhow!(problem)).context("the pool's spec is unusable")?;
        let move_cost = demand.move_cost.unwrap_or(policy.move_cost).0;

        let mut engine = Pool::new(policy);
        let session = engine.add_session(demand.clone());
        let mut known = Vec::new();
        for (_, server) in remote.list::<ServerRecord>(&format!("spec.pool={pool_name}")).await? {
            let offer =
                server.spec.as_ref().ok().and_then(|own| {
                    own.to_offer(&server.id.name, server.labels.clone(), &spec).ok()
                });
            let availability = match server.status.phase {
                Some(ServerPhase::Ready) => Availability::Open,
                Some(ServerPhase::Cordoned) => Availability::Cordoned,
                Some(ServerPhase::Draining) => Availability::Draining,
                Some(ServerPhase::NotReady) | None => Availability::Unready,
            };
            let id = engine.add_server(Offer { availability, ..offer.unwrap_or_default() });
            known.push((id, server));
        }
        let is_home = |server: &ServerRecord| status.server.as_deref() == Some(&server.id.name);
        for (id, server) in known.iter().filter(|(_, server)| !is_home(server)) {
            let others = engine
                .add_session(Demand { load: Load::new(server.status.load), ..Demand::default() });
            engine.restore(others, *id, None);
        }
        let here = known
            .iter()
            .find(|(_, server)| is_home(server))
            .map(|(id, _)| engine.hold_cost(session, *id).0);
        let candidates = known.iter().map(|(id, server)| {
            let hold_cost = engine.hold_cost(session, *id).0;
            let ruled_out = if is_home(server) {
                None
            } else {
                engine.exclusion(session, *id).map(|exclusion| exclusion.to_string())
            };
            let saving = here
                .map(|here| here - hold_cost)
                .filter(|saving| *saving > 0.0 && ruled_out.is_none());
            let name = server.id.name.to_string();
            let load = server.status.load;
            let capacity = server.status.capacity;
            Candidate {
                name,
                hold_cost,
                load,
                capacity,
                ruled_out,
                pays_off_in_seconds: saving.map(|saving| move_cost / saving),
            }
        });
        let mut servers: Vec<_> = candidates.collect();
        servers.sort_by(|a, b| {
            a.ruled_out
                .is_some()
                .cmp(&b.ruled_out.is_some())
                .then(a.hold_cost.total_cmp(&b.hold_cost))
        });
        let home_phase = known
            .iter()
            .find(|(_, server)| is_home(server))
            .and_then(|(_, server)| server.status.phase);

        Ok(Self {
            session: record.id.name.to_string(),
            key: record.own_key().map(str::to_owned),
            observed: observed.is_some(),
            pool: pool_name,
            why: why(&status, &demand, &engine, home_phase, &servers),
            problems: problems(&status.conditions).collect(),
            server: status.server,
            moves: status.moves,
            last_move: status.last_move,
            servers,
        })
    }

    fn describe(&self) -> String {
        let place = self
            .server
            .as_ref()
            .map_or("has no server".to_owned(), |server| format!("is on {}", plain(server)));
        let key =
            self.key.as_ref().map(|key| format!(", with the key {key:?},")).unwrap_or_default();
        let mut text = format!(
            "{}{key} {place} in the pool {}.\n{}\n",
            self.session,
            self.pool,
            plain(&self.why)
        );
        text.extend(self.problems.iter().map(|problem| format!("  ! {problem}\n")));
        text += &match self.last_move.as_deref() {
            Some(LastMove { from, to, time, reason }) => plain(&format!(
                "Move {} was its last: from {from} to {to} at {time}, for the reason {reason}.",
                self.moves
            )),
            None => "It has never moved.".to_owned(),
        };
        let rows = self.servers.iter().map(|server| {
            let verdict = match (&server.ruled_out, server.pays_off_in_seconds) {
                _ if self.server.as_ref() == Some(&server.name) => "here".to_owned(),
                (Some(rule), _) => format!("ruled out: {rule}"),
                (None, Some(seconds)) => format!("cheaper; a move pays off in {seconds:.0} s"),
                (None, None) => "no cheaper".to_owned(),
            };
            let load = figure(server.load)
                + &server
                    .capacity
                    .map(|capacity| format!("/{}", figure(capacity)))
                    .unwrap_or_default();
            [server.name.clone(), figure(server.hold_cost), load, verdict]
        });
        let table = table(&["server", "hold cost", "load", "verdict"], rows);
        let basis = match self.observed {
            true => "follow what the leader knows of where the users are",
            false => {
                "follow the session's spec, since the leader, which has the observations, is out of reach"
            }
        };
        format!("{text}\n\n{table}\nHold costs are per second, and {basis}.")
    }
}

fn why(
    status: &SessionStatus,
    demand: &Demand,
    engine: &Pool,
    home: Option<ServerPhase>,
    servers: &[Candidate],
) -> String {
    let cheaper =
        servers.iter().find_map(|server| Some((&server.name, server.pays_off_in_seconds?)));
    let pinned = |movable: Movable| format!("Its spec.movable is {movable:?}, so it stays.");
    match (&status.migration, home, cheaper) {
        _ if status.phase.is_none() => {
            "No operator has looked at it: is one running, and watching this namespace?".to_owned()
        }
        _ if status.server.is_none() => "It is pending.".to_owned(),
        (Some(migration), ..) => {
            format!("It is being handed to {}, for the reason {}.", migration.to, migration.reason)
        }
        (_, Some(ServerPhase::NotReady) | None, _) => {
            "That server is not ready. If it stays so, the session is failed over.".to_owned()
        }
        _ if demand.mobility == Mobility::Never => pinned(Movable::Never),
        (_, Some(ServerPhase::Draining), _) => {
            "That server is draining, and the session leaves as soon as another can take it."
                .to_owned()
        }
        (.., None) => "No server that can take it is cheaper.".to_owned(),
        _ if demand.mobility == Mobility::OnDrain => pinned(Movable::OnDrain),
        (.., Some((name, _))) if engine.policy().paused => {
            format!("{name} is cheaper, but the pool's migration.paused is set.")
        }
        (.., Some((name, seconds))) => {
            format!(
                "{name} is cheaper, but a move takes {seconds:.0} s to pay off, and {} waits for evidence that it will.",
                engine.policy().algorithm
            )
        }
    }
}
