//! The settings of every TCP connection, whichever end opened it.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// A peer that acknowledges nothing for this long has gone. Sending starts the count afresh, so at
/// worst it is noticed after twice as long.
const SILENCE: Duration = Duration::from_secs(40);
/// A quiet connection is probed this many times, over the second half of that.
const PROBES: u32 = 4;
/// How much the kernel takes that it cannot send yet. By default a peer that does not read costs megabytes.
#[cfg(target_os = "linux")]
const UNSENT: u32 = 256 << 10;

pub fn configure(tcp: &TcpStream) {
    // It fails only for a connection that has ended already, which its first use will show.
    drop(try_configure(&SockRef::from(tcp)));
}

fn try_configure(socket: &SockRef<'_>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    let probes = TcpKeepalive::new().with_time(SILENCE / 2).with_interval(SILENCE / 2 / PROBES);
    socket.set_tcp_keepalive(&probes.with_retries(PROBES))?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(UNSENT)?;
    Ok(())
}

/// There are no probes while data waits to be acknowledged, so that needs a limit of its own. But
/// the limit also ends a live peer that takes nothing for as long, as a relay does while its slow
/// client works through the buffers. So it is only for the last leg to a client.
#[cfg(target_os = "linux")]
pub fn limit_stalls(tcp: &TcpStream, is_limited: bool) {
    drop(SockRef::from(tcp).set_tcp_user_timeout(is_limited.then_some(SILENCE)));
}

#[cfg(not(target_os = "linux"))]
pub fn limit_stalls(_: &TcpStream, _: bool) {}

/// Has the kernel forget what is unsent when the connection is dropped.
pub fn reset_on_drop(tcp: &TcpStream) {
    drop(SockRef::from(tcp).set_linger(Some(Duration::ZERO)));
}
