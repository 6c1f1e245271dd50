//! `weir try`.

use std::time::Duration;

use serde_json::json;
use weir_tests::{Redis, Request, Signer, Weir, count_status, eventually_async, program, run};

use crate::support::{Folder, WITH_METRICS, audit_events, repository, series};

const THREE_AN_HOUR: &str = "{store_timeout: 20s, rules: [{name: all, match: '*', limit: 3/hour}]}";

#[tokio::test]
async fn with_no_arguments_it_enforces_and_shows_a_sample() {
    let weir = Weir::builder().start();
    let responses = weir.client().flood(5, 1, |_| Request::post("/login?status=401")).await;
    assert_eq!((count_status(&responses, 401), count_status(&responses, 429)), (3, 2));
    assert!(weir.terminate().success());
    assert_eq!(weir.stdout(), format!("listening on http://{}\n", weir.addr()));
    assert!(weir.stderr().contains("limit: 3/minute"));
    assert!(weir.stderr().contains("RATE_LIMIT_DENIED"));
}

#[tokio::test]
async fn it_answers_any_method_and_path_as_the_query_steers() {
    let weir = Weir::start("rules: [{name: all, match: '*', limit: 100/hour}]");
    for (path, status) in [
        ("/any/thing", 200),
        ("/?status=401", 401),
        ("/?status=open", 200),
        ("/?status=101", 400),
        ("/?status=99999", 400),
        ("/?delay_ms=-1", 400),
        ("/?delay_ms=60001", 400),
        ("/?stream_ms=soon", 400),
        ("/?stream_ms=86400001", 400),
        ("/?stream_ms=0&cost=7", 200),
        ("/?cost=low", 200),
        ("/?cost=-1", 400),
        ("/?cost=1.5", 400),
    ] {
        assert_eq!(weir.client().send(Request::new("PURGE", path)).await.status, status, "{path}");
    }
    let slow = weir.client().get("/?delay_ms=150&status=503").await;
    assert!(slow.status == 503 && slow.latency >= Duration::from_millis(150));

    let streamed = weir.client().get("/?stream_ms=250&status=201").await;
    assert!(streamed.status == 201 && streamed.latency >= Duration::from_millis(250));
    let mut endless = weir.client().open(Request::get("/?stream_ms=86400000")).await;
    assert_eq!(endless.head().await.status, 200);
    assert_eq!([endless.piece().await.unwrap(), endless.piece().await.unwrap()], [".\n"; 2]);
}

#[tokio::test]
async fn a_signal_lets_requests_finish_and_then_flushes_the_audit() {
    for signal in ["TERM", "INT"] {
        let weir = Weir::builder().policy(THREE_AN_HOUR).args(WITH_METRICS);
        let weir = weir.args(["--audit-file", "audit.jsonl"]).start();
        let client = weir.client();
        let slow = tokio::spawn(async move { client.get("/?delay_ms=1500").await });
        let admitted = r#"rate_guard_allowed{op="all",key_type="ip"}"#;
        eventually_async("admission", async || series(&weir).await.contains_key(admitted)).await;
        weir.client().flood(202, 8, |_| Request::get("/")).await;

        run(program("sh").args(["-c", &format!("kill -{signal} {}", weir.pid())]));
        assert_eq!(slow.await.unwrap().status, 200);
        assert!(weir.terminate().success());
        let events = audit_events(&weir.dir().join("audit.jsonl"));
        assert_eq!(events.iter().map(|event| event["count"].as_u64().unwrap()).sum::<u64>(), 200);
    }
}

#[tokio::test]
async fn a_custom_part_is_absent_and_the_log_says_so() {
    let weir = Weir::start("rules: [{name: t, match: '*', key: 'custom:tenant', limit: 5/hour}]");
    let response = weir.client().get("/").await;
    assert_eq!(response.json()["details"], json!({"reason": "identity_missing"}));
    assert!(weir.stderr().contains("`custom:tenant` is a function of the app's"));
}

#[tokio::test]
async fn its_file_and_its_stream_give_the_same_top() {
    let redis = Redis::start();
    let sinks = ["--audit-file", "audit.jsonl", "--audit-stream", "weir:audit"];
    let weir = Weir::builder().policy(THREE_AN_HOUR).redis(redis.url()).args(sinks).start();
    // More subjects than one page of the stream holds.
    let request =
        |i: usize| Request::get("/").forwarded_for(format!("203.0.113.{}", (i / 4).min(250)));
    weir.client().flood(1_100, 8, request).await;
    assert!(weir.terminate().success());

    let (folder, file) = (Folder::new(), weir.dir().join("audit.jsonl"));
    let top = folder.run_with("top --json --stream weir:audit --redis", &[redis.url()]).json();
    assert_eq!(top, folder.run_with("top --json", &[file.to_str().unwrap()]).json());
    assert_eq!(top["denied"], 250 + 97);
    assert_eq!(top["subjects"][0]["subject"], "ip:203.0.113.250");
    assert_eq!(top["subjects"][0]["count"], 97);
    let mistyped = folder.run_with("top --stream weir:adit --redis", &[redis.url()]);
    assert!(mistyped.stderr.contains("there are no events at \"weir:adit\""));
    assert_eq!(redis.calls("keys") + redis.calls("scan"), 0);
}

#[test]
fn what_keeps_it_from_starting_is_named() {
    let folder = Folder::with_policy("rules:\n  - name: a\n    limt: 5/minute\n");
    folder.run("try --policy limits.yml").fails(1, "limits.yml:3: rules[0].limt: there is no such");
    folder.run("try --audit-file no/such/folder").fails(1, "cannot be written");
    let other = Weir::builder().start();
    folder
        .run(&format!("try --listen {}", other.addr()))
        .fails(1, "give --listen a free HOST:PORT");
}

#[test]
fn the_readmes_token_gets_ten_searches_under_its_policy_and_a_premium_one_more() {
    let readme = std::fs::read_to_string(repository().join("README.md")).unwrap();
    let block = |words| readme.split("```").find(|block| block.starts_with(words)).unwrap();
    let policy = block("yaml\n").strip_prefix("yaml").unwrap();
    let weir = Weir::builder().policy(policy).env("JWT_SECRET", Signer::SECRET).start();
    let snippet = block("sh\nb64()").strip_prefix("sh").unwrap();
    assert!(snippet.contains("127.0.0.1:3000"));
    let snippet = snippet.replace("127.0.0.1:3000", &weir.addr().to_string());
    let search = |snippet: &str| {
        let mut shell = program("sh");
        let said = run(shell
            .args(["-ec", snippet])
            .env("JWT_SECRET", Signer::SECRET)
            .env("no_proxy", "*"));
        (said.matches("200 OK").count(), said.matches(r#""current":11,"max":10,"#).count())
    };
    assert_eq!(search(&snippet), (10, 1));
    assert_eq!(search(&snippet.replace(r#""alice""#, r#""alice","tier":"premium""#)), (11, 0));
    assert!(weir.terminate().success());
    assert!(weir.stderr().contains(r#"subject="user:alice""#), "{}", weir.stderr());
}
