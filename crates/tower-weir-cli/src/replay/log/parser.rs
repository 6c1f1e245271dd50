//! Takes the wrappers off a line, and reads what is left.
//!
//! The tables of wrappers and formats are searched only when a line is unlike the one before it.

use std::sync::Arc;

use super::entry::Entry;
use super::formats::{Context, FORMATS, Format, Names, Text};
use super::lines::MAX_LINE;
use super::once::Once;
use super::record::Record;
use super::unreadable::Unreadable;
use super::wrappers::{Inner, Piece, WRAPPERS, Wrapper};

/// Wrappers within wrappers, and the format within them all.
const MAX_LAYERS: usize = 8;

#[derive(Clone, Copy)]
enum Layer {
    Wrapper(Wrapper),
    Format(Format),
}

/// Reads the lines of one file.
pub(super) struct Parser {
    context: Context,
    /// What fitted last, from the outside in.
    settled: [Option<Layer>; MAX_LAYERS],
    /// The start of a line that a container runtime has split, for standard output and error.
    unfinished: [Vec<u8>; 2],
    /// Whether the current line is the output of an app on Heroku.
    is_of_dyno: bool,
    once: Once,
}

impl Parser {
    pub(super) fn new(names: Arc<Names>) -> Self {
        Self {
            context: Context::new(names),
            settled: [None; MAX_LAYERS],
            unfinished: Default::default(),
            is_of_dyno: false,
            once: Once::default(),
        }
    }

    /// Adds to `out` the entries that this line completes.
    pub(super) fn parse(&mut self, line: &[u8], out: &mut Vec<Entry>) -> Result<(), Unreadable> {
        self.is_of_dyno = false;
        match self.read(Text { bytes: line, time: None }, 0) {
            Ok(record) if self.is_of_dyno => self.once.add_of_dyno(record, out),
            Ok(record) => self.once.add(record, out),
            Err(_) if self.is_of_dyno && self.once.has_router => self.once.add(Record::Other, out),
            Err(why) => return Err(why),
        }
        Ok(())
    }

    /// Adds the entries that were still waiting. Returns the lines whose last part never came.
    pub(super) fn finish(&mut self, out: &mut Vec<Entry>) -> impl Iterator<Item = Vec<u8>> + use<> {
        self.once.finish(out);
        std::mem::take(&mut self.unfinished).into_iter().filter(|start| !start.is_empty())
    }

    pub(super) fn skipped(&self) -> u64 {
        self.once.skipped
    }

    pub(super) fn has_guessed_zone(&self) -> bool {
        self.context.times.has_guessed_zone()
    }

    fn read(&mut self, text: Text<'_>, depth: usize) -> Result<Record, Unreadable> {
        // A wrapper may hold a piece that ends in a space. No format has a use for one.
        let (whole, text) = (text.bytes, Text { bytes: text.bytes.trim_ascii_end(), ..text });
        match *self.settled.get(depth).ok_or(Unreadable::Format)? {
            Some(Layer::Wrapper(unwrap)) => {
                if let Some(inner) = unwrap(whole) {
                    return self.read_inner(&inner, text, depth);
                }
            }
            Some(Layer::Format(parse)) => {
                if let Ok(record) = parse(text, &mut self.context) {
                    return Ok(record);
                }
            }
            None => {}
        }
        // An object that tells of a request is no wrapper, whatever else it holds.
        let as_object = text.bytes.starts_with(b"{").then(|| self.find_format(text, depth));
        if let Some(Ok(record)) = as_object {
            return Ok(record);
        }
        for &unwrap in WRAPPERS {
            if let Some(inner) = unwrap(whole) {
                self.settled[depth] = Some(Layer::Wrapper(unwrap));
                return self.read_inner(&inner, text, depth);
            }
        }
        as_object.unwrap_or_else(|| self.find_format(text, depth))
    }

    fn find_format(&mut self, text: Text<'_>, depth: usize) -> Result<Record, Unreadable> {
        for &parse in FORMATS {
            match parse(text, &mut self.context) {
                Err(Unreadable::Format) => {}
                result => {
                    self.settled[depth] = Some(Layer::Format(parse));
                    return result;
                }
            }
        }
        Err(Unreadable::Format)
    }

    fn read_inner(
        &mut self,
        inner: &Inner<'_>,
        outer: Text<'_>,
        depth: usize,
    ) -> Result<Record, Unreadable> {
        self.is_of_dyno |= inner.is_of_dyno;
        let joined;
        let bytes = match inner.piece {
            Some(Piece { stream, is_last }) if !is_last || !self.unfinished[stream].is_empty() => {
                let start = &mut self.unfinished[stream];
                start.extend_from_slice(&inner.text);
                start.truncate(MAX_LINE + 1);
                if !is_last {
                    return Ok(Record::Nothing);
                }
                joined = std::mem::take(start);
                &joined
            }
            _ => &*inner.text,
        };
        // The innermost time is the nearest to the request, but one with no year is the last resort.
        let has_year = |time: &&[u8]| time.first().is_some_and(u8::is_ascii_digit);
        let time = inner.time.filter(has_year).or(outer.time).or(inner.time);
        match bytes.trim_ascii_start() {
            _ if bytes.len() > MAX_LINE => Err(Unreadable::Overlong),
            b"" => Ok(Record::Nothing),
            bytes => self.read(Text { bytes, time }, depth + 1),
        }
    }
}
