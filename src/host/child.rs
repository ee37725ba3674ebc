//! The server's process, and a first process's duties: signals and reaping.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use futures::StreamExt;
use futures::stream::{BoxStream, SelectAll};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};

const HANDLED: [Signal; 8] = {
    use Signal::*;
    [SIGCHLD, SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGWINCH]
};

/// Once the server's first process has stopped, for the rest of its group.
const STRAGGLERS: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);

pub enum News {
    /// With the status that a shell would report.
    Exited(i32),
    AskedToStop,
}

/// The server and whatever it starts are killed when this is dropped.
pub struct Child {
    pid: Pid,
    signals: SelectAll<BoxStream<'static, Signal>>,
    /// The image's own way to ask for a stop, besides the usual ones.
    stop_signal: Option<Signal>,
    /// The first signal that asked for a stop.
    asked_with: Option<Signal>,
}

impl Child {
    /// Call this on the main thread: the server is killed when the thread that started it ends.
    pub fn start(
        command: &[OsString],
        environment: &[(&str, String)],
        stop_signal: Option<Signal>,
    ) -> anyhow::Result<Self> {
        let mut signals = SelectAll::new();
        for kind in HANDLED {
            let mut received = signal(SignalKind::from_raw(kind as i32))?;
            let stream = futures::stream::poll_fn(move |context| received.poll_recv(context));
            signals.push(stream.map(move |()| kind).boxed());
        }
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_child_subreaper(true)?;
        let mut process = Command::new(std::env::current_exe()?);
        process.args(["become-server", "--"]).args(command).envs(environment.iter().cloned());
        // In a group of its own, so that a terminal's Ctrl-C reaches the host alone.
        let id = process.process_group(0).spawn().context("cannot start the server")?.id();
        Ok(Self { pid: Pid::from_raw(id.try_into()?), signals, stop_signal, asked_with: None })
    }

    /// Passes signals on and reaps orphans meanwhile.
    pub async fn news(&mut self) -> News {
        loop {
            match self.signals.select_next_some().await {
                Signal::SIGCHLD => {
                    let own = reap().into_iter().find(|(pid, _)| *pid == self.pid);
                    if let Some((_, status)) = own {
                        return News::Exited(status);
                    }
                }
                // A second Ctrl-C does not wait for the sessions.
                Signal::SIGINT if self.asked_with.is_some() => drop(kill(self.pid, Signal::SIGINT)),
                signal if self.is_stop_signal(signal) => {
                    self.asked_with.get_or_insert(signal);
                    return News::AskedToStop;
                }
                other => drop(kill(self.pid, other)),
            }
        }
    }

    fn is_stop_signal(&self, signal: Signal) -> bool {
        matches!(signal, Signal::SIGTERM | Signal::SIGINT | Signal::SIGQUIT)
            || self.stop_signal == Some(signal)
    }

    /// Passes the request to stop on, and waits. Dying of that signal is a success.
    pub async fn stop(&mut self) -> i32 {
        let signal = match self.asked_with {
            None | Some(Signal::SIGINT) => self.stop_signal.unwrap_or(Signal::SIGTERM),
            Some(signal) => signal,
        };
        let failure = |status| if status == killed_by(signal) { 0 } else { status };
        let _ = killpg(self.pid, signal);
        let mut status = loop {
            if let News::Exited(status) = self.news().await {
                break failure(status);
            }
        };
        // A shell dies of the signal at once, while the server that it started is still shutting down.
        let stragglers = async {
            while killpg(self.pid, None).is_ok() {
                tokio::time::sleep(POLL).await;
                for (_, orphans) in reap() {
                    if status == 0 {
                        status = failure(orphans);
                    }
                }
            }
        };
        if tokio::time::timeout(STRAGGLERS, stragglers).await.is_err() {
            tracing::warn!("killing what is left of the server's processes");
        }
        status
    }
}

/// The children that have ended, each with the status that a shell would report.
fn reap() -> Vec<(Pid, i32)> {
    let mut ended = Vec::new();
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::Exited(pid, status)) => ended.push((pid, status)),
            Ok(WaitStatus::Signaled(pid, signal, _)) => ended.push((pid, killed_by(signal))),
            Ok(WaitStatus::StillAlive) | Err(_) => return ended,
            Ok(_) => {}
        }
    }
}

pub fn parse_stop_signal(text: &str) -> Result<Signal, String> {
    let choices = &HANDLED[1..];
    let name = text.to_uppercase();
    let is_named = |signal: &&Signal| signal.as_str()[3..] == *name.trim_start_matches("SIG");
    choices.iter().find(is_named).copied().ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|signal| signal.as_str()).collect();
        format!("give one of {}", names.join(", "))
    })
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = killpg(self.pid, Signal::SIGKILL);
    }
}

fn killed_by(signal: Signal) -> i32 {
    128 + signal as i32
}

/// Turns this process into the server, which then cannot outlive the host. Only safe code runs
/// between a fork and an exec this way. It returns, with a shell's status for that, if it cannot.
pub fn become_server(command: &[OsString]) -> i32 {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL);
    let Some((program, arguments)) = command.split_first() else { return 127 };
    let error = Command::new(program).args(arguments).exec();
    eprintln!("error: cannot run {}: {error}", program.display());
    if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 }
}
