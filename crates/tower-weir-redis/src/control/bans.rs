//! Finding the bans among the counters, a little at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use tower_weir_core::{Scope, State};

use crate::connection::Connection;
use crate::failure::Failure;
use crate::frame::{self, Frame};
use crate::key;
use crate::router::Router;

/// About how many keys Redis looks at in one step.
const STEP: &[u8] = b"500";
const PATIENCE: Duration = Duration::from_secs(5);

type BannedSubject = (Scope, String, State);

pub(super) async fn find(router: &Router, scopes: &[Scope]) -> Result<Vec<BannedSubject>, Failure> {
    let mut addresses = Vec::new();
    for (_, node) in router.owners()? {
        if !addresses.contains(node.address()) {
            addresses.push(node.address().clone());
        }
    }
    // By key, since SCAN can give one twice.
    let (mut found, settings) = (BTreeMap::new(), &router.settings);
    for address in &addresses {
        // One of its own, since a proxy may hang up on SCAN.
        let connection = Connection::open(address, &settings.login, settings, PATIENCE).await?;
        let mut cursor = b"0".to_vec();
        loop {
            let next = timeout(PATIENCE, step(&connection, &cursor, scopes, &mut found)).await;
            cursor = next.unwrap_or(Err(Failure::Silence))?;
            if cursor == b"0" {
                break;
            }
        }
    }
    Ok(found.into_values().collect())
}

/// Returns the next cursor.
async fn step(
    connection: &Connection,
    cursor: &[u8],
    scopes: &[Scope],
    found: &mut BTreeMap<Vec<u8>, BannedSubject>,
) -> Result<Vec<u8>, Failure> {
    let reply = connection.command(&[b"SCAN", cursor, b"COUNT", STEP]).await.map_err(|_| {
        let cause = "it takes no SCAN, which finding bans needs; use a user with +scan, on a \
                     server and not a proxy";
        Failure::Setup(cause.into())
    })?;
    let Some([Frame::BulkString(cursor), Frame::Array(keys)]) = frame::items(&reply) else {
        return Err(Failure::unexpected_reply());
    };
    let keys = keys.iter().filter_map(frame::bytes);
    let ours = Vec::from_iter(keys.filter_map(|key| Some((key, owner(key, scopes)?))));
    // One key to a command suits every shape, and all are on their way at once.
    let values = join_all(ours.iter().map(|(key, _)| connection.command(&[b"MGET", key]))).await;
    for ((key, (scope, subject)), value) in ours.into_iter().zip(values) {
        let value = match value {
            // It has moved to another node since.
            Err(Failure::Redirect { .. }) => continue,
            value => value?,
        };
        let bytes = frame::items(&value).and_then(<[Frame]>::first).and_then(frame::bytes);
        let state = bytes.and_then(|bytes| State::decode(bytes).ok());
        if let Some(state) = state.filter(|state| state.ban().is_some()) {
            found.insert(key.to_vec(), (scope.clone(), unescaped(subject), state));
        }
    }
    Ok(cursor.to_vec())
}

/// The scope and the escaped subject of a key of counters.
fn owner<'a>(key: &'a [u8], scopes: &'a [Scope]) -> Option<(&'a Scope, &'a [u8])> {
    let (namespace, start) = (key::namespace(key), key::through_subject(key));
    let subject = start.get(namespace.len()..)?.strip_prefix(b":{")?.strip_suffix(b"}")?;
    let rule = key[start.len()..].strip_prefix(b":")?;
    let is_ours = |scope: &&Scope| {
        *key::escaped(scope.rule()) == *rule && *key::escaped(scope.namespace()) == *namespace
    };
    Some((scopes.iter().find(is_ours)?, subject))
}

fn unescaped(subject: &[u8]) -> String {
    let subject = String::from_utf8_lossy(subject);
    let pieces = subject.split("~~").map(|piece| piece.replace("~(", "{").replace("~)", "}"));
    Vec::from_iter(pieces).join("~")
}
