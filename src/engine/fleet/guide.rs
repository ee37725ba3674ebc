//! The k-server algorithms that mobile servers follow. Their servers move any distance at once.

use std::collections::VecDeque;

use super::{distance, matching};
use crate::engine::Point;

/// How many requests the work function looks back on.
const WINDOW: usize = 24;

pub struct Guide {
    pub servers: Vec<Point>,
    /// The latest requests, each with the server that took it, and where all stood before those.
    window: VecDeque<(Point, usize)>,
    start: Vec<Point>,
}

impl Guide {
    pub fn new(servers: Vec<Point>) -> Self {
        Self { start: servers.clone(), servers, window: VecDeque::new() }
    }

    /// Brings a server to `request`.
    pub fn serve(&mut self, request: Point) {
        if self.servers.is_empty() || self.servers.contains(&request) {
            return;
        }
        let row = |point: &Point| (point.space(), point.on_map()[1]);
        if request.space() == crate::engine::Space::Plane
            && self.servers.iter().all(|server| row(server) == row(&request))
        {
            self.double_coverage(request);
            *self = Self::new(std::mem::take(&mut self.servers));
        } else {
            self.work_function(request);
        }
    }

    /// On a line: the nearest server on each side sets off, until one arrives.
    fn double_coverage(&mut self, request: Point) {
        let offset = |server: usize| self.servers[server].on_map()[0] - request.on_map()[0];
        let nearest_on = |side: f64| {
            (0..self.servers.len())
                .filter(|&server| offset(server) * side > 0.0)
                .min_by(|&a, &b| offset(a).abs().total_cmp(&offset(b).abs()))
        };
        let neighbours: Vec<_> = [-1.0, 1.0]
            .into_iter()
            .filter_map(nearest_on)
            .map(|server| (server, offset(server).abs()))
            .collect();
        let stride = neighbours.iter().map(|(_, away)| *away).fold(f64::INFINITY, f64::min);
        for (server, away) in neighbours {
            self.servers[server] = if away <= stride {
                request
            } else {
                self.servers[server].towards(request, stride / away)
            };
        }
    }

    /// Sends the server for which its own way, plus the best way of having served the window and
    /// ending up so, is least.
    fn work_function(&mut self, request: Point) {
        let count = self.servers.len();
        let requests =
            self.window.iter().map(|(point, _)| *point).chain([request]).collect::<Vec<_>>();
        let score = |mover: usize| {
            // Each start and each request is followed by a later request, or by a final place.
            let step = |from: usize, to: usize| {
                let source = from
                    .checked_sub(count)
                    .map_or_else(|| self.start[from], |earlier| requests[earlier]);
                match to.checked_sub(requests.len()) {
                    Some(server) => Some(distance(
                        source,
                        if server == mover { request } else { self.servers[server] },
                    )),
                    None => (from < count + to).then(|| distance(source, requests[to])),
                }
            };
            let own = distance(self.servers[mover], request);
            (matching(count + requests.len(), step).0 + own, own)
        };
        let scores = (0..count).map(|mover| (score(mover), mover));
        let Some((_, mover)) =
            scores.reduce(|best, next| if next.0 < best.0 { next } else { best })
        else {
            return;
        };
        self.servers[mover] = request;
        self.window.push_back((request, mover));
        if self.window.len() > WINDOW
            && let Some((oldest, server)) = self.window.pop_front()
        {
            self.start[server] = oldest;
        }
    }
}
