//! The JSON Lines sink.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use super::{AuditEvent, AuditSink};
use crate::BoxError;

/// Appends events to a file, one JSON object to a line, with one `fsync` for each batch.
///
/// The file is opened anew for each batch, so it can be rotated by renaming, removing or
/// truncating it, with no signal. A torn last line, from a crash or a full disk, is ended
/// before the next record so that it spoils no other. Several processes may share one file.
#[derive(Clone, Debug)]
pub struct FileSink {
    path: Arc<Path>,
}

impl FileSink {
    /// A sink that appends to `path`, which is made if it is not there.
    ///
    /// # Errors
    ///
    /// If the file cannot be opened for appending.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let sink = Self { path: std::path::absolute(path)?.into() };
        sink.append(b"")?;
        Ok(sink)
    }

    fn append(&self, lines: &[u8]) -> io::Result<()> {
        self.try_append(lines).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("the audit file {} cannot be written: {error}", self.path.display()),
            )
        })
    }

    fn try_append(&self, lines: &[u8]) -> io::Result<()> {
        let mut file = OpenOptions::new().read(true).append(true).create(true).open(&self.path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            // A pipe or a terminal has no last line to mend, and nothing to sync.
            return file.write_all(lines);
        }
        // One writer at a time, in any process, so that a batch half written is not taken for a
        // torn line. Where there are no locks, the worst that follows is an empty line.
        let _ = file.lock();
        let mut last = *b"\n";
        if file.seek(SeekFrom::End(-1)).is_ok() {
            let _ = file.read_exact(&mut last);
        }
        let mending: &[u8] = if last == *b"\n" { b"" } else { b"\n" };
        let written = file.write_all(&[mending, lines].concat());
        let _ = file.unlock();
        written?;
        file.sync_data()?;
        if let Some(folder) = self.path.parent().filter(|_| metadata.len() == 0) {
            // A new file's name is durable only once its folder is. Not every system can sync one.
            let _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
        Ok(())
    }
}

impl AuditSink for FileSink {
    async fn write(&self, events: &[AuditEvent]) -> Result<(), BoxError> {
        let (sink, lines) =
            (self.clone(), events.iter().map(|event| event.to_json() + "\n").collect::<String>());
        Ok(tokio::task::spawn_blocking(move || sink.append(lines.as_bytes())).await??)
    }
}
