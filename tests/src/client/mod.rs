//! An HTTP/1.1 client that tidies nothing up.

mod connection;
mod message;
mod open;

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::task::JoinSet;

pub use connection::Connection;
pub use message::{Request, Response, count_status};
pub use open::OpenRequest;

/// Sends requests to a server. It never retries, and gives up on a response after 30 seconds.
#[derive(Clone, Debug)]
pub struct Client {
    targets: Arc<[SocketAddr]>,
    turn: Arc<AtomicUsize>,
    source: Option<IpAddr>,
}

impl Client {
    /// A client of one server.
    pub fn new(target: SocketAddr) -> Self {
        Self::spread(&[target])
    }

    /// A client whose connections go to each of these servers in turn.
    pub fn spread(targets: &[SocketAddr]) -> Self {
        assert!(!targets.is_empty(), "a client needs a server");
        Self { targets: targets.into(), turn: Arc::default(), source: None }
    }

    /// The same client, connecting from an address such as `[127, 0, 0, 2]`.
    ///
    /// Linux has all of 127.0.0.0/8. macOS needs `ifconfig lo0 alias` for each address.
    #[must_use]
    pub fn from_ip(&self, source: impl Into<IpAddr>) -> Self {
        Self { source: Some(source.into()), ..self.clone() }
    }

    /// Sends a bare `GET`.
    pub async fn get(&self, path: &str) -> Response {
        self.send(Request::get(path)).await
    }

    /// Sends a bare `POST`.
    pub async fn post(&self, path: &str) -> Response {
        self.send(Request::post(path)).await
    }

    /// Sends one request on a new connection. Panics if no response comes.
    pub async fn send(&self, request: Request) -> Response {
        self.try_send(request).await.unwrap_or_else(|e| panic!("no response to {self:?}: {e}"))
    }

    /// Sends one request on a new connection.
    pub async fn try_send(&self, request: Request) -> io::Result<Response> {
        self.connect().await?.send(&request).await
    }

    /// Opens a keep-alive connection.
    pub async fn connect(&self) -> io::Result<Connection> {
        Connection::open(self.next_target(), self.source).await
    }

    /// Sends one request on a new connection, and reads nothing yet.
    pub async fn open(&self, request: Request) -> OpenRequest {
        let target = self.next_target();
        let socket = connection::dial(target, self.source).await.expect("connect to the server");
        OpenRequest::send(socket, target, &request).await
    }

    fn next_target(&self) -> SocketAddr {
        self.targets[self.turn.fetch_add(1, Ordering::Relaxed) % self.targets.len()]
    }

    /// Sends `request(0)` to `request(count - 1)` over `concurrency` keep-alive connections, and
    /// returns the responses in that order. Panics if one is missing.
    pub async fn flood(
        &self,
        count: usize,
        concurrency: usize,
        request: impl FnMut(usize) -> Request,
    ) -> Vec<Response> {
        let results = self.try_flood(count, concurrency, request).await.into_iter().enumerate();
        results
            .map(|(i, r)| r.unwrap_or_else(|e| panic!("no response to request {i}: {e}")))
            .collect()
    }

    /// Like [`Client::flood`], for a server that may go away. Closed connections are reopened.
    pub async fn try_flood(
        &self,
        count: usize,
        concurrency: usize,
        request: impl FnMut(usize) -> Request,
    ) -> Vec<io::Result<Response>> {
        assert!(concurrency > 0, "a flood needs a connection");
        let requests: Vec<_> = (0..count).map(request).collect();
        let queue = Arc::new(Mutex::new(requests.into_iter().enumerate()));
        let mut workers = JoinSet::new();
        for _ in 0..concurrency {
            let (client, queue) = (self.clone(), queue.clone());
            workers.spawn(async move {
                let next = || queue.lock().next();
                let (mut kept, mut results) = (None, Vec::new());
                while let Some((i, request)) = next() {
                    results.push((i, client.send_reusing(&mut kept, &request).await));
                }
                results
            });
        }
        let mut results: Vec<_> = workers.join_all().await.into_iter().flatten().collect();
        results.sort_by_key(|(i, _)| *i);
        results.into_iter().map(|(_, result)| result).collect()
    }

    async fn send_reusing(
        &self,
        kept: &mut Option<Connection>,
        request: &Request,
    ) -> io::Result<Response> {
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let response = connection.send(request).await?;
        if connection.is_reusable().await {
            *kept = Some(connection);
        }
        Ok(response)
    }
}
