//! From files to requests in order of time: bytes (`input`, `unfold`), lines (`lines`), records
//! (`parser`, with its tables of `wrappers` and `formats`), one entry for each request (`once`),
//! order (`order`). It knows no more of a policy than which key parts it reads.

mod cursor;
mod entry;
mod fields;
mod formats;
mod input;
mod lines;
mod once;
mod order;
mod parser;
mod record;
mod time;
mod unfold;
mod unreadable;
mod wrappers;
mod writer;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use indicatif::ProgressBar;
use serde::Serialize;

pub(super) use self::entry::{Entry, Fact, peer};
pub(super) use self::fields::{FieldMapping, WantedParts};
pub(super) use self::formats::Names;
pub(super) use self::input::LogFile;
use self::lines::{Line, Lines};
pub(super) use self::order::Batch;
use self::order::Window;
use self::parser::Parser;
use self::unreadable::Unreadable;
pub(super) use self::writer::{Forwarding, Writer};
use super::printable::printable;

/// Files take turns by so many entries, so that one wild date cannot hold a whole file back.
const TURN: usize = 32;
const MAX_SAMPLES: usize = 10;
const SAMPLES_PER_REASON: usize = 3;

/// What was found while reading, apart from the entries.
#[derive(Default)]
pub(super) struct Reading {
    pub(super) unreadable: u64,
    /// Lines that tell of no request, or of one that another line stands for.
    pub(super) skipped: u64,
    pub(super) samples: Vec<Sample>,
    /// For each file that could not be read to its end, what happened.
    pub(super) damage: Vec<String>,
    pub(super) has_times_without_zone: bool,
}

/// One unreadable line.
#[derive(Serialize)]
pub(super) struct Sample {
    pub(super) file: String,
    pub(super) line: u64,
    pub(super) reason: &'static str,
    pub(super) text: String,
}

/// Reads every input to its end, and gives `emit` the entries in order of time.
pub(super) fn read(
    inputs: Vec<LogFile>,
    names: Names,
    reorder: usize,
    progress: &ProgressBar,
    mut emit: impl FnMut(Batch),
) -> anyhow::Result<Reading> {
    let (mut reading, names) = (Reading::default(), Arc::new(names));
    // The other files' turns lie in the window too, and must not take the room that was asked for.
    let mut window = Window::new(reorder.saturating_add(2 * TURN * inputs.len().saturating_sub(1)));
    let (mut sources, mut turns) = (Vec::new(), BinaryHeap::new());
    for input in inputs {
        let name = input.name.clone();
        let lines = Lines::new(input.decode(progress)?);
        let parser = Parser::new(Arc::clone(&names));
        let mut source = Source { name, lines, parser, turn: Vec::new(), ended: false };
        let start = source.read_turn(&mut reading)?;
        turns.extend(start.map(|time| Reverse((time, sources.len()))));
        sources.push(source);
    }
    while let Some(Reverse((_, index))) = turns.pop() {
        let source = &mut sources[index];
        source.turn.drain(..).filter_map(|entry| window.push(entry)).for_each(&mut emit);
        let start = source.read_turn(&mut reading)?;
        turns.extend(start.map(|time| Reverse((time, index))));
    }
    emit(window.finish());
    Ok(reading)
}

struct Source {
    name: String,
    lines: Lines,
    parser: Parser,
    turn: Vec<Entry>,
    ended: bool,
}

impl Source {
    /// Reads the next few entries, and returns the earliest time among them.
    fn read_turn(&mut self, reading: &mut Reading) -> anyhow::Result<Option<u64>> {
        while self.turn.len() < TURN && !self.ended {
            match self.lines.next() {
                Ok(Some(line)) if line.is_overlong => {
                    reading.leave_out(&self.name, &line, Unreadable::Overlong)
                }
                Ok(Some(line)) => {
                    if let Err(why) = self.parser.parse(line.untrimmed, &mut self.turn) {
                        reading.leave_out(&self.name, &line, why);
                    }
                }
                Ok(None) => self.end(reading),
                // The system's errors have a number. The others are the decompressor's.
                Err(error) if error.raw_os_error().is_some() => {
                    return Err(
                        anyhow::Error::new(error).context(format!("cannot read {}", self.name))
                    );
                }
                Err(error) => {
                    // Half a line can look whole, and lack the field that names the client.
                    let line = self.lines.unfinished();
                    if !line.text.is_empty() {
                        reading.leave_out(&self.name, &line, Unreadable::CutOff);
                    }
                    reading.damage.push(format!(
                        "{} is cut off or damaged at line {} ({error}). Only the lines before were replayed.",
                        self.name, line.number
                    ));
                    self.end(reading);
                }
            }
        }
        Ok(self.turn.iter().map(|entry| entry.time).min())
    }

    fn end(&mut self, reading: &mut Reading) {
        self.ended = true;
        let number = self.lines.unfinished().number - 1;
        for text in self.parser.finish(&mut self.turn) {
            let line = Line { number, text: &text, untrimmed: &text, is_overlong: false };
            reading.leave_out(&self.name, &line, Unreadable::CutOff);
        }
        reading.skipped += self.parser.skipped();
        reading.has_times_without_zone |= self.parser.has_guessed_zone();
    }
}

impl Reading {
    /// A flood of one kind of line leaves room among the samples for the other kinds.
    fn leave_out(&mut self, file: &str, line: &Line<'_>, why: Unreadable) {
        self.unreadable += 1;
        let reason = why.reason();
        if self.samples.len() < MAX_SAMPLES
            && self.samples.iter().filter(|other| other.reason == reason).count()
                < SAMPLES_PER_REASON
        {
            let text = printable(line.text, 200);
            self.samples.push(Sample { file: file.to_owned(), line: line.number, reason, text });
        }
    }
}
