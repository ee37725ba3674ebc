//! Takes each claimed session from claimant to claimant.
//!
//! A queue is nothing but the turns in its claims' statuses, so a new leader carries on with it.
//! Claims that are made within one slot of each other count as concurrent, and Arrow orders them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::effect::ObjectWrite;
use super::records::ClaimRecord;
use super::sessions::Sessions;
use super::time::Now;
use super::writes::Urgency;
use crate::api::reason::{Cause, ClaimReason, ConditionType, Named};
use crate::api::{ClaimOrder, ClaimPhase, Conditions, SessionClaimSpec, SessionClaimStatus};
use crate::engine::Point;
use crate::engine::claims::{Claim, Tree, nearest_next, order};

/// Any seed is as good as another; a fixed one gives every leader the same tree.
const SEED: u64 = 0;

type Entry<'a> = (&'a ClaimRecord, &'a SessionClaimSpec);

#[derive(Default)]
pub struct Claims {
    pub order: ClaimOrder,
    sites: Vec<(String, Option<Point>)>,
    tree: Option<Tree>,
    queues: BTreeMap<String, Queue>,
}

#[derive(Default)]
struct Queue {
    /// When the claims that have no turn yet began to gather.
    gathering_since: Option<Duration>,
    /// Turns and predecessors that are decided, by the claim's UID, until its status shows them.
    decided: HashMap<Arc<str>, (u64, Option<String>)>,
    /// The claim for which the session has been sent. It keeps the turn while its grant is written.
    served: Option<Arc<str>>,
}

impl Claims {
    /// Whether there is anything to look at again as time passes.
    pub fn is_busy(&self) -> bool {
        !self.queues.is_empty()
    }

