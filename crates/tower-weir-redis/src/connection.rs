//! One connection to one server.
//!
//! fred carries the protocol and nothing else. Its reconnecting, retrying and Cluster routing are
//! off: a retried script can charge twice, and its router stalls every shard while one is away.

use std::time::Duration;

use bytes::Bytes;
use fred::error::{Error, ErrorKind};
use fred::prelude::{Client, ClientLike, Config, ConnectionConfig, ServerConfig, TcpConfig, Value};
use fred::types::{ClusterHash, CustomCommand, Resp3Frame};
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tower_weir_core::{StoreError, StoreErrorKind};

use crate::failure::Failure;
use crate::settings::{Address, Login, Settings};

/// A script, with the digest that Redis knows it by.
pub(crate) struct Script {
    source: &'static str,
    sha: Bytes,
}

impl Script {
    pub(crate) fn new(source: &'static str) -> Self {
        Self { source, sha: fred::util::sha1_hash(source).into() }
    }
}

/// Dropping it closes the socket and discards whatever was not yet sent.
pub(crate) struct Connection {
    client: Client,
    address: Address,
    task: AbortHandle,
    /// Its sender is dropped when fred's task ends.
    alive: watch::Receiver<()>,
}

impl Connection {
    pub(crate) async fn open(
        address: &Address,
        login: &Login,
        settings: &Settings,
        limit: Duration,
    ) -> Result<Self, Failure> {
        let client = client(address, login, settings);
        let mut ready = std::pin::pin!(client.wait_for_connect());
        // Polled once before the task starts, so that a quick failure is not missed.
        let _ = futures_util::FutureExt::now_or_never(&mut ready);
        let task = client.connect();
        let (ended, alive) = watch::channel(());
        let connection = Self {
            client: client.clone(),
            address: address.clone(),
            task: task.abort_handle(),
            alive,
        };
        tokio::spawn(async move {
            let _ = task.await;
            drop(ended);
        });
        match tokio::time::timeout(limit, ready).await {
            Ok(Ok(())) => Ok(connection),
            Ok(Err(error)) => Err(match (connection.failure(&error), &login.password) {
                // A server that does not know AUTH quotes its arguments back.
                (Failure::Refusal(text), Some(password))
                    if text.contains("with args") && !password.is_empty() =>
                {
                    Failure::Refusal("it does not know the AUTH command".into())
                }
                (failure, _) => failure,
            }),
            Err(_) => Err(Failure::Silence),
        }
    }

    pub(crate) fn address(&self) -> &Address {
        &self.address
    }

    pub(crate) async fn closed(&self) {
        let _ = self.alive.clone().changed().await;
    }

    pub(crate) async fn command(
        &self,
        name: &'static str,
        arguments: Vec<Value>,
    ) -> Result<Resp3Frame, Failure> {
        match self.client.custom_raw(custom(name), arguments).await {
            Ok(Resp3Frame::SimpleError { data, .. }) => {
                Err(Failure::from_reply(&data, &self.address))
            }
            Ok(frame) => Ok(frame),
            Err(error) => Err(self.failure(&error)),
        }
    }

    /// Sends a command, after `ASKING` if it follows a slot that is being moved here.
    pub(crate) async fn routed(
        &self,
        name: &'static str,
        arguments: Vec<Value>,
        asking: bool,
    ) -> Result<Resp3Frame, Failure> {
        // Rare ways are boxed, here and below, or every call would carry and copy their size.
        if asking {
            Box::pin(self.after_asking(name, arguments)).await
        } else {
            self.command(name, arguments).await
        }
    }

    async fn after_asking(
        &self,
        name: &'static str,
        arguments: Vec<Value>,
    ) -> Result<Resp3Frame, Failure> {
        // Both are queued in one poll. Should another task's command still come between them, the
        // answer is a redirect, and the router tries again.
        let asking = self.command("ASKING", Vec::new());
        let (asked, reply) =
            futures_util::future::join(asking, self.command(name, arguments)).await;
        reply.map_err(|failure| match asked {
            // The node's own slots still work, so this is no outage.
            Err(refusal @ Failure::Refusal(_)) => {
                Failure::Request(StoreError::new(StoreErrorKind::Unsupported, refusal.into_error()))
            }
            Err(other) => other,
            Ok(_) => failure,
        })
    }

