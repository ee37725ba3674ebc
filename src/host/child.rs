//! The server's process, and a first process's duties: signals and reaping.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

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

pub enum News {
    /// With the status that a shell would report.
    Exited(i32),
    AskedToStop,
}

/// The server and whatever it starts are killed when this is dropped.
pub struct Child {
    pid: Pid,
    signals: SelectAll<BoxStream<'static, Signal>>,
    interrupted: bool,
}

impl Child {
    /// Call this on the main thread: the server is killed when the thread that started it ends.
    pub fn start(command: &[OsString], environment: &[(&str, String)]) -> anyhow::Result<Self> {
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
        Ok(Self { pid: Pid::from_raw(id.try_into()?), signals, interrupted: false })
    }

    /// Passes signals on and reaps orphans meanwhile.
    pub async fn news(&mut self) -> News {
        loop {
            match self.signals.select_next_some().await {
                Signal::SIGCHLD => {
                    if let Some(status) = self.reap() {
                        return News::Exited(status);
                    }
                }
                Signal::SIGTERM => return News::AskedToStop,
                // A second Ctrl-C does not wait for the sessions.
                Signal::SIGINT if !std::mem::replace(&mut self.interrupted, true) => {
                    return News::AskedToStop;
                }
                other => drop(kill(self.pid, other)),
            }
        }
    }

    /// Sends SIGTERM and waits. Dying of that is a success.
    pub async fn stop(&mut self) -> i32 {
        let _ = killpg(self.pid, Signal::SIGTERM);
        loop {
            if let News::Exited(status) = self.news().await {
                return if status == killed_by(Signal::SIGTERM) { 0 } else { status };
            }
        }
    }

    fn reap(&self) -> Option<i32> {
        let mut own = None;
        loop {
            match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::Exited(pid, status)) if pid == self.pid => own = Some(status),
                Ok(WaitStatus::Signaled(pid, signal, _)) if pid == self.pid => {
                    own = Some(killed_by(signal))
                }
                Ok(WaitStatus::StillAlive) | Err(_) => return own,
                Ok(_) => {}
            }
        }
    }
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
