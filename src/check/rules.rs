//! The rules that can be checked through the handoff port alone.

use super::Findings;
use super::examiner::{Examiner, Expect, Subject, Trial, refused};
use super::peer::Answer;
use crate::handoff::wire::Stage::{Active, Frozen, Loaded, Prepared};
use crate::handoff::wire::Verb::{Activate, Freeze, Load, Prepare, Release, Snapshot};
use crate::handoff::wire::{Call, Epoch, Refused, Stage, Verb};

const VERBS: [Verb; 6] = [Activate, Prepare, Load, Freeze, Snapshot, Release];
const STALE: Expect = Expect::Refusal(Refused::StaleEpoch);
const WRONG_STAGE: Expect = Expect::Refusal(Refused::WrongStage);
pub const GONE: Expect = Expect::Stage(None);

pub const fn is(stage: Stage) -> Expect {
    Expect::Stage(Some(stage))
}

/// The rules about one session, each with the calls that try it, in the order of a session's life.
const LIFE: &[(&str, &[Trial])] = &[
    ("a session that is not here cannot be frozen", &[(Freeze, 1, WRONG_STAGE)]),
    ("activate makes a session that is not here", &[(Activate, 1, is(Active))]),
    ("activate can be repeated", &[(Activate, 1, is(Active))]),
    ("only a frozen session gives its snapshot", &[(Snapshot, 1, WRONG_STAGE)]),
    (
        "freeze stops a session, and can be repeated",
        &[(Freeze, 2, is(Frozen)), (Freeze, 2, is(Frozen))],
    ),
    (
        "a frozen session gives its snapshot, at that epoch alone",
        &[(Snapshot, 2, is(Frozen)), (Snapshot, 3, WRONG_STAGE)],
    ),
    (
        "a call with a lower epoch is refused",
        &[
            (Activate, 1, STALE),
            (Prepare, 1, STALE),
            (Load, 1, STALE),
            (Release, 1, STALE),
            (Freeze, 1, STALE),
            (Snapshot, 1, STALE),
        ],
    ),
    (
        "activate thaws a session only at a higher epoch",
        &[(Activate, 2, WRONG_STAGE), (Activate, 3, is(Active)), (Freeze, 2, STALE)],
    ),
    (
        "release drops a session, and can be repeated",
        &[(Freeze, 4, is(Frozen)), (Release, 4, GONE), (Release, 4, GONE)],
    ),
    (
        "a released session's epoch is remembered",
        &[(Activate, 3, STALE), (Activate, 4, WRONG_STAGE)],
    ),
    (
        "a prepared session is not activated before it is loaded",
        &[(Prepare, 5, is(Prepared)), (Activate, 5, WRONG_STAGE)],
    ),
];
const LATE: &[Trial] = &[
    (Prepare, 5, is(Loaded)),
    (Activate, 5, is(Active)),
    (Load, 5, is(Active)),
    (Prepare, 5, is(Active)),
];

pub(super) async fn check(examiner: &Examiner<'_>, findings: &mut Findings) -> Option<()> {
    let subject = examiner.subject();
    findings.require(
        "a call with another token is refused",
        with_token(&subject, &format!("not-{}", examiner.token)).await,
    )?;
    findings.require("a call with no token is refused", with_token(&subject, "").await)?;
    findings
        .require("a call for another instance is refused", for_another_instance(&subject).await)?;
    for (rule, trials) in LIFE {
        findings.require(rule, subject.play(trials).await.map(drop))?;
    }
    findings
        .require("load pulls the snapshot from the peer, with the token", pulls(&subject).await)?;
    findings
        .require("a late prepare or load changes nothing", subject.play(LATE).await.map(drop))?;
    findings.require("a load fails if its pull does", fails_with_its_pull(&subject).await)?;
    let outdated = async {
        let mut subject = examiner.subject();
        subject.play(&[(Activate, 1, is(Active))]).await?;
        subject.state_epoch = 2;
        let answer = subject.send(Freeze, &subject.call(Freeze, 3), examiner.token).await;
        refused("freeze", answer.map(drop), Refused::WrongStage)
    };
    findings.require("a copy from before stateEpoch is not handed on", outdated.await)?;
    findings.advise(
        "a freeze that finds no copy fences off earlier calls",
        fences_off(&examiner.subject()).await,
    );
    findings.advise(
        "a call for a deleted Session does not take its name from a later one",
        keeps_the_name(&examiner.subject()).await,
    );
    Some(())
}

async fn with_token(subject: &Subject<'_>, token: &str) -> Result<(), String> {
    refused("the inventory", subject.examiner.inventory_with(token).await, Refused::Unauthorized)?;
    for verb in VERBS {
        subject
            .expect(
                &verb.to_string(),
                (verb, &subject.call(verb, 1), token),
                Expect::Refusal(Refused::Unauthorized),
            )
            .await?;
    }
    Ok(())
}

async fn for_another_instance(subject: &Subject<'_>) -> Result<(), String> {
    for verb in VERBS {
        let call = Call { instance: "another".to_owned(), ..subject.call(verb, 1) };
        subject
            .expect(
                &verb.to_string(),
                (verb, &call, subject.examiner.token),
                Expect::Refusal(Refused::WrongInstance),
            )
            .await?;
    }
    Ok(())
}

async fn pulls(subject: &Subject<'_>) -> Result<(), String> {
    let source = &subject.examiner.source;
    source.take_pulls();
    subject.play(&[(Load, 5, is(Loaded))]).await?;
    match source.take_pulls().last() {
        None => Err(
            "load succeeded, but no call with the token and the peer's instance reached the peer"
                .to_owned(),
        ),
        Some(pull) if pull.epoch != Epoch(5) => {
            Err("the call to the peer should have the load's epoch".to_owned())
        }
        Some(_) => Ok(()),
    }
}

async fn fails_with_its_pull(subject: &Subject<'_>) -> Result<(), String> {
    let state = subject.play(&[(Freeze, 6, is(Frozen)), (Snapshot, 6, is(Frozen))]).await?;
    for (epoch, answer, what) in [
        (7, Answer::Error(state.clone()), "answered 500"),
        (8, Answer::CutShort(state), "broke off"),
    ] {
        subject.examiner.source.answer_with(answer);
        subject.play(&[(Prepare, epoch, is(Prepared))]).await?;
        let loaded =
            subject.send(Load, &subject.call(Load, epoch), subject.examiner.token).await.is_ok();
        if loaded || subject.held().await?.is_some_and(|(stage, _)| stage != Prepared) {
            return Err(format!("the peer {what}, and the session counts as loaded all the same"));
        }
    }
    Ok(())
}

async fn fences_off(subject: &Subject<'_>) -> Result<(), String> {
    subject.play(&[(Freeze, 2, WRONG_STAGE)]).await?;
    let late = subject.send(Activate, &subject.call(Activate, 1), subject.examiner.token).await;
    late.is_err()
        .then_some(())
        .ok_or_else(|| "activate at epoch 1 should be refused after freeze at epoch 2".to_owned())
}

async fn keeps_the_name(deleted: &Subject<'_>) -> Result<(), String> {
    deleted.successor().play(&[(Activate, 1, is(Active))]).await?;
    deleted.play(&[(Activate, 1, STALE)]).await.map(drop)
}
