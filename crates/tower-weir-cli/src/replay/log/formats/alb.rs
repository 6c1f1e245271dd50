//! AWS's Application and Classic Load Balancers. The second has no `type`:
//!
//! ```text
//! type time name client:port target:port 0.1 0.2 0.3 status status size size "request" "agent" …
//! ```

use super::context::{Context, Text, add_fact, unescape};
use crate::replay::log::cursor::Cursor;
use crate::replay::log::entry;
use crate::replay::log::record::Record;
use crate::replay::log::time::is_iso;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    let mut fields = Cursor(text.bytes);
    let answered = match fields.words() {
        [b"http" | b"https" | b"h2" | b"grpcs" | b"ws" | b"wss", time] if is_iso(time) => time,
        _ => {
            fields = Cursor(text.bytes);
            text.time.ok_or(Unreadable::Format)?
        }
    };
    let [_name, client, target, first, second, third] = fields.words();
    let is_duration = |word: &[u8]| {
        word.last().is_some_and(u8::is_ascii_digit)
            && word.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-'))
    };
    if ![first, second, third].into_iter().all(is_duration) {
        return Err(Unreadable::Format);
    }
    let peer = entry::peer_before_port(client).ok_or(Unreadable::Format)?;
    let [status, _target_status, _received, _sent] = fields.words();
    let request = fields.quoted()?.ok_or(Unreadable::CutOff)?;
    let agent = fields.quoted().ok().flatten();
    // The line's own time is the response's. The next one on it is when the request came.
    let mut rest = std::iter::repeat_with(|| fields.word()).take_while(|word| !word.is_empty());
    let time = rest.find(|word| is_iso(word)).unwrap_or(answered);

    let mut entry = context.entry(Writer::Alb, time, &unescape(request), status)?;
    entry.peer = peer;
    // A Lambda function is a target with no address, but it takes time to answer.
    entry.was_answered_by_proxy = target == b"-" && second == b"-1";
    add_fact(&mut entry, context.names.agent, agent);
    Ok(Record::Request(entry))
}
