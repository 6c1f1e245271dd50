//! Envoy's default text, and Istio's, which has the parts in brackets too:
//!
//! ```text
//! [time] "request" status flags [details "failure"] size size ms ms "forwarded-for" "agent" "id"
//!     "authority" "upstream" [cluster address address peer …]
//! ```

use memchr::{memmem, memrchr};

use super::context::{Context, Text, add_fact};
use crate::replay::log::cursor::{Cursor, is_number};
use crate::replay::log::entry;
use crate::replay::log::record::Record;
use crate::replay::log::time::is_iso;
use crate::replay::log::unreadable::Unreadable;
use crate::replay::log::writer::Writer;

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    let mut fields = Cursor(text.bytes);
    let time = match fields.word() {
        [b'[', time @ .., b']'] if is_iso(time) && fields.rest().starts_with(b"\"") => time,
        _ => return Err(Unreadable::Format),
    };
    let request = quoted(&mut fields)?;
    let status = fields.word();
    let mut recent = [&b""[..]; 4];
    while !(recent[..3].iter().all(|word| is_number(word)) && fields.rest().starts_with(b"\"")) {
        recent.rotate_left(1);
        recent[3] =
            Some(fields.word()).filter(|word| !word.is_empty()).ok_or(Unreadable::CutOff)?;
    }
    let (forwarded_for, agent) = (quoted(&mut fields)?, quoted(&mut fields).ok());
    let unquoted = &fields.0[memrchr(b'"', fields.0).map_or(0, |quote| quote + 1)..];
    let [_cluster, _upstream_local, _downstream_local, peer] = Cursor(unquoted).words();

    let mut entry = context.entry(Writer::Envoy, time, request, status)?;
    entry.peer = entry::peer(peer).ok().flatten();
    entry.forwarded_for = entry::forwarded_for(forwarded_for, &mut context.arena);
    add_fact(&mut entry, context.names.agent, agent);
    Ok(Record::Request(entry))
}

/// Envoy escapes nothing, so a field ends only at a quote that ends a word.
fn quoted<'a>(fields: &mut Cursor<'a>) -> Result<&'a [u8], Unreadable> {
    let text = fields.rest().strip_prefix(b"\"").ok_or(Unreadable::CutOff)?;
    let end = memmem::find(text, b"\" ").or(text.strip_suffix(b"\"").map(<[u8]>::len));
    let end = end.ok_or(Unreadable::CutOff)?;
    fields.0 = &text[end + 1..];
    Ok(&text[..end])
}
