//! Probing one connection, and telling a server that is down from a proxy that has lost a shard.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::memory::Memory;
use super::opening::ServerKind;
use super::status::Status;
use crate::connection::Connection;
use crate::failure::{Failure, USE_CLUSTER_URL};
use crate::settings::Shape;
use crate::{key, probe};

/// For a probe that needs a key before any request has shown the policy's namespace. Nothing is written there.
const USUAL_NAMESPACE: &[u8] = b"weir";

pub(super) struct Checkup<'a> {
    kind: ServerKind,
    /// Whether the URL gives one address, behind which there may be several servers.
    is_single: bool,
    status: &'a Status,
    memory: &'a Memory,
    /// A key on the shard that was last found to be lost.
    lost: Mutex<Option<Bytes>>,
    looking: AtomicBool,
}

impl<'a> Checkup<'a> {
    pub(super) fn new(
        kind: ServerKind,
        shape: &Shape,
        status: &'a Status,
        memory: &'a Memory,
    ) -> Self {
        let is_single = *shape == Shape::Single;
        Self { kind, is_single, status, memory, lost: Mutex::default(), looking: false.into() }
    }

    /// The first probes of a connection. A Cluster node behind a plain URL must not pass them, since
    /// it would serve only the subjects that happen to be its own.
    pub(super) async fn first(&self, connection: &Connection) -> Result<(), Failure> {
        if !self.is_single || self.kind == ServerKind::AsExpected {
            return self.regular(connection, false).await;
        }
        let recent = self.memory.recent_key();
        let key = key::scratch(recent.as_deref().map_or(USUAL_NAMESPACE, key::namespace));
        match self.all_shards(connection, key).await {
            Err(failure) if failure.is_lack_of_permission() && recent.is_none() => {
                match self.kind {
                    ServerKind::ClusterNode => Err(Failure::Setup(USE_CLUSTER_URL.into())),
                    _ => Ok(()),
                }
            }
            Ok(()) => self.regular(connection, true).await,
            failed => failed,
        }
    }

    /// Fails if a real call would, and that is an outage.
    pub(super) async fn regular(
        &self,
        connection: &Connection,
        has_shards: bool,
    ) -> Result<(), Failure> {
        let lost = self.lost.lock().clone();
        if let Some(key) = lost {
            return self.all_shards(connection, key).await;
        }
        let (recent, needs_key) = (self.memory.recent_key(), self.kind == ServerKind::NeedsKey);
        let is_guess = recent.is_none() && needs_key;
        let key = match recent {
            Some(key) if connection.wants_bare_scripts() => Some(key::scratch_of_subject(&key)),
            None if needs_key => Some(key::scratch(USUAL_NAMESPACE)),
            key => key,
        };
        let sent = Instant::now();
        let mut answer = probe::once(connection, key.clone()).await;
        if matches!(answer, Err(Failure::Redirect { .. })) && !self.is_single && !needs_key {
            answer = probe::once(connection, None).await;
        }
        match (answer, key) {
            (Ok(time), _) => self.memory.note_answer(time, sent, has_shards),
            (Err(failure), _) if is_guess && failure.is_lack_of_permission() => {}
            (Err(failure), key) => return self.weigh(connection, failure, key, has_shards).await,
        }
        Ok(())
    }

    /// Fails if the failure of a call on `key` is an outage of the whole server.
    pub(super) async fn weigh(
        &self,
        connection: &Connection,
        failure: Failure,
        key: Option<Bytes>,
        has_shards: bool,
    ) -> Result<(), Failure> {
        let failure = if self.is_single { failure.outside_a_cluster() } else { failure };
        let may_be_one_shard = self.is_single
            && matches!(failure, Failure::Refusal(_))
            && !failure.is_lack_of_permission()
            && (has_shards || failure.is_refusal_without_code());
        let Some(key) = key.filter(|_| may_be_one_shard) else {
            return if failure.is_outage() { Err(failure) } else { Ok(()) };
        };
        if self.lost.lock().is_some() || self.looking.swap(true, Relaxed) {
            return Ok(());
        }
        let looked = self.all_shards(connection, key).await;
        self.looking.store(false, Relaxed);
        if looked.is_ok() && self.lost.lock().is_none() {
            self.status.warn_of_trouble(&failure.to_string());
        }
        looked
    }

    /// How many times as long as usual a round may take. A proxy waits for a frozen shard once for
    /// the call that failed, and once for each of the two trips that look for the shard.
    pub(super) fn trips(&self) -> u32 {
        if self.looking.load(Relaxed) || self.status.has_lost_a_shard() { 3 } else { 1 }
    }

    async fn all_shards(&self, connection: &Connection, key: Bytes) -> Result<(), Failure> {
        let lost = probe::widely(connection, key).await.map_err(Failure::outside_a_cluster)?;
        self.status.note_lost_shard(lost.as_ref().map(|lost| &lost.cause));
        *self.lost.lock() = lost.map(|lost| lost.key);
        Ok(())
    }
}
