//! A request whose response is read in steps, or not at all.

use std::net::SocketAddr;

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::{Request, Response};
use crate::wait::PATIENCE;

/// A request under way, from [`Client::open`](crate::Client::open). Dropping it hangs up.
#[derive(Debug)]
#[must_use = "dropping it hangs up"]
pub struct OpenRequest {
    socket: BufReader<TcpStream>,
    sent_at: Instant,
}

impl OpenRequest {
    pub(super) async fn send(mut socket: TcpStream, to: SocketAddr, request: &Request) -> Self {
        let sent_at = Instant::now();
        socket.write_all(&request.encode(to)).await.expect("send the request");
        Self { socket: BufReader::new(socket), sent_at }
    }

    /// Waits for the response's head. Its body is left empty.
    pub async fn head(&mut self) -> Response {
        let first = self.line().await;
        let status = first.split(' ').nth(1).and_then(|status| status.parse().ok());
        let mut headers = http::HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(": ") {
            let name: http::HeaderName = name.parse().expect("a header's name");
            headers.append(name, value.parse().expect("a header's value"));
        }
        let status = status.unwrap_or_else(|| panic!("{first:?} is no status line"));
        Response { status, headers, body: Bytes::new(), latency: self.sent_at.elapsed() }
    }

    /// The next piece of a chunked body, or `None` at its end. Panics if the body is cut off.
    pub async fn piece(&mut self) -> Option<String> {
        let size = usize::from_str_radix(&self.line().await, 16).expect("a chunk's size");
        let mut piece = vec![0; size];
        self.socket.read_exact(&mut piece).await.expect("a whole chunk");
        self.line().await;
        (size > 0).then(|| String::from_utf8_lossy(&piece).into_owned())
    }

    /// The rest of a chunked body.
    pub async fn rest(&mut self) -> String {
        let mut text = String::new();
        while let Some(piece) = self.piece().await {
            text += &piece;
        }
        text
    }

    /// The socket, for the protocol that an upgrade has switched to.
    pub fn into_socket(self) -> BufReader<TcpStream> {
        self.socket
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        let read = timeout(PATIENCE, self.socket.read_line(&mut line)).await;
        read.expect("the server sends more in time").expect("read the response");
        line.strip_suffix("\r\n").expect("the response is not cut off").to_owned()
    }
}
