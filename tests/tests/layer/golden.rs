//! A policy with every field means the same as YAML, as JSON and in code, now and in later releases.

use std::time::Duration;

use serde_json::json;
use tower_weir::policy::*;

use crate::support::policy;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/golden/policy-v1.yml");

fn limit(amount: u64, period: Period, algorithm: Algorithm) -> Limit {
    Limit::new(amount, period).unwrap().with_algorithm(algorithm)
}

fn in_code(keys: Jwt) -> Policy {
    let per = |amount, period| Limit::new(amount, period).unwrap();
    let login = Rule::new("login")
        .matches("POST /login")
        .key([KeyPart::Ip])
        .limit(per(5, Period::from_secs(900).unwrap()))
        .algorithm(Algorithm::Sliding)
        .refund_on("422")
        .refund_on("5xx")
        .reset_on("2xx")
        .ban(Ban::new(10, Period::MINUTE, Period::HOUR).unwrap())
        .floor(true)
        .message_in("ja", "{retry_after}秒後にお試しください")
        .message_in("en", "Try again in {retry_after} seconds")
        .audit_event("LOGIN_DENIED")
        .audit_wait(true)
        .ipv4_prefix(24)
        .ipv6_prefix(48)
        .body(BodyFormat::Envelope)
        .on_store_error(OnStoreError::Deny);
    let premium = [
        per(50, Period::SECOND).with_burst(100).unwrap(),
        limit(1_200, Period::MINUTE, Algorithm::Calendar),
        limit(100_000, Period::MONTH, Algorithm::Fixed),
    ];
    let api = Rule::new("api")
        .matches("/api/{*rest}")
        .matches("GET *")
        .except("GET /api/health")
        .key([KeyPart::Org, KeyPart::Client, KeyPart::User, KeyPart::Route])
        .on_missing(OnMissing::Ip)
        .limit(per(10, Period::MINUTE))
        .tier("basic", [per(60, Period::MINUTE), per(1_000, Period::DAY)])
        .tier("premium", premium)
        .tier("partner", "unlimited")
        .cost(2)
        .near_limit(20)
        .message("Your plan allows {limit}")
        .body(BodyFormat::Flat)
        .on_store_error(OnStoreError::Allow);
    let trial = Rule::new("trial")
        .matches("/to/{peer}")
        .key([
            KeyPart::Actor,
            KeyPart::Param("peer".into()),
            KeyPart::Pair("peer".into()),
            KeyPart::Query("q".into()),
            KeyPart::Header(http::HeaderName::from_static("x-api-key")),
            KeyPart::Claim("team".into()),
            KeyPart::Custom("region".into()),
        ])
        .on_missing(OnMissing::Skip)
        .tier("basic", per(0, Period::MINUTE))
        .shadow(true)
        .body(BodyFormat::Graphql);
    let jobs =
        Rule::new("jobs").key([KeyPart::Global]).limit("1000/24h").body(BodyFormat::Contract);

    let client_ip = ClientIp::new().header("forwarded").hops(2).ipv4_prefix(31).ipv6_prefix(64);
    let jwt = keys.issuer("https://auth.example.com").audience("shop").audience("admin");
    let identity =
        Identity::new().jwt(jwt.leeway(Duration::from_secs(30))).user(["uid", "/account/id"]);
    let bypass = Bypass::new().role("staff").user("root").client("cron").internal_role("backfill");
    Policy::builder()
        .namespace("shop")
        .client_ip(client_ip.trusted_proxy("10.0.0.0/8").trusted_proxy("2001:db8::/32"))
        .identity(
            identity.tier(["plan"]).roles(["/realm_access/roles"]).client(["azp"]).org(["tenant"]),
        )
        .default_tier("basic")
        .bypass(bypass.ip("192.0.2.0/24").ip("198.51.100.7"))
        .body(BodyFormat::Problem)
        .headers([HeaderFamily::Ietf])
        .on_store_error(OnStoreError::Local)
        .store_timeout(Duration::from_millis(100))
        .rule(login)
        .rule(api)
        .rule(trial)
        .rule(jobs)
        .build()
        .unwrap()
}

