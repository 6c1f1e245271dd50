//! Makes one entry of a request that a log mentions several times.

use std::collections::VecDeque;

use super::entry::Entry;
use super::record::Record;
use super::writer::Writer;

/// About 10,000 requests, which is well within the usual reorder window.
const MAX_WAITING_BYTES: usize = 2 << 20;
/// A log that has the router's lines has one among so many of the app's requests.
const MAX_HELD: usize = 256;

#[derive(Default)]
pub(super) struct Once {
    /// The lines that gave no entry of their own.
    pub(super) skipped: u64,
    /// In order of their starts, each with whether its end has come.
    waiting: VecDeque<(Entry, bool)>,
    waiting_bytes: usize,
    /// So many requests were counted before their `End` came.
    ends_owed: u64,
    has_starts: bool,
    has_ends: bool,
    has_app_ends: bool,
    pub(super) has_router: bool,
    /// What a Heroku app wrote, until it is known whether the router's lines are there too.
    held: Vec<Record>,
}

impl Once {
    pub(super) fn add(&mut self, record: Record, out: &mut Vec<Entry>) {
        match record {
            Record::Request(entry) => {
                if entry.writer == Writer::Heroku {
                    self.has_router = true;
                    self.skipped += self.held.drain(..).len() as u64;
                }
                out.push(entry);
            }
            Record::Start(entry) => {
                self.has_starts = true;
                self.waiting_bytes += entry.size();
                self.waiting.push_back((entry, false));
                self.release(MAX_WAITING_BYTES, out);
            }
            Record::End(entry) => {
                // Until now an event of the app's had to be taken for this request's end.
                self.ends_owed += u64::from(!self.has_ends && self.has_app_ends);
                self.has_ends = true;
                self.end(entry, out);
            }
            Record::AppEvent(entry) => {
                if self.has_ends || self.has_starts && entry.status.is_none() {
                    self.skipped += 1;
                } else {
                    self.has_app_ends = true;
                    self.end(entry, out);
                }
            }
            Record::Other => self.skipped += 1,
            Record::Nothing => {}
        }
    }

    /// Heroku's router logs every request, so beside its lines the app's would count each twice.
    pub(super) fn add_of_dyno(&mut self, record: Record, out: &mut Vec<Entry>) {
        match record {
            Record::Other | Record::Nothing => self.add(record, out),
            _ if self.has_router => self.skipped += 1,
            _ => self.held.push(record),
        }
        if self.held.len() >= MAX_HELD {
            self.release_held(out);
        }
    }

    pub(super) fn finish(&mut self, out: &mut Vec<Entry>) {
        self.release_held(out);
        self.release(0, out);
    }

    /// The end has the status and what the span has learnt since; the start has the right time.
    fn end(&mut self, end: Entry, out: &mut Vec<Entry>) {
        let is_its_start = |(start, has_ended): &&mut (Entry, bool)| {
            !has_ended && start.method == end.method && start.uri == end.uri
        };
        let mut starts = self.waiting.iter_mut().rev().filter(is_its_start);
        // Two callers may be waiting for one path.
        let latest = starts.next();
        let is_same_caller =
            |start: &Entry| start.peer == end.peer && start.forwarded_for == end.forwarded_for;
        let found = match latest {
            Some(latest) if is_same_caller(&latest.0) => Some(latest),
            latest => starts.find(|(start, _)| is_same_caller(start)).or(latest),
        };
        match found {
            Some((start, has_ended)) => {
                self.waiting_bytes = self.waiting_bytes - start.size() + end.size();
                (*start, *has_ended) = (Entry { time: start.time, ..end }, true);
                self.skipped += 1;
                self.release(MAX_WAITING_BYTES, out);
            }
            None if self.ends_owed > 0 => {
                self.ends_owed -= 1;
                self.skipped += 1;
            }
            None => out.push(end),
        }
    }

    /// A request with no end, as after a hang-up, was still charged. It goes with no status.
    fn release(&mut self, keep_bytes: usize, out: &mut Vec<Entry>) {
        while let Some((entry, has_ended)) = self
            .waiting
            .pop_front_if(|(_, has_ended)| *has_ended || self.waiting_bytes > keep_bytes)
        {
            self.waiting_bytes -= entry.size();
            self.ends_owed += u64::from(!has_ended);
            out.push(entry);
        }
    }

    fn release_held(&mut self, out: &mut Vec<Entry>) {
        for record in std::mem::take(&mut self.held) {
            self.add(record, out);
        }
    }
}
