//! The others on Redis, each enforcing a minute limit and a day limit by forwarded address.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use fred::prelude::*;
use fred::types::Key;
use http::{Request, Response, StatusCode};
use tower::{Layer, service_fn};
use tower_rate_limit_fred::{KeyResolver, RateLimitLayer};
use weir_bench::services::{Bare, Contender};

const LIMIT: i64 = 1_000_000_000;

/// All or nothing, like ours, but one call for each request.
const SCRIPT: &str = "
for i = 1, 2 do
  if tonumber(redis.call('GET', KEYS[i]) or 0) >= tonumber(ARGV[1]) then return 0 end
end
for i = 1, 2 do
  if redis.call('INCR', KEYS[i]) == 1 then redis.call('EXPIRE', KEYS[i], ARGV[i + 1]) end
end
return 1";

pub async fn connect(url: &str, connections: usize) -> Pool {
    let mut builder = Builder::from_config(Config::from_url(url).expect("a URL"));
    builder.with_connection_config(|config| config.tcp.nodelay = Some(true));
    let pool = builder.build_pool(connections).expect("a pool");
    pool.init().await.expect("a connection");
    pool
}

fn key<B>(prefix: &str, request: &Request<B>, suffix: &str) -> String {
    let address = request.headers()["x-forwarded-for"].to_str().expect("text");
    [prefix, address, suffix].concat()
}

fn respond(admitted: bool) -> Result<Response<Body>, Infallible> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = if admitted { StatusCode::OK } else { StatusCode::TOO_MANY_REQUESTS };
    Ok(response)
}

#[derive(Clone)]
struct ByAddress(&'static str);

impl KeyResolver for ByAddress {
    type ErrorBody = Body;

    fn key<T>(&self, request: &Request<T>) -> Result<Option<Key>, Response<Body>> {
        Ok(Some(key(self.0, request, "").into()))
    }
}

/// It has one limit to a layer, so two layers.
pub fn tower_rate_limit_fred(pool: &Pool) -> impl Contender + use<> {
    let layer = |prefix, every| {
        let builder = RateLimitLayer::builder().conn(pool.clone()).key_resolver(ByAddress(prefix));
        builder.capacity(u16::MAX).emission_interval(Duration::from_millis(every)).build()
    };
    layer("peer:m:", 1_000).layer(layer("peer:d:", 86_400).layer(Bare))
}

pub async fn plain_script(pool: &Pool) -> impl Contender + use<> {
    let sha: fred::bytes_utils::Str =
        pool.next().script_load_cluster(SCRIPT).await.expect("a loaded script");
    let pool = pool.clone();
    service_fn(move |request: Request<Body>| {
        let (client, sha) = (pool.next().clone(), sha.clone());
        async move {
            // The braces keep both keys on one shard of a Cluster.
            let keys = vec![key("script:{", &request, "}:m"), key("script:{", &request, "}:d")];
            respond(
                client
                    .evalsha::<i64, _, _, _>(sha, keys, vec![LIMIT, 60, 86_400])
                    .await
                    .expect("a reply")
                    == 1,
            )
        }
    })
}