    pub(crate) async fn run(
        &self,
        script: &Script,
        keys: &[Bytes],
        arguments: &[Bytes],
        asking: bool,
    ) -> Result<Resp3Frame, Failure> {
        let call = |script: Bytes| {
            let rest = keys.iter().chain(arguments).cloned().map(Value::Bytes);
            [Value::Bytes(script), Value::Integer(keys.len() as i64)]
                .into_iter()
                .chain(rest)
                .collect()
        };
        match self.routed("EVALSHA", call(script.sha.clone()), asking).await {
            Err(Failure::Refusal(reply)) if reply.starts_with("NOSCRIPT") => {
                Box::pin(self.routed(
                    "EVAL",
                    call(Bytes::from_static(script.source.as_bytes())),
                    asking,
                ))
                .await
            }
            reply => reply,
        }
    }

    fn failure(&self, error: &Error) -> Failure {
        let code = error.details().split(' ').next().unwrap_or_default();
        let is_reply = code.len() > 2 && code.bytes().all(|byte| byte.is_ascii_uppercase());
        match error.kind() {
            ErrorKind::Timeout => Failure::Silence,
            _ if is_reply => Failure::from_reply(error.details(), &self.address),
            _ if error.details().contains("InvalidCertificate") => Failure::Setup(format!(
                "its certificate is not trusted: {}; check the host name, and name a private CA with ?ca=FILE",
                error.details()
            )),
            _ if error.details().contains("AlertReceived") => Failure::Setup(format!(
                "it refused the TLS handshake: {}; if it wants a client certificate, add ?cert=FILE&key=FILE",
                error.details()
            )),
            _ => Failure::Connection(error.details().to_owned()),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn custom(name: &'static str) -> CustomCommand {
    CustomCommand::new_static(name, ClusterHash::Random, false)
}

#[cfg_attr(not(feature = "tls"), expect(unused_variables))]
fn client(address: &Address, login: &Login, settings: &Settings) -> Client {
    let server = match address {
        Address::Tcp { host, port } => ServerConfig::new_centralized(host.as_str(), *port),
        #[cfg(unix)]
        Address::Unix(path) => ServerConfig::Unix { path: path.clone() },
        #[cfg(not(unix))]
        Address::Unix(_) => ServerConfig::default_centralized(),
    };
    let config = Config {
        server,
        username: login.username.clone(),
        password: login.password.clone(),
        database: login.database,
        #[cfg(feature = "tls")]
        tls: settings.tls.clone(),
        ..Config::default()
    };
    let connection = ConnectionConfig {
        max_command_attempts: 1,
        tcp: TcpConfig { nodelay: Some(true), ..TcpConfig::default() },
        ..ConnectionConfig::default()
    };
    Client::new(config, None, Some(connection), None)
}

pub(crate) fn items(frame: &Resp3Frame) -> Option<&[Resp3Frame]> {
    match frame {
        Resp3Frame::Array { data, .. } => Some(data),
        _ => None,
    }
}

pub(crate) fn bytes(frame: &Resp3Frame) -> Option<&[u8]> {
    match frame {
        Resp3Frame::BlobString { data, .. } | Resp3Frame::SimpleString { data, .. } => Some(data),
        _ => None,
    }
}

pub(crate) fn text(frame: &Resp3Frame) -> Option<&str> {
    std::str::from_utf8(bytes(frame)?).ok()
}

pub(crate) fn number(frame: &Resp3Frame) -> Option<u64> {
    match frame {
        Resp3Frame::Number { data, .. } => u64::try_from(*data).ok(),
        _ => None,
    }
}
