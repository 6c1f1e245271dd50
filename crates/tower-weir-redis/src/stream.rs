//! A Redis stream of bounded length, for audit records.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};
use tower_weir_core::{StoreError, StoreErrorKind};

use crate::connection::{Connection, Script};
use crate::failure::Failure;
use crate::frame::{self, Frame};
use crate::store::RedisStore;

static APPEND: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/append.lua")));
static READ: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/read.lua")));

/// Records in one call, which keeps it short for the decisions that wait behind it.
const PAGE: usize = 200;
const CALL_LIMIT: Duration = Duration::from_secs(2);

/// A stream on a store's Redis. Each entry has one field, `event`.
///
/// In `tower-weir` it is an audit sink, and the field holds the event's JSON.
///
/// ```no_run
/// use tower_weir_redis::{RedisStore, RedisStream};
///
/// # async fn read(store: RedisStore) -> Result<(), tower_weir_core::StoreError> {
/// let stream = RedisStream::new(&store, "weir:audit").with_max_len(10_000);
/// stream.for_each(|record| println!("{}", String::from_utf8_lossy(record))).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct RedisStream {
    store: RedisStore,
    key: Bytes,
    max_len: u64,
    expiry: Duration,
}

impl RedisStream {
    /// The stream at `key`.
    pub fn new(store: &RedisStore, key: &str) -> Self {
        let key = Bytes::copy_from_slice(key.as_bytes());
        Self {
            store: store.clone(),
            key,
            max_len: 100_000,
            expiry: Duration::from_secs(90 * 86_400),
        }
    }

    /// Sets how many records to keep; 100,000 unless set. The oldest make way.
    #[must_use]
    pub fn with_max_len(self, max_len: u64) -> Self {
        Self { max_len: max_len.clamp(1, u32::MAX.into()), ..self }
    }

    /// Sets how long the stream outlives its last record; 90 days unless set.
    #[must_use]
    pub fn with_expiry(self, expiry: Duration) -> Self {
        Self {
            expiry: expiry.clamp(Duration::from_secs(1), Duration::from_secs(u32::MAX.into())),
            ..self
        }
    }

    /// Adds records, in order.
    ///
    /// # Errors
    ///
    /// If Redis fails. Some of the records may have been added.
    pub async fn append(&self, records: &[String]) -> Result<(), StoreError> {
        let bounds = [self.max_len.to_string(), self.expiry.as_millis().to_string()];
        for page in records.chunks(PAGE) {
            let arguments: &Vec<Bytes> =
                &bounds.iter().chain(page).cloned().map(Bytes::from).collect();
            let keys = std::slice::from_ref(&self.key);
            self.call(|connection, asking| async move {
                connection.run(&APPEND, keys, arguments, asking).await
            })
            .await?;
        }
        Ok(())
    }

    /// Visits each record, newest first.
    ///
    /// # Errors
    ///
    /// If Redis fails.
    pub async fn for_each(&self, mut visit: impl FnMut(&[u8])) -> Result<(), StoreError> {
        let mut before = "+".to_owned();
        loop {
            let range = &[before.clone(), PAGE.to_string()].map(Bytes::from);
            let page = self.call(|connection, asking| async move {
                // twemproxy hangs up on XREVRANGE, but passes a script on. A user who may only
                // read the key can run no script on it.
                match connection.run(&READ, std::slice::from_ref(&self.key), range, asking).await {
                    Err(failure) if failure.is_lack_of_permission() => {
                        let words: [&[u8]; 6] =
                            [b"XREVRANGE", &self.key, &range[0], b"-", b"COUNT", &range[1]];
                        connection.routed(&words, asking).await
                    }
                    page => page,
                }
            });
            match visit_page(&page.await?, &mut visit) {
                Some(oldest) => before = format!("({oldest}"),
                None => return Ok(()),
            }
        }
    }

    async fn call<F>(
        &self,
        send: impl Fn(std::sync::Arc<Connection>, bool) -> F,
    ) -> Result<Frame, StoreError>
    where
        F: Future<Output = Result<Frame, Failure>>,
    {
        let (router, deadline, send) = (&self.store.0.router, Instant::now() + CALL_LIMIT, &send);
        router.settings.activity.note_use();
        let routed = router.route(router.slot(&self.key), deadline, |node, asking| async move {
            send(node.connection().await?, asking).await
        });
        match timeout_at(deadline, routed).await {
            Ok(reply) => reply.map_err(Failure::into_error),
            Err(_) => Err(StoreError::new(StoreErrorKind::Timeout, "Redis: no answer in time")),
        }
    }
}

/// Returns the id of the last entry, if the page had any.
fn visit_page<'a>(page: &'a Frame, visit: &mut impl FnMut(&[u8])) -> Option<&'a str> {
    let mut last = None;
    for entry in frame::items(page)? {
        let [id, fields] = frame::items(entry)? else { return None };
        frame::items(fields)?.get(1).and_then(frame::bytes).map(&mut *visit);
        last = frame::text(id);
    }
    last
}
