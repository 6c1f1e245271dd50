//! An Axum router on a real socket, in the test's own runtime.

use std::net::{Ipv4Addr, SocketAddr};

use axum::Router;
use tokio::{net::TcpListener, sync::oneshot};

use crate::Client;

/// A served router. On drop it stops accepting, and closes each connection once it is idle.
#[derive(Debug)]
pub struct Server {
    addr: SocketAddr,
    _running: oneshot::Sender<()>,
}

impl Server {
    /// The address it listens on.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// A client of this server.
    pub fn client(&self) -> Client {
        Client::new(self.addr)
    }
}

/// Serves `router` on a free port, with `ConnectInfo<SocketAddr>` in each request.
pub async fn serve(router: Router) -> Server {
    let (server, listener, stopped) = bind().await;
    let service = router.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, service).with_graceful_shutdown(stopped).into_future());
    server
}

/// Serves `router` as an app does that forgot to ask for the peer's address.
pub async fn serve_without_connect_info(router: Router) -> Server {
    let (server, listener, stopped) = bind().await;
    tokio::spawn(axum::serve(listener, router).with_graceful_shutdown(stopped).into_future());
    server
}

async fn bind() -> (Server, TcpListener, impl Future<Output = ()>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("bind a free port");
    let addr = listener.local_addr().expect("the listener has an address");
    let (running, stopped) = oneshot::channel();
    (Server { addr, _running: running }, listener, async { stopped.await.unwrap_or(()) })
}
