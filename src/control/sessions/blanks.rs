//! Makes room by ending blank sessions.
//!
//! A session is blank if its server has only ever answered it with errors, as it does for a key that
//! a scanner made up. An idle one that a gateway has made is nobody's loss, so it goes before another
//! session is refused, and before a pod is added.

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::Context;
use super::losses;
use super::session::Session;
use super::table::Table;
use crate::engine::{Load, Obstacle, ServerId, SessionId};
use crate::handoff::wire::Measures;

/// How long a blank session gets to go, and so how long another waits before it says that it lacks room.
const PATIENCE: Duration = Duration::from_secs(5);
/// The time between looks at the sessions that lack room, and how many are looked at each time.
const INTERVAL: Duration = Duration::from_millis(250);
const LOOKS: usize = 64;

#[derive(Default)]
pub(super) struct Blanks {
    /// The sessions that may be ended, and when each was last asked to end.
    expendable: BTreeMap<SessionId, Option<Duration>>,
    /// The sessions that lack room, and when room was last made for each.
    lacking: BTreeMap<SessionId, Option<Duration>>,
    next_look: Duration,
}

impl Blanks {
    pub fn is_expendable(&self, id: SessionId) -> bool {
        self.expendable.contains_key(&id)
    }

    /// Takes what the owner of an active session says of it.
    pub fn read(&mut self, session: &Session, measures: &Measures) {
        if measures.blank
            && measures.idle_seconds.is_some()
            && losses::may_sleep(session)
            && (self.is_expendable(session.id) || session.record.has_usual_name())
        {
            self.expendable.entry(session.id).or_default();
        } else {
            self.expendable.remove(&session.id);
        }
    }

    pub fn forget(&mut self, id: SessionId) {
        self.expendable.remove(&id);
        self.lacking.remove(&id);
    }

    /// The engine has just found no server for this session.
    pub fn help(&mut self, id: SessionId, table: &mut Table, context: &mut Context) {
        if lacks_room(&table[id], context) && !self.lacking.contains_key(&id) {
            let is_made = self.make_room(id, table, context);
            table[id].room_is_coming = is_made;
            self.lacking.insert(id, is_made.then_some(context.now.elapsed));
        }
    }

    /// Tries again for those that still lack room, since other sessions may be known as blank by now.
    pub fn help_again(&mut self, table: &mut Table, context: &mut Context) {
        let now = context.now.elapsed;
        if now < self.next_look {
            return;
        }
        self.next_look = now + INTERVAL;
        if self.expendable.is_empty() && self.lacking.values().all(Option::is_none) {
            return;
        }
        let mut due = Vec::new();
        self.lacking.retain(|&id, made_at| {
            let still_lacks = lacks_room(&table[id], context);
            if still_lacks && made_at.is_some_and(|time| now < time + PATIENCE) {
                return true;
            }
            if std::mem::take(&mut table[id].room_is_coming) && still_lacks {
                context.dirty.mark_urgent(id, now);
            }
            if still_lacks && due.len() < LOOKS {
                due.push(id);
            }
            still_lacks
        });
        for id in due {
            if self.make_room(id, table, context) {
                self.lacking.insert(id, Some(now));
            }
        }
    }

    /// Ends as many blank sessions on one server as it takes, and says whether there were enough.
    fn make_room(&mut self, id: SessionId, table: &Table, context: &mut Context) -> bool {
        // A blank one that cannot be drained need not be.
        let victims =
            if self.is_expendable(id) { Some(vec![id]) } else { self.choose(id, table, context) };
        for &victim in victims.iter().flatten() {
            self.expendable.insert(victim, Some(context.now.elapsed));
            context.ask_to_end(&table[victim], Duration::ZERO);
        }
        victims.is_some()
    }

    fn choose(&self, id: SessionId, table: &Table, context: &Context) -> Option<Vec<SessionId>> {
        let mut by_server = BTreeMap::<ServerId, (Vec<SessionId>, Load)>::new();
        for (&blank, asked_at) in &self.expendable {
            let is_going = asked_at.is_some_and(|time| context.now.elapsed < time + PATIENCE * 2);
            if !is_going
                && !table.state(blank).is_busy()
                && let Some(server) = context.engine.server_of(blank)
                && let Some(shortfall) = context.engine.shortfall(id, server)
            {
                let (victims, freed) = by_server.entry(server).or_default();
                victims.push(blank);
                *freed += context.engine.demand(blank).stated();
                if *freed >= shortfall {
                    return Some(std::mem::take(victims));
                }
            }
        }
        None
    }
}

/// Whether it is the lack of room that keeps a session without a server, or on one that is going.
fn lacks_room(session: &Session, context: &Context) -> bool {
    session.obstacle == Some(Obstacle::NoRoom)
        && (context.home(session).is_none()
            || context.has_dead_home(session)
            || context.is_draining(session))
}
