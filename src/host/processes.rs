//! What Linux's `/proc` says of the server's processes. Elsewhere it finds none.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::errno::Errno;

/// Several connections at once, so that several workers show.
const CONNECTIONS: usize = 4;
/// For a worker to start and take a connection, and again for it to answer.
const PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process {
    pub id: u32,
    /// Tells it from a later process with the same id.
    started: u64,
}

/// What `/proc/PID/stat` says.
#[derive(Clone, Copy)]
enum Stat {
    Running {
        started: u64,
        parent: u32,
    },
    Ended,
    /// As when the host is out of files, which says nothing of the process.
    Unreadable,
}

impl Stat {
    fn read(id: u32) -> Self {
        Self::of(fs::read(format!("/proc/{id}/stat")))
    }

    fn of(file: io::Result<Vec<u8>>) -> Self {
        match file.map_err(|error| error.raw_os_error().map(Errno::from_raw)) {
            Ok(bytes) => Self::parse(&String::from_utf8_lossy(&bytes)).unwrap_or(Self::Unreadable),
            Err(Some(Errno::ENOENT | Errno::ESRCH)) => Self::Ended,
            Err(_) => Self::Unreadable,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        // The fields before this are the id and the name, which may have anything in it.
        let fields: Vec<_> = text.rsplit_once(')')?.1.split_whitespace().collect();
        if matches!(*fields.first()?, "Z" | "X") {
            return Some(Self::Ended);
        }
        let started = fields.get(19)?.parse().ok()?;
        Some(Self::Running { started, parent: fields.get(1)?.parse().ok()? })
    }
}

impl Process {
    /// With its parent's id. `None` if it has ended, or cannot be looked at.
    fn find(id: u32) -> Option<(Self, u32)> {
        match Stat::read(id) {
            Stat::Running { started, parent } => Some((Self { id, started }, parent)),
            Stat::Ended | Stat::Unreadable => None,
        }
    }

    pub fn is_alive(self) -> bool {
        !self.has_ended(Stat::read(self.id))
    }

    fn has_ended(self, stat: Stat) -> bool {
        match stat {
            Stat::Running { started, .. } => started != self.started,
            Stat::Ended => true,
            Stat::Unreadable => false,
        }
    }

    fn program(self) -> Option<PathBuf> {
        fs::read_link(format!("/proc/{}/exe", self.id)).ok()
    }

    fn has_any(self, sockets: &HashSet<PathBuf>) -> bool {
        let files = fs::read_dir(format!("/proc/{}/fd", self.id)).into_iter().flatten().flatten();
        files.filter_map(|file| fs::read_link(file.path()).ok()).any(|it| sockets.contains(&it))
    }
}

/// The processes that this one has started, and those that they have, and so on.
#[derive(Clone, Default)]
pub struct Family {
    /// Every process of the machine, with its parent's id. Each is read only once.
    seen: HashMap<u32, (Process, u32)>,
}

impl Family {
    pub fn refresh(&mut self) {
        let Ok(entries) = fs::read_dir("/proc") else { return };
        let ids = entries.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let known = |id: u32| match self.seen.get(&id) {
            Some(&(process, parent)) if parent == 0 || self.seen.contains_key(&parent) => {
                Some((process, parent))
            }
            // An orphan has a new parent.
            _ => Process::find(id),
        };
        self.seen = ids.filter_map(|id| Some((id, known(id)?))).collect();
    }

    pub fn members(&self) -> BTreeSet<Process> {
        let all = self.seen.values().map(|(process, _)| *process);
        all.filter(|process| self.descends(*process, std::process::id())).collect()
    }

    /// The others that have the same parent and run the same program.
    pub fn twins_of(&self, worker: Process) -> BTreeSet<Process> {
        let parent = self.parent_of(worker.id);
        let siblings = self.seen.values().filter(|(it, of)| Some(*of) == parent && *it != worker);
        siblings.map(|(it, _)| *it).filter(|it| it.program() == worker.program()).collect()
    }

