//! Calls that change nothing, and show whether a server would serve a real one.

use bytes::Bytes;
use futures_util::future::join_all;
use tower_weir_core::Timestamp;

use crate::batch::Batch;
use crate::connection::Connection;
use crate::failure::Failure;
use crate::script::SCRIPT;
use crate::{frame, key};

/// Enough keys to meet each of a few shards.
const SPREAD: usize = 24;

/// Runs the script with nothing to do, and returns the server's time. PING would prove less: a
/// full or read-only server answers it.
pub(crate) async fn once(
    connection: &Connection,
    key: Option<Bytes>,
) -> Result<Timestamp, Failure> {
    let batch = Batch::probe(key.as_deref());
    let reply = connection.run(&SCRIPT, &batch.keys, &batch.arguments, false).await?;
    Ok(batch.read(&reply)?.server_time)
}

/// A key that is refused while others are served, as when one server behind a proxy is away.
pub(crate) struct LostShard {
    pub(crate) key: Bytes,
    pub(crate) cause: Failure,
}

/// Probes with `first` and then with keys of many subjects. Fails if none is served, or if any
/// meets worse than a refusal.
pub(crate) async fn widely(
    connection: &Connection,
    first: Bytes,
) -> Result<Option<LostShard>, Failure> {
    let probe = async |key: Bytes| (key.clone(), once(connection, Some(key)).await);
    let others: Vec<_> = (0..SPREAD).map(|_| key::scratch(key::namespace(&first))).collect();
    // Without its first line the script is refused only when it writes, which it tries on trial keys alone.
    let first =
        if connection.wants_bare_scripts() { key::scratch_of_subject(&first) } else { first };
    // One alone loads the script, which the rest would otherwise each send.
    let mut answers = vec![probe(first).await];
    answers.extend(join_all(others.into_iter().map(probe)).await);

    let any_served = answers.iter().any(|(_, answer)| answer.is_ok());
    let mut lost = None;
    for (key, answer) in answers {
        match answer {
            Ok(_) => {}
            Err(cause @ Failure::Refusal(_)) => _ = lost.get_or_insert(LostShard { key, cause }),
            Err(failure) => return Err(failure),
        }
    }
    match lost {
        Some(lost) if !any_served => Err(lost.cause),
        lost => Ok(lost),
    }
}

pub(crate) const EVICTION_ADVICE: &str = "Redis may evict counters when it is full, which refills limits; set maxmemory-policy to noeviction";

/// The server's `maxmemory-policy`, if that can drop a counter. It asks with INFO, which managed
/// services allow where they forbid CONFIG.
pub(crate) async fn evicting_policy(connection: &Connection) -> Result<Option<String>, Failure> {
    let info = connection.command(&[b"INFO", b"memory"]).await?;
    let mut lines = frame::text(&info).unwrap_or_default().lines();
    let policy = lines.find_map(|line| line.strip_prefix("maxmemory_policy:"));
    Ok(policy.filter(|policy| *policy != "noeviction").map(crate::failure::printable))
}
