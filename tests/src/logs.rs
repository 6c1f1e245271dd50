//! Collects the `tracing` output of code that runs in the test's own thread.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use parking_lot::Mutex;
use tracing::{
    Dispatch, Level,
    subscriber::{DefaultGuard, NoSubscriber},
};

/// While only one subscriber exists, `tracing` asks the current thread's whether a log statement
/// is wanted and caches the answer, so a parallel test that captures nothing would switch the
/// statement off for all. This one keeps the count above one.
static BYSTANDER: LazyLock<Dispatch> = LazyLock::new(|| Dispatch::new(NoSubscriber::new()));

/// Captures this thread's events until dropped, which in a plain `#[tokio::test]` covers every
/// spawned task. Lines look like ` WARN target: message field=value`.
#[derive(Debug)]
pub struct Logs {
    buffer: Buffer,
    _default: DefaultGuard,
}

impl Logs {
    /// Captures `INFO` and above.
    pub fn capture() -> Self {
        Self::capture_at(Level::INFO)
    }

    /// Captures `level` and above.
    pub fn capture_at(level: Level) -> Self {
        LazyLock::force(&BYSTANDER);
        let buffer = Buffer::default();
        let writer = buffer.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_ansi(false)
            .without_time()
            .with_writer(move || writer.clone())
            .finish();
        Self { buffer, _default: tracing::subscriber::set_default(subscriber) }
    }

    /// Everything captured so far.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.buffer.0.lock()).into_owned()
    }

    /// The lines so far that contain `needle`.
    pub fn lines_with(&self, needle: &str) -> Vec<String> {
        self.text().lines().filter(|line| line.contains(needle)).map(str::to_owned).collect()
    }

    /// Forgets what was captured.
    pub fn clear(&self) {
        self.buffer.0.lock().clear();
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- captured logs\n{}", self.text());
        }
    }
}

#[derive(Clone, Debug, Default)]
struct Buffer(Arc<Mutex<Vec<u8>>>);

impl io::Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
