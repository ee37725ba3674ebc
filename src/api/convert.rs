//! From what users write to what the engine takes.
//!
//! The schema has refused most mistakes already. They are checked again here, because
//! observations and pods' annotations do not pass through it, and an installed CRD may be stale.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::session::{MAX_LATENCIES, MAX_LATENCY, MAX_MEMBERS};
use super::{
    LabelSelector, Location, Member, Motion, Movable, Operator, Schedule, ServerPoolSpec,
    ServerSpec, SessionSpec, SessionStatus,
};
use crate::engine::{
    self, Cost, Demand, Input, Labels, Load, Mobility, Offer, Plan, Point, Policy, Rate, Selector,
    Space, Whereabouts,
};

/// A value that cannot be used, with the path to it and the cure.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{field}: {cure}")]
pub(crate) struct Invalid {
    field: String,
    cure: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { field: field.into(), cure: cure.into() }
    }

    pub fn within(self, parent: &str) -> Self {
        let field = if self.field.is_empty() {
            parent.to_owned()
        } else {
            format!("{parent}.{}", self.field)
        };
        Self { field, ..self }
    }
}

const MOVE_COST: RangeInclusive<f64> = 0.001..=1e12;
const CAPACITY: RangeInclusive<f64> = 0.0..=1e12;

fn in_range(field: &str, value: f64, range: RangeInclusive<f64>) -> Result<f64, Invalid> {
    match range.contains(&value) {
        true => Ok(value),
        false => Err(Invalid::new(
            field,
            format!("give a number from {} to {}, not {value}", range.start(), range.end()),
        )),
    }
}

fn positive(field: &str, duration: kube::core::Duration) -> Result<Duration, Invalid> {
    let usable = Duration::from_millis(10)..=Duration::from_hours(24);
    let length =
        Some(duration.into()).filter(|length| !duration.is_negative() && usable.contains(length));
    length.ok_or_else(|| Invalid::new(field, "give a duration from 10ms to 24h"))
}

impl Location {
    pub(crate) fn to_point(self, field: &str) -> Result<Point, Invalid> {
        let limit = Point::MAX_COORDINATE;
        let point = match self {
            Self { lat: Some(lat), lon: Some(lon), x: None, y: None } => {
                in_range("lat", lat, -90.0..=90.0)
                    .and_then(|lat| Ok(Point::globe(lat, in_range("lon", lon, -180.0..=180.0)?)))
            }
            Self { lat: None, lon: None, x: Some(x), y: Some(y) } => {
                in_range("x", x, -limit..=limit)
                    .and_then(|x| Ok(Point::plane(x, in_range("y", y, -limit..=limit)?)))
            }
            _ => Err(Invalid::new("", "give either lat and lon, or x and y")),
        };
        point.map_err(|invalid| invalid.within(field))
    }
}

impl From<Point> for Location {
    fn from(point: Point) -> Self {
        // Rounded, so that a position which is read back and written again does not drift.
        let [east, north] = point.on_map().map(|value| (value * 1e7).round() / 1e7);
        if point.space() == Space::Globe {
            Self::globe(north, east)
        } else {
            Self::plane(east, north)
        }
    }
}

impl LabelSelector {
    pub(crate) fn to_selector(&self) -> Selector {
        let labels = self.match_labels.iter();
        let equal = labels.fold(Selector::default(), |all, (key, value)| {
            all.with(key, Some(vec![value.clone()]))
        });
        self.match_expressions.iter().fold(equal, |all, term| match term.operator {
            Operator::In => all.with(&term.key, Some(term.values.clone())),
            Operator::NotIn => all.without(&term.key, Some(term.values.clone())),
            Operator::Exists => all.with(&term.key, None),
            Operator::DoesNotExist => all.without(&term.key, None),
        })
    }
}

/// The four ways of saying where users are, as a Session, a member or an observation has them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Geography<'a> {
    pub location: Option<Location>,
    pub site: Option<&'a String>,
    pub latencies: Option<&'a BTreeMap<String, f64>>,
    pub members: Option<&'a Vec<Member>>,
}

impl Geography<'_> {
    pub fn to_whereabouts(self) -> Result<Whereabouts, Invalid> {
        match (self.location, self.site, self.latencies, self.members) {
            (None, None, None, None) => Ok(Whereabouts::Anywhere),
            (Some(location), None, None, None) => {
                location.to_point("location").map(Whereabouts::At)
            }
            (None, Some(site), None, None) => Ok(Whereabouts::Site(site.clone())),
            (None, None, Some(latencies), None) => measured(latencies),
            (None, None, None, Some(members)) => group(members),
            _ => Err(Invalid::new("", "give at most one of location, site, latencies and members")),
        }
    }
}

/// Where the leader has last been told that a session's users are.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Observed {
    pub session: String,
    /// One for a single user.
    pub members: Vec<Member>,
}

