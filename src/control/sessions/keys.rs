//! Sees to it that a key is served by one Session at a time, since all of them would share its saves.
//!
//! Of two with one key, the one that gateways choose wins. The other gives its server up, and the
//! winner is placed once that server has saved.

use super::context::Context;
use super::machine::Input;
use super::releases::Releases;
use super::session::Standing;
use super::table::Table;
use crate::engine::SessionId;

/// Works out afresh how each Session with this key stands.
pub(super) fn rank(key: &str, table: &mut Table, releases: &Releases, context: &mut Context) {
    let mut losers = table.with_key(key);
    let Some(winner) = losers.pop() else { return };
    let has_holder = |&id: &SessionId| table[id].record.has_holder();
    let of_losers = Standing::Duplicate {
        winner: table[winner].record.id.name.clone(),
        winner_is_placed: has_holder(&winner),
    };
    let is_held_up = losers.iter().any(has_holder) || releases.hold_up(&table[winner]);
    let of_winner = if is_held_up { Standing::Next } else { Standing::Sole };
    let losers = losers.into_iter().map(|id| (id, of_losers.clone()));
    for (id, standing) in losers.chain([(winner, of_winner)]) {
        if table[id].standing != standing {
            table[id].standing = standing;
            table.step(id, Input::Review, context);
        }
    }
}

/// Ranks the Sessions for which a release has begun or ended.
pub(super) fn follow_releases(table: &mut Table, releases: &mut Releases, context: &mut Context) {
    while let Some(key) = releases.pop_changed_key() {
        rank(&key, table, releases, context);
        if let Some(namesake) = table.id(&key).map(|id| table[id].record.clone()) {
            rank(namesake.key(), table, releases, context);
        }
    }
}
