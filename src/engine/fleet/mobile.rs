//! UMS and WMS (Feldkord, Knollmann, Malatyali and Meyer auf der Heide, sections 4 and 5).
//!
//! Servers that move at a bounded speed follow a [`Guide`] whose servers do not, but the one
//! nearest the request heads for that instead. When moving costs twice what distance does or more,
//! it heads there only part of the way, and the guide sees only some of the requests. When
//! requests outrun the servers, the guide is projected into a circle around them.
//!
//! The constants are reconstructed: the copy of the paper that was used has lost its formulas.

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

use super::guide::Guide;
use super::{distance, matching};
use crate::engine::Point;

/// How servers may move.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    /// The most distance in one step. The paper's own bound is this over `1 + augmentation`.
    pub top_speed: f64,
    /// δ: how much faster they are than the optimum that they are measured against.
    pub augmentation: f64,
    /// D: what moving a unit costs, where being a unit from a request costs 1.
    pub movement_cost: f64,
}

pub struct MobileServers {
    pub positions: Vec<Point>,
    pace: Pace,
    guide: Guide,
    /// Where the guide's servers are taken to be.
    pub(super) projected: Vec<Point>,
    /// The request with which the projection's present phase began, and the latest.
    phase_start: Option<Point>,
    last_request: Option<Point>,
    /// The longest step that requests have made.
    request_speed: f64,
    random: ChaCha8Rng,
}

fn step_towards(from: Point, to: Point, most: f64) -> Point {
    let away = distance(from, to);
    if away <= most { to } else { from.towards(to, most / away) }
}

fn nearest(points: &[Point], to: Point) -> Option<usize> {
    (0..points.len()).min_by(|&a, &b| distance(points[a], to).total_cmp(&distance(points[b], to)))
}

impl MobileServers {
    pub fn new(positions: Vec<Point>, pace: Pace, seed: u64) -> Self {
        let guide = Guide::new(positions.clone());
        let projected = positions.clone();
        let random = ChaCha8Rng::seed_from_u64(seed);
        Self {
            positions,
            pace,
            guide,
            projected,
            phase_start: None,
            last_request: None,
            request_speed: 0.0,
            random,
        }
    }

    /// Moves for one request. Returns the distance moved, and the distance left to the request.
    pub fn step(&mut self, request: Point) -> (f64, f64) {
        self.request_speed = self
            .request_speed
            .max(self.last_request.replace(request).map_or(0.0, |last| distance(last, request)));
        if !self.is_weighted() || self.random.random_bool(0.5 / self.pace.movement_cost) {
            self.guide.serve(request);
        }
        self.project(request);
        let guides = self.projected.clone();
        self.follow(&guides, request, true)
    }

    /// The part of a step that comes after the guide's. Without `eager` it is the paper's simple
    /// algorithm, which only follows.
    pub fn follow(&mut self, guides: &[Point], request: Point, eager: bool) -> (f64, f64) {
        let Some(closest) = nearest(&self.positions, request) else { return (0.0, 0.0) };
        let Pace { top_speed, augmentation, movement_cost } = self.pace;
        let before = self.positions.clone();
        let away = distance(self.positions[closest], request);
        let partners =
            matching(before.len(), |own, guide| Some(distance(before[own], guides[guide]))).1;
        let following = |most: f64| {
            before
                .iter()
                .zip(&partners)
                .map(|(&own, &partner)| step_towards(own, guides[partner], most))
                .collect::<Vec<_>>()
        };
        let speed = top_speed / (1.0 + augmentation);
        let brisk = top_speed * (1.0 + augmentation / 2.0) / (1.0 + augmentation);

        if !eager {
            self.positions = following(top_speed);
        } else if self.is_weighted() {
            let slack = (1.0 - self.request_speed / speed).min(0.5);
            let stride = match slack > 0.0 && self.request_speed > 0.0 {
                true => self.request_speed.min((1.0 - slack) * away / movement_cost),
                false => brisk.min((1.0 - augmentation / 2.0) * away / movement_cost),
            };
            self.positions = following(top_speed.min(away / movement_cost));
            self.positions[closest] = step_towards(before[closest], request, stride);
            if self
                .positions
                .iter()
                .any(|&other| distance(other, request) < distance(self.positions[closest], request))
            {
                self.positions = following(speed);
            }
        } else {
            self.positions = following(top_speed);
            if !self
                .positions
                .iter()
                .zip(&partners)
                .any(|(&own, &partner)| own == request && guides[partner] == request)
            {
                self.positions[closest] = step_towards(before[closest], request, brisk);
            }
        }
        let moved = before.iter().zip(&self.positions).map(|(&from, &to)| distance(from, to)).sum();
        (
            moved,
            self.positions
                .iter()
                .map(|&server| distance(server, request))
                .fold(f64::INFINITY, f64::min),
        )
    }

    /// The projection's inner and outer radius, if requests are fast enough to need one.
    pub(super) fn radii(&self) -> Option<(f64, f64)> {
        let count = self.positions.len() as f64;
        let inner = self.request_speed
            * if self.is_weighted() { 16.0 * count * self.pace.movement_cost } else { 4.0 * count };
        (self.request_speed >= self.pace.top_speed)
            .then_some((inner, 2.0 * inner + self.request_speed))
    }

    fn is_weighted(&self) -> bool {
        self.pace.movement_cost >= 2.0
    }

    fn project(&mut self, request: Point) {
        let Some((inner, _)) = self.radii() else {
            self.phase_start = None;
            return self.projected.clone_from(&self.guide.servers);
        };
        let phase_ends = self.phase_start.is_none_or(|start| distance(start, request) >= inner);
        for (projected, &real) in self.projected.iter_mut().zip(&self.guide.servers) {
            if phase_ends || distance(real, request) <= inner {
                *projected = step_towards(request, real, inner);
            }
        }
        if phase_ends {
            self.phase_start = Some(request);
        }
    }
}

/// The site at which a server at `position` should run, if it now runs at `current`. It changes
/// only once another is nearer by a fifth of the way between the two, so a border causes no flapping.
pub fn site_for(position: Point, sites: &[Point], current: usize) -> usize {
    let clearly_nearer = |&site: &usize| {
        distance(position, sites[current]) - distance(position, sites[site])
            > distance(sites[current], sites[site]) / 5.0
    };
    nearest(sites, position).filter(clearly_nearer).unwrap_or(current)
}
