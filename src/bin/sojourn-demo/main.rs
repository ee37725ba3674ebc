//! A small server whose sessions are chat rooms, and a client that checks that moving them loses
//! nothing. The server uses only what the `sojourn` library gives every application.

mod load;
mod protocol;
mod rooms;
mod server;
mod socket;

use clap::Parser;

/// Chat rooms that Sojourn can move, and a client to prove it.
#[derive(Parser)]
#[command(name = "sojourn-demo", version)]
enum Command {
    /// Serve rooms over HTTP and WebSocket
    Serve(server::Serve),
    /// Write to rooms wherever they go, then check every acknowledged message
    Load(load::Load),
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false).init();
    let outcome = match Command::parse() {
        Command::Serve(serve) => serve.run().await,
        Command::Load(load) => load.run().await,
    };
    outcome.inspect_err(|error| eprintln!("error: {error:#}")).map_or(1, |()| 0).into()
}