    /// Sends a few requests to `port`, and finds the processes that take them. It blocks.
    pub fn find_workers(&mut self, port: u16, path: &str) -> io::Result<BTreeSet<Process>> {
        let begin = |_| -> io::Result<TcpStream> {
            let mut stream =
                TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), PATIENCE)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            // Some servers accept no connection before its first bytes, and some close it as they
            // answer. So there is a look while the request is unfinished, and another after it.
            stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n").as_bytes())?;
            Ok(stream)
        };
        let mut streams = (0..CONNECTIONS).map(begin).collect::<io::Result<Vec<_>>>()?;
        let began = Instant::now();
        while far_ends(port, &streams).is_empty() && began.elapsed() < PATIENCE {
            std::thread::sleep(POLL);
        }
        std::thread::sleep(POLL);
        let accepted = far_ends(port, &streams);
        let before = self.holders(&accepted);
        for stream in &mut streams {
            stream.write_all(b"\r\n")?;
        }
        for index in accepted.keys() {
            drop(streams[*index].peek(&mut [0]));
        }
        // A supervisor that hands connections on, as Node's does, has let go of them by now.
        let after = self.holders(&far_ends(port, &streams));
        // Closing with an answer unread would put an error in the server's log.
        streams.iter().for_each(|stream| drop(stream.shutdown(Shutdown::Write)));
        std::thread::spawn(move || {
            for stream in streams {
                drop(io::copy(&mut stream.take(1 << 20), &mut io::sink()));
            }
        });
        Ok(if after.is_empty() { before } else { after })
    }

    /// The members that have any of these sockets open, but for those who share one with a child.
    fn holders(&mut self, sockets: &HashMap<usize, PathBuf>) -> BTreeSet<Process> {
        self.refresh();
        let sockets: HashSet<_> = sockets.values().cloned().collect();
        let all: Vec<_> = self.members().into_iter().filter(|it| it.has_any(&sockets)).collect();
        let is_parent = |one: &Process| all.iter().any(|other| self.descends(*other, one.id));
        all.iter().copied().filter(|one| !is_parent(one)).collect()
    }

    fn parent_of(&self, id: u32) -> Option<u32> {
        self.seen.get(&id).map(|(_, parent)| *parent)
    }

    fn descends(&self, process: Process, ancestor: u32) -> bool {
        let line = std::iter::successors(self.parent_of(process.id), |id| self.parent_of(*id));
        // An id that has been used again could make a circle.
        line.take(self.seen.len()).any(|id| id == ancestor)
    }
}

/// The server's end of each stream that it has accepted, as `/proc/PID/fd` shows it, by index.
fn far_ends(port: u16, streams: &[TcpStream]) -> HashMap<usize, PathBuf> {
    let own_port = |stream: &TcpStream| stream.local_addr().ok().map(|address| address.port());
    let own_ports: Vec<_> = streams.iter().map(own_port).collect();
    let port_of = |address: &str| u16::from_str_radix(address.rsplit_once(':')?.1, 16).ok();
    let far_end = |line: &str| {
        let mut fields = line.split_whitespace();
        if port_of(fields.nth(1)?)? != port {
            return None;
        }
        let remote = port_of(fields.next()?)?;
        let index = own_ports.iter().position(|own| *own == Some(remote))?;
        let inode = fields.nth(6)?;
        (inode != "0").then(|| (index, format!("socket:[{inode}]").into()))
    };
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    tables.iter().flatten().flat_map(|table| table.lines()).filter_map(far_end).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_that_cannot_be_looked_at_has_not_ended() {
        let has_ended = |file| Process { id: 7, started: 500 }.has_ended(Stat::of(file));
        let stat = |state: char, started: u64| -> io::Result<Vec<u8>> {
            Ok(format!("7 (a) Z) {state} 1 {}{started} 0", "0 ".repeat(17)).into_bytes())
        };
        for errno in [Errno::EMFILE, Errno::ENFILE, Errno::ENOMEM, Errno::EACCES] {
            assert!(!has_ended(Err(errno.into())), "{errno}");
        }
        assert!(!has_ended(stat('S', 500)) && !has_ended(Ok(Vec::new())));
        assert!(has_ended(Err(Errno::ENOENT.into())) && has_ended(Err(Errno::ESRCH.into())));
        assert!(has_ended(stat('Z', 500)) && has_ended(stat('X', 500)));
        assert!(has_ended(stat('S', 501)));
    }
}