#[test]
fn the_golden_file_means_what_the_builder_says() {
    assert_eq!(Policy::from_file(FILE).unwrap(), in_code(Jwt::secret_env("JWT_SECRET")));
    assert_ne!(Policy::from_file(FILE).unwrap(), in_code(Jwt::secret_env("OTHER")));
}

#[test]
fn so_does_each_other_source_of_keys() {
    let golden = std::fs::read_to_string(FILE).unwrap();
    for (field, keys) in [
        ("public_key_file: key.pem", Jwt::public_key_file("key.pem")),
        ("jwks_file: keys.json", Jwt::jwks_file("keys.json")),
        ("jwks_url: https://auth.example.com/keys", Jwt::jwks_url("https://auth.example.com/keys")),
    ] {
        assert_eq!(policy(&golden.replace("secret_env: JWT_SECRET", field)), in_code(keys));
    }
}

#[test]
fn so_does_json_however_it_is_laid_out() {
    let rules = [
        json!({
            "name": "login", "match": "POST /login", "key": "ip", "limit": "5/15m", "algorithm": "sliding",
            "refund_on": [422, "5xx"], "reset_on": ["2xx"], "ban": {"after": 10, "within": "1m", "for": "1h"},
            "floor": true, "message": "MESSAGES", "audit": {"event": "LOGIN_DENIED", "wait": true},
            "ipv4_prefix": 24, "ipv6_prefix": 48, "body": "envelope", "on_store_error": "deny",
        }),
        json!({
            "name": "api", "match": ["/api/{*rest}", "GET *"], "except": ["GET /api/health"],
            "key": ["org", "client", "user", "route"], "on_missing": "ip", "limit": "10/minute",
            // In another order than in the file, which is no difference.
            "tiers": {"basic": ["60/minute", "1000/day"], "partner": "unlimited", "premium": [
                {"limit": "50/second", "algorithm": "token-bucket", "burst": 100},
                {"limit": "1200/minute", "algorithm": "calendar"},
                {"limit": "100000/month", "algorithm": "fixed"},
            ]},
            "cost": 2, "near_limit": 20, "message": "Your plan allows {limit}", "body": "flat",
            "on_store_error": "allow",
        }),
        json!({
            "name": "trial", "match": "/to/{peer}", "on_missing": "skip", "tiers": {"basic": "0/minute"},
            "key": ["actor", "param:peer", "pair:peer", "query:q", "header:x-api-key", "claim:team", "custom:region"],
            "shadow": true, "body": "graphql",
        }),
        json!({"name": "jobs", "key": "global", "limit": "1000/24h", "body": "contract"}),
    ];
    let document = json!({
        "version": 1, "namespace": "shop", "default_tier": "basic", "rules": rules,
        "client_ip": {
            "header": "forwarded", "trusted_proxies": ["10.0.0.0/8", "2001:db8::/32"], "hops": 2,
            "ipv4_prefix": 31, "ipv6_prefix": 64,
        },
        "identity": {
            "jwt": {
                "secret_env": "JWT_SECRET", "issuer": "https://auth.example.com",
                "audience": ["shop", "admin"], "leeway": "30s",
            },
            "user": ["uid", "/account/id"], "tier": "plan", "roles": "/realm_access/roles",
            "client": "azp", "org": "tenant",
        },
        "bypass": {
            "roles": ["staff"], "users": ["root"], "clients": ["cron"],
            "ips": ["192.0.2.0/24", "198.51.100.7"], "internal_roles": ["backfill"],
        },
        "response": {"body": "problem", "headers": ["ietf"]},
        "on_store_error": "local", "store_timeout": "100ms",
    });
    // The first language is the default, and `json!` may sort them.
    let messages = r#"{"ja":"{retry_after}\u79d2後にお試しください","en":"Try again in {retry_after} seconds"}"#;
    let (compact, pretty) = (format!("{document}"), format!("{document:#}"));
    for text in [compact.replace('/', "\\/"), compact, pretty.replace("  ", "\t"), pretty] {
        let text = text.replace("\"MESSAGES\"", messages);
        assert_eq!(policy(&text), in_code(Jwt::secret_env("JWT_SECRET")));
    }
}
