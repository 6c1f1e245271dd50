//! `weir explain`.

use serde_json::json;
use weir_tests::{Request, Signer, Weir};

use crate::support::{Folder, Ran, audit_events, columns, utf16};

const POLICY: &str = "identity: {jwt: {secret_env: WEIR_TEST_SECRET}}
default_tier: basic
bypass: {roles: [staff]}
rules:
  - {name: edge, match: '*', except: /health, key: ip, floor: true, limit: 600/minute}
  - name: search
    match: GET /search
    tiers: {basic: [60/minute, 1000/day], premium: 1200/minute, partner: unlimited}
  - {name: upload, match: POST /search, key: 'custom:tenant', limit: 5/hour}
  - {name: export, limit: 1/day}
";

#[test]
fn it_says_what_applies_and_why_with_no_secret() {
    let more = ["-H", "X-Forwarded-For: 192.0.2.1, 203.0.113.7"];
    assert_eq!(
        Folder::with_policy(POLICY)
            .run_with("explain --policy limits.yml get /search?q=a", &more)
            .ok(),
        "address   203.0.113.7: from the forwarding header, since the peer is a trusted proxy
identity  no claims, and no token that the policy verifies

rule edge (floor): counted, against the rule's `limit`
  match   *
  subject ip:203.0.113.7
  limits  600/minute (fixed)

rule search: counted, against the default tier, since the caller has none
  match   GET /search
  subject ip:203.0.113.7
  tier    basic
  limits  60/minute (fixed), 1000/day (calendar)

passed over
  upload: `POST /search` is for another method
  export: it has no `match`, so it applies only where code attaches or calls it
"
    );
}

#[test]
fn a_token_is_verified_and_a_forged_one_gives_no_identity() {
    let folder = Folder::with_policy(POLICY);
    let command = |signer: Signer| {
        let token = signer.token(json!({"sub": "alice", "tier": "Premium"}));
        let header = format!("Authorization: Bearer {token}");
        folder.command("explain --json --policy limits.yml GET /search -H", &[&header])
    };
    let search = |signer| {
        let report = Ran::of(command(signer).env("WEIR_TEST_SECRET", Signer::SECRET)).json();
        columns(&report["rules"], &["subject", "tier"])[1].clone()
    };
    assert_eq!(search(Signer::hs256(Signer::SECRET)), json!(["user:alice", "premium"]));
    assert_eq!(search(Signer::hs256([7; 32])), json!(["ip:127.0.0.1", "basic"]));
    let without_secret = Ran::of(&mut command(Signer::hs256(Signer::SECRET)));
    without_secret.fails(1, "secret_env: that environment variable is not set");
    without_secret.fails(1, "or give --claims in the place of the token");
}

