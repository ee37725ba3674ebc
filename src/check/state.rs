//! Follows real state through a move, by way of the user's commands.

use std::time::{Duration, Instant};

use super::examiner::{Examiner, Subject, Trial};
use super::peer::Answer;
use super::rules::{GONE, is};
use super::{Findings, Traffic};
use crate::handoff::wire::Stage::{Active, Frozen, Loaded, Prepared};
use crate::handoff::wire::Verb::{Activate, Freeze, Load, Prepare, Release, Snapshot};

const VISIBLE: &str = "a change shows in what is read";
const REPEAT: &str = "a repeated activate keeps the state";
const ABORT: &str = "an aborted move keeps the state";
const MOVE: &str = "the state that is loaded is the one that was in the snapshot";
const LATE_LOAD: &str = "a late load does not overwrite the state";
const AFRESH: &str = "a copy from before stateEpoch is not resumed";
const CLOSED: &str = "only an active session takes changes";

pub(super) async fn check(
    examiner: &Examiner<'_>,
    traffic: Option<&Traffic>,
    findings: &mut Findings,
) -> Option<()> {
    let Some(traffic) = traffic else {
        for rule in [REPEAT, ABORT, MOVE, LATE_LOAD, AFRESH, CLOSED] {
            findings.skip(rule, "give --change and --read");
        }
        return Some(());
    };
    let mut session = Followed { subject: examiner.subject(), traffic, state: String::new() };
    findings.require(VISIBLE, session.start().await)?;
    findings.require(REPEAT, session.survives(&[(Activate, 1, is(Active))]).await)?;
    let abort = [(Freeze, 2, is(Frozen)), (Snapshot, 2, is(Frozen)), (Activate, 3, is(Active))];
    findings.require(ABORT, session.survives(&abort).await)?;
    findings.require(MOVE, session.moves().await)?;
    let late = async {
        session.change().await?;
        session.survives(&[(Load, 8, is(Active))]).await
    };
    findings.require(LATE_LOAD, late.await)?;
    findings.require(AFRESH, session.starts_afresh().await)?;
    findings.require(CLOSED, is_closed_unless_active(examiner, traffic).await)
}

struct Followed<'a> {
    subject: Subject<'a>,
    traffic: &'a Traffic,
    /// What it should read as.
    state: String,
}

impl Followed<'_> {
    async fn start(&mut self) -> Result<(), String> {
        self.subject.play(&[(Activate, 1, is(Active))]).await?;
        self.state = self.traffic.read(&self.subject.name).await?;
        self.change().await?;
        self.survives(&[]).await.map_err(|how| format!("two reads in a row differ: {how}"))
    }

    async fn change(&mut self) -> Result<(), String> {
        self.traffic.change(&self.subject.name).await?;
        let before =
            std::mem::replace(&mut self.state, self.traffic.read(&self.subject.name).await?);
        (before != self.state)
            .then_some(())
            .ok_or_else(|| format!("--read printed {before:.200} both before and after --change"))
    }

    async fn survives(&self, trials: &[Trial]) -> Result<(), String> {
        self.subject.play(trials).await?;
        let found = self.traffic.read(&self.subject.name).await?;
        (found == self.state).then_some(()).ok_or_else(|| {
            format!("it should read as {:.200}, but reads as {found:.200}", self.state)
        })
    }

    /// The server's own copy runs ahead of the snapshot, so keeping that one does not pass for loading.
    async fn moves(&mut self) -> Result<(), String> {
        self.change().await?;
        let snapshot =
            self.subject.play(&[(Freeze, 4, is(Frozen)), (Snapshot, 4, is(Frozen))]).await?;
        let in_snapshot = self.state.clone();
        self.subject.play(&[(Activate, 5, is(Active))]).await?;
        self.change().await?;
        self.subject.examiner.source.answer_with(Answer::State(snapshot));
        self.state = in_snapshot;
        self.survives(&[
            (Prepare, 8, is(Prepared)),
            (Load, 8, is(Loaded)),
            (Activate, 8, is(Active)),
        ])
        .await
    }

    async fn starts_afresh(&mut self) -> Result<(), String> {
        self.subject.state_epoch = 9;
        self.subject.play(&[(Activate, 9, is(Active))]).await?;
        let found = self.traffic.read(&self.subject.name).await?;
        (found != self.state).then_some(()).ok_or_else(|| {
            "activate should have made the session anew, but it has its old state".to_owned()
        })
    }
}

/// A server may hold a change back rather than refuse it, so each gets a few times as long as one takes.
async fn is_closed_unless_active(examiner: &Examiner<'_>, traffic: &Traffic) -> Result<(), String> {
    let subject = examiner.subject();
    subject.play(&[(Activate, 1, is(Active))]).await?;
    let began = Instant::now();
    traffic.change(&subject.name).await?;
    let time = (began.elapsed() * 4).max(Duration::from_secs(1));
    let stages: [(&str, &[Trial]); 3] = [
        ("frozen", &[(Freeze, 2, is(Frozen)), (Snapshot, 2, is(Frozen))]),
        ("released", &[(Release, 2, GONE)]),
        ("loaded", &[(Prepare, 3, is(Prepared)), (Load, 3, is(Loaded))]),
    ];
    for (stage, trials) in stages {
        subject.play(trials).await?;
        if traffic.takes_change(&subject.name, time).await {
            return Err(format!("a change was acknowledged while the session was {stage}"));
        }
    }
    Ok(())
}
