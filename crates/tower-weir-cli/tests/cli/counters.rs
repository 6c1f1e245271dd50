//! `weir usage` and `weir reset`, on counters that a real server made.

use serde_json::{Value, json};
use weir_tests::{Cluster, Redis, Request, Signer, Weir, eventually_async};

use crate::support::{Folder, Ran, columns};

const POLICY: &str = "namespace: shop
store_timeout: 20s
on_store_error: allow
identity: {jwt: {secret_env: WEIR_TEST_SECRET}}
default_tier: basic
rules:
  - name: api
    match: /api
    tiers: {basic: 3/hour, premium: [5/hour, 50/24h], partner: unlimited}
  - {name: trial, match: /api, key: user, limit: 1/hour, shadow: true}
  - {name: everyone, match: /api, key: global, limit: 99/hour}
  - {name: team, match: /api, key: org, on_missing: skip, limit: 20/hour}
  - {name: login, match: /login, key: ip, limit: 1/hour, ban: {after: 2, within: 1h, for: 2h}}
  - {name: keyed, match: '/d/{id}', key: ['header:x-key', 'param:id', route], limit: 9/hour}
  - {name: app, match: /app, key: client, on_store_error: local, limit: 9/hour}
  - {name: tenant, key: 'custom:tenant', limit: 9/hour}
";

struct Live {
    weir: Weir,
    folder: Folder,
    url: String,
}

impl Live {
    fn on(url: &str) -> Self {
        let weir = Weir::builder().policy(POLICY).redis(url);
        let weir = weir.env("WEIR_TEST_SECRET", Signer::SECRET).start();
        Self { weir, folder: Folder::with_policy(POLICY), url: url.to_owned() }
    }

    async fn send(&self, times: usize, request: Request) -> Vec<u16> {
        let responses = self.weir.client().flood(times, 1, |_| request.clone()).await;
        responses.iter().map(|response| response.status.as_u16()).collect()
    }

    /// The command has no JWT secret.
    fn run(&self, words: &str, more: &[&str]) -> Ran {
        let mut command = self.folder.command(words, more);
        Ran::of(command.args(["--policy", "limits.yml"]).env("REDIS_URL", &self.url))
    }

    /// `rule subject used/max ...` for each rule in the report.
    fn used(&self, words: &str, more: &[&str]) -> Vec<String> {
        let line = |rule: &Value| {
            let limits = rule["limits"].as_array().unwrap().iter();
            let limits: String =
                limits.map(|it| format!(" {}/{}", it["used"], it["max"])).collect();
            format!("{} {}{limits}", rule["rule"], rule["subject"]).replace('"', "")
        };
        let report = self.run(words, &[more, &["--json"]].concat()).json();
        report["rules"].as_array().unwrap().iter().map(line).collect()
    }
}

fn with_claims(path: &str, claims: Value) -> Request {
    Request::get(path).bearer(Signer::hs256(Signer::SECRET).token(claims))
}

#[tokio::test]
async fn usage_shows_each_rule_that_fits_and_spends_nothing() {
    let redis = Redis::start();
    let live = Live::on(redis.url());
    live.send(2, with_claims("/api", json!({"sub": "al", "tier": "premium", "org_id": 7}))).await;
    live.send(1, with_claims("/app", json!({"client_id": "c"}))).await;
    live.send(4, Request::get("/d/007").header("x-key", "s3cret")).await;

    let shared = "everyone global 2/99";
    for _ in 0..2 {
        assert_eq!(
            live.used("usage --user al --tier Premium", &[]),
            ["api user:al 2/5 2/50", "trial user:al 1/1", shared]
        );
    }
    assert_eq!(live.used("usage --user al --rule API", &[]), ["api user:al 2/3"]);
    assert_eq!(live.used("usage --user al --rule api --tier partner", &[]), ["api user:al"]);
    assert_eq!(live.used("usage --org 7", &[]), [shared, "team org:7 2/20"]);
    assert_eq!(
        live.used("usage --client c", &[]),
        ["api client:c 0/3", shared, "app client:c 1/9"]
    );
    assert_eq!(
        live.used("usage --part custom:tenant=a", &[]),
        [shared, "tenant custom:tenant=a 0/9"]
    );

    let parts = "usage --rule keyed --part header:X-Key=s3cret --part param:id=7 --part";
    let keyed = live.used(parts, &["route=GET /d/{id}"]);
    let subject = keyed[0].strip_prefix("keyed ").unwrap().strip_suffix(" 4/9").unwrap();
    assert!(!subject.contains("s3cret"));
    assert_eq!(live.used("usage --subject", &[subject]), keyed);
    assert_eq!(live.used("usage --subject user:al", &[]), ["api user:al 2/3", "trial user:al 1/1"]);
    assert_eq!(live.used("usage --subject ip:192.0.2.1", &[]).len(), 2);

    let report = live.run("usage --user al --json", &[]).json();
    assert_eq!(columns(&report["rules"], &["shadow"]), json!([[false], [true], [false]]));
    assert_eq!(report["skipped"][0], json!({"rule": "team", "key": ["org"]}));
    assert_eq!(redis.calls("keys") + redis.calls("scan"), 0);
    assert_eq!(redis.keys().len(), 6);
}