#[test]
fn claims_parts_and_the_peer_decide_each_outcome() {
    let folder = Folder::with_policy(POLICY);
    for (request, expected) in [
        (r#"GET /search --claims {"sub":"a","tier":"partner"}"#, json!(["unlimited", "user:a"])),
        (r#"GET /search --claims {"sub":"a","roles":["staff"]}"#, json!(["bypassed", "user:a"])),
        ("POST /search", json!(["identity_missing", null])),
        ("POST /search --part custom:tenant=acme", json!(["counted", "custom:tenant=acme"])),
        (
            "HEAD https://example.com//search/ --peer 198.51.100.4 -H X-Forwarded-For:192.0.2.1",
            json!(["counted", "ip:198.51.100.4"]),
        ),
    ] {
        let report = folder.run(&format!("explain --json --policy limits.yml {request}")).json();
        assert_eq!(columns(&report["rules"], &["outcome", "subject"])[1], expected, "{request}");
    }
    let health = folder.run("explain --json --policy limits.yml GET /health").json();
    assert_eq!(health["rules"], json!([]));
    assert_eq!(health["passed_over"][0]["why"], "`except` takes out `/health`");
}

#[tokio::test]
async fn its_subject_is_the_one_that_the_layer_audits() {
    let key = "[ip, route, 'param:id', 'header:x-key', 'query:q']";
    let policy = format!("rules: [{{name: a, match: '/d/{{id}}', key: {key}, limit: 0/hour}}]");
    let weir = Weir::builder().policy(&policy).args(["--audit-file", "audit"]).start();
    let request = Request::get("/d/007?q=a+b").header("X-Key", "k").forwarded_for("2001:db8::1");
    assert_eq!(weir.client().send(request).await.status, 429);
    weir.terminate();

    let request = "GET /d/007?q=a+b -H X-Key:k -H X-Forwarded-For:2001:db8::1";
    let report =
        Folder::with_policy(policy).run(&format!("explain --json --policy limits.yml {request}"));
    let audited = audit_events(&weir.dir().join("audit"));
    assert_eq!(report.json()["rules"][0]["subject"], audited[0]["subject"].as_str().unwrap());
}

#[test]
fn a_policy_explains_alike_however_it_was_saved() {
    let explain = |policy: &[u8]| {
        Folder::with_policy(policy).run("explain --policy limits.yml GET /search").ok()
    };
    let typed = POLICY.replace("GET", "get ").replace("/minute", " / Minute").replace("c:", "C:");
    for saved in [
        format!("\u{feff}{POLICY}").into_bytes(),
        POLICY.replace('\n', "  \r\n").into_bytes(),
        utf16(POLICY),
        typed.into_bytes(),
    ] {
        assert_eq!(explain(&saved), explain(POLICY.as_bytes()));
    }
}

#[test]
fn a_callers_text_cannot_act_on_the_terminal() {
    let user = "a\u{1b}[2J\u{9b}\u{202e}\nb";
    let (folder, claims) = (Folder::with_policy(POLICY), json!({"sub": user}).to_string());
    let run = |flag| {
        let ran = folder
            .run_with(&format!("explain --policy limits.yml GET / {flag} --claims"), &[&claims]);
        assert!(ran.stdout.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{ran:?}");
        ran
    };
    assert!(run("").ok().contains(r#"user    "a\u{1b}[2J\u{9b}\u{202e}\nb""#));
    assert_eq!(run("--json").json()["user"], user);
}

#[test]
fn a_request_that_cannot_be_made_gets_the_fix() {
    let folder = Folder::with_policy(POLICY);
    let explain = |request| folder.run(&format!("explain --policy limits.yml {request}"));
    explain("/search GET").fails(2, "the method and then the path");
    explain("GET search").fails(2, "from its first `/`");
    explain("GET / --claims alice").fails(2, "JSON object");
    explain("GET / --part custom:tenat=a").fails(1, "no rule has the key part `custom:tenat`");
    let no_colon = explain("GET / -H Authorization=s3cret");
    no_colon.fails(1, "write 'Name: value'");
    assert!(!no_colon.stderr.contains("s3cret"));
}

#[test]
fn it_reads_a_body_and_tells_of_calendars_estimates_and_waits() {
    let policy = "timezone: Europe/Paris
identity: {billing_day: day}
rules:
  - {name: account, match: POST /login, key: 'body:email', limit: 9/month}
  - {name: chat, match: '*', limit: 3 in flight, cost: {estimate: 5}, max_wait: 2s}";
    let folder = Folder::with_policy(policy);
    let explain = |body| {
        let more = ["--data", body, "--claims", r#"{"day": 15}"#];
        folder.run_with("explain --policy limits.yml POST /login", &more).ok().to_owned()
    };
    let text = explain(r#"{"email": "Ann"}"#);
    assert_eq!(text, explain("email=ann"));
    for part in [
        "subject body:email=#",
        "9/month (calendar, Europe/Paris, from day 15)",
        "limits  3 in flight\n  cost    5, an estimate\n  waits   up to 2000 ms",
    ] {
        assert!(text.contains(part), "{part} is not in\n{text}");
    }
}

#[test]
fn a_repeated_token_cookie_and_an_unreadable_body_are_refused_as_at_the_layer() {
    let folder = Folder::with_policy(
        "identity: {jwt: {secret_env: SECRET, from: 'cookie:session'}}
rules:
  - {name: api, match: /api, limit: 5/minute}
  - {name: login, match: /login, key: 'body:email', limit: 5/minute}",
    );
    let explain = |secret: &str, more: &[&str]| {
        let mut command = weir_tests::weir_command();
        command.args(["explain", "--policy", "limits.yml", "POST"]).args(more);
        crate::support::Ran::of(command.env(secret, "s".repeat(32)).current_dir(folder.path("")))
            .ok()
    };
    let twice = ["/api", "-H", "Cookie: session=x; session=y"];
    assert!(explain("SECRET", &twice).contains("rule api: identity_missing"));
    assert!(
        explain("ANOTHER", &["/api", "-H", "Cookie: theme=dark"]).contains("rule api: counted")
    );
    assert!(explain("SECRET", &["/login", "--data", r#"{"email":"#]).contains("well-formed JSON"));
}
