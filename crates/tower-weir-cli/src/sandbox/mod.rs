//! `weir try`: a server that puts the real layer in front of an app that answers anything.

mod answer;
mod exporter;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Router;
use axum::serve::ListenerExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;
use tower_weir::audit::{FileSink, RedisStream};
use tower_weir::{Limiter, LimiterBuilder, Policy, RedisStore};

use crate::setup;

const SAMPLE: &str = include_str!("sample.yml");

/// How long requests under way get to finish after a signal.
const GRACE: Duration = Duration::from_secs(10);

/// Serve a policy in a sandbox that answers any request
///
/// The real layer stands in front of an app that answers 200 to any method and path. Steer the
/// answer with ?status=401 and ?delay_ms=50. With ?stream_ms=5000 the body comes in pieces for that
/// long, and ?cost=120 reports that true cost as the body ends. The policy file is reloaded when it
/// changes. The log goes to standard error, and RUST_LOG sets its level.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir try
  weir try --policy limits.yml --audit-file audit.jsonl
  weir try --policy limits.yml --redis redis://127.0.0.1 --metrics-listen 127.0.0.1:9000")]
pub(crate) struct Args {
    /// The policy file [default: a built-in sample]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,

    /// Where to listen; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: String,

    /// Count in this Redis [default: in memory]
    #[arg(long, value_name = "URL")]
    redis: Option<String>,

    /// Append audit events to this JSON Lines file [default: to the log]
    #[arg(long, value_name = "FILE")]
    audit_file: Option<PathBuf>,

    /// Append audit events to this stream on the same Redis
    #[arg(long, value_name = "KEY", requires = "redis")]
    audit_stream: Option<String>,

    /// Serve Prometheus metrics at /metrics on this address
    #[arg(long, value_name = "ADDR")]
    metrics_listen: Option<String>,
}

#[tokio::main]
pub(crate) async fn run(args: &Args) -> anyhow::Result<ExitCode> {
    setup::log_to_stderr("info");
    // Before the address is printed, so that whoever reads it can send a signal at once.
    let signal = stop_signal().context("signals cannot be handled")?;
    let builder = configure(args).await?;

    let listener = bind("--listen", &args.listen).await?;
    let mut greeting = format!("listening on http://{}\n", listener.local_addr()?);
    if let Some(address) = &args.metrics_listen {
        let listener = bind("--metrics-listen", address).await?;
        greeting += &format!("metrics on http://{}/metrics\n", listener.local_addr()?);
        exporter::start(listener)?;
    }
    let limiter = builder.build()?;
    // A reader that has gone is no reason to stop serving.
    let _ = io::stdout().write_all(greeting.as_bytes());
    if args.policy.is_none() {
        let _ = write!(io::stderr(), "With no --policy, this sample is in force:\n\n{SAMPLE}\n");
    }

    serve(listener, &limiter, signal).await;
    ensure!(limiter.flush().await, "the audit sink is stalled, so the last events are lost");
    Ok(ExitCode::SUCCESS)
}

async fn configure(args: &Args) -> anyhow::Result<LimiterBuilder> {
    let policy = match &args.policy {
        Some(path) => Policy::from_file(path)?,
        None => Policy::from_yaml(SAMPLE)?,
    };
    let mut builder = Limiter::builder(policy.clone());
    // A pipe can be read only once.
    if args.policy.as_ref().is_some_and(|path| path.is_file()) {
        builder = builder.watch_file();
    }
    for name in setup::custom_parts(&policy) {
        tracing::warn!(
            "`custom:{name}` is a function of the app's, so here it is absent and `on_missing` decides"
        );
        builder = builder.key_part(&name, |_| None);
    }

    let mut stream = None;
    if let Some(url) = &args.redis {
        let store = RedisStore::connect(url).await?;
        stream = args.audit_stream.as_ref().map(|key| RedisStream::new(&store, key));
        builder = builder.store(store);
    }
    let file = args.audit_file.as_ref().map(FileSink::open).transpose()?;
    Ok(setup::with_sinks(builder, file, stream))
}

async fn bind(flag: &str, address: &str) -> anyhow::Result<TcpListener> {
    let bind = async {
        let found = tokio::net::lookup_host(address).await?.next();
        let found = found.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if found.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(found)?;
        // Load generators open all their connections at once.
        socket.listen(4_096)
    };
    bind.await.with_context(|| {
        format!("cannot listen on {address}; give {flag} a free HOST:PORT, such as 127.0.0.1:0")
    })
}

async fn serve(listener: TcpListener, limiter: &Limiter, signal: impl Future<Output = ()>) {
    let app = Router::new().fallback(answer::answer).layer(limiter.axum_layer());
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let (stop, stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
        .with_graceful_shutdown(async { drop(stopped.await) });
    let server = tokio::spawn(server.into_future());

    signal.await;
    drop(stop);
    if tokio::time::timeout(GRACE, server).await.is_err() {
        tracing::warn!("requests still under way after {GRACE:?} are cut off");
    }
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
