//! Listening on every address of a pod, whichever kinds it has.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use socket2::{Domain, Socket, Type};

const BACKLOG: i32 = 4096;

/// `[::]` takes IPv4 connections too, and falls back to `0.0.0.0` on a machine with no IPv6.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let everywhere = address.is_ipv6() && address.ip().is_unspecified();
    let bind = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() && everywhere {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        io::Result::Ok(socket.into())
    };
    match bind(address) {
        Err(error) if everywhere && error.kind() != io::ErrorKind::AddrInUse => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        bound => bound,
    }
}

/// Makes ring the TLS provider of the clients that take the process's default.
pub fn choose_tls_provider() {
    // It fails only if that has been done already.
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is what the kube client uses"
    )]
    drop(rustls::crypto::ring::default_provider().install_default());
}
