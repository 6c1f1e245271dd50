//! The W3C format of CloudFront: columns between tabs, named by a `#Fields:` line.

use std::sync::Arc;

use super::context::{Context, Text};
use super::values::Values;
use crate::replay::log::cursor::{Cursor, is_number};
use crate::replay::log::entry;
use crate::replay::log::record::Record;
use crate::replay::log::unreadable::Unreadable;

/// How CloudFront's lines start unless fields were chosen, for a log that `grep` has been through.
const STANDARD: &str = "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem \
    sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type \
    x-edge-request-id x-host-header cs-protocol cs-bytes time-taken x-forwarded-for";

pub(super) fn parse(text: Text<'_>, context: &mut Context) -> Result<Record, Unreadable> {
    match Cursor(text.bytes).word() {
        b"#Version:" | b"#Software:" | b"#Date:" | b"#Remark:" => return Ok(Record::Nothing),
        [b'{', ..] => return Err(Unreadable::Format),
        _ => {}
    }
    let line = entry::text(text.bytes);
    let is_name = |word: &str| word.starts_with(|first: char| first.is_ascii_alphabetic());
    let is_bare_heading = || {
        line.split_ascii_whitespace().all(is_name)
            && line.split_ascii_whitespace().any(|name| name == "cs-uri-stem")
    };
    if let Some(names) =
        line.strip_prefix("#Fields:").or_else(|| is_bare_heading().then_some(&line))
    {
        context.columns = names.split_ascii_whitespace().map(String::from).collect();
        return Ok(Record::Nothing);
    }

    let has_tabs = line.contains('\t');
    let cells: Vec<_> = match has_tabs {
        true => line.split('\t').map(str::trim).collect(),
        false => line.split_ascii_whitespace().collect(),
    };
    // Lines of other formats can have as many words, but they have brackets or quotes too.
    let is_row = !cells.iter().any(|cell| cell.starts_with(['[', '"']));
    let is_dated = has_tabs && cells[0].len() == 10 && cells[0].split('-').count() == 3;
    let names = Arc::clone(&context.names);
    let mut values = Values::new(&names);
    let mut offer = |(name, cell)| values.offer_text(&names, name, cell);
    match cells[..] {
        _ if is_row && cells.len() == context.columns.len() => {
            context.columns.iter().map(String::as_str).zip(cells).for_each(&mut offer)
        }
        _ if !is_dated => return Err(Unreadable::Format),
        _ if cells.len() < context.columns.len() => return Err(Unreadable::CutOff),
        [_, _, _, size, _, _, _, path, ..]
            if is_number(size.as_bytes()) && path.starts_with('/') =>
        {
            STANDARD.split(' ').zip(cells).for_each(&mut offer)
        }
        _ => return Err(Unreadable::NoColumns),
    }
    values.into_entry(text.time, context).map(Record::Request)
}