#[tokio::test]
async fn a_ban_is_shown_and_reset_lifts_it() {
    let redis = Redis::start();
    let live = Live::on(redis.url());
    let login = || Request::get("/login").forwarded_for("2001:db8::1");
    assert_eq!(live.send(4, login()).await, [200, 429, 429, 429]);

    let shown = live.run("usage --ip 2001:db8::2 --rule login", &[]).ok();
    let (headings, row) = shown.split_once('\n').unwrap();
    assert!(headings.starts_with("RULE   SUBJECT           TIER  LIMIT     USED  RESETS IN"));
    assert!(row.starts_with("login  ip:2001:db8::/56  -     per_hour  1/1 "), "{shown}");
    assert!(row.ends_with(" banned\n"), "{shown}");

    let before = live.run("reset --subject ip:2001:db8::/56 --rule login --json", &[]).json();
    let limits = &before["rules"][0]["limits"];
    assert_eq!(columns(limits, &["banned", "denied", "remaining"]), json!([[true, true, 0]]));
    assert!((7_000..=7_200).contains(&limits[0]["reset_after"].as_u64().unwrap()));
    eventually_async("the caller is let in", async || live.send(1, login()).await == [200]).await;
}

#[tokio::test]
async fn the_default_tiers_limits_are_called_so() {
    let redis = Redis::start();
    let live = Live::on(redis.url());
    live.send(4, with_claims("/api", json!({"sub": "al", "tier": "premium"}))).await;
    let hint = "The limits are those of a caller with no tier. For another, give --tier.\n";
    for words in ["usage --user al --tier premium", "usage --user al --rule trial"] {
        assert!(!live.run(words, &[]).ok().contains("--tier"), "{words}");
    }
    for words in ["usage --user al", "reset --user al"] {
        let said = live.run(words, &[]).ok();
        assert!(said.contains(" 4/3 ") && said.ends_with(hint), "{said}");
    }
}

#[tokio::test]
async fn a_reset_of_the_wrong_caller_says_that_nothing_was_in_use() {
    let redis = Redis::start();
    let live = Live::on(redis.url());
    for user in ["alice", "org:7"] {
        live.send(1, with_claims("/api", json!({"sub": user}))).await;
    }
    let said = |words| live.run(words, &[]).ok();

    let misspelt = said("reset --user alcie");
    assert!(misspelt.starts_with("Nothing was in use for user:alcie under"), "{misspelt}");
    assert!(!misspelt.contains("now empty") && !misspelt.contains("--subject"), "{misspelt}");
    let hint = "\"user:alice\" looks like a whole subject; give it to --subject, not --user.\n";
    for words in ["usage --user user:alice", "reset --user user:alice"] {
        assert!(said(words).ends_with(hint), "{words}");
    }
    for words in ["reset --subject user:alice", "reset --user org:7"] {
        let said = said(words);
        assert!(said.starts_with("These counters are now empty"), "{said}");
        assert!(!said.contains("--subject"), "{said}");
    }
}

async fn reset_clears_one_caller_and_no_other(url: &str) {
    let live = Live::on(url);
    for user in ["al", "bo"] {
        live.send(2, with_claims("/api", json!({"sub": user, "tier": "premium"}))).await;
    }
    let usage = |user| live.used("usage --tier premium --user", &[user]);

    // Whatever the tier that is given, since the counters are not the tier's.
    let said = live.run("reset --user al --tier partner", &[]).ok();
    assert!(said.contains("Not reset, since their keys differ: everyone (global), team (org)"));
    assert_eq!(usage("al"), ["api user:al 0/5 0/50", "trial user:al 0/1", "everyone global 4/99"]);
    assert_eq!(live.used("reset --user bo --rule trial", &[]), ["trial user:bo 1/1"]);
    assert_eq!(live.used("reset --rule everyone", &[]), ["everyone global 4/99"]);
    assert_eq!(usage("bo"), ["api user:bo 2/5 2/50", "trial user:bo 0/1", "everyone global 0/99"]);
}

#[tokio::test]
async fn reset_clears_one_caller_on_one_server() {
    let redis = Redis::start();
    reset_clears_one_caller_and_no_other(redis.url()).await;
    assert_eq!(redis.calls("keys") + redis.calls("scan"), 0);
}

#[tokio::test]
async fn reset_clears_one_caller_on_a_cluster() {
    reset_clears_one_caller_and_no_other(Cluster::start().url()).await;
}

#[tokio::test]
async fn a_bypassed_caller_is_not_called_unlimited_and_its_counters_are_shown() {
    let redis = Redis::start();
    let live = Live::on(redis.url());
    live.send(2, with_claims("/api", json!({"sub": "al"}))).await;
    live.folder.write("limits.yml", format!("{POLICY}bypass: {{users: [al]}}"));
    assert_eq!(live.used("usage --user al --rule api", &[]), ["api user:al 2/3"]);
}

#[test]
fn a_failed_redis_is_an_error_whatever_the_policy_does_about_it() {
    let (down, other_keys_only) = (Redis::reserve(), Redis::start_with_acl("+@all ~other:*"));
    let folder = Folder::with_policy(POLICY);
    for url in [down.url(), other_keys_only.url()] {
        for who in ["--user a --rule api", "--user a --rule trial", "--client a --rule app"] {
            for command in ["usage", "reset"] {
                let words = format!("{command} --policy limits.yml {who} --redis");
                folder.run_with(&words, &[url]).fails(1, "error: Redis");
            }
        }
    }
}

#[test]
fn a_caller_that_fits_no_rule_gets_the_keys_that_would() {
    let (redis, folder) = (Redis::reserve(), Folder::with_policy(POLICY));
    let reset =
        |who| folder.run_with(&format!("reset --policy limits.yml {who} --redis"), &[redis.url()]);
    reset("").fails(2, "--user");
    reset("--user=").fails(2, "--user");
    reset("--user a --subject user:a").fails(2, "cannot be used with");
    reset("--part user=a").fails(2, "use --user");
    reset("--user a --rule logn").fails(1, "no rule named \"logn\"; it has api, trial,");
    reset("--user a --rule keyed").fails(1, "keyed (header:x-key + param:id + route)");
    reset("--subject alice").fails(1, "no rule's key fits");
}
