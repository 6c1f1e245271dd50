//! Turns a JSON array of objects, or a run of indented objects, into one object a line.
//!
//! The line breaks inside an object are moved to behind it, so that line numbers stay true.

use std::io::{self, Cursor, Read};

/// So much white space at the start of a file is no JSON document.
const MAX_UNDECIDED: usize = 1024;

pub(super) struct Unfolded<R> {
    inner: R,
    /// `None` until the start of the file has told.
    is_document: Option<bool>,
    ready: Cursor<Vec<u8>>,
    position: Position,
}

#[derive(Default)]
struct Position {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    /// A line that is no object is passed on, to be reported.
    is_in_other_line: bool,
    /// An object has ended, and no line break has followed it yet.
    is_after_object: bool,
    breaks_owed: usize,
}

impl<R: Read> Unfolded<R> {
    pub(super) fn new(inner: R) -> Self {
        Self { inner, is_document: None, ready: Cursor::default(), position: Position::default() }
    }

    fn decide(&mut self) -> io::Result<()> {
        let (start, mut byte) = (self.ready.get_mut(), [0]);
        while self.is_document.is_none() {
            let count = self.inner.read(&mut byte)?;
            start.extend_from_slice(&byte[..count]);
            let is_last_chance = count == 0 || start.len() > MAX_UNDECIDED;
            self.is_document = starts_a_document(start).or(is_last_chance.then_some(false));
        }
        if self.is_document == Some(true) {
            *start = self.position.unfold(start);
        }
        Ok(())
    }
}

impl<R: Read> Read for Unfolded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_document.is_none() {
            self.decide()?;
        }
        loop {
            let count = self.ready.read(buffer)?;
            if count > 0 {
                return Ok(count);
            }
            let count = self.inner.read(buffer)?;
            if count == 0 || self.is_document != Some(true) {
                return Ok(count);
            }
            self.ready = Cursor::new(self.position.unfold(&buffer[..count]));
        }
    }
}

fn starts_a_document(start: &[u8]) -> Option<bool> {
    let (first, rest) = start.trim_ascii_start().split_first()?;
    match first {
        b'[' => Some(matches!(rest.trim_ascii_start().first()?, b'{' | b']')),
        b'{' => Some(*rest.trim_ascii_start().first()? == b'"' && rest.contains(&b'\n')),
        _ => Some(false),
    }
}

impl Position {
    /// The most line breaks that one object can move, so that a file of nothing else takes no memory.
    const MAX_BREAKS: usize = 1 << 16;

    fn unfold(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(bytes.len());
        for &byte in bytes {
            match byte {
                // No string holds a line break, so the object is damaged and ends here.
                b'\n' if self.depth == 0 || self.is_in_string => self.end_line(&mut out),
                b'\n' => self.breaks_owed = Self::MAX_BREAKS.min(self.breaks_owed + 1),
                b'\r' => {}
                _ if self.is_in_other_line => out.push(byte),
                _ if self.is_in_string => {
                    self.is_in_string = self.is_escaped || byte != b'"';
                    self.is_escaped = !self.is_escaped && byte == b'\\';
                    out.push(byte);
                }
                b' ' | b'\t' => {}
                b'[' | b']' | b',' if self.depth == 0 => {}
                _ => {
                    if self.is_after_object {
                        self.end_line(&mut out);
                    }
                    match byte {
                        b'{' => self.depth += 1,
                        _ if self.depth == 0 => self.is_in_other_line = true,
                        b'}' => {
                            self.depth -= 1;
                            self.is_after_object = self.depth == 0;
                        }
                        _ => self.is_in_string = byte == b'"',
                    }
                    out.push(byte);
                }
            }
        }
        out
    }

    fn end_line(&mut self, out: &mut Vec<u8>) {
        out.resize(out.len() + 1 + self.breaks_owed, b'\n');
        *self = Self::default();
    }
}
