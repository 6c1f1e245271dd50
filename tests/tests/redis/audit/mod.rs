//! The way of a denial to each sink.

mod file;
mod queue;
mod stream;
mod text;
mod waiting;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use tower_weir::BoxError;
use tower_weir::audit::{AuditEvent, AuditSink};

const DENY: &str = "{name: r, match: '*', key: ip, limit: 0/hour}";
const DENY_AND_WAIT: &str = "{name: r, match: '*', key: ip, limit: 0/hour, audit: {wait: true}}";

/// A user's own sink. It notes each batch at once, and then does as its mood says.
#[derive(Clone)]
struct Recorder {
    batches: Arc<Mutex<Vec<Vec<AuditEvent>>>>,
    mood: watch::Sender<Mood>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mood {
    Working,
    Stalled,
    Failing,
    Panicking,
}

impl Recorder {
    fn new(mood: Mood) -> Self {
        Self { batches: Arc::default(), mood: watch::Sender::new(mood) }
    }

    fn set(&self, mood: Mood) {
        self.mood.send_replace(mood);
    }

    fn sizes(&self) -> Vec<usize> {
        self.batches.lock().iter().map(Vec::len).collect()
    }

    fn events(&self) -> Vec<AuditEvent> {
        self.batches.lock().concat()
    }

    fn denials(&self) -> u64 {
        self.events().iter().map(|event| event.count).sum()
    }
}

impl AuditSink for Recorder {
    async fn write(&self, events: &[AuditEvent]) -> Result<(), BoxError> {
        self.batches.lock().push(events.to_vec());
        let mood = *self.mood.subscribe().wait_for(|mood| *mood != Mood::Stalled).await?;
        match mood {
            Mood::Failing => Err("the database is away".into()),
            Mood::Panicking => panic!("a bug in the sink"),
            Mood::Working | Mood::Stalled => Ok(()),
        }
    }
}
