//! Trying a server out before an app depends on it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::failure::{Failure, IF_SILENT};
use crate::node::Node;
use crate::router::Router;
use crate::settings::Shape;
use crate::sharing::{self, Sharing};
use crate::{key, probe};

/// How long a distant server is given to connect, and then again to answer.
const PATIENCE: Duration = Duration::from_secs(3);

/// Returns what the server's owner should know, or why it cannot serve.
pub(crate) async fn run(router: &Router, namespace: &str) -> Result<Vec<String>, Failure> {
    let mut advice = Vec::new();
    if router.settings.is_insecure {
        advice.push("the URL accepts any certificate, so the server can be impersonated; name the right one with ?ca=FILE".into());
    }
    let namespace = key::escaped(namespace);
    for (slots, node) in router.owners()? {
        let mut candidates = std::iter::repeat_with(|| key::scratch(&namespace));
        let Some(key) = candidates.find(|key| slots.contains(&router.slot(key))) else { continue };
        let tried = timeout(2 * PATIENCE, try_node(&node, key, &router.settings.shape)).await;
        let found = tried.unwrap_or(Err(Failure::Silence)).map_err(|failure| match failure {
            Failure::Silence => {
                Failure::Setup(format!("{}: {failure}; {IF_SILENT}", node.address()))
            }
            Failure::Connection(_) => Failure::Setup(format!(
                "{}: {failure}; check the host and the port, and that Redis is running",
                node.address()
            )),
            failure => Failure::Setup(format!("{}: {failure}", node.address())),
        })?;
        for line in found {
            if !advice.contains(&line) {
                advice.push(line);
            }
        }
    }
    Ok(advice)
}

async fn try_node(
    node: &Arc<Node>,
    key: bytes::Bytes,
    shape: &Shape,
) -> Result<Vec<String>, Failure> {
    let started = Instant::now();
    let connection = loop {
        match node.connection().await {
            Err(Failure::Silence) if started.elapsed() < PATIENCE => sleep(PATIENCE / 30).await,
            connection => break connection?,
        }
    };
    let mut advice = Vec::new();
    if let Some(policy) = node.evicting_policy() {
        advice.push(format!("{} (it is {policy})", probe::EVICTION_ADVICE));
    }
    // Only a slot that is being moved would show that this is missing.
    if *shape == Shape::Cluster
        && let Err(refusal) = connection.command(&[b"ASKING"]).await
        && refusal.is_lack_of_permission()
    {
        return Err(refusal);
    }
    if *shape != Shape::Single {
        return match probe::once(&connection, Some(key)).await {
            Ok(_) | Err(Failure::Redirect { .. }) => Ok(advice),
            Err(failure) => Err(failure),
        };
    }
    if let Some(lost) = probe::widely(&connection, key.clone()).await? {
        return Err(Failure::Setup(format!(
            "a server behind it fails, and {}; bring that server back",
            lost.cause
        )));
    }
    if sharing::survey(&connection, key::namespace(&key), node.needs_key()).await?
        == Sharing::OneKey
    {
        advice.push(
            "each of a request's rules takes a call of its own, since one subject's keys may lie on \
             several servers; a proxy over several keeps them together with hash_tag: \"{}\" \
             (twemproxy) or enable_hashtagging (Envoy)"
                .into(),
        );
    }
    Ok(advice)
}
