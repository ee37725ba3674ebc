//! Evens out load between servers that cost a session the same.
//!
//! Being on the fuller of two such servers has a price, which grows with their difference. A
//! session moves once that price, over the time that its server has been too full, exceeds its
//! move cost: the deficit rule again, kept per server so that a calm pool costs no time. Prices
//! are worked out afresh for every move, and small differences have none, so moves come to an end.

use std::collections::BTreeMap;

use crate::engine::world::{Among, Tier, World};
use crate::engine::{Availability, Rate, ServerId, SessionId, Slot};

/// The price of being twice as full as another server: 100 ms.
const PRICE_OF_DOUBLE: Rate = Rate(100.0);
/// Differences below this share of the two servers' mean are left alone.
const TOLERANCE: f64 = 0.1;
/// Small counts differ by chance, so a difference has to exceed this many sessions' load...
const CHANCE: f64 = 2.0;
/// ...and is measured against a mean that is this many sessions' load larger than it is.
const PADDING: f64 = 10.0;
/// How many of a server's sessions are tried in one look.
const TRIES: usize = 32;

#[derive(Default)]
pub(super) struct Leveller {
    /// The slot since which each server has had a session worth moving.
    too_full_since: BTreeMap<ServerId, Slot>,
    /// The servers still to be looked at in this slot.
    candidates: Vec<ServerId>,
    /// The world's `load_version` at the last survey, and when all candidates were last busy.
    surveyed: u64,
    stalled: Option<u64>,
    alarm: Option<Slot>,
}

impl Leveller {
    pub fn start_slot(&mut self, world: &World) {
        if self.surveyed == world.load_version && self.alarm.is_none_or(|alarm| alarm > world.slot)
        {
            return;
        }
        self.surveyed = world.load_version;
        self.stalled = None;
        self.alarm = None;
        let open = |id: &ServerId| world.servers[*id].offer.availability == Availability::Open;
        let has_peer = |id: &ServerId| {
            let neighbours =
                world.atlas.spot_of(*id).map_or(0, |spot| world.atlas.servers_at(spot).len());
            world.indifferent > 0 || neighbours > 1
        };
        let emptiest =
            world.servers.ids().filter(open).map(|id| world.fill(id)).fold(f64::INFINITY, f64::min);
        let servers = world.servers.ids().filter(open).filter(has_peer);
        self.candidates =
            servers.filter(|&id| world.fill(id) > emptiest * (1.0 + TOLERANCE)).collect();
        self.too_full_since.retain(|server, _| self.candidates.binary_search(server).is_ok());
    }

    pub fn next_busy_slot(&self, world: &World) -> Option<Slot> {
        if self.surveyed == world.load_version { self.alarm } else { Some(world.slot) }
    }

    pub fn next_move(&mut self, world: &World) -> Option<(SessionId, ServerId)> {
        if self.candidates.is_empty() || self.stalled == Some(world.load_version) {
            return None;
        }
        self.candidates.retain(|&id| world.servers.get(id).is_some());
        self.candidates.sort_by(|&a, &b| world.fill(a).total_cmp(&world.fill(b)));
        let open = world.servers.iter().filter(|(_, server)| server.tier() == Some(Tier::Open));
        let emptiest =
            open.map(|(id, _)| id).min_by(|&a, &b| world.fill(a).total_cmp(&world.fill(b)))?;
        // Strictly fullest first. If a lesser server could go ahead while the fullest is busy,
        // it would give away sessions that it must later be given back.
        while let Some(&from) = self.candidates.last() {
            let Some((session, to, price)) = relief(world, from, emptiest) else {
                self.too_full_since.remove(&from);
                self.candidates.pop();
                continue;
            };
            let since = *self.too_full_since.entry(from).or_insert(world.slot);
            let due = since.saturating_add(
                (world.move_cost(session) / price.over(world.slot_seconds())) as Slot,
            );
            if due > world.slot {
                self.alarm = Some(self.alarm.map_or(due, |alarm| alarm.min(due)));
                self.candidates.pop();
            } else if world.server_can_start_move(from) && world.server_can_start_move(to) {
                return Some((session, to));
            } else {
                self.stalled = Some(world.load_version);
                break;
            }
        }
        None
    }
}

/// A session on `from` that has a markedly emptier server at no more hold cost, and the price
/// that it pays by staying.
fn relief(
    world: &World,
    from: ServerId,
    emptiest: ServerId,
) -> Option<(SessionId, ServerId, Rate)> {
    let residents = &world.servers[from].residents;
    // Each look starts elsewhere, so that sessions which cannot move do not hide those that can.
    let start = (world.load_version as usize).wrapping_mul(TRIES).checked_rem(residents.len())?;
    let rotated = residents[start..].iter().chain(&residents[..start]);
    let mut tried = None;
    rotated.copied().filter(|&session| world.may_move(session)).take(TRIES).find_map(|session| {
        let (demand, share_on) = (&world.sessions[session].demand, |id| {
            world.load_on(session, id).get() / world.size(id)
        });
        // The search for a server is the dear part, and no server could do better than this.
        if difference(world, from, emptiest, share_on(from)) <= TOLERANCE
            || tried.replace(demand) == Some(demand)
        {
            return None;
        }
        let costs = world.costs(session);
        let to = match demand.whereabouts.members() {
            [] if world.admits(session, emptiest, Among::OPEN) => emptiest,
            [] => costs.cheapest(Among::OPEN)?.1,
            _ => costs.best_at(costs.spot_of(from)?, Among::OPEN)?,
        };
        let share = share_on(from).max(share_on(to));
        let difference = difference(world, from, to, share);
        (share > 0.0 && difference > TOLERANCE).then_some((
            session,
            to,
            PRICE_OF_DOUBLE * difference,
        ))
    })
}

/// How much fuller one server is than another, beyond what a session that takes `share` of a server
/// has to leave between them. Chance is a matter of ordinary sessions, not of a heavy one.
fn difference(world: &World, from: ServerId, to: ServerId, share: f64) -> f64 {
    let ordinary = share.min(world.mean_load() / world.size(from));
    let (here, there) = (world.fill(from), world.fill(to));
    (here - there - share - (CHANCE - 1.0) * ordinary) / ((here + there) / 2.0 + PADDING * ordinary)
}
