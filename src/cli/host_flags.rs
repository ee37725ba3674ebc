//! The flags that `dev`, `check-server` and `init` pass on to `sojourn host`.

use clap::Args;

use crate::host::{SocketMode, parse_close_code};

#[derive(Args)]
pub struct SocketFlags {
    /// What a move does to a session's WebSockets [default: what the server says]
    #[arg(long, value_name = "MODE")]
    pub sockets: Option<SocketMode>,
    /// The code with which a socket is closed when its client has to connect again [default: 1012]
    #[arg(long, value_name = "CODE", value_parser = parse_close_code)]
    pub close_code: Option<u16>,
}

impl SocketFlags {
    pub fn for_host(&self) -> Vec<String> {
        let sockets = self.sockets.map(|mode| format!("--sockets={}", mode.name()));
        let close_code = self.close_code.map(|code| format!("--close-code={code}"));
        sockets.into_iter().chain(close_code).collect()
    }
}

/// The text of a `--save` that the host will take.
pub fn saving(text: &str) -> Result<String, String> {
    text.parse::<crate::handoff::Saving>().map(|_| text.to_owned())
}

/// The text of a `--route` that the host and the gateway will take.
pub fn route(text: &str) -> Result<String, &'static str> {
    text.parse::<crate::relay::Route>().map(|_| text.to_owned())
}
