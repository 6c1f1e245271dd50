//! One connection: requests are written byte for byte, and hyper reads the responses.
//!
//! hyper would lower the case of header names, regroup repeated ones and refuse odd paths. So it
//! sends a stand-in request into a pipe, which makes it expect a response, while the real request
//! goes to the socket.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Instant,
};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    net::{TcpSocket, TcpStream, tcp::OwnedWriteHalf},
};

use super::{Request, Response};
use crate::wait::PATIENCE;

/// A keep-alive connection, from [`Client::connect`](crate::Client::connect).
#[derive(Debug)]
pub struct Connection {
    target: SocketAddr,
    socket: OwnedWriteHalf,
    hyper: SendRequest<Empty<Bytes>>,
    stand_ins: DuplexStream,
    /// The last request did not go out in full, so no other can follow it.
    torn: bool,
}

pub(super) async fn dial(target: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = if target.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = source {
        socket.bind((source, 0).into())?;
    }
    let stream = tokio::time::timeout(PATIENCE, socket.connect(target)).await??;
    stream.set_nodelay(true)?;
    Ok(stream)
}

impl Connection {
    pub(super) async fn open(target: SocketAddr, source: Option<IpAddr>) -> io::Result<Self> {
        let (responses, socket) = dial(target, source).await?.into_split();
        let (pipe, stand_ins) = tokio::io::duplex(256);
        let io = TokioIo::new(tokio::io::join(responses, pipe));
        let (hyper, driver) = http1::handshake(io).await.map_err(io::Error::other)?;
        tokio::spawn(driver);
        Ok(Self { target, socket, hyper, stand_ins, torn: false })
    }

    /// Sends a request and reads its whole response.
    pub async fn send(&mut self, request: &Request) -> io::Result<Response> {
        tokio::time::timeout(PATIENCE, self.exchange(request)).await?
    }

    pub(super) async fn is_reusable(&mut self) -> bool {
        !self.torn && self.hyper.ready().await.is_ok()
    }

    async fn exchange(&mut self, request: &Request) -> io::Result<Response> {
        if !self.is_reusable().await {
            return Err(io::ErrorKind::NotConnected.into());
        }
        let mut stand_in = http::Request::new(Empty::new());
        if request.is_head() {
            *stand_in.method_mut() = http::Method::HEAD;
        }
        let response = self.hyper.send_request(stand_in);
        let mut seen = Vec::new();
        while !seen.ends_with(b"\r\n\r\n") {
            if self.stand_ins.read_buf(&mut seen).await? == 0 {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }

        let bytes = request.encode(self.target);
        let start = Instant::now();
        let read = async {
            let (head, body) = response.await?.into_parts();
            let body = body.collect().await?.to_bytes();
            let latency = start.elapsed();
            hyper::Result::Ok(Response {
                status: head.status,
                headers: head.headers,
                body,
                latency,
            })
        };
        // A server may answer, and even close, before it has read the whole request.
        self.torn = true;
        let write = async {
            self.torn = self.socket.write_all(&bytes).await.is_err();
            std::future::pending().await
        };
        tokio::select! {
            biased;
            never = write => never,
            response = read => response.map_err(io::Error::other),
        }
    }
}
