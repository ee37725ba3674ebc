//! The operator's side of one handoff, as a state machine with no I/O.
//!
//! ```text
//! Intend ─▶ Prepare ─▶ Freeze ─▶ Load ─▶ Commit ─▶ Activate ─▶ Release
//!              └──────────┴────────┴────────┴─▶ Abort ─┘
//! ```
//!
//! A move from a session at epoch `e` runs at `e + 1`, and an abort at `e + 2`, which outranks
//! every call that the move may still have in the network. Both ends of the script are the same:
//! activate whoever the stored status names, then release the other. If either call fails the
//! script just ends, because comparing the servers' inventories with the status will repeat it.

use crate::handoff::wire::{Epoch, Verb};

/// What to do next. A write is conditional on the status being as the last step left it.
#[derive(Debug, PartialEq)]
pub enum Action<'a, S> {
    /// Record that a move has begun.
    Intend {
        to: &'a S,
    },
    /// Record the new owner. This is the only point of no return.
    Commit {
        to: &'a S,
        epoch: Epoch,
    },
    /// Record that the owner stays.
    Abort {
        epoch: Epoch,
    },
    Call {
        server: &'a S,
        verb: Verb,
        epoch: Epoch,
        peer: Option<&'a S>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Intend,
    Prepare,
    Freeze,
    Load,
    Commit,
    Abort,
    Activate,
    Release,
    Done,
}

impl Step {
    /// The name in metrics and messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Intend => "Intend",
            Self::Prepare => "Prepare",
            Self::Freeze => "Freeze",
            Self::Load => "Load",
            Self::Commit => "Commit",
            Self::Abort => "Abort",
            Self::Activate => "Activate",
            Self::Release => "Release",
            Self::Done => "Done",
        }
    }

    /// Says that this step failed for this cause.
    pub fn explain(self, cause: &str) -> String {
        format!("{}: {cause}", self.name())
    }
}

/// `S` is whatever the caller knows a server by.
#[derive(Debug)]
pub struct Handoff<S> {
    step: Step,
    epoch: Epoch,
    /// Who has the session if all goes well from here, and who then has to let go of it.
    winner: S,
    loser: Option<S>,
    carries_state: bool,
}

impl<S> Handoff<S> {
    /// Moves a session that is at `epoch`, with its state.
    pub fn carry(epoch: Epoch, from: S, to: S) -> Self {
        Self {
            step: Step::Intend,
            epoch: epoch.next(),
            winner: to,
            loser: Some(from),
            carries_state: true,
        }
    }

    /// Gives a session to `to` without asking anyone: a first placement, a failover, or a move in
    /// a pool with no handoff. `former` is told afterwards, in case it still listens.
    pub fn assign(epoch: Epoch, former: Option<S>, to: S) -> Self {
        Self {
            step: Step::Commit,
            epoch: epoch.next(),
            winner: to,
            loser: former,
            carries_state: false,
        }
    }

    /// Aborts a move that somebody else began when the session was at `epoch`.
    pub fn abandon(epoch: Epoch, owner: S, target: Option<S>) -> Self {
        Self {
            step: Step::Abort,
            epoch: epoch.next().next(),
            winner: owner,
            loser: target,
            carries_state: false,
        }
    }

    /// Activates the owner of a session that is at `epoch`.
    pub fn settle(epoch: Epoch, owner: S) -> Self {
        Self { step: Step::Activate, epoch, winner: owner, loser: None, carries_state: false }
    }

    /// Raises the epoch of a session that is at `epoch`, and then activates its owner. The write
    /// tells whoever committed that epoch that the owner may be serving by now.
    pub fn take_over(epoch: Epoch, owner: S) -> Self {
        Self { step: Step::Abort, epoch: epoch.next().next(), ..Self::settle(epoch, owner) }
    }

    /// The source turns out to have no state, so the target is to make the session anew. It has
    /// been prepared at the move's epoch, and would wait for a state at that one.
    pub fn go_on_without_state(&mut self) {
        (self.step, self.epoch, self.carries_state) = (Step::Commit, self.epoch.next(), false);
    }

