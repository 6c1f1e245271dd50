//! The stored list: an index at `NAMESPACE:{~controls}:index`, and pages that end in their number.
//!
//! ```text
//! index  "C" version:1 tag:8*64
//! ```
//!
//! A page gets a new random tag at each write, and zeros when it is empty, so the index alone tells
//! what to read again. No subject is escaped to `~controls`. The index is the first key of every
//! call, so behind a proxy the pages lie on its server.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tower_weir_core::{
    Clock, ControlList, ControlRecord, StoreError, StoreErrorKind, SystemClock, Timestamp,
};

use crate::connection::Script;
use crate::failure::Failure;
use crate::frame::{self, Frame};
use crate::key;
use crate::router::Router;

static READ: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("../lua/controls_read.lua")));
static WRITE: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("../lua/controls_write.lua")));

/// Keeps each call short for the decisions that wait behind it.
const PAGES_AT_ONCE: usize = 4;
const CALL_LIMIT: Duration = Duration::from_secs(3);
/// How long a change tries again while others keep getting in first.
const CHANGE_LIMIT: Duration = Duration::from_secs(20);

type Tag = [u8; 8];
type Tags = [Tag; ControlList::PAGES];
const EMPTY: Tag = [0; 8];

pub(super) struct Pages {
    pub(super) router: Arc<Router>,
    pub(super) list: Arc<ControlList>,
    key_start: Vec<u8>,
    /// Those of the pages in `list`. Held while either changes.
    tags: Mutex<Tags>,
    started: Instant,
    /// What the server's clock said at `started`, by its latest reading, in microseconds.
    server_time_at_start: AtomicU64,
    /// Of the latest read of the index, in microseconds.
    round_trip: AtomicU64,
}

impl Pages {
    pub(super) fn new(router: Arc<Router>, namespace: &str) -> Self {
        Self {
            router,
            list: Arc::default(),
            key_start: [&key::escaped(namespace)[..], b":{~controls}:"].concat(),
            tags: Mutex::new([EMPTY; _]),
            started: Instant::now(),
            server_time_at_start: SystemClock.now().as_micros().into(),
            round_trip: 0.into(),
        }
    }

    pub(super) fn now(&self) -> Timestamp {
        match &self.router.settings.clock {
            Some(clock) => clock.now(),
            None => Timestamp::from_micros(
                self.server_time_at_start.load(Relaxed).saturating_add(micros_since(self.started)),
            ),
        }
    }

