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
    /// A field so that tests can watch it.
    sync: fn(&File) -> io::Result<()>,
}

impl FileSink {
    /// A sink that appends to `path`, which is made if it is not there.
    ///
    /// # Errors
    ///
    /// If the file cannot be opened for appending.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let sink = Self { path: std::path::absolute(path)?.into(), sync: File::sync_data };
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
        (self.sync)(&file)?;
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use parking_lot::Mutex;
    use tokio::task::JoinSet;

    use super::*;
    use crate::policy::Rule;
    use crate::{Call, Limiter, Policy};

    fn waiting_for(sync: fn(&File) -> io::Result<()>, folder: &Path) -> Limiter {
        let sink = FileSink { sync, ..FileSink::open(folder.join("audit.jsonl")).unwrap() };
        let policy = Policy::builder().rule(Rule::new("r").limit("0/hour").audit_wait(true));
        let limiter = Limiter::builder(policy.build().unwrap()).audit(sink);
        limiter.audit_timeout(Duration::from_secs(30)).build().unwrap()
    }

    async fn deny(limiter: &Limiter, subject: &str) {
        assert!(!limiter.check(&Call::new("r").with_subject(subject)).await.unwrap().is_allowed());
    }

    #[tokio::test]
    async fn awaited_events_are_synced_before_their_answers_and_share_syncs() {
        /// What the file held at each sync.
        static SYNCED: Mutex<Vec<String>> = Mutex::new(Vec::new());
        fn sync(mut file: &File) -> io::Result<()> {
            file.rewind()?;
            SYNCED.lock().push(io::read_to_string(file)?);
            Ok(())
        }
        let folder = tempfile::tempdir().unwrap();
        let limiter = waiting_for(sync, folder.path());
        let request = |n| {
            let (limiter, subject) = (limiter.clone(), format!("user:{n}"));
            async move {
                deny(&limiter, &subject).await;
                let quoted = format!("{subject:?}");
                assert!(SYNCED.lock().iter().any(|text| text.contains(&quoted)), "{subject}");
            }
        };
        (0..200).map(request).collect::<JoinSet<_>>().join_all().await;
        let syncs = SYNCED.lock().len();
        assert!(syncs <= 10, "200 events took {syncs} syncs");
    }

    #[tokio::test]
    async fn an_event_whose_sync_fails_is_counted_as_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let limiter = waiting_for(|_| Err(io::ErrorKind::StorageFull.into()), folder.path());
        deny(&limiter, "user:a").await;
        assert_eq!(limiter.dropped_audit_events(), 1);
    }
}