impl Observed {
    pub fn new(session: &str, whereabouts: &Whereabouts) -> Self {
        let member = |user: &Whereabouts| match user {
            Whereabouts::At(point) => {
                Member { location: Some((*point).into()), ..Member::default() }
            }
            Whereabouts::Site(site) => Member { site: Some(site.clone()), ..Member::default() },
            Whereabouts::Latencies(rates) => {
                let latencies = rates.iter().map(|(name, rate)| (name.clone(), rate.0)).collect();
                Member { latencies: Some(latencies), ..Member::default() }
            }
            Whereabouts::Anywhere | Whereabouts::Group(_) => Member::default(),
        };
        Self {
            session: session.to_owned(),
            members: whereabouts.members().iter().map(member).collect(),
        }
    }

    pub fn to_whereabouts(&self) -> Result<Whereabouts, Invalid> {
        group(&self.members)
    }
}

fn measured(latencies: &BTreeMap<String, f64>) -> Result<Whereabouts, Invalid> {
    if latencies.len() > MAX_LATENCIES {
        return Err(Invalid::new("latencies", format!("give at most {MAX_LATENCIES} entries")));
    }
    if latencies.is_empty() {
        return Ok(Whereabouts::Anywhere);
    }
    let rates = latencies
        .iter()
        .map(|(name, &ms)| Ok((name.clone(), Rate(in_range(name, ms, 0.0..=MAX_LATENCY)?))));
    rates
        .collect::<Result<_, Invalid>>()
        .map(Whereabouts::Latencies)
        .map_err(|invalid| invalid.within("latencies"))
}

fn group(members: &[Member]) -> Result<Whereabouts, Invalid> {
    if members.len() > MAX_MEMBERS {
        return Err(Invalid::new("members", format!("give at most {MAX_MEMBERS} members")));
    }
    let each =
        members.iter().enumerate().map(|(index, Member { location, site, latencies, .. })| {
            let geography = Geography {
                location: *location,
                site: site.as_ref(),
                latencies: latencies.as_ref(),
                members: None,
            };
            geography
                .to_whereabouts()
                .map_err(|invalid| invalid.within(&format!("members[{index}]")))
        });
    each.collect::<Result<_, _>>().map(Whereabouts::Group)
}

impl Motion {
    /// `from` tells which kind of coordinates, and so which unit, the speed is in.
    pub(crate) fn to_motion(self, from: &Whereabouts) -> Result<engine::Motion, Invalid> {
        let Whereabouts::At(here) = from else {
            return Err(Invalid::new("motion", "give a location for it to start from"));
        };
        let per_unit = if here.space() == Space::Globe { 1000.0 } else { 1.0 };
        let speed = in_range("motion.speed", self.speed, 0.0..=1e9)? / per_unit;
        match (self.target, self.heading) {
            (Some(target), None) => match target.to_point("motion.target")? {
                target if target.space() == here.space() => {
                    Ok(engine::Motion::Target { target, speed })
                }
                _ => Err(Invalid::new(
                    "motion.target",
                    "use the same kind of coordinates as location",
                )),
            },
            (None, Some(degrees)) => Ok(engine::Motion::Heading {
                degrees: in_range("motion.heading", degrees, 0.0..=360.0)?,
                speed,
            }),
            _ => Err(Invalid::new("motion", "give either a target or a heading")),
        }
    }
}

impl SessionSpec {
    pub(crate) fn to_demand(&self) -> Result<Demand, Invalid> {
        let convert = || {
            let Self { location, site, latencies, members, .. } = self;
            let geography = Geography {
                location: *location,
                site: site.as_ref(),
                latencies: latencies.as_ref(),
                members: members.as_ref(),
            };
            let whereabouts = geography.to_whereabouts()?;
            let load_on = |(name, &load): (&String, &f64)| {
                Ok((
                    name.clone(),
                    Load::new(in_range(
                        &format!("loadOn.{name}"),
                        load,
                        0.0..=Load::MAX_PER_SESSION,
                    )?),
                ))
            };
            Ok(Demand {
                load: Load::new(in_range("load", self.load, 0.0..=Load::MAX_PER_SESSION)?),
                stated_load: None,
                load_on: self
                    .load_on
                    .iter()
                    .flatten()
                    .map(load_on)
                    .collect::<Result<_, Invalid>>()?,
                cadence: in_range(
                    "cadence",
                    self.cadence.unwrap_or(1).into(),
                    1.0..=Demand::MAX_CADENCE.into(),
                )? as u32,
                claimed_at: None,
                selector: self
                    .server_selector
                    .as_ref()
                    .map(LabelSelector::to_selector)
                    .unwrap_or_default(),
                move_cost: self
                    .move_cost
                    .map(|cost| in_range("moveCost", cost, MOVE_COST))
                    .transpose()?
                    .map(Cost),
                mobility: match self.movable {
                    Movable::Always => Mobility::Always,
                    Movable::OnDrain => Mobility::OnDrain,
                    Movable::Never => Mobility::Never,
                },
                motion: self
                    .motion
                    .map(|motion| motion.to_motion(&whereabouts))
                    .transpose()?
                    .map(Box::new),
                whereabouts,
            })
        };
        convert().map_err(|invalid: Invalid| invalid.within("spec"))
    }
}

