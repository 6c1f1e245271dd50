//! Past each size limit comes a clear refusal or a hash. Well above the usual sizes, all works.

use serde_json::json;
use tower_weir::Policy;
use tower_weir::policy::Jwt;
use weir_tests::Signer;

use crate::support::*;
use crate::tokens::{alice, app_verifying, is_alice};

fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    format!("[{}]", Vec::from_iter((0..count).map(item)).join(", "))
}

#[test]
fn a_policy_past_a_size_limit_is_refused_in_a_few_words() {
    let rule = |fields: String| format!("rules: [{{name: a, limit: 1/s, {fields}}}]");
    let bomb = |wrap: fn(String) -> String| {
        let level = |n| format!("a{n}: &a{n} {}\n", wrap(list(50, |_| format!("*a{}", n - 1))));
        format!("a0: &a0 {{x: y}}\n{}", String::from_iter((1..7).map(level)))
    };
    let chain = String::from_iter((1..99).map(|n| format!("a{n}: &a{n} [*a{}]\n", n - 1)));
    let long = "x".repeat(100_000);
    for (text, fix) in [
        (format!("# {}", "x".repeat(8 << 20)), "over 8 MiB"),
        (format!("rules: {}", "[".repeat(100_000)), "check the brackets"),
        (format!("rules:\n{}", "- ".repeat(100_000)), "nested over 16 deep"),
        (format!("a0: &a0 x\n{chain}"), "nested over 16 deep"),
        (bomb(|aliases| aliases), "repeat less"),
        (bomb(|aliases| format!("{{<<: {aliases}}}")), "repeat less"),
        (format!("a: &a {}\nb: {}", "/a".repeat(60), list(30_000, |_| "*a".into())), "repeat less"),
        ("rules: &a [*a]".into(), "inside the value it names"),
        (format!("rules: {}", list(20_001, |n| format!("{{name: r{n}}}"))), "over 20000 rules"),
        (rule(format!("match: {}", list(5_001, |n| format!("/{n}")))), "over 5000 patterns"),
        (rule(format!("match: {}", list(1_001, |n| format!("'/a{n}{{id}}'")))), "over 1000"),
        (rule(format!("match: {}", "/a".repeat(65))), "over 64 segments"),
        (rule(format!("key: {}", list(17, |n| format!("'query:{n}'")))), "from 1 to 16 parts"),
        (
            rule(format!("tiers: {{a: {}}}", list(17, |n| format!("1/{}s", n + 1)))),
            "over 16 limits",
        ),
        (rule(format!("tiers: {{? {long} : {}}}", list(500, |_| "1/s".into()))), "over 100"),
        (
            rule(format!(
                "message: {{{}}}",
                String::from_iter((0..257).map(|n| format!("x-{n}: a, ")))
            )),
            "over 256",
        ),
        (rule(format!("key: {long}")), "or a list like [user, route]"),
    ] {
        let error = Policy::from_yaml(&text).map(drop).expect_err(fix).to_string();
        assert!(error.contains(fix) && error.len() < 1_000, "wanted {fix:?}, got {error:.1000}");
    }
}

#[tokio::test]
async fn ten_thousand_rules_each_keep_their_own_routes() {
    let rule = |n| format!("- {{<<: *base, name: r{n}, match: 'POST /api/r{n}/{{id}}'}}\n");
    let base = "&base {name: base, key: [actor, route], limit: [1/minute, 9/day], tiers: {gold: 2/minute}}";
    let app = Stage::memory()
        .app(&format!("rules:\n- {base}\n{}", String::from_iter((0..10_000).map(rule))))
        .await;
    for n in [0, 4_321, 9_999] {
        let request = post(format!("/api/r{n}/7"));
        assert_eq!(app.seen(request.clone()).await["used"], json!({format!("r{n}"): 1}));
        assert_eq!(app.status(request).await, 429);
    }
    assert_eq!(app.seen(post("/api/r10000/7")).await["used"], json!({}));
}

#[tokio::test]
async fn thousands_of_patterns_and_exceptions_work() {
    let (matches, except) = (
        list(5_000, |n| format!("'/{{org}}/r{n}/{{id}}'")),
        list(5_000, |n| format!("'/{{org}}/r{n}/free'")),
    );
    let app = Stage::memory()
        .app(&format!("rules: {{name: r, limit: 1/minute, match: {matches}, except: {except}}}"))
        .await;
    let paths = ["/a/r0/7", "/a/r4999/free", "/a/r4999/7"];
    assert_eq!(app.statuses(paths.map(get)).await, [200, 200, 429]);
}

#[tokio::test]
async fn long_paths_and_values_are_counted_under_a_short_subject() {
    let app = Stage::memory()
        .app("rules: {name: r, match: '/f/{*rest}', key: ['param:rest', 'header:x-key', user], limit: 9/s}")
        .await;
    let (deep, long) = ("/a".repeat(10_000), "x".repeat(50_000));
    let request = |path: String| get(path).header("x-key", &long).user(&long);
    let subject = app.subject(request(format!("/f{deep}"))).await;
    assert_eq!((subject.len(), subject.matches('#').count()), (130, 3), "{subject}");
    for spelling in [
        format!("{}f{deep}/", "/".repeat(20_000)),
        format!("/f{}", "/%61".repeat(10_000)),
        format!("/f{deep}{}", "/b/..".repeat(5_000)),
    ] {
        assert_eq!(app.subject(request(spelling)).await, subject);
    }
    assert_ne!(app.subject(request(format!("/f{deep}b"))).await, subject);
}

#[tokio::test]
async fn no_more_than_sixty_four_forwarding_entries_are_read() {
    let app = Stage::memory()
        .app("client_ip: {trusted_proxies: [127.0.0.1, 10.0.0.0/8]}\nrules: {name: r, match: '*', limit: 9/s}")
        .await;
    let behind = |proxies| {
        let (forged, proxies) = ("192.0.2.1, ".repeat(10_000), ", 10.0.0.1".repeat(proxies));
        get("/").forwarded_for(format!("{forged}203.0.113.7{proxies}"))
    };
    assert_eq!(app.subject(behind(63)).await, "ip:203.0.113.7");
    assert_eq!(app.subject(behind(64)).await, ANONYMOUS);
}

#[tokio::test]
async fn a_token_counts_up_to_sixteen_kibibytes() {
    let app = app_verifying(&Stage::memory(), Jwt::secret(Signer::SECRET)).await;
    let token = |bytes| alice(&Signer::hs256(Signer::SECRET), json!({"groups": "x".repeat(bytes)}));
    let largest = (12_000..13_000).rfind(|bytes| token(*bytes).len() <= 16 << 10).unwrap();
    assert!(is_alice(&app, &token(largest)).await);
    assert!(!is_alice(&app, &token(largest + 1)).await);
}