    /// The owner is to stay. The abort keeps a commit that is still on its way from landing.
    pub fn abort(&mut self) {
        if let Some(owner) = &mut self.loser {
            std::mem::swap(&mut self.winner, owner);
            (self.step, self.epoch) = (Step::Abort, self.epoch.next());
        }
    }

    pub fn carries_state(&self) -> bool {
        self.carries_state
    }

    /// The server that has to let go at the end.
    pub fn loser(&self) -> Option<&S> {
        self.loser.as_ref()
    }

    pub fn step(&self) -> Step {
        self.step
    }

    /// The server that has the session at the end, unless there is still an abort.
    pub fn winner(&self) -> &S {
        &self.winner
    }

    /// `None` once the handoff is over.
    pub fn action(&self) -> Option<Action<'_, S>> {
        let winner = &self.winner;
        let loser = self.loser.as_ref();
        let epoch = self.epoch;
        let call = |server, verb, peer| Action::Call { server, verb, epoch, peer };
        Some(match self.step {
            Step::Intend => Action::Intend { to: winner },
            Step::Prepare => call(winner, Verb::Prepare, loser),
            Step::Freeze => call(loser?, Verb::Freeze, Some(winner)),
            Step::Load => call(winner, Verb::Load, loser),
            Step::Commit => Action::Commit { to: winner, epoch },
            Step::Abort => Action::Abort { epoch },
            Step::Activate => call(winner, Verb::Activate, None),
            Step::Release => call(loser?, Verb::Release, Some(winner)),
            Step::Done => return None,
        })
    }

    /// The present action has been carried out.
    pub fn succeeded(&mut self) {
        self.step = match self.step {
            Step::Intend => Step::Prepare,
            Step::Prepare => Step::Freeze,
            Step::Freeze => Step::Load,
            Step::Load => Step::Commit,
            Step::Commit | Step::Abort => Step::Activate,
            Step::Activate => Step::Release,
            Step::Release | Step::Done => Step::Done,
        };
    }

    /// A call has failed or timed out, or a write is known not to have happened. A write whose
    /// fate is unknown has not failed: repeat it until the stored status tells.
    pub fn failed(&mut self) {
        match self.step {
            Step::Prepare | Step::Freeze | Step::Load | Step::Commit if self.carries_state => {
                self.abort()
            }
            // The session may be frozen, and only this write lets anyone thaw it.
            Step::Abort => {}
            _ => self.step = Step::Done,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn script(mut handoff: Handoff<char>, failing: Option<Step>) -> String {
        let mut lines = Vec::new();
        while let Some(action) = handoff.action() {
            lines.push(match action {
                Action::Intend { to } => format!("intend {to}"),
                Action::Commit { to, epoch } => format!("commit {to}@{epoch}"),
                Action::Abort { epoch } => format!("abort @{epoch}"),
                Action::Call { server, verb, epoch, .. } => format!("{verb} {server}@{epoch}"),
            });
            if failing == Some(handoff.step()) { handoff.failed() } else { handoff.succeeded() }
        }
        lines.join(", ")
    }

    #[test]
    fn a_move_releases_the_source_last() {
        assert_eq!(
            script(Handoff::carry(Epoch(1), 'A', 'B'), None),
            "intend B, prepare B@2, freeze A@2, load B@2, commit B@2, activate B@2, release A@2"
        );
    }

    #[test]
    fn any_failure_before_the_commit_resumes_the_source_at_a_higher_epoch() {
        for step in [Step::Prepare, Step::Freeze, Step::Load, Step::Commit] {
            let script = script(Handoff::carry(Epoch(1), 'A', 'B'), Some(step));
            assert!(script.ends_with("abort @3, activate A@3, release B@3"), "{step:?}: {script}");
        }
    }

    #[test]
    fn after_the_commit_there_is_no_way_back() {
        let script = script(Handoff::carry(Epoch(1), 'A', 'B'), Some(Step::Activate));
        assert!(script.ends_with("commit B@2, activate B@2"), "{script}");
    }
}
