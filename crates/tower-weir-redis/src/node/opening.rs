//! Connecting to a server, and finding out what kind it is.
//!
//! Some proxies answer what they do not know by hanging up, so a question that fails costs the
//! connection, and the next is made at once.

use std::time::Duration;

use tokio::time::timeout;

use super::memory::Memory;
use crate::address::Address;
use crate::connection::Connection;
use crate::failure::Failure;
use crate::probe;
use crate::settings::{Settings, Shape};

const CONNECT_LIMIT: Duration = Duration::from_secs(5);
/// One hang-up may be chance, and a plain server must not be taken for a proxy.
const HANG_UPS_TO_BE_SURE: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ServerKind {
    /// It has said that it is in no Cluster, or the URL leaves no doubt.
    AsExpected,
    ClusterNode,
    /// It runs no script that has no key.
    NeedsKey,
    /// Such as Redis 6.2, which cannot be asked.
    Unknown,
}

pub(super) async fn connect(
    address: &Address,
    settings: &Settings,
    memory: &Memory,
) -> Result<(Connection, ServerKind), Failure> {
    let open = || Connection::open(address, &settings.login, settings, CONNECT_LIMIT);
    let mut connection = open().await?;
    let mut hang_ups = 0;
    let kind = loop {
        if memory.needs_key() || hang_ups == HANG_UPS_TO_BE_SURE {
            break ServerKind::NeedsKey;
        }
        let asked = timeout(memory.longest_patience(), ask_kind(&connection, &settings.shape));
        hang_ups = match asked.await.unwrap_or(Err(Failure::Silence)) {
            Ok(kind) => break kind,
            Err(Failure::Connection(_)) => hang_ups + 1,
            Err(failure) if failure.is_refusal_without_code() => HANG_UPS_TO_BE_SURE,
            Err(failure) => return Err(failure),
        };
        connection = open().await?;
    };

    if !memory.has_checked_eviction() {
        let asked = timeout(memory.longest_patience(), probe::evicting_policy(&connection)).await;
        match asked {
            Ok(Ok(Some(policy))) => {
                tracing::warn!(server = %address, policy, "{}", probe::EVICTION_ADVICE);
                memory.note_eviction_check(Some(policy));
            }
            Ok(Ok(None)) => memory.note_eviction_check(None),
            Ok(Err(failure)) if failure.is_lack_of_permission() => memory.note_eviction_check(None),
            _ => {
                memory.note_eviction_check(None);
                connection = open().await?;
            }
        }
    }
    Ok((connection, kind))
}

async fn ask_kind(connection: &Connection, shape: &Shape) -> Result<ServerKind, Failure> {
    let keyless = connection.command(&[b"EVAL", b"return 1", b"0"]);
    if *shape != Shape::Single {
        return keyless.await.map(|_| ServerKind::AsExpected);
    }
    let standalone =
        connection.command(&[b"EVAL", b"#!lua flags=no-writes,no-cluster\nreturn 1", b"0"]);
    keyless.await?;
    match standalone.await {
        Ok(_) => Ok(ServerKind::AsExpected),
        Err(Failure::Refusal(reply)) if reply.contains("no-cluster") => Ok(ServerKind::ClusterNode),
        Err(Failure::Refusal(_)) => Ok(ServerKind::Unknown),
        Err(failure) => Err(failure),
    }
}
