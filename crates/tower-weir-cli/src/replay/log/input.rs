//! Opens a log and undoes its compression and encoding, going by its content and not its name.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use encoding_rs_io::DecodeReaderBytes;
use flate2::bufread::MultiGzDecoder;
use indicatif::ProgressBar;

use super::unfold::Unfolded;
use crate::replay::printable::printable;

type Stream = Box<dyn Read + Send>;

const TOO_MANY_OPEN_FILES: i32 = 24;
const GZIP: &[u8] = b"\x1f\x8b";
/// The first bytes of the formats that are not read here, with a program that unpacks each.
const OTHER_PACKINGS: [(&[u8], &str); 4] = [
    (b"\x28\xb5\x2f\xfd", "zstdcat"),
    (b"\xfd7zX", "xzcat"),
    (b"BZh", "bzcat"),
    (b"PK\x03\x04", "unzip -p"),
];

pub(in crate::replay) struct LogFile {
    pub(in crate::replay) name: String,
    /// In bytes as stored, where that is known.
    pub(in crate::replay) size: Option<u64>,
    stream: Stream,
}

impl LogFile {
    pub(in crate::replay) fn of_stream(name: &str, stream: impl Read + Send + 'static) -> Self {
        Self { name: name.into(), size: None, stream: Box::new(stream) }
    }

    pub(in crate::replay) fn open(path: &Path) -> anyhow::Result<Self> {
        if path == Path::new("-") {
            return Ok(Self::of_stream("standard input", io::stdin()));
        }
        let name = printable(path.as_os_str().as_encoded_bytes(), usize::MAX);
        if path.is_dir() {
            bail!("{name} is a directory; name the logs in it");
        }
        let file = File::open(path).map_err(|error| match error.raw_os_error() {
            // A balancer writes a file every few minutes, and all are open while they are merged.
            Some(TOO_MANY_OPEN_FILES) => anyhow!("cannot open {name}: {error}; raise `ulimit -n`"),
            _ => anyhow!("cannot open {name}: {error}"),
        })?;
        let size = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
        Ok(Self { name, size, stream: Box::new(file) })
    }

    pub(super) fn decode(self, progress: &ProgressBar) -> anyhow::Result<Stream> {
        let name = self.name;
        let (start, stream) = peek(Box::new(progress.wrap_read(self.stream)))
            .with_context(|| format!("cannot read {name}"))?;
        if let Some((_, program)) = OTHER_PACKINGS.iter().find(|(mark, _)| start.starts_with(mark))
        {
            bail!("{name} is packed with something other than gzip; pipe it in from `{program}`");
        }
        let stream = match start.starts_with(GZIP) {
            true => Box::new(MultiGzDecoder::new(BufReader::with_capacity(1 << 16, stream))),
            false => stream,
        };
        // It converts UTF-16 that has a byte-order mark, and passes on all else as it is.
        Ok(Box::new(Unfolded::new(DecodeReaderBytes::new(stream))))
    }
}

/// The first bytes, and a stream that still has them.
fn peek(mut stream: Stream) -> io::Result<(Vec<u8>, Stream)> {
    let mut start = Vec::new();
    stream.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}
