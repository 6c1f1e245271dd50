//! Which keys one script call may hold, and how to find that out.
//!
//! A proxy in front of several servers runs a script where its first key lies, and says nothing of
//! the others, whose counters would then be kept in the wrong place. So keys share a call only
//! after it was seen that keys written together can each be found alone.

use bytes::Bytes;
use futures_util::future::join_all;

use crate::connection::Connection;
use crate::failure::Failure;
use crate::request::Request;
use crate::{frame, key};

const SAMPLE: usize = 48;
const WRITE: &[u8] =
    b"for _, key in ipairs(KEYS) do redis.call('SET', key, '', 'PX', 30000) end return 1";
const REMOVE: &[u8] = b"return redis.call('DEL', unpack(KEYS))";

/// From the narrowest, which is right on any server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sharing {
    OneKey,
    OneSubject,
    AnyKeys,
}

impl Sharing {
    /// Keys can share a call if this is the same for them.
    pub(crate) fn group(self, key: &[u8]) -> &[u8] {
        match self {
            Self::OneKey => key,
            Self::OneSubject => key::through_subject(key),
            Self::AnyKeys => &[],
        }
    }

    /// The group of all the request's keys, if they have one.
    pub(crate) fn group_of(self, request: &Request) -> Option<&[u8]> {
        let mut groups = request.parts.iter().map(|part| self.group(&part.key));
        groups.next().filter(|first| groups.all(|group| group == *first))
    }

    /// The widest sharing under which these keys would not all be in one call.
    pub(crate) fn that_parts<'a>(keys: &(impl Iterator<Item = &'a [u8]> + Clone)) -> Option<Self> {
        [Self::OneSubject, Self::OneKey].into_iter().find(|sharing| {
            let mut groups = keys.clone().map(|key| sharing.group(key));
            groups.next().is_some_and(|first| groups.any(|group| group != first))
        })
    }
}

/// Tries what the server allows, with keys that it removes again.
///
/// A server that wants a key with every script routes by that key. If all keys still lie together
/// there, its other shards may only be away for now, so the sample is not believed.
pub(crate) async fn survey(
    connection: &Connection,
    namespace: &[u8],
    routes_by_key: bool,
) -> Result<Sharing, Failure> {
    let subjects: Vec<_> = (0..SAMPLE).map(|_| key::scratch(namespace)).collect();
    match strays(connection, &subjects).await? {
        0 if !routes_by_key => return Ok(Sharing::AnyKeys),
        // Where nearly all keys lie on one server, a subject's may do so by chance.
        few if few < SAMPLE / 4 => return Ok(Sharing::OneKey),
        _ => {}
    }
    let rules: Vec<_> = (0..SAMPLE).map(|_| key::scratch_of_subject(&subjects[0])).collect();
    let lie_together = strays(connection, &rules).await? == 0;
    Ok(if lie_together { Sharing::OneSubject } else { Sharing::OneKey })
}

/// Writes the keys in one call, and counts those that are not found when asked for alone.
async fn strays(connection: &Connection, keys: &[Bytes]) -> Result<usize, Failure> {
    let count = keys.len().to_string();
    let on_all = |script: &[u8]| {
        let words = [b"EVAL", script, count.as_bytes()].into_iter();
        connection.command(&words.chain(keys.iter().map(|key| &key[..])).collect::<Vec<_>>())
    };
    // All is sent at once, so it takes one round trip.
    let written = on_all(WRITE);
    let found: Vec<_> = keys.iter().map(|key| connection.command(&[b"DEL", key])).collect();
    let removed = on_all(REMOVE);
    let (written, found, _) = (written.await, join_all(found).await, removed.await);
    if let Err(Failure::CrossSlot) = written {
        return Ok(keys.len());
    }
    written?;
    found.into_iter().map(|reply| Ok(usize::from(frame::number(&reply?) != Some(1)))).sum()
}
