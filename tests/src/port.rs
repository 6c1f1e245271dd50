//! Loopback ports that parallel tests cannot take from each other.

use std::{
    fmt, io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    ops::Range,
};

use tokio::net::TcpSocket;

/// Below the ephemeral ranges of Linux and macOS, so no outgoing connection lands on a port
/// while its server is down.
const RANGE: Range<u16> = 12_000..32_000;

/// A TCP port on 127.0.0.1, kept from other tests until dropped, whether or not it is listened on.
#[derive(Debug)]
pub struct Port {
    addr: SocketAddr,
    /// The UDP port of the same number is the lock: it holds across threads, processes and
    /// users, and the kernel releases it however the test ends.
    _lock: UdpSocket,
}

impl Port {
    /// Reserves a free port.
    pub fn reserve() -> Self {
        (0..1_000)
            .find_map(|_| Self::try_reserve(fastrand::u16(RANGE)).ok())
            .unwrap_or_else(|| panic!("found no free loopback port in {RANGE:?}"))
    }

    fn try_reserve(number: u16) -> io::Result<Self> {
        let addr = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let lock = UdpSocket::bind(addr)?;
        // Bound but never listening: a copy of the probe in a child that another thread has just
        // forked must not stand in the server's way.
        let probe = TcpSocket::new_v4()?;
        probe.set_reuseaddr(true)?;
        probe.bind(addr)?;
        Ok(Self { addr, _lock: lock })
    }

    /// 127.0.0.1 with this port.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }
}

/// Writes the port number.
impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.addr.port().fmt(f)
    }
}
