//! Adaptive: deficit tracking with two kinds of forecast, and regard for load.
//!
//! - **Precedents.** Where the pool has seen sessions pass the same way, a session moves when that
//!   would have saved them more than the move cost. See [`precedents`] and [`advice`].
//! - **Its own past.** Otherwise it moves once its deficit, plus what staying is forecast to add,
//!   exceeds the move cost. See [`memory`] and [`forecast`].
//! - **A guard** silences both for a session, and the second for a pool, that does worse than DTrackF.
//! - **Load.** A price for [`crowding`] steers arrivals, [`exchanges`] get sessions into full servers,
//!   and the [`leveller`] evens out servers that cost a session the same.
//!
//! It has no proven bound. The prices steer, and are not charged as hold cost.

mod advice;
mod crowding;
mod exchanges;
mod forecast;
mod guard;
mod leveller;
mod memory;
mod precedents;

use exchanges::Exchanges;
use forecast::UsualStay;
use guard::Account;
use leveller::Leveller;
use memory::{Memory, best_server};
use precedents::Precedents;

use super::deficits::Deficits;
use super::{Strategy, Verdict};
use crate::engine::table::Column;
use crate::engine::world::{Among, World};
use crate::engine::{Cost, Reason, ServerId, SessionId, Slot};

/// At a deficit of this many moves' cost a session takes the best server whatever it is expected to
/// gain, and at twice that it stops heeding precedents.
const OVERDUE: f64 = 3.0;
/// A course as steady as this says more than other sessions' paths can.
const STRAIGHT: f64 = 0.9;

#[derive(Default)]
pub(super) struct Adaptive {
    sessions: Column<SessionId, Memory>,
    precedents: Precedents,
    usual_stay: UsualStay,
    account: Account,
    exchanges: Exchanges,
    leveller: Leveller,
}

impl Adaptive {
    /// Learns what there is to learn, and says when there will be more even if nothing changes.
    fn learn(&mut self, world: &World, session: SessionId, home: ServerId) -> Option<Slot> {
        let memory = self.sessions.at(session);
        memory.deficits.update(world, session, home);
        if world.sessions[session].relocated {
            let mut velocity = [0.0; 3];
            if memory.since.is_some() {
                let forecast = &mut memory.history.get_or_insert_default().forecast;
                forecast.observe(world, session);
                self.usual_stay.add(forecast);
                velocity = forecast.velocity();
            }
            self.precedents.record(world, session, velocity);
        }
        memory.since.get_or_insert(world.slot);
        memory.history.as_mut()?.guard.update(&mut self.account, world, session, home)
    }

    /// `None` if there are no precedents to go by.
    fn by_precedent(
        &mut self,
        world: &World,
        session: SessionId,
        home: ServerId,
    ) -> Option<Verdict> {
        let (Memory { deficits, history, .. }, move_cost) =
            (self.sessions.at(session), world.move_cost(session));
        let history = history.as_deref_mut()?;
        let (forecast, crowded_out) = (&history.forecast, deficits.is_crowded_out());
        history.ahead = None;
        let is_losing = crowded_out || !deficits.leaders().is_empty();
        let is_winding = Some(world.slot) < forecast.expiry() && forecast.steadiness() <= STRAIGHT;
        if !is_losing || !is_winding || history.guard.caution(move_cost) == 0.0 {
            return None;
        }
        let paths =
            self.precedents.paths(world, session, forecast.velocity(), forecast.steadiness());
        let (best, gain) =
            advice::advise(world, session, &paths, forecast.remaining_dwell(world), home)?;
        history.ahead = Some(advice::centre(&paths, paths[0][0].point, 0.5));
        if best != home && (gain > move_cost || deficits.exceed(move_cost * OVERDUE, 1.0)) {
            return Some(Verdict::Move(best));
        }
        let is_patient = !deficits.exceed(move_cost * (2.0 * OVERDUE), 1.0);
        is_patient.then_some(Verdict::Stay { until: forecast.expiry(), crowded_out })
    }
}

impl Strategy for Adaptive {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        let memory = self.sessions.at(session);
        best_server(world, session, memory.run(world, session, &self.account), among)
    }

    fn arrived(&mut self, world: &World, session: SessionId, from: Option<ServerId>) {
        let (memory, move_cost) = (self.sessions.at(session), world.move_cost(session));
        memory.deficits = Deficits::default();
        memory.came_from = from;
        match &mut memory.history {
            Some(history) => {
                history.guard.charge(move_cost);
                self.account.charge(move_cost);
            }
            None => self.account.placed(move_cost),
        }
    }

    fn departed(&mut self, world: &World, session: SessionId, _: ServerId) {
        if let Some(history) = self.sessions.take(session).history {
            history.guard.leave(&mut self.account, world);
        }
        self.precedents.ended(world, session);
        self.exchanges.note(world, session, false);
    }

    fn review(&mut self, world: &World, session: SessionId, home: ServerId) -> Verdict {
        let next_lesson = self.learn(world, session, home);
        let verdict = self.by_precedent(world, session, home).unwrap_or_else(|| {
            let memory = self.sessions.at(session);
            memory.verdict(world, session, home, memory.run(world, session, &self.account))
        });
        self.exchanges.note(world, session, self.sessions.at(session).deficits.is_crowded_out());
        match verdict {
            Verdict::Stay { until, crowded_out } => {
                Verdict::Stay { until: until.into_iter().chain(next_lesson).min(), crowded_out }
            }
            Verdict::Move(to) if self.exchanges.is_upset_by(session, to) => {
                Verdict::Stay { until: Some(world.slot), crowded_out: false }
            }
            decided => decided,
        }
    }

    fn servers_changed(&mut self, world: &World) {
        self.precedents.servers_changed(world);
    }

    fn start_slot(&mut self, world: &World) {
        self.precedents.start_slot(world);
        self.exchanges.start_slot();
        self.leveller.start_slot(world);
    }

    fn rebalance(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        let usual_stay = self.usual_stay.slots();
        let worth = |session, server| {
            self.sessions
                .get(session)
                .map_or(Cost::ZERO, |memory| memory.worth(world, session, server, usual_stay))
        };
        let exchange = self
            .exchanges
            .next_move(world, worth)
            .map(|(session, to)| (session, to, Reason::Cheaper));
        exchange.or_else(|| {
            self.leveller.next_move(world).map(|(session, to)| (session, to, Reason::Balance))
        })
    }

    fn next_busy_slot(&self, world: &World) -> Option<Slot> {
        self.leveller.next_busy_slot(world).into_iter().chain(self.exchanges.next_busy_slot()).min()
    }
}
