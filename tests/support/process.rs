//! Child processes, and the loopback addresses that they listen on.

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use std::os::unix::process::CommandExt;

/// An address that nothing else uses, so that everything can listen on a port known in advance.
pub fn loopback() -> Ipv4Addr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let number = NEXT.fetch_add(1, Ordering::Relaxed);
    Ipv4Addr::new(
        127,
        (1 + std::process::id() % 250) as u8,
        (number / 250) as u8,
        (1 + number % 250) as u8,
    )
}

/// One of this crate's binaries, or a program that `tests/tools/install` provides.
pub fn tool(name: &str) -> Command {
    // Tests, examples and benchmarks are all built one folder below the binaries.
    let built = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    let own = std::env::var_os("SOJOURN_INSTALLED").map_or(built, PathBuf::from);
    let provided =
        std::env::var_os("SOJOURN_TOOLS").expect("run this through make, which provides the tools");
    let search = std::iter::once(own).chain(std::env::split_paths(&provided));
    let path = std::env::join_paths(
        search.chain(std::env::split_paths(&std::env::var_os("PATH").unwrap())),
    )
    .unwrap();
    let mut command = Command::new(name);
    command.env("PATH", path).stdin(Stdio::null());
    for proxy in ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"] {
        command.env_remove(proxy).env_remove(proxy.to_lowercase());
    }
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub succeeded: bool,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.succeeded, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails_with(&self, parts: &[&str]) {
        assert!(
            !self.succeeded && parts.iter().all(|part| self.err.contains(part)),
            "expected a failure with {parts:?}: {self:#?}"
        );
        assert!(!self.err.contains("panicked") && !self.err.contains("backtrace"), "{}", self.err);
    }
}

pub async fn run(mut command: Command, input: &str) -> Ran {
    let input = input.to_owned();
    let output = tokio::task::spawn_blocking(move || {
        let child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let mut stdin = child.stdin.take().unwrap();
        std::thread::spawn(move || stdin.write_all(input.as_bytes()));
        child.wait_with_output().unwrap()
    });
    let output = output.await.unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ran { succeeded: output.status.success(), out: text(&output.stdout), err: text(&output.stderr) }
}

/// Runs a shell script when this process ends, however it ends, unless dropped before that.
pub struct LastWill(Child);

impl LastWill {
    pub fn new(script: &str, argument: impl AsRef<std::ffi::OsStr>) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("read -r _; {script}"), "sh"]).arg(argument).process_group(0);
        Self(
            shell
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for LastWill {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// A child that is killed, with its own children, when this is dropped or this process ends.
pub struct Process {
    child: Child,
    log: PathBuf,
    _will: LastWill,
}

impl Process {
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = std::fs::File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).process_group(0).spawn();
        let child =
            child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        Self {
            _will: LastWill::new("kill -s KILL -- \"-$1\"", child.id().to_string()),
            child,
            log: log.to_owned(),
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub async fn exited(&mut self) -> ExitStatus {
        super::until("the process exits", async || self.exit_status(), Option::is_some)
            .await
            .unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// The most memory that it has had at once, in MiB.
    pub fn peak_memory(&self) -> f64 {
        self.peak_memory_if_running().expect("the process is running")
    }

    pub fn peak_memory_if_running(&self) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let line = status.lines().find(|line| line.starts_with("VmHWM:"))?;
        Some(line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0)
    }

    /// The processor time that it has used.
    pub fn cpu_seconds(&self) -> f64 {
        const TICKS_PER_SECOND: f64 = 100.0;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
        let user_and_system = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
        user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- the end of {} ---\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ =
                (killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL), self.child.wait());
        }
    }
}
