//! What a request's own claims or token say, before any resolver is asked.

use std::sync::Arc;

use tokio::sync::watch;

use super::Caller;

pub(crate) enum Credentials {
    None,
    /// From the app's auth layer.
    Claims(Arc<Caller>),
    Token(Token),
}

#[cfg_attr(not(feature = "jwt"), expect(dead_code))]
pub(crate) enum Token {
    Verified(Arc<Caller>),
    /// Why it is not one that the policy's keys signed, or is out of date.
    Rejected(&'static str),
    /// The policy's keys signed it, but its issuer or audience is another. No caller can forge that.
    Misaddressed(&'static str),
    /// Its cookie has two values, and the app might believe either.
    Disputed,
    /// Its key is unknown, and the keys are being fetched. The sender is dropped when that ends.
    AwaitingKeys(watch::Receiver<()>),
    /// No keys could ever be fetched, so it cannot be judged.
    NoKeys,
}
