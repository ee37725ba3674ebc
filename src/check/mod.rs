//! Tries a server as an operator would, and says which rules it keeps.
//!
//! A rule is reported as kept only when that was observed.

mod client;
mod copy;
mod examiner;
mod hosted;
mod large;
mod moves;
mod pair;
mod peer;
mod routes;
mod rules;
mod state;
mod traffic;

pub use client::SocketScript;
pub use hosted::{Report, Script, Speaker, hosted};
pub use traffic::Traffic;

use examiner::Examiner;

pub struct Finding {
    pub rule: &'static str,
    pub verdict: Verdict,
}

#[derive(PartialEq)]
pub enum Verdict {
    Kept,
    Broken(String),
    /// It is broken, but the first release of the protocol did not ask for it.
    Advice(String),
    Unchecked(&'static str),
}

/// The findings so far. Later rules build on earlier ones, so a check stops at the first breach.
#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn require(&mut self, rule: &'static str, outcome: Result<(), String>) -> Option<()> {
        self.take(rule, outcome)
    }

    /// Like [`require`](Self::require), for a step that yields something.
    fn take<T>(&mut self, rule: &'static str, outcome: Result<T, String>) -> Option<T> {
        let (verdict, yielded) = match outcome {
            Ok(yielded) => (Verdict::Kept, Some(yielded)),
            Err(how) => (Verdict::Broken(how), None),
        };
        self.0.push(Finding { rule, verdict });
        yielded
    }

    /// Reports a breach as the cause of the one that was found, if any.
    fn blame(&mut self, rule: &'static str, mut how: String) {
        let last = self.0.pop_if(|finding| matches!(finding.verdict, Verdict::Broken(_)));
        if let Some(Finding { verdict: Verdict::Broken(symptom), .. }) = last {
            how = format!("{how}. It showed in this way: {symptom}");
        }
        self.require(rule, Err(how));
    }

    fn advise(&mut self, rule: &'static str, outcome: Result<(), String>) {
        self.0.push(Finding {
            rule,
            verdict: outcome.map_or_else(Verdict::Advice, |()| Verdict::Kept),
        });
    }

    fn skip(&mut self, rule: &'static str, why: &'static str) {
        self.0.push(Finding { rule, verdict: Verdict::Unchecked(why) });
    }
}

/// Checks a server that speaks the handoff protocol itself, on sessions made up for the purpose.
/// The server has to be able to connect back, to pull a state.
pub async fn protocol(
    address: &str,
    token: &str,
    traffic: Option<&Traffic>,
) -> std::io::Result<Vec<Finding>> {
    let (mut examiner, mut findings) =
        (Examiner::connect(address, token).await?, Findings::default());
    let _first_breach: Option<()> = async {
        findings.require("the inventory names the instance", examiner.learn_instance().await)?;
        rules::check(&examiner, &mut findings).await?;
        state::check(&examiner, traffic, &mut findings).await?;
        findings.skip(
            "each start chooses a new instance",
            "restart the server, and compare its inventories",
        );
        findings.skip(
            "after SIGTERM it asks to be emptied, and exits only when it is",
            "try a rollout",
        );
        Some(())
    }
    .await;
    examiner.clean_up().await;
    Ok(findings.0)
}
