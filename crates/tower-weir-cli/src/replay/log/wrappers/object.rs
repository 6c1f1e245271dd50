//! A JSON object that holds a line: Docker's json-file, `journalctl -o json`, Cloud Logging.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::inner::{Inner, Piece};
use crate::replay::log::entry;

/// Docker splits a line into pieces of this size, and only the last ends in a line break.
const DOCKER_PIECE: usize = 16 * 1024;

#[derive(Deserialize)]
struct Object<'a> {
    #[serde(borrow, alias = "MESSAGE", alias = "textPayload", alias = "jsonPayload")]
    log: &'a RawValue,
    stream: Option<&'a str>,
    time: Option<&'a str>,
    #[serde(alias = "__REALTIME_TIMESTAMP")]
    timestamp: Option<&'a RawValue>,
    /// An entry of Cloud Logging that has this is the request itself.
    #[serde(rename = "httpRequest")]
    http_request: Option<IgnoredAny>,
}

pub(super) fn unwrap(line: &[u8]) -> Option<Inner<'_>> {
    let object: Object<'_> =
        serde_json::from_slice(line.starts_with(b"{").then_some(line)?).ok()?;
    let json = object.log.get();
    let text: Vec<u8> = match json.bytes().next()? {
        _ if object.http_request.is_some() => return None,
        b'"' => serde_json::from_str::<String>(json).ok()?.into(),
        // journald writes a message with control characters, such as colours, as a list of bytes.
        b'[' => serde_json::from_str(json).ok()?,
        b'{' => json.into(),
        _ => return None,
    };
    let is_last = text.ends_with(b"\n") || text.len() < DOCKER_PIECE;
    let piece = object.stream.map(|name| Piece { stream: usize::from(name == "stderr"), is_last });
    let time = object.time.or(object.timestamp.map(|time| time.get().trim_matches('"')));
    let time = time.map(str::as_bytes).filter(|time| entry::is_present(time));
    Some(Inner { time, piece, ..Inner::of(text) })
}
