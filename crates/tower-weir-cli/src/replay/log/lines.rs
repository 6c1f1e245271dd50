//! Splits a stream into lines, in bounded memory however long they are.

use std::io::{self, BufRead, BufReader, Read};

/// Servers refuse a request line or a header of over 8 KiB, so real lines are far shorter.
pub(super) const MAX_LINE: usize = 64 * 1024;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

pub(super) struct Lines {
    reader: BufReader<Box<dyn Read + Send>>,
    /// Up to one byte more than `MAX_LINE` of the current line.
    line: Vec<u8>,
    ended: u64,
    after_return: bool,
}

pub(super) struct Line<'a> {
    /// Counted from 1.
    pub(super) number: u64,
    pub(super) text: &'a [u8],
    /// With the white space at its end, which matters where the line is part of a longer one.
    pub(super) untrimmed: &'a [u8],
    pub(super) is_overlong: bool,
}

impl Lines {
    pub(super) fn new(stream: Box<dyn Read + Send>) -> Self {
        let reader = BufReader::with_capacity(1 << 16, stream);
        Self { reader, line: Vec::new(), ended: 0, after_return: false }
    }

    /// The next line that is not blank.
    pub(super) fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        while self.read_line()? {
            self.ended += 1;
            if !self.current(self.ended).text.is_empty() {
                return Ok(Some(self.current(self.ended)));
            }
        }
        Ok(None)
    }

    /// What there was of a line when reading failed.
    pub(super) fn unfinished(&self) -> Line<'_> {
        self.current(self.ended + 1)
    }

    fn current(&self, number: u64) -> Line<'_> {
        // Where files were joined, a byte-order mark can start any line.
        let text = self.line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.line);
        let (text, untrimmed) = (text.trim_ascii(), text.trim_ascii_start());
        Line { number, text, untrimmed, is_overlong: self.line.len() > MAX_LINE }
    }

    /// Reads up to LF, CRLF or CR. Returns whether there was a line.
    fn read_line(&mut self) -> io::Result<bool> {
        self.line.clear();
        loop {
            let buffer = match self.reader.fill_buf() {
                Ok([]) => return Ok(!self.line.is_empty()),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            };
            let mut start = usize::from(self.after_return && buffer[0] == b'\n');
            if self.line.is_empty() {
                // A log that was truncated under its writer has a hole of zeros before its next line.
                start += buffer[start..].iter().take_while(|byte| **byte == 0).count();
            }
            let end = memchr::memchr2(b'\n', b'\r', &buffer[start..]).map(|length| start + length);
            let piece = &buffer[start..end.unwrap_or(buffer.len())];
            let room = MAX_LINE + 1 - self.line.len();
            self.line.extend_from_slice(&piece[..piece.len().min(room)]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.reader.consume(used);
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
