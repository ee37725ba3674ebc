//! Decides whether a session has lost changes, and sees that each loss is told of once.
//!
//! With no store, a session that is taken from its owner has lost its state. With one, that is known
//! only once the next owner has looked there, and until then the status says `Restoring`. That owner
//! keeps the evidence until a call says that the loss is recorded, which `status.lossEpoch` remembers.
//!
//! The event and the count follow the stored condition, and not the write that set it. So it does
//! not matter whose write that was, or whether its answer arrived.

use jiff::Timestamp;

use super::context::Context;
use super::draft::{Draft, restoring};
use super::processes::Saving;
use super::session::{SaveNews, Session};
use crate::api::reason::{Cause, ConditionType, LossReason, Named};
use crate::control::effect::Report;
use crate::control::process::Process;
use crate::control::records::SessionRecord;
use crate::handoff::wire::{Measures, Verb};

/// The loss of a state that a living server has dropped.
pub(super) fn dropped_by(owner: &Process) -> Cause<LossReason> {
    LossReason::ServerGone
        .because(format!("{} no longer has the session's state", owner.holder.name))
}

/// Drafts what it means that a session is taken from its owner without its state, and is given to
/// `heir` if there is one yet.
pub(super) fn draft_failover(
    draft: &mut Draft,
    session: &Session,
    loss: &Cause<LossReason>,
    heir: Option<&Process>,
    context: &Context,
) {
    let is_unsaved = session.record.condition(ConditionType::Unsaved).is_some();
    let may_be_saved = match saving(session, heir, context) {
        // No server has answered this leader yet, and the next owner will.
        None | Some(Saving::BeforeReply) => true,
        // An owner that was only cut off may go on answering clients, and saves none of that.
        Some(Saving::ByInterval) => loss.reason != LossReason::ServerUnready && !is_unsaved,
        Some(Saving::Never) => false,
    };
    if may_be_saved && unrecorded(session).is_none() {
        draft.await_store(loss);
    } else {
        draft.record_loss(loss.clone());
    }
}

/// Drafts what it means that `heir` goes on from a copy which may lack the owner's last changes.
pub(super) fn draft_fallback(
    draft: &mut Draft,
    session: &Session,
    loss: &Cause<LossReason>,
    heir: &Process,
    context: &Context,
) {
    // A change that a client has heard of is then in the store, which refuses a copy without it.
    if saving(session, Some(heir), context) != Some(Saving::BeforeReply) {
        draft.record_loss(loss.clone());
    }
}

/// Records a loss that was left to the store, if the pool turns out to have none.
pub(super) fn draft_lack_of_store(
    draft: &mut Draft,
    session: &Session,
    heir: Option<&Process>,
    context: &Context,
) {
    if draft.is_restoring() && saving(session, heir, context) == Some(Saving::Never) {
        draft.give_up_restoring("there is no save");
    }
}

/// How the changes that a session's owner has taken reach its heir. Where this leader has never
/// heard from the owner, it goes by the other servers.
pub(super) fn saving(
    session: &Session,
    heir: Option<&Process>,
    context: &Context,
) -> Option<Saving> {
    let processes = &context.processes;
    let of_heir = heir.and_then(|heir| processes.saving_of(&heir.holder));
    if context.settings.handoff_timeout.is_none() || of_heir == Some(Saving::Never) {
        return Some(Saving::Never);
    }
    let owner = session.status().and_then(|status| status.holder.as_ref());
    owner
        .and_then(|owner| processes.saving_of(owner))
        .or(of_heir)
        .or_else(|| processes.best_saving())
}

/// The loss that the owner's news shows, unless that has been recorded.
pub(super) fn unrecorded(session: &Session) -> Option<Cause<LossReason>> {
    let news = session.save_news()?;
    let crash = restoring(session.status()?);
    // An earlier release may have weighed this news already, and kept no `lossEpoch`.
    let is_old_news = session.record.condition(ConditionType::Restored).is_some_and(|restored| {
        restored.holds() && Some(&restored.message) == news.origin().as_ref()
    });
    // The hosts of earlier releases never say `lost`.
    let lacks_changes =
        !news.complete && (crash.is_some() || news.saved_at.is_some() && !is_old_news);
    if session.has_recorded_loss() || !news.lost && !lacks_changes {
        return None;
    }
    let crash = crash.map_or("an earlier owner ended with the session's state", |it| &it.message);
    Some(match news.saved_at {
        Some(time) => LossReason::ChangedSinceSave
            .because(format!("{crash}, which had changed since the save of {time:.3}")),
        None => LossReason::ServerGone.because(format!("{crash}, and there is no save")),
    })
}

/// Whether deleting an idle session would hide nothing: it is saved, and any loss is on record.
pub(super) fn may_sleep(session: &Session) -> bool {
    session.save_news().is_none_or(|news| news.unsaved.is_none() && !news.lost)
        && session.status().and_then(restoring).is_none()
        && unrecorded(session).is_none()
}

/// Takes what the owner of an active session says of its saves.
pub(super) fn read_news(session: &mut Session, measures: &Measures, context: &mut Context) {
    let Some(status) = session.status() else { return };
    let restored = measures.restored.as_ref();
    let news = SaveNews {
        state_epoch: status.state_epoch,
        unsaved: measures.unsaved.clone(),
        saved_at: restored.and_then(|it| it.saved_at.as_ref()?.parse::<Timestamp>().ok()),
        complete: restored.is_some_and(|restored| restored.complete),
        lost: restored.is_some_and(|restored| restored.lost),
    };
    let has = |kind| session.record.condition(kind).is_some();
    let is_news = match &session.saves {
        Some(known) => **known != news,
        // Most sessions have nothing to say or to take back, and should hold no memory for it.
        None => !news.is_empty() || has(ConditionType::Restored) || has(ConditionType::Unsaved),
    };
    if is_news {
        session.saves = Some(Box::new(news));
        context.dirty.mark(session.id, context.now.elapsed);
    }
    if unrecorded(session).is_some() {
        context.dirty.mark_urgent(session.id, context.now.elapsed);
    }
    acknowledge(session, context);
}

/// Reports the loss that a session's status has gained since its `old` version, if any.
pub(super) fn report_if_new(session: &mut Session, old: &SessionRecord, context: &mut Context) {
    let Some(loss) = session.record.condition(ConditionType::StateLost) else { return };
    let is_known = old.condition(ConditionType::StateLost).is_some_and(|known| known.is_same(loss));
    if is_known || old.status.is_err() {
        return;
    }
    let reason = LossReason::ALL.into_iter().find(|reason| reason.name() == loss.reason);
    let loss = reason.unwrap_or(LossReason::ServerGone).because(&loss.message);
    context.outbox.report(&session.record, Report::StateLost(loss));
    session.loss_epoch = session.status().map_or(0, |status| status.state_epoch);
    acknowledge(session, context);
}

/// Lets an owner that still keeps the evidence of a recorded loss give it up. Any call would do,
/// and a repeated activation changes nothing else.
fn acknowledge(session: &Session, context: &mut Context) {
    if session.save_news().is_some_and(|news| news.lost)
        && session.has_recorded_loss()
        && session.service.active_at == session.last_epoch()
        && let Some(home) = context.home(session)
    {
        // The server may have restarted while the status was being written, and its new process
        // would take the call for an order to make the session.
        let owner = context.processes.get(home);
        let holder = session.status().and_then(|status| status.holder.as_ref());
        if holder.is_some_and(|holder| owner.is(holder)) {
            context.tell(context.request(session, owner, Verb::Activate, session.epoch(), None));
        }
    }
}
