//! Decisions a second on Redis, for 5,000 users with a token each and two limits.
//!
//! tower-weir verifies the token to learn the user. The peers are spared that, and count by address.

use std::sync::LazyLock;

use http::HeaderValue;
use serde_json::json;
use tokio::runtime::Runtime;
use tower_weir::policy::{Identity, Jwt};
use tower_weir::{Limiter, Policy, RedisStore};
use weir_bench::report::{interleave, row};
use weir_bench::services::{Contender, weir};
use weir_tests::{Cluster, Redis, Signer};

use super::load::{Load, Run, bytes, cpu, runtime};
use super::peers;
use super::redis::{ROUNDS, best, compare, usual};

const USERS: u32 = 5_000;
const PEER: &str = "tower-rate-limit-fred";
const SCRIPT: &str = "one script per request";

static TOKENS: LazyLock<Vec<HeaderValue>> = LazyLock::new(|| {
    let signer = Signer::hs256(Signer::SECRET);
    let token = |user| format!("Bearer {}", signer.token(json!({"sub": format!("u{user}")})));
    (0..USERS).map(|user| token(user).parse().expect("a header")).collect()
});

fn users<'a>(runtime: &'a Runtime, servers: &'a [&'a Redis]) -> Load<'a> {
    Load { subjects: USERS, tokens: &TOKENS, ..usual(runtime, servers) }
}

fn ours(runtime: &Runtime, url: &str, algorithm: &str) -> impl Contender + use<> {
    let yaml = format!(
        "store_timeout: 5s\nresponse: {{headers: []}}\n\
         rules: [{{name: {algorithm}, match: '*', key: user, algorithm: {algorithm}, limit: [10000/minute, 100000/day]}}]"
    );
    let policy = Policy::from_yaml(&yaml).expect("a valid policy").to_builder();
    let policy = policy.identity(Identity::new().jwt(Jwt::secret(Signer::SECRET))).build();
    let store = runtime.block_on(RedisStore::connect(url)).expect("a URL");
    weir(Limiter::builder(policy.expect("a valid policy")).store(store))
}

fn cost(ours: &[Run], peer: &str, theirs: &[Run]) {
    let detail = format!(
        "{:.0} bytes; {peer} {:.1} µs and {:.0} bytes",
        bytes(ours).median(),
        cpu(theirs).median(),
        bytes(theirs).median()
    );
    row("The same: Redis CPU per decision", &cpu(ours), "µs", detail);
}

pub fn one_server() {
    let (runtime, redis) = (runtime(), Redis::start());
    let servers = [&redis];
    let many = users(&runtime, &servers);
    let pools = [1, 4].map(|size| runtime.block_on(peers::connect(redis.url(), size)));
    let [windows, buckets, sliding] = ["fixed", "token-bucket", "sliding"]
        .map(|algorithm| ours(&runtime, redis.url(), algorithm));

    let [peer_1, peer_4] = pools.each_ref().map(peers::tower_rate_limit_fred);
    let [ours @ .., peer_1, peer_4] = interleave(
        ROUNDS,
        [
            &mut || many.run(&windows),
            &mut || many.run(&buckets),
            &mut || many.run(&sliding),
            &mut || many.run(&peer_1),
            &mut || many.run(&peer_4),
        ],
    );
    let peer = best(peer_1, peer_4);
    for (work, runs) in ["window limits", "token buckets", "sliding windows"].iter().zip(&ours) {
        compare(&format!("Redis, 256 callers, {work}"), runs, PEER, &peer);
        cost(runs, PEER, &peer);
    }
    let counted = redis.command(&["KEYS", "*{user:*}:fixed"]).array().len();
    assert_eq!(counted, USERS as usize, "each token was verified, and its user counted");

    let few = Load { callers: 16, ..many };
    let [script_1, script_4] =
        pools.each_ref().map(|pool| runtime.block_on(peers::plain_script(pool)));
    let [ours, script_1, script_4] = interleave(
        ROUNDS,
        [&mut || few.run(&windows), &mut || few.run(&script_1), &mut || few.run(&script_4)],
    );
    let script = best(script_1, script_4);
    compare("Redis, 16 callers, window limits", &ours, SCRIPT, &script);
    cost(&ours, SCRIPT, &script);
}

pub fn cluster() {
    let (runtime, cluster) = (runtime(), Cluster::start());
    let shards = cluster.primaries();
    let load = users(&runtime, &shards);
    let ours = ours(&runtime, cluster.url(), "fixed");
    let [script_1, script_4] = [1, 4].map(|size| {
        runtime.block_on(async {
            peers::plain_script(&peers::connect(cluster.url(), size).await).await
        })
    });
    let [ours, script_1, script_4] = interleave(
        ROUNDS,
        [&mut || load.run(&ours), &mut || load.run(&script_1), &mut || load.run(&script_4)],
    );
    let script = best(script_1, script_4);
    compare("A Cluster of three, 256 callers, window limits", &ours, SCRIPT, &script);
    cost(&ours, SCRIPT, &script);
}
