//! A real PostgreSQL, and a PgBouncer in front of it. The benchmarks use them too.

use std::fs::Permissions;
use std::net::Ipv4Addr;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use nix::unistd::{Uid, User};
use tokio_postgres::{Client, NoTls};

use crate::support::*;

pub const PASSWORD: &str = "hunter2";

pub struct Database {
    pub ip: Ipv4Addr,
    folder: Folder,
    settings: Vec<String>,
    process: Process,
}

/// The files of programs that refuse to run as root.
struct Folder {
    path: PathBuf,
    /// Who runs them, if the tests run as root.
    user: Option<User>,
}

impl Folder {
    fn new(space: &Space) -> Self {
        let user = Uid::effective().is_root().then(|| User::from_name("nobody").unwrap().unwrap());
        let folder = Self { path: space.file("postgres"), user };
        std::fs::set_permissions(space.file(""), Permissions::from_mode(0o711)).unwrap();
        std::fs::create_dir(&folder.path).unwrap();
        folder.hand_over("");
        folder
    }

    fn hand_over(&self, name: &str) {
        chown(self.path.join(name), self.user.as_ref().map(|user| user.uid.as_raw()), None)
            .unwrap();
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path.join(name), text).unwrap();
        self.hand_over(name);
    }

    fn command(&self, program: &str) -> Command {
        let mut command = tool(program);
        command.current_dir(&self.path);
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    fn serve(&self, settings: &[String]) -> Process {
        let mut postgres = self.command("postgres");
        postgres.args(["-D", "data"]).args(settings.iter().map(|setting| format!("--{setting}")));
        Process::start(&mut postgres, &self.path.join("postgres.log"))
    }
}

impl Database {
    /// Starts one with settings such as `ssl=on`, and gives its password to the space's programs.
    pub async fn start(space: &mut Space, settings: &[&str]) -> Self {
        let (ip, folder) = (loopback(), Folder::new(space));
        folder.write("password", PASSWORD);
        let mut initdb = folder.command("initdb");
        initdb.args(["-D", "data", "-U", "rooms", "--pwfile=password", "--auth=scram-sha-256"]);
        initdb.args(["--no-sync", "--no-locale", "--encoding=UTF8"]);
        run(initdb, "").await.ok();
        if settings.contains(&"ssl=on") {
            certify(&folder, ip).await;
        }
        let listen = format!("listen_addresses={ip}");
        let usual = [&listen, "unix_socket_directories=", "dynamic_shared_memory_type=mmap"];
        let settings: Vec<_> = usual.iter().chain(settings).map(|it| (*it).to_owned()).collect();
        let database = Self { ip, process: folder.serve(&settings), folder, settings };
        database.client().await;
        space.environment.push(("PGPASSWORD".to_owned(), PASSWORD.to_owned()));
        database
    }

    pub fn url(&self) -> String {
        url_at(self.ip)
    }

    /// The certificate of a database that has `ssl=on`, which is its own authority.
    pub fn certificate(&self) -> PathBuf {
        self.folder.path.join("data/server.crt")
    }

    /// Waits until the database takes connections.
    pub async fn client(&self) -> Client {
        let url = format!("{}?password={PASSWORD}", self.url());
        let connect = async || {
            let (client, driver) = tokio_postgres::connect(&url, NoTls).await?;
            tokio::spawn(driver);
            Ok::<_, tokio_postgres::Error>(client)
        };
        until("PostgreSQL takes connections", connect, Result::is_ok).await.unwrap()
    }

    pub async fn execute(&self, statements: &str) {
        self.client().await.batch_execute(statements).await.unwrap();
    }

    /// The answer to a query for one `bigint`.
    pub async fn number(&self, query: &str) -> i64 {
        self.client().await.query_one(query, &[]).await.unwrap().get(0)
    }

    /// How many bytes have been written to its log.
    pub async fn logged(&self) -> i64 {
        self.number("SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint").await
    }

    /// Ends it with no checkpoint, so that what is only in its memory is lost, and starts it again.
    pub async fn crash(&mut self) {
        self.process.signal(Signal::SIGQUIT);
        self.process.exited().await;
        self.process = self.folder.serve(&self.settings);
        self.client().await;
    }

    /// A PgBouncer that hands each transaction to the next of two connections, and its URL.
    pub async fn bouncer(&self) -> (Process, String) {
        let ip = loopback();
        self.folder.write("users", &format!("\"rooms\" \"{PASSWORD}\"\n"));
        let settings = [
            &format!("[databases]\npostgres = host={}\n[pgbouncer]\nlisten_addr = {ip}", self.ip),
            "listen_port = 5432\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users",
            "pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1",
            "server_reset_query_always = 1\nserver_login_retry = 1\n",
        ];
        self.folder.write("pgbouncer.ini", &settings.join("\n"));
        let log = self.folder.path.join("pgbouncer.log");
        let process = Process::start(self.folder.command("pgbouncer").arg("pgbouncer.ini"), &log);
        until_listening((ip, 5432)).await;
        (process, url_at(ip))
    }
}

impl Drop for Database {
    /// Killed outright, it would leave its shared memory behind.
    fn drop(&mut self) {
        if self.process.exit_status().is_none() {
            self.process.signal(Signal::SIGQUIT);
        }
        let deadline = std::time::Instant::now() + seconds(10);
        while self.process.exit_status().is_none() && std::time::Instant::now() < deadline {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}

pub fn url_at(ip: Ipv4Addr) -> String {
    format!("postgres://rooms@{ip}/postgres")
}

async fn certify(folder: &Folder, ip: Ipv4Addr) {
    let mut openssl = folder.command("openssl");
    openssl.args("req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '));
    openssl.args("-subj /CN=database -keyout data/server.key -out data/server.crt".split(' '));
    openssl.args(["-addext", "basicConstraints=critical,CA:FALSE"]);
    openssl.args(["-addext", &format!("subjectAltName=IP:{ip}")]);
    run(openssl, "").await.ok();
}
