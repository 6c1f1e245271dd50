//! Steady, concurrent traffic from a thread of its own, with a note of every answer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use weir_tests::{Client, Request};

const CALLERS_EACH: usize = 8;
/// Leaves the processor to the servers, whose timing is under test.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Debug)]
pub(crate) struct Sample {
    /// Which of the servers was asked.
    pub(crate) server: usize,
    /// `once-N` is asked for once, so that a second charge shows. `hot-N` is asked for past its
    /// limit, over the whole run.
    pub(crate) id: String,
    pub(crate) sent: Instant,
    pub(crate) latency: Duration,
    pub(crate) status: u16,
}

#[derive(Default)]
struct Shared {
    samples: Mutex<Vec<Sample>>,
    next: AtomicUsize,
    stopped: AtomicBool,
}

pub(crate) struct Load {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Load {
    pub(crate) fn start(servers: Vec<SocketAddr>) -> Self {
        let shared = Arc::<Shared>::default();
        let own = shared.clone();
        let thread = thread::spawn(move || {
            let callers = servers.iter().enumerate().cycle().take(servers.len() * CALLERS_EACH);
            let callers = callers.map(|(server, addr)| own.call(server, Client::new(*addr)));
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(join_all(callers));
        });
        Self { shared, thread: Some(thread) }
    }

    /// The answers so far to requests sent at or after `start`.
    pub(crate) fn since(&self, start: Instant) -> Vec<Sample> {
        self.shared.samples.lock().iter().filter(|sample| sample.sent >= start).cloned().collect()
    }

    /// Waits for the last answers, and returns them all.
    pub(crate) fn stop(&mut self) -> Vec<Sample> {
        self.shared.stopped.store(true, SeqCst);
        self.thread.take().unwrap().join().expect("every request is answered");
        self.shared.samples.lock().clone()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
    }
}

impl Shared {
    async fn call(&self, server: usize, client: Client) {
        let mut connection = client.connect().await.unwrap();
        while !self.stopped.load(SeqCst) {
            let id = match self.next.fetch_add(1, SeqCst) {
                n if n % 2 == 0 => format!("once-{n}"),
                n => format!("hot-{}", fastrand::usize(..=n / 16)),
            };
            let sent = Instant::now();
            let response = connection.send(&Request::get(format!("/{id}"))).await.unwrap();
            let (latency, status) = (response.latency, response.status.as_u16());
            self.samples.lock().push(Sample { server, id, sent, latency, status });
            tokio::time::sleep(PAUSE).await;
        }
    }
}