impl SessionStatus {
    pub(crate) fn plan(&self) -> Option<Plan> {
        let schedule = self.schedule.map(|Schedule { period, offset, lane }| {
            Plan::Schedule(engine::Schedule { period, offset, lane })
        });
        schedule.or_else(|| (!self.route.is_empty()).then(|| Plan::Route(self.route.clone())))
    }

    pub(crate) fn set_plan(&mut self, plan: Option<Plan>) {
        (self.route, self.schedule) = match plan {
            Some(Plan::Route(sites)) => (sites, None),
            Some(Plan::Schedule(engine::Schedule { period, offset, lane })) => {
                (Vec::new(), Some(Schedule { period, offset, lane }))
            }
            None => (Vec::new(), None),
        };
    }
}

impl ServerSpec {
    /// What the server offers in `pool` while it is open.
    pub(crate) fn to_offer(
        &self,
        name: &str,
        labels: Labels,
        pool: &ServerPoolSpec,
    ) -> Result<Offer, Invalid> {
        let capacity =
            self.capacity.or(pool.capacity).map(|limit| in_range("spec.capacity", limit, CAPACITY));
        Ok(Offer {
            name: name.to_owned(),
            site: self.site.clone(),
            location: self
                .location
                .map(|location| location.to_point("spec.location"))
                .transpose()?,
            capacity: capacity.transpose()?.map(Load::new),
            labels,
            ..Offer::default()
        })
    }
}

impl ServerPoolSpec {
    pub(crate) fn to_policy(&self) -> Result<Policy, Invalid> {
        let placement = &self.placement;
        let migration = &self.migration;
        let defaults = Policy::default();
        if self.selector.is_some() && self.port.is_none() {
            return Err(Invalid::new("spec.port", "a pool with a selector needs a port"));
        }
        positive("spec.migration.timeout", migration.timeout)?;
        positive("spec.migration.failoverAfter", migration.failover_after)?;
        Ok(Policy {
            algorithm: placement.algorithm,
            move_cost: Cost(in_range("spec.placement.moveCost", placement.move_cost, MOVE_COST)?),
            slot: positive("spec.placement.slot", placement.slot)?,
            distance_per_cost: in_range(
                "spec.placement.distancePerCost",
                placement.distance_per_cost,
                1e-6..=1e12,
            )?,
            alpha: in_range(
                "spec.placement.alpha",
                placement.alpha.unwrap_or(defaults.alpha),
                0.0..=1e6,
            )?,
            beta: in_range(
                "spec.placement.beta",
                placement.beta.unwrap_or(defaults.beta),
                0.0..=1e6,
            )?,
            max_concurrent: migration.max_concurrent.max(1) as usize,
            max_per_server: migration.max_per_server.max(1) as usize,
            paused: migration.paused,
            overflow: in_range("spec.migration.overflow", migration.overflow, 0.0..=100.0)?,
            sites: self.site_locations()?,
            links: self.network()?,
            ..defaults
        })
    }

    fn network(&self) -> Result<Vec<engine::Link>, Invalid> {
        let mut seen = std::collections::BTreeSet::new();
        let links = self.links.iter().enumerate().map(|(index, link)| {
            let field = format!("spec.links[{index}]");
            match link.sites.as_slice() {
                [a, b] if a != b && seen.insert([a.min(b), a.max(b)]) => Ok(engine::Link {
                    sites: [a.clone(), b.clone()],
                    capacity: in_range(&format!("{field}.capacity"), link.capacity, 1e-6..=1e12)?,
                }),
                _ => Err(Invalid::new(
                    field,
                    "give two sites that have no other link; add up parallel ones",
                )),
            }
        });
        links.collect()
    }

    fn site_locations(&self) -> Result<BTreeMap<String, Option<Point>>, Invalid> {
        let mut space = None;
        let located = self.sites.iter().enumerate().map(|(index, site)| {
            let field = format!("spec.sites[{index}].location");
            let point = site.location.map(|location| location.to_point(&field)).transpose()?;
            match point.is_some_and(|point| *space.get_or_insert(point.space()) != point.space()) {
                true => {
                    Err(Invalid::new(field, "use {lat, lon} or {x, y} for every site, not both"))
                }
                false => Ok((site.name.clone(), point)),
            }
        });
        let mut sites = located.collect::<Result<BTreeMap<_, _>, _>>()?;
        for site in self.links.iter().flat_map(|link| &link.sites) {
            sites.entry(site.clone()).or_default();
        }
        Ok(sites)
    }

    /// A field that is set but that the chosen algorithm does not read.
    pub(crate) fn unused_field(&self) -> Option<&'static str> {
        let placement = &self.placement;
        let unread = |input| !placement.algorithm.reads(input);
        let has_workloads = self.sites.iter().any(|site| site.workload.is_some());
        let fields = [
            ("spec.links", !self.links.is_empty() && unread(Input::Links)),
            ("spec.sites[].workload", has_workloads && self.fleet.is_none()),
            ("spec.placement.beta", placement.beta.is_some() && unread(Input::Beta)),
            ("spec.placement.alpha", placement.alpha.is_some() && unread(Input::Alpha)),
        ];
        fields.into_iter().find_map(|(field, unused)| unused.then_some(field))
    }
}