    pub(super) fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip.load(Relaxed))
    }

    pub(super) async fn refresh(&self) -> Result<(), Failure> {
        self.catch_up(&mut *self.tags.lock().await).await
    }

    async fn catch_up(&self, known: &mut Tags) -> Result<(), Failure> {
        self.list.sweep(self.now());
        let (tags, _) = self.read(&[]).await?;
        let (emptied, written): (Vec<_>, Vec<_>) = (0..tags.len())
            .filter(|page| tags[*page] != known[*page])
            .partition(|page| tags[*page] == EMPTY);
        let reads = written.chunks(PAGES_AT_ONCE).map(|pages| self.read(pages));
        let answers = try_join_all(reads).await?;

        // A page goes with the tag that was read in the same call, which may be newer still.
        let mut changed = Vec::from_iter(emptied.into_iter().map(|page| (page, EMPTY, Vec::new())));
        for (pages, (tags, records)) in written.chunks(PAGES_AT_ONCE).zip(answers) {
            changed.extend(pages.iter().zip(records).map(|(page, it)| (*page, tags[*page], it)));
        }
        changed.iter().for_each(|(page, tag, _)| known[*page] = *tag);
        self.list.set_pages(changed.into_iter().map(|(page, _, records)| (page, records)));
        Ok(())
    }

    async fn read(&self, pages: &[usize]) -> Result<(Tags, Vec<Vec<ControlRecord>>), Failure> {
        let sent = Instant::now();
        let reply = self.call(&READ, pages, &[]).await?;
        let (time, values) = time_and_values(&reply)
            .filter(|(_, values)| values.len() == 1 + pages.len())
            .ok_or_else(Failure::unexpected_reply)?;
        if pages.is_empty() {
            self.round_trip.store(micros_since(sent), Relaxed);
            // It errs early, by the time that the answer took, so a stated wait is never too short.
            self.server_time_at_start
                .store(time.saturating_sub(micros_since(self.started)), Relaxed);
        }
        let tags = match frame::bytes(&values[0]) {
            Some([b'C', 2..=u8::MAX, ..]) => {
                let cause = "the overrides and blocks are in a later release's format; upgrade";
                return Err(Failure::Request(StoreError::new(StoreErrorKind::Unsupported, cause)));
            }
            Some([b'C', 1, tags @ ..]) if tags.len() == size_of::<Tags>() => {
                tags.as_chunks().0.try_into().unwrap_or([EMPTY; _])
            }
            _ => [EMPTY; _],
        };
        let decode = |value| {
            let page = frame::bytes(value).map_or(Some(Vec::new()), ControlRecord::decode_page);
            page.unwrap_or_else(|| {
                tracing::warn!("some overrides and blocks are damaged in Redis; make them again");
                Vec::new()
            })
        };
        Ok((tags, values[1..].iter().map(decode).collect()))
    }

    pub(super) async fn replace(
        &self,
        id: &str,
        record: Option<&ControlRecord>,
    ) -> Result<Option<ControlRecord>, Failure> {
        let known = &mut *self.tags.lock().await;
        let started = Instant::now();
        while started.elapsed() < CHANGE_LIMIT {
            self.catch_up(known).await?;
            let now = self.now();
            let (page, records, replaced) =
                self.list.draft(id, record, now).map_err(Failure::Request)?;
            if record.is_none() && replaced.is_none() {
                return Ok(None);
            }
            // A test's clock may stand still while the server's runs on.
            let spare = if self.router.settings.clock.is_some() { 3_600_000 } else { 1_000 };
            let (tag, expiry) = match records.iter().map(ControlRecord::until).max() {
                Some(last) => {
                    (fastrand::u64(1..).to_le_bytes(), last.since(now).as_millis() + spare)
                }
                None => (EMPTY, 0),
            };
            let arguments = [
                (2 + page * size_of::<Tag>()).to_string().into_bytes(),
                known[page].to_vec(),
                tag.to_vec(),
                ControlRecord::encode_page(&records),
                expiry.to_string().into_bytes(),
            ];
            let reply = self.call(&WRITE, &[page], &arguments.map(Bytes::from)).await?;
            if frame::number(&reply) == Some(1) {
                known[page] = tag;
                self.list.set_pages([(page, records)]);
                return Ok(replaced);
            }
            sleep(Duration::from_millis(fastrand::u64(..10))).await;
        }
        Err(Failure::TryAgain)
    }

    async fn call(
        &self,
        script: &Script,
        pages: &[usize],
        arguments: &[Bytes],
    ) -> Result<Frame, Failure> {
        let names = ["index".to_owned()].into_iter().chain(pages.iter().map(usize::to_string));
        let key = |name: String| Bytes::from([&self.key_start, name.as_bytes()].concat());
        let (keys, deadline) = (&Vec::from_iter(names.map(key)), Instant::now() + CALL_LIMIT);
        let routed =
            self.router.route(self.router.slot(&keys[0]), deadline, |node, asking| async move {
                node.connection().await?.run(script, keys, arguments, asking).await
            });
        match timeout_at(deadline, routed).await.unwrap_or(Err(Failure::Silence)) {
            Err(Failure::Split) => Err(Failure::Setup(
                "the Cluster slot of the overrides and blocks is half moved; finish the move"
                    .into(),
            )),
            answer => answer,
        }
    }
}

fn time_and_values(reply: &Frame) -> Option<(u64, &[Frame])> {
    let [time, values] = frame::items(reply)? else { return None };
    let [seconds, micros] = frame::items(time)? else { return None };
    let [seconds, micros] = [seconds, micros].map(|it| frame::text(it)?.parse::<u64>().ok());
    Some((seconds?.checked_mul(1_000_000)?.checked_add(micros?)?, frame::items(values)?))
}

fn micros_since(instant: Instant) -> u64 {
    instant.elapsed().as_micros() as u64
}
