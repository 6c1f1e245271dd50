//! The first commands on a socket, and those that keep it signed in while its password changes.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::pipe::Pipe;
use crate::activity::Activity;
use crate::address::Address;
use crate::failure::Failure;
use crate::password::{Password, Supplier};
use crate::settings::{Login, Settings};

const RENEW_EVERY: Duration = Duration::from_secs(5);

/// A socket that the server has accepted, and what it was accepted with.
pub(super) struct SignedIn {
    pub(super) pipe: Arc<Pipe>,
    username: Option<String>,
    password: String,
}

impl SignedIn {
    pub(super) async fn open(
        address: &Address,
        login: &Login,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        let connect = async |username| {
            let pipe = Arc::new(Pipe::open(address, settings).await?);
            let password = greet(&pipe, Option::as_deref(&username), login.password.as_ref()).await;
            Ok::<_, Failure>(password.map(|password| Self { pipe, username, password }))
        };
        let is_default_user =
            login.username.as_deref() == Some("default") && login.password.is_some();
        let greeted = match connect(login.username.clone()).await? {
            // Proxies know only the form of AUTH that has no user name, which means this user.
            Err(Failure::Connection(_)) if is_default_user => connect(None).await?,
            Err(Failure::Refusal(reply)) if is_default_user && reply.contains("number of arg") => {
                connect(None).await?
            }
            greeted => greeted,
        };
        let signed_in = greeted.map_err(|failure| {
            failure.if_hung_up(match login.username {
                Some(_) => {
                    "if this lasts, it may need rediss://, or be a proxy that takes no user name"
                }
                None => "if this lasts, it may need rediss://",
            })
        })?;
        if let Some(database) = login.database {
            let selected = signed_in.pipe.send(&[b"SELECT", database.to_string().as_bytes()]);
            let fix = "if it has only database 0, as proxies do, leave the number out of the URL";
            selected.await.map_err(|failure| failure.if_hung_up(fix).if_unknown(fix))?;
        }
        Ok(signed_in)
    }

    /// Signs in again with each new password, since services close a connection whose token has run out.
    pub(super) async fn renew(mut self, supplier: Arc<Supplier>, activity: Arc<Activity>) {
        let (mut last, mut was_failing) = (Instant::now(), false);
        loop {
            sleep(RENEW_EVERY).await;
            if !activity.allows_upkeep(last) {
                continue;
            }
            let renewed = match supplier.newer_than(Instant::now() - RENEW_EVERY / 2).await {
                Ok(password) if password == self.password => Ok(()),
                Ok(password) => auth(&self.pipe, self.username.as_deref(), &password)
                    .await
                    .map(|()| self.password = password),
                Err(failure) => Err(failure),
            };
            if let (Err(cause), false) = (&renewed, was_failing) {
                tracing::warn!(
                    server = %self.pipe.address,
                    %cause,
                    "the Redis password was not renewed; the connection keeps the last one"
                );
            }
            (last, was_failing) = (Instant::now(), renewed.is_err());
        }
    }
}

/// Returns the password that was accepted, which is empty if none was needed.
async fn greet(
    pipe: &Pipe,
    username: Option<&str>,
    password: Option<&Password>,
) -> Result<String, Failure> {
    let Some(password) = password else {
        return pipe.send(&[b"PING"]).await.map(|_| String::new());
    };
    let started = Instant::now();
    // The last one comes first, so that a slow or failing function does not hold up a reconnect.
    if let Some(known) = password.last_known() {
        match auth(pipe, username, &known).await {
            Err(Failure::Refusal(_)) if matches!(password, Password::Changing(_)) => {}
            answer => return answer.map(|()| known),
        }
    }
    let Password::Changing(supplier) = password else { return Ok(String::new()) };
    let fresh = supplier.newer_than(started).await?;
    auth(pipe, username, &fresh).await.map(|()| fresh)
}

async fn auth(pipe: &Pipe, username: Option<&str>, password: &str) -> Result<(), Failure> {
    let words = ["AUTH"].into_iter().chain(username).chain([password]).map(str::as_bytes);
    let reply = pipe.send(&words.collect::<Vec<_>>());
    reply.await.map(drop).map_err(|failure| match failure {
        // A server that does not know AUTH quotes its arguments back.
        Failure::Refusal(text) if text.contains("with args") => {
            Failure::Refusal("it does not know the AUTH command".into())
        }
        failure => failure,
    })
}
