//! A temporary folder, and child processes, that are gone when this process is, however it ends.
//!
//! No code runs here after a SIGKILL, so another process, the janitor, makes the folder and cleans
//! up when its standard input closes. Each child lists its process group in that folder before it
//! runs, which lets the janitor reach what the child starts too, such as the `node` under an `npm`.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::process::Command;

/// The folder that has one folder for each [`Processes`].
const LISTS: &str = "processes";
/// A process that has been killed can still finish a write, which makes a removal fail.
const REMOVAL_ATTEMPTS: usize = 20;
const REMOVAL_PAUSE: Duration = Duration::from_millis(50);

/// Dropping it kills the workspace's processes, and removes its folder.
pub struct Janitor {
    process: Child,
    pub workspace: Workspace,
}

impl Janitor {
    pub fn start() -> anyhow::Result<Self> {
        let mut command = std::process::Command::new(std::env::current_exe()?);
        // It has a group of its own, so that a signal to this process's group spares it.
        command.arg("janitor").process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut process = command.spawn().context("cannot start a process")?;
        let mut folder = Vec::new();
        if let Some(output) = process.stdout.take() {
            BufReader::new(output).read_until(0, &mut folder)?;
        }
        ensure!(
            folder.pop() == Some(0),
            "cannot make a folder in {}: name another place in TMPDIR",
            std::env::temp_dir().display()
        );
        Ok(Self { process, workspace: Workspace(OsString::from_vec(folder).into()) })
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes its standard input first. It fails if somebody has killed the janitor.
        if !self.process.wait().is_ok_and(|status| status.success()) {
            self.workspace.clean_up();
        }
    }
}

/// The whole of the janitor's process.
pub fn run_janitor() -> io::Result<()> {
    let folder = tempfile::TempDir::with_prefix("sojourn-dev-")?;
    std::fs::create_dir(folder.path().join(LISTS))?;
    let mut output = io::stdout();
    output.write_all(folder.path().as_os_str().as_bytes())?;
    output.write_all(&[0])?;
    output.flush()?;
    let waited = io::copy(&mut io::stdin(), &mut io::sink());
    Workspace(folder.keep()).clean_up();
    waited.map(drop)
}

#[derive(Clone)]
pub struct Workspace(PathBuf);

impl Workspace {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// The URL of a store in this folder.
    pub fn store(&self) -> anyhow::Result<String> {
        let folder = self.path("saves");
        std::fs::create_dir_all(&folder)?;
        let url = reqwest::Url::from_directory_path(folder).ok();
        Ok(url.context("the temporary folder's path cannot be a URL")?.into())
    }

    pub fn processes(&self) -> io::Result<Processes> {
        let list = self.path(LISTS).join(format!("{:016x}", rand::random::<u64>()));
        std::fs::create_dir(&list)?;
        Ok(Processes { list })
    }

    fn clean_up(&self) {
        for list in close(&self.path(LISTS)) {
            kill_listed(&list);
        }
        for _ in 0..REMOVAL_ATTEMPTS {
            if std::fs::remove_dir_all(&self.0).is_ok() || !self.0.exists() {
                return;
            }
            std::thread::sleep(REMOVAL_PAUSE);
        }
    }
}

/// Some process groups, which are killed when this is dropped.
pub struct Processes {
    list: PathBuf,
}

impl Processes {
    /// Runs `words` in a new group, as one of these.
    pub fn command(&self, words: &[OsString]) -> io::Result<Command> {
        let listed = self.listed(words)?;
        let mut command = Command::new(&listed[0]);
        command.args(&listed[1..]).process_group(0);
        Ok(command)
    }

    /// The same as words, for another program to start in a new group.
    pub fn listed(&self, words: &[OsString]) -> io::Result<Vec<OsString>> {
        let program = std::env::current_exe()?;
        let own = [program.into(), "become-listed".into(), self.list.clone().into(), "--".into()];
        Ok([&own[..], words].concat())
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        kill_listed(&self.list);
    }
}

/// Lists this process, and turns it into `command`. It returns only if it cannot.
pub fn become_listed(list: &Path, command: &[OsString]) -> i32 {
    match std::fs::File::create(list.join(std::process::id().to_string())) {
        Ok(_) => crate::host::become_server(command),
        // The list has been closed, so nobody would end the command.
        Err(_) => 1,
    }
}

fn kill_listed(list: &Path) {
    for entry in close(list) {
        let group = entry.file_name().and_then(|name| name.to_str()?.parse().ok());
        if let Some(group) = group {
            let _may_have_ended = killpg(Pid::from_raw(group), Signal::SIGKILL);
        }
        // Its number may be another's later.
        let _may_be_gone = std::fs::remove_file(entry);
    }
}

/// Renames a folder, so that nothing more can be added to it, and returns its entries.
fn close(folder: &Path) -> Vec<PathBuf> {
    let closed = folder.with_extension("closed");
    let _may_be_closed = std::fs::rename(folder, &closed);
    let entries = std::fs::read_dir(closed).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).collect()
}
