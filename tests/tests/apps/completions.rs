//! `examples/completions`.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tower_weir::Limiter;
use weir_tests::{Client, Redis, Request, Server, eventually_async, serve};

use crate::rig::{Rig, patient, tally, token, trusting};

on_both_stores!(
    a_stream_pays_its_true_tokens_and_a_bad_prompt_none,
    a_plan_caps_streams_and_a_hang_up_pays_for_what_it_got,
    ten_requests_a_minute_pass,
);

async fn start(rig: &Rig) -> Server {
    let builder = rig.builder(trusting(&completions::policy().unwrap())).await;
    serve(completions::app(&builder.build().unwrap())).await
}

fn complete(tier: &str, prompt: &str) -> Request {
    let bearer = token(json!({"sub": "ann", "tier": tier}));
    Request::post("/v1/completions").bearer(bearer).body(prompt.to_owned())
}

/// Streams, requests and tokens.
async fn used(client: &Client) -> Value {
    let usage = client.send(Request::get("/usage").bearer(token(json!({"sub": "ann"})))).await;
    usage.json()["limits"].as_array().unwrap().iter().map(|limit| limit["used"].clone()).collect()
}

async fn a_stream_pays_its_true_tokens_and_a_bad_prompt_none(rig: Rig) {
    let server = start(&rig).await;
    let client = server.client();
    assert_eq!(client.send(complete("free", "b a")).await.text(), "data: a\n\ndata: b\n\n");
    assert_eq!(client.send(complete("free", " ")).await.status, 422);
    assert_eq!(used(&client).await, json!([0, 2, 4]));
}

async fn a_plan_caps_streams_and_a_hang_up_pays_for_what_it_got(rig: Rig) {
    let server = start(&rig).await;
    let (client, long, mut streams) = (server.client(), "word ".repeat(3_000), Vec::new());
    for (tier, status) in [("free", 200), ("free", 200), ("free", 429), ("pro", 200)] {
        streams.push(client.open(complete(tier, &long)).await);
        assert_eq!(streams.last_mut().unwrap().head().await.status, status);
    }
    assert_eq!(used(&client).await, json!([3, 3, 1_500]));

    assert_eq!(streams[0].piece().await.unwrap(), "data: word\n\n");
    drop(streams);
    eventually_async("the places are free and the tokens paid", async || {
        let used = used(&client).await;
        used[0] == 0 && (9_001..18_000).contains(&used[2].as_u64().unwrap())
    })
    .await;
    let refused = client.send(complete("free", "more")).await.json();
    assert_eq!(refused["details"]["max"], 2_000);
}

async fn ten_requests_a_minute_pass(rig: Rig) {
    let server = start(&rig).await;
    assert_eq!(tally(&server.client(), 11, &complete("free", "a")).await, [(200, 10), (429, 1)]);
}

#[tokio::test]
async fn workers_in_two_processes_share_the_upstreams_pace() {
    let redis = Redis::start();
    let policy = patient(&trusting(&completions::policy().unwrap()));
    let start = Instant::now();
    let work = async || {
        let store = tower_weir::RedisStore::connect(redis.url()).await.unwrap();
        let limiter = Limiter::builder(policy.clone()).store(store).build().unwrap();
        let upstream = |_: &str| std::future::ready(start.elapsed());
        completions::worker::send_all(&limiter, &["a", "b", "c"], upstream).await.unwrap()
    };
    let (one, other) = tokio::join!(work(), work());
    let mut calls = [one, other].concat();
    calls.sort();
    assert_eq!(calls.len(), 6);
    for (turn, at) in (0..).zip(&calls) {
        assert!(*at >= Duration::from_millis(200) * turn, "{calls:?}");
    }
}
