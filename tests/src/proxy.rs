//! A TCP proxy that injects network faults.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::mpsc,
    task::JoinSet,
    time::Instant,
};

use crate::{Port, eventually};

const CHUNK: usize = 16 * 1024;

/// Forwards a port of its own to a server, on its own thread. A switch has taken effect when its
/// method returns, on open connections too.
#[derive(Debug)]
pub struct Proxy {
    /// `None` while refusing.
    worker: Mutex<Option<Worker>>,
    state: Arc<State>,
    port: Port,
}

#[derive(Debug)]
struct State {
    upstream: SocketAddr,
    mode: Mutex<Mode>,
    /// The bytes that mark the next request whose reply is to be lost.
    marker: Mutex<Option<Vec<u8>>>,
    replies_dropped: AtomicUsize,
    accepted: AtomicUsize,
}

#[derive(Clone, Copy, Debug)]
enum Mode {
    Pass,
    Silent,
    Slow(Duration),
}

impl Proxy {
    /// Starts passing traffic to `upstream`.
    pub fn start(upstream: SocketAddr) -> Self {
        let state = Arc::new(State {
            upstream,
            mode: Mutex::new(Mode::Pass),
            marker: Mutex::new(None),
            replies_dropped: AtomicUsize::new(0),
            accepted: AtomicUsize::new(0),
        });
        let proxy = Self { worker: Mutex::new(None), state, port: Port::reserve() };
        proxy.pass();
        proxy
    }

    /// The address to connect to.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// `redis://` and that address.
    pub fn redis_url(&self) -> String {
        format!("redis://{}", self.addr())
    }

    /// Forwards everything.
    pub fn pass(&self) {
        self.switch(Mode::Pass);
    }

    /// Accepts connections and swallows what either side sends.
    ///
    /// TCP leaves no gaps in a stream, so a connection that has lost bytes stays silent for
    /// good, like one that a firewall has forgotten. Only a new connection gets through later.
    pub fn silent(&self) {
        self.switch(Mode::Silent);
    }

    /// Forwards requests at once and delivers each reply `delay` late.
    pub fn slow(&self, delay: Duration) {
        self.switch(Mode::Slow(delay));
    }

    /// Closes every connection and the port, until the next switch.
    pub fn refuse(&self) {
        *self.worker.lock() = None;
    }

    /// Closes every connection. New ones are treated as before.
    pub fn cut(&self) {
        if let Some(worker) = &*self.worker.lock() {
            let (done, wait) = std::sync::mpsc::channel();
            worker.cuts.as_ref().and_then(|cuts| cuts.send(done).ok()).expect("the proxy runs");
            wait.recv().expect("the proxy runs");
        }
    }

    /// Forwards the next request that contains `marker`, then closes its connection in place of
    /// the server's next reply. Happens once.
    pub fn drop_reply_to(&self, marker: impl AsRef<[u8]>) {
        let marker = marker.as_ref();
        assert!((1..=CHUNK).contains(&marker.len()), "a marker has 1 to {CHUNK} bytes");
        *self.state.marker.lock() = Some(marker.to_vec());
    }

    /// How often [`Proxy::drop_reply_to`] has struck.
    pub fn replies_dropped(&self) -> usize {
        self.state.replies_dropped.load(SeqCst)
    }

    /// How many connections were accepted so far.
    pub fn accepted(&self) -> usize {
        self.state.accepted.load(SeqCst)
    }

    fn switch(&self, mode: Mode) {
        *self.state.mode.lock() = mode;
        self.worker.lock().get_or_insert_with(|| Worker::start(self.addr(), self.state.clone()));
    }
}

/// A request to close every connection, and the way to say that it is done.
type Cut = std::sync::mpsc::Sender<()>;

/// The thread that owns the listener and the connections.
#[derive(Debug)]
struct Worker {
    cuts: Option<mpsc::UnboundedSender<Cut>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Worker {
    fn start(addr: SocketAddr, state: Arc<State>) -> Self {
        // A child forked by another test holds a closed listener until it calls exec.
        let listener = eventually("the proxy binds", || std::net::TcpListener::bind(addr).ok());
        listener.set_nonblocking(true).expect("make the listener non-blocking");
        let (cuts, requests) = mpsc::unbounded_channel();
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.expect("build a runtime").block_on(accept(listener, state, requests));
        });
        Self { cuts: Some(cuts), thread: Some(thread) }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.cuts = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

async fn accept(
    listener: std::net::TcpListener,
    state: Arc<State>,
    mut cuts: mpsc::UnboundedReceiver<Cut>,
) {
    let listener = TcpListener::from_std(listener).expect("register the listener");
    let mut links = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            accepted = listener.accept() => if let Ok((client, _)) = accepted {
                state.accepted.fetch_add(1, SeqCst);
                links.spawn(link(client, state.clone()));
            },
            Some(_) = links.join_next() => {}
            cut = cuts.recv() => {
                links.shutdown().await;
                let Some(done) = cut else { return };
                let _ = done.send(());
            }
        }
    }
}

/// Joins one client to the server until either closes.
async fn link(mut client: TcpStream, state: Arc<State>) -> io::Result<()> {
    let mut server = TcpStream::connect(state.upstream).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, mut to_client) = client.split();
    let (from_server, to_server) = server.split();
    let link = Link { state, silenced: AtomicBool::new(false), doomed: AtomicBool::new(false) };

    // Replies wait in a queue, so that the delays of a pipeline overlap instead of adding up.
    let (queue, mut queued) = mpsc::channel::<(Option<Instant>, Vec<u8>)>(1024);
    let deliver = async {
        while let Some((due, bytes)) = queued.recv().await {
            if let Some(due) = due {
                tokio::time::sleep_until(due).await;
            }
            to_client.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::select! {
        result = link.forward_requests(from_client, to_server) => result,
        result = async { tokio::try_join!(link.queue_replies(from_server, queue), deliver) } => {
            result.map(drop)
        }
    }
}

struct Link {
    state: Arc<State>,
    silenced: AtomicBool,
    /// The marked request went out on this connection.
    doomed: AtomicBool,
}

impl Link {
    async fn forward_requests(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; CHUNK];
        // What was sent since the marker was set, as far back as a split marker could begin.
        let mut recent = Vec::new();
        while let n @ 1.. = from.read(&mut buffer).await? {
            if self.swallows() {
                continue;
            }
            let found = self.state.marker.lock().take_if(|marker| {
                recent.drain(..recent.len().saturating_sub(marker.len() - 1));
                recent.extend_from_slice(&buffer[..n]);
                recent.windows(marker.len()).any(|window| window == marker)
            });
            self.doomed.fetch_or(found.is_some(), SeqCst);
            to.write_all(&buffer[..n]).await?;
        }
        Ok(())
    }

    async fn queue_replies(
        &self,
        mut from: ReadHalf<'_>,
        queue: mpsc::Sender<(Option<Instant>, Vec<u8>)>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; CHUNK];
        while let n @ 1.. = from.read(&mut buffer).await? {
            if self.doomed.load(SeqCst) {
                self.state.replies_dropped.fetch_add(1, SeqCst);
                break;
            }
            if self.swallows() {
                continue;
            }
            let due = match *self.state.mode.lock() {
                Mode::Slow(delay) => Some(Instant::now() + delay),
                Mode::Pass | Mode::Silent => None,
            };
            queue.send((due, buffer[..n].to_vec())).await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn swallows(&self) -> bool {
        let silent = matches!(*self.state.mode.lock(), Mode::Silent);
        self.silenced.fetch_or(silent, SeqCst) || silent
    }
}