    /// Steers the claimed sessions, and returns the statuses to write.
    pub fn advance(
        &mut self,
        claims: &[Arc<ClaimRecord>],
        sessions: &mut Sessions,
        now: Now,
    ) -> Vec<(Urgency, ObjectWrite)> {
        let (mut by_session, mut changes) = (BTreeMap::<_, Vec<Entry<'_>>>::new(), Vec::new());
        for claim in claims.iter().filter(|claim| claim.status.phase != Some(ClaimPhase::Expired)) {
            match &claim.spec {
                Ok(spec) => {
                    by_session.entry(spec.session.as_str()).or_default().push((claim, spec))
                }
                Err(problem) => changes.extend(restate(
                    claim,
                    ClaimPhase::Pending,
                    ClaimReason::InvalidSpec.because(problem),
                    None,
                    now,
                )),
            }
        }
        for (session, _) in
            self.queues.extract_if(.., |session, _| !by_session.contains_key(session.as_str()))
        {
            sessions.confine(&session, None);
        }
        for (session, entries) in by_session {
            let mut queue = self.queues.remove(session).unwrap_or_default();
            queue.decided.retain(|uid, _| {
                entries.iter().any(|(claim, _)| claim.id.uid == *uid && claim.status.turn.is_none())
            });
            self.enqueue(&mut queue, session, &entries, sessions, now);
            changes.extend(queue.serve(session, entries, sessions, now));
            self.queues.insert(session.to_owned(), queue);
        }
        changes.into_iter().map(|write| (Urgency::Now, write)).collect()
    }

    fn enqueue(
        &mut self,
        queue: &mut Queue,
        session: &str,
        entries: &[Entry<'_>],
        sessions: &mut Sessions,
        now: Now,
    ) {
        let mut new: Vec<_> = entries
            .iter()
            .filter(|(claim, spec)| {
                queue.turn(claim).is_none()
                    && sessions.obstacle_to_claim(session, &spec.site).is_none()
            })
            .collect();
        if new.is_empty() {
            queue.gathering_since = None;
        }
        if new.is_empty()
            || now.elapsed
                < *queue.gathering_since.get_or_insert(now.elapsed)
                    + sessions.engine().policy().slot
        {
            return;
        }
        let sites = sessions.sites();
        if sites != self.sites {
            (self.sites, self.tree) = (sites, None);
        }
        let points: Vec<_> = self.sites.iter().map(|(_, point)| *point).collect();
        let number = |site: &str| self.sites.iter().position(|(name, _)| name == site).unwrap_or(0);
        let last = entries
            .iter()
            .filter_map(|entry| Some((queue.turn(entry.0)?, entry)))
            .max_by_key(|(turn, _)| *turn);
        let tail = last
            .map(|(_, (_, spec))| spec.site.as_str())
            .or_else(|| sessions.serving_site(session))
            .map_or(0, number);

        new.sort_by_key(|(claim, _)| claim.id.version);
        let claims: Vec<_> =
            new.iter().map(|(_, spec)| Claim { site: number(&spec.site), time: 0.0 }).collect();
        let (mut turn, mut predecessor) =
            last.map_or((0, None), |(turn, (claim, _))| (turn, Some(claim.id.name.to_string())));
        let order = match self.order {
            ClaimOrder::Arrow => order(
                self.tree.get_or_insert_with(|| Tree::embed(&points, SEED)),
                tail,
                &claims,
                |length| length,
            ),
            ClaimOrder::NearestNext => nearest_next(
                &points,
                tail,
                &claims.iter().map(|claim| claim.site).collect::<Vec<_>>(),
            ),
        };
        for index in order {
            turn += 1;
            queue.decided.insert(
                new[index].0.id.uid.clone(),
                (turn, predecessor.replace(new[index].0.id.name.to_string())),
            );
        }
        queue.gathering_since = None;
    }
}

impl Queue {
    fn turn(&self, claim: &ClaimRecord) -> Option<u64> {
        claim.status.turn.or_else(|| Some(self.decided.get(&claim.id.uid)?.0))
    }

    fn serve(
        &mut self,
        session: &str,
        mut entries: Vec<Entry<'_>>,
        sessions: &mut Sessions,
        now: Now,
    ) -> Vec<ObjectWrite> {
        // One that is granted comes first, then one that is being served, then the rest in turn.
        entries.sort_by_key(|(claim, _)| {
            (
                claim.status.phase != Some(ClaimPhase::Granted),
                self.served.as_ref() != Some(&claim.id.uid),
                self.turn(claim),
                claim.id.uid.clone(),
            )
        });
        let mut changes = Vec::new();
        let mut taken = false;
        let mut wanted_at = None;
        for (claim, spec) in entries {
            let granted = claim.status.phase == Some(ClaimPhase::Granted)
                && !sessions.has_left(session, &spec.site);
            let held_for = claim
                .status
                .grant_time
                .and_then(|since| Duration::try_from(now.wall.duration_since(since)).ok());
            let obstacle = sessions.obstacle_to_claim(session, &spec.site);
            let first = !taken && self.turn(claim).is_some();
            if granted || first && obstacle.is_none() {
                taken = true;
                self.served = Some(claim.id.uid.clone());
                wanted_at = wanted_at.or(obstacle.is_none().then_some(spec.site.as_str()));
            }
            let (phase, cause) = match obstacle {
                // Times are stored to the second, so the turn is given that much more.
                _ if spec
                    .hold_for
                    .zip(held_for)
                    .is_some_and(|(limit, held)| held > Duration::from(limit)) =>
                {
                    (ClaimPhase::Expired, ClaimReason::Expired.because("spec.holdFor has passed"))
                }
                _ if granted => (ClaimPhase::Granted, ClaimReason::Granted.because("")),
                Some(cause) if held_for.is_some() => {
                    let message = format!(
                        "the session had to leave, and returns when it can: {}",
                        cause.message
                    );
                    (ClaimPhase::Waiting, ClaimReason::Displaced.because(message))
                }
                Some(cause) => (
                    if self.turn(claim).is_some() {
                        ClaimPhase::Waiting
                    } else {
                        ClaimPhase::Pending
                    },
                    cause,
                ),
                None if self.turn(claim).is_none() => continue,
                None if first && sessions.serving_site(session) == Some(&spec.site) => {
                    (ClaimPhase::Granted, ClaimReason::Granted.because(""))
                }
                None => (
                    ClaimPhase::Waiting,
                    ClaimReason::Queued
                        .because("its turn has not come, or the session is on its way"),
                ),
            };
            changes.extend(restate(claim, phase, cause, self.decided.get(&claim.id.uid), now));
        }
        sessions.confine(session, wanted_at);
        changes
    }
}

fn restate(
    claim: &ClaimRecord,
    phase: ClaimPhase,
    cause: Cause<ClaimReason>,
    place: Option<&(u64, Option<String>)>,
    now: Now,
) -> Option<ObjectWrite> {
    let mut status = SessionClaimStatus { phase: Some(phase), ..claim.status.clone() };
    if let Some((turn, predecessor)) = place {
        status.turn = Some(*turn);
        status.predecessor = predecessor.clone();
    }
    status.grant_time = status.grant_time.or((phase == ClaimPhase::Granted).then_some(now.wall));
    Conditions { list: &mut status.conditions, generation: claim.id.generation, now: now.wall }
        .set(ConditionType::Ready, phase == ClaimPhase::Granted, cause);
    (status != claim.status).then(|| ObjectWrite::ClaimStatus(claim.id.clone(), status))
}
