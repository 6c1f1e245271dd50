//! From files to requests in order of time: bytes (`input`), lines (`lines`), entries (`access`,
//! `json`), order (`order`).

mod access;
mod entry;
mod fields;
mod input;
mod json;
mod lines;
mod order;
mod time;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use indicatif::ProgressBar;
use serde::Serialize;

use self::entry::{Arena, Unreadable};
pub(super) use self::entry::{Entry, Fact, peer};
pub(super) use self::fields::{FieldMapping, Parts};
pub(super) use self::input::Input;
use self::lines::{Line, Lines};
pub(super) use self::order::Batch;
use self::order::Window;
use super::printable::printable;

/// Files take turns by so many entries, so that one wild date cannot hold a whole file back.
const TURN: usize = 32;
const MAX_SAMPLES: usize = 10;
const SAMPLES_PER_REASON: usize = 3;

/// What was found while reading, apart from the entries.
#[derive(Default)]
pub(super) struct Reading {
    pub(super) unreadable: u64,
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

/// Reads a line of any format. Each line is judged alone, so one file can hold several.
pub(super) struct Parser {
    times: time::Times,
    arena: Arena,
    access: access::Format,
    json: json::Format,
}

impl Parser {
    pub(super) fn new(parts: &Parts, mappings: &[FieldMapping]) -> Self {
        Self {
            times: time::Times::default(),
            arena: Arena::default(),
            access: access::Format::new(parts),
            json: json::Format::new(parts, mappings),
        }
    }

    fn parse(&mut self, line: &[u8]) -> Result<Entry, Unreadable> {
        match line.first() {
            Some(b'{') => self.json.parse(line, &mut self.times, &mut self.arena),
            _ => self.access.parse(line, &mut self.times, &mut self.arena),
        }
    }
}

/// Reads every input to its end, and gives `emit` the entries in order of time.
pub(super) fn read(
    inputs: Vec<Input>,
    mut parser: Parser,
    reorder: usize,
    progress: &ProgressBar,
    mut emit: impl FnMut(Batch),
) -> anyhow::Result<Reading> {
    let mut reading = Reading::default();
    // The other files' turns lie in the window too, and must not take the room that was asked for.
    let mut window = Window::new(reorder.saturating_add(2 * TURN * inputs.len().saturating_sub(1)));
    let (mut sources, mut turns) = (Vec::new(), BinaryHeap::new());
    for input in inputs {
        let name = input.name.clone();
        let lines = Lines::new(input.decode(progress)?);
        let mut source = Source { name, lines, turn: Vec::new(), ended: false };
        let start = source.read_turn(&mut parser, &mut reading)?;
        turns.extend(start.map(|time| Reverse((time, sources.len()))));
        sources.push(source);
    }
    while let Some(Reverse((_, index))) = turns.pop() {
        let source = &mut sources[index];
        source.turn.drain(..).filter_map(|entry| window.push(entry)).for_each(&mut emit);
        let start = source.read_turn(&mut parser, &mut reading)?;
        turns.extend(start.map(|time| Reverse((time, index))));
    }
    emit(window.finish());
    reading.has_times_without_zone = parser.times.has_guessed_zone();
    Ok(reading)
}

struct Source {
    name: String,
    lines: Lines,
    turn: Vec<Entry>,
    ended: bool,
}

impl Source {
    /// Reads the next few entries, and returns the earliest time among them.
    fn read_turn(
        &mut self,
        parser: &mut Parser,
        reading: &mut Reading,
    ) -> anyhow::Result<Option<u64>> {
        while self.turn.len() < TURN && !self.ended {
            match self.lines.next() {
                Ok(Some(line)) if line.is_overlong => {
                    reading.skip(&self.name, &line, Unreadable::Overlong)
                }
                Ok(Some(line)) => match parser.parse(line.text) {
                    Ok(entry) => self.turn.push(entry),
                    Err(why) => reading.skip(&self.name, &line, why),
                },
                Ok(None) => self.ended = true,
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
                        reading.skip(&self.name, &line, Unreadable::CutOff);
                    }
                    reading.damage.push(format!(
                        "{} is cut off or damaged at line {} ({error}). Only the lines before were replayed.",
                        self.name, line.number
                    ));
                    self.ended = true;
                }
            }
        }
        Ok(self.turn.iter().map(|entry| entry.time).min())
    }
}

impl Reading {
    /// A flood of one kind of line leaves room among the samples for the other kinds.
    fn skip(&mut self, file: &str, line: &Line<'_>, why: Unreadable) {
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
