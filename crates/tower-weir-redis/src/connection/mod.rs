//! One connection to one server.
//!
//! It never reconnects and never retries, since a script that is sent again can charge twice. Nor
//! does it send a command of its own accord, as client libraries do with `CLIENT` and `INFO`: some
//! proxies hang up on those.

mod pipe;
mod sign_in;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;
use tokio::task::AbortHandle;
use tower_weir_core::{StoreError, StoreErrorKind};

use self::pipe::Pipe;
use self::sign_in::SignedIn;
use crate::address::Address;
use crate::failure::Failure;
use crate::frame::Frame;
use crate::password::Password;
use crate::settings::{Login, Settings};

/// A script whose first line starts with `#!lua`.
pub(crate) struct Script {
    whole: Source,
    /// Without that line, which Redis 6.2 takes for a syntax error.
    bare: Source,
}

struct Source {
    text: &'static str,
    /// What Redis knows it by.
    digest: String,
}

impl Script {
    pub(crate) fn new(text: &'static str) -> Self {
        let source =
            |text| Source { text, digest: sha1_smol::Sha1::from(text).digest().to_string() };
        let bare = text.split_once('\n').map_or(text, |(_, rest)| rest);
        Self { whole: source(text), bare: source(bare) }
    }
}

/// Dropping it closes the socket and discards whatever was not yet sent.
pub(crate) struct Connection {
    pipe: Arc<Pipe>,
    renewal: Option<AbortHandle>,
    wants_bare_scripts: AtomicBool,
}

impl Connection {
    pub(crate) async fn open(
        address: &Address,
        login: &Login,
        settings: &Settings,
        limit: Duration,
    ) -> Result<Self, Failure> {
        let opening = tokio::time::timeout(limit, SignedIn::open(address, login, settings));
        let signed_in = opening.await.unwrap_or(Err(Failure::Silence))?;
        let pipe = signed_in.pipe.clone();
        let renewal = match &login.password {
            Some(Password::Changing(supplier)) => {
                let renewing = signed_in.renew(supplier.clone(), settings.activity.clone());
                Some(tokio::spawn(renewing).abort_handle())
            }
            _ => None,
        };
        Ok(Self { pipe, renewal, wants_bare_scripts: false.into() })
    }

    pub(crate) fn address(&self) -> &Address {
        &self.pipe.address
    }

    pub(crate) async fn closed(&self) {
        self.pipe.closed().await;
    }

    /// Whether the server has turned out not to know the `#!lua` line.
    pub(crate) fn wants_bare_scripts(&self) -> bool {
        self.wants_bare_scripts.load(Relaxed)
    }

    /// The command is queued when this is called, so several can be on their way at once.
    pub(crate) fn command(
        &self,
        words: &[&[u8]],
    ) -> impl Future<Output = Result<Frame, Failure>> + use<'_> {
        self.pipe.send(words)
    }

    /// Sends a command, after `ASKING` if it follows a slot that is being moved here.
    pub(crate) async fn routed(&self, words: &[&[u8]], asking: bool) -> Result<Frame, Failure> {
        // Rare ways are boxed, here and below, or every call would carry and copy their size.
        if asking { Box::pin(self.after_asking(words)).await } else { self.command(words).await }
    }

    async fn after_asking(&self, words: &[&[u8]]) -> Result<Frame, Failure> {
        // Should another task's command come between these two, the answer is a redirect, and the
        // router tries again.
        let (asked, reply) = (self.command(&[b"ASKING"]), self.command(words));
        let (asked, reply) = (asked.await, reply.await);
        reply.map_err(|failure| match asked {
            // The node's own slots still work, so this is no outage.
            Err(refusal @ Failure::Refusal(_)) => {
                Failure::Request(StoreError::new(StoreErrorKind::Unsupported, refusal.into_error()))
            }
            Err(other) => other,
            Ok(_) => failure,
        })
    }

    /// Sends the script's text only after an answer which proves that nothing ran.
    pub(crate) async fn run(
        &self,
        script: &Script,
        keys: &[impl AsRef<[u8]> + Sync],
        arguments: &[Bytes],
        asking: bool,
    ) -> Result<Frame, Failure> {
        let is_bare = self.wants_bare_scripts();
        let source = if is_bare { &script.bare } else { &script.whole };
        let mut count = itoa::Buffer::new();
        let count = count.format(keys.len());
        let mut words = SmallVec::<[&[u8]; 6]>::with_capacity(3 + keys.len() + arguments.len());
        words.extend([b"EVALSHA", source.digest.as_bytes(), count.as_bytes()]);
        words.extend(keys.iter().map(AsRef::as_ref));
        words.extend(arguments.iter().map(|word| &word[..]));

        let mut reply = self.routed(&words, asking).await;
        if matches!(&reply, Err(Failure::Refusal(text)) if text.contains("NOSCRIPT")) {
            (words[0], words[1]) = (b"EVAL", source.text.as_bytes());
            reply = Box::pin(self.routed(&words, asking)).await;
        }
        if !is_bare && reply.as_ref().is_err_and(Failure::is_syntax_error) {
            self.wants_bare_scripts.store(true, Relaxed);
            (words[0], words[1]) = (b"EVAL", script.bare.text.as_bytes());
            reply = Box::pin(self.routed(&words, asking)).await;
        }
        reply
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.pipe.close();
        self.renewal.iter().for_each(AbortHandle::abort);
    }
}
