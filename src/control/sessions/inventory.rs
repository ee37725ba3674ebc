//! Makes what a server holds agree with what the statuses say.
//!
//! An inventory and a cached status are both old by the time they meet. That is safe, because every
//! call made here carries the status's own epoch: if anything has happened since, the call loses.

use std::collections::HashMap;
use std::time::Duration;

use super::blanks::Blanks;
use super::context::Context;
use super::machine::Input;
use super::releases::Releases;
use super::session::Session;
use super::table::Table;
use super::{demand, losses};
use crate::control::effect::Request;
use crate::control::process::Process;
use crate::engine::{ServerId, SessionId};
use crate::handoff::wire::{Call, Held, Inventory, Measures, Stage, Verb};

/// The most releases, and the most activations, that one inventory leads to. The next inventory
/// brings up the rest.
const REPAIRS_AT_ONCE: usize = 256;

pub(super) fn compare(
    server: ServerId,
    inventory: &Inventory,
    table: &mut Table,
    releases: &mut Releases,
    blanks: &mut Blanks,
    context: &mut Context,
) {
    let process = context.processes.get(server).clone();
    if process.holder.instance.as_ref() != Some(&inventory.instance) {
        return;
    }
    context.suspects.answered(server, context.now.elapsed);
    context.processes.note_saving(inventory);

    let limit = context.outbox.effects.len() + REPAIRS_AT_ONCE;
    let mut stages = HashMap::with_capacity(inventory.sessions.len());
    for held in &inventory.sessions {
        let id = table.id_of(&held.name, &held.uid);
        if let (Some(id), Stage::Frozen | Stage::Loaded) = (id, held.stage) {
            table.step(id, Input::CopyFound { keeper: &process, epoch: held.epoch }, context);
        }
        match id {
            Some(id) if context.engine.server_of(id) == Some(server) => {
                stages.insert(id, held.stage);
                read_own(id, held, table, blanks, context);
            }
            _ if context.outbox.effects.len() >= limit => {}
            Some(id) => release_if_stale(&table[id], &process, held, context),
            None => {
                if let Some(request) = orphan_release(&process, held) {
                    releases.begin_orphan(&process, request, context);
                }
            }
        }
    }

    let limit = context.outbox.effects.len() + REPAIRS_AT_ONCE;
    for id in context.engine.sessions_on(server).collect::<Vec<_>>() {
        let may_call = context.outbox.effects.len() < limit;
        table.step(id, Input::Listed { stage: stages.get(&id).copied(), may_call }, context);
    }
}

/// Takes what a session's owner says of it.
fn read_own(
    id: SessionId,
    held: &Held,
    table: &mut Table,
    blanks: &mut Blanks,
    context: &mut Context,
) {
    let is_busy = table.state(id).is_busy();
    let session = &mut table[id];
    let is_active = held.epoch == session.epoch() && held.stage == Stage::Active;
    if is_active {
        context.mark_served(session);
    }
    if held.finished {
        context.endings.delete(id);
    } else if is_active {
        demand::measure(session, &held.measures, context);
        losses::read_news(session, &held.measures, context);
        blanks.read(session, &held.measures);
        if !is_busy {
            end_if_idle(session, &held.measures, context);
        }
    }
}

/// The server decides, since a client may have come meanwhile, and then reports it as finished.
fn end_if_idle(session: &Session, measures: &Measures, context: &mut Context) {
    let limit = session.record.extras.as_ref().and_then(|extras| extras.idle_timeout);
    let Some((limit, idle)) = limit.zip(measures.idle_seconds) else { return };
    if Duration::from_secs(idle) >= limit && losses::may_sleep(session) {
        context.ask_to_end(session, limit);
    }
}

/// Releases a copy on a server that does not own the session, once the owner no longer needs it.
fn release_if_stale(session: &Session, keeper: &Process, held: &Held, context: &mut Context) {
    let Some(status) = session.status() else { return };
    let epoch = session.epoch();
    let is_holder = status.holder.as_ref().is_some_and(|holder| keeper.is(holder));
    let owner = context.home(session).map(|owner| &**context.processes.get(owner));
    let owner_is_ready = owner.is_none() || session.service.active_at == epoch;
    if held.epoch <= epoch && !is_holder && owner_is_ready {
        context.tell(context.request(session, keeper, Verb::Release, epoch, owner));
    }
}

/// The call that releases a session which the cache does not have.
fn orphan_release(keeper: &Process, held: &Held) -> Option<Request> {
    let call = Call {
        name: held.name.clone(),
        epoch: held.epoch.next(),
        instance: keeper.holder.instance.clone()?,
        ..Call::default()
    };
    let endpoint = keeper.endpoint.clone()?;
    Some(Request { endpoint, uid: held.uid.as_str().into(), verb: Verb::Release, call })
}
