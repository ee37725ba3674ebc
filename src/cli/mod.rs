//! Arguments and output of the `sojourn` command, which also runs as `kubectl sojourn`.

mod check_server;
mod connect;
mod contest;
mod control;
mod dev;
mod environment;
mod explain;
mod gateway;
mod generate;
mod host;
mod host_flags;
mod init;
mod leader;
mod output;
mod process;
mod replay;
mod run;
mod saved;
mod simulate;
mod status;
mod studies;
mod ui;
mod values;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::api::{self, reference};

/// Places long-lived sessions on pods, and moves them, with their state, when the move is worth its cost.
#[derive(Parser)]
#[command(name = "sojourn", version)]
struct Cli {
    #[command(flatten)]
    connection: connect::Connection,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try your own server through moves, kills and sleep, with no cluster
    Dev(Box<dev::Dev>),
    /// Print a whole manifest for your server's image, for `kubectl apply -f -`
    Init(Box<init::Init>),
    /// Run the operator
    Run(run::Run),
    /// Run a server that has three routes for its state, and make its sessions movable
    Host(Box<host::Host>),
    /// Give a pool one address, and keep its WebSockets open through moves
    Gateway(Box<gateway::Gateway>),
    /// List, export and forget saved sessions
    #[command(subcommand)]
    Saved(saved::Saved),
    /// Copy this program to a file or a folder, as an init container does for `host`
    CopySelf { to: PathBuf },
    /// Print the CustomResourceDefinitions, for `kubectl apply -f -`
    Crds,
    /// Show pools, their servers, and what is waiting
    Status(status::Status),
    /// Say why a session is where it is
    Explain(explain::Explain),
    /// Move every session off a server, and wait until it is empty
    Drain(control::Drain),
    /// Keep new sessions off a server
    Cordon(control::Cordon),
    /// Let a cordoned or drained server take sessions again
    Uncordon(control::Cordon),
    /// Move one session to a server of your choice
    Move(control::Move),
    /// End the quarantine of a session that was crashing its servers
    Release(control::Release),
    /// Serve a live map of servers and sessions on localhost
    Ui(ui::Ui),
    /// Compare algorithms on a made-up workload
    Simulate(simulate::Simulate),
    /// Compare algorithms on a trace of your own
    Replay(replay::Replay),
    /// Test a server: its three routes, or its side of the handoff protocol
    CheckServer(Box<check_server::CheckServer>),
    /// Print a script that completes this command in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the files that are generated from the source into a checkout
    #[command(hide = true)]
    Generate { checkout: PathBuf },
    /// What `host` starts its server with
    #[command(hide = true)]
    BecomeServer {
        #[arg(last = true)]
        command: Vec<std::ffi::OsString>,
    },
    /// What `dev` starts its processes with
    #[command(hide = true)]
    BecomeListed {
        list: PathBuf,
        #[arg(last = true)]
        command: Vec<std::ffi::OsString>,
    },
    /// What cleans up after `dev`
    #[command(hide = true)]
    Janitor,
}

/// The whole of the `sojourn` binary.
pub fn main() -> ExitCode {
    match dispatch(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(Cli { connection, command }: Cli) -> anyhow::Result<()> {
    // A hosted server gets its environment as it is.
    let starts_a_server = matches!(
        command,
        Command::Dev(_)
            | Command::Host(_)
            | Command::BecomeServer { .. }
            | Command::BecomeListed { .. }
    );
    if !starts_a_server {
        environment::tidy_proxy_variables()?;
    }
    match command {
        Command::Dev(dev) => block_on(dev.run()),
        Command::Init(init) => init.run(&connection),
        Command::Run(run) => block_on(run.run(&connection)),
        Command::Host(host) => block_on(host.run()),
        Command::Gateway(gateway) => block_on(gateway.run(&connection)),
        Command::Saved(saved) => block_on(saved.run(&connection)),
        Command::CopySelf { to } => host::copy_self(&to),
        Command::BecomeServer { command } => {
            std::process::exit(crate::host::become_server(&command))
        }
        Command::BecomeListed { list, command } => {
            std::process::exit(crate::dev::become_listed(&list, &command))
        }
        Command::Janitor => Ok(crate::dev::run_janitor()?),
        Command::Crds => {
            api::crds().iter().try_for_each(|crd| output::print(reference::yaml(crd)?.trim_end()))
        }
        Command::Status(status) => block_on(status.run(&connection)),
        Command::Explain(explain) => block_on(explain.run(&connection)),
        Command::Drain(drain) => block_on(drain.run(&connection)),
        Command::Cordon(server) => block_on(server.set(&connection)),
        Command::Uncordon(server) => block_on(server.clear(&connection)),
        Command::Move(request) => block_on(request.run(&connection)),
        Command::Release(release) => block_on(release.run(&connection)),
        Command::Ui(ui) => block_on(ui.run(&connection)),
        Command::Simulate(simulate) => simulate.run(),
        Command::Replay(replay) => replay.run(),
        Command::CheckServer(check) => block_on(check.run()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "sojourn", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Generate { checkout } => generate::write(&checkout),
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Cli::command().debug_assert();
    }
}
