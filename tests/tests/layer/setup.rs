//! A wrong set-up gets one warning that names the fix. A right one gets none.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};

use axum::http::{Request, Response, request::Builder};
use serde::Serialize;
use serde_json::json;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::policy::{Identity, Jwt};
use tower_weir::{Call, Caller, Claims, Limiter, LimiterBuilder, Resolver};
use weir_tests::{Logs, Signer};

use crate::support::{Stage, policy};

const BY_ADDRESS: &str = "rules: [{name: r, match: '*', key: ip, limit: 5/minute}]";
const BY_TIER: &str = "rules: [{name: r, match: '*', limit: 5/minute, tiers: {gold: 9/minute}}]";
const BY_USER: &str = "rules: [{name: r, match: '*', key: user, limit: 5/minute}]";

#[derive(Clone, Serialize)]
struct Session {
    sub: String,
}

struct Site {
    stage: Stage,
    limiter: Limiter,
    logs: Logs,
}

impl Site {
    async fn new(yaml: &str) -> Self {
        Self::with(yaml, |builder| builder).await
    }

    async fn with(yaml: &str, wire: impl FnOnce(LimiterBuilder) -> LimiterBuilder) -> Self {
        let stage = Stage::memory();
        let limiter = wire(stage.builder(&policy(yaml)).await.without_audit()).build().unwrap();
        Self { stage, limiter, logs: Logs::capture() }
    }

    async fn verifying(jwt: Jwt) -> Self {
        let site = Self::new(BY_TIER).await;
        let verifying = site.limiter.policy().to_builder().identity(Identity::new().jwt(jwt));
        site.limiter.reload(verifying.build().unwrap()).unwrap();
        site
    }

    /// Sends `count` requests, one every `seconds`.
    async fn send(&self, count: usize, seconds: u64, request: impl Fn(usize) -> Builder) {
        let app = service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(())));
        for number in 0..count {
            let Ok(_) =
                self.limiter.layer().layer(app).oneshot(request(number).body(()).unwrap()).await;
            self.stage.wait(seconds);
        }
    }

    #[track_caller]
    fn assert_warned_once(&self, fix: &str) {
        let warnings = self.logs.lines_with("WARN");
        assert!(matches!(&warnings[..], [only] if only.contains(fix)), "{fix}: {warnings:?}");
    }

    #[track_caller]
    fn assert_quiet(&self) {
        assert_eq!(self.logs.lines_with("tower_weir::setup"), [""; 0]);
    }
}

fn from(peer: &str) -> Builder {
    Request::builder().extension(SocketAddr::new(peer.parse().unwrap(), 1))
}

fn client(number: usize) -> String {
    IpAddr::from([203, 0, (number / 250) as u8, (number % 250) as u8 + 1]).to_string()
}

fn via(peer: &str, entries: &str) -> Builder {
    from(peer).header("x-forwarded-for", entries)
}

fn with_key(number: usize) -> Builder {
    from("203.0.113.7").header("authorization", format!("Bearer secret-{number}"))
}

#[tokio::test]
async fn a_proxy_setting_that_merges_callers_gets_one_warning_with_the_fix() {
    for (client_ip, peer, fix) in [
        ("{trusted_proxies: [10.0.0.0/8]}", "127.0.0.1", "to `client_ip.trusted_proxies`"),
        ("{trusted_proxies: [10.0.0.0/8]}", "198.51.100.4", "the peer 198.51.100.4"),
        ("{}", "100.64.0.2", "to `client_ip.trusted_proxies`"),
        ("{hops: 2}", "10.0.0.1", "write `hops: 1`"),
        ("{header: cf-connecting-ip}", "10.0.0.1", "write `header: x-forwarded-for`"),
        ("{header: forwarded}", "10.0.0.1", "write `header: x-forwarded-for`"),
        ("{trusted_proxies: [10.0.0.1, 203.0.0.0/8]}", "10.0.0.1", "list only the proxies"),
    ] {
        let site = Site::new(&format!("client_ip: {client_ip}\n{BY_ADDRESS}")).await;
        site.send(30, 0, |_| from(peer)).await;
        site.send(50, 0, |n| via(peer, &client(n))).await;
        site.assert_warned_once(fix);
        site.send(2_000, 1, |n| via(peer, &client(n))).await;
        site.assert_warned_once("silence_warnings: client_ip");
    }
}

#[tokio::test]
async fn so_does_a_proxy_that_names_the_client_in_another_header() {
    let site = Site::new(BY_ADDRESS).await;
    site.send(50, 0, |n| from("10.0.0.1").header("x-real-ip", client(n))).await;
    site.assert_warned_once("write `header: x-real-ip`");
}

#[tokio::test]
async fn callers_who_bring_an_entry_of_their_own_do_not_hide_a_missing_hop() {
    let site = Site::new(&format!("client_ip: {{hops: 2}}\n{BY_ADDRESS}")).await;
    let own =
        |n: usize| if n.is_multiple_of(10) { format!("192.0.2.{n}, ") } else { String::new() };
    site.send(50, 0, |n| via("10.0.0.1", &(own(n) + &client(n)))).await;
    site.assert_warned_once("write `hops: 1`");
}

#[tokio::test]
async fn a_fault_that_shows_only_after_many_health_checks_is_still_found() {
    let site = Site::new(BY_ADDRESS).await;
    site.send(1_500, 0, |_| from("100.64.0.2")).await;
    site.send(50, 1, |n| via("100.64.0.2", &client(n))).await;
    site.assert_warned_once("to `client_ip.trusted_proxies`");
}

#[tokio::test]
async fn what_one_caller_could_forge_is_believed_only_after_ten_minutes_of_nothing_else() {
    let public_proxy = |n| via("198.51.100.4", &client(n));
    let second_proxy = |n| via("10.0.0.1", &format!("{}, 198.51.100.{}", client(n), n % 9));
    for (request, fix, to_the_contrary) in [
        (public_proxy as fn(usize) -> Builder, "`client_ip.trusted_proxies`", from("192.0.2.1")),
        (second_proxy, "write `hops: 2`", via("10.0.0.1", "192.0.2.1")),
    ] {
        let site = Site::new(BY_ADDRESS).await;
        site.send(900, 0, request).await;
        site.assert_quiet();
        site.send(700, 1, request).await;
        site.assert_warned_once(fix);
        drop(site);

        let (site, contrary) = (Site::new(BY_ADDRESS).await, to_the_contrary.body(()).unwrap());
        let copy = |_| {
            let mut copy = Request::builder();
            *copy.headers_mut().unwrap() = contrary.headers().clone();
            *copy.extensions_mut().unwrap() = contrary.extensions().clone();
            copy
        };
        site.send(1, 0, copy).await;
        site.send(900, 1, request).await;
        site.assert_quiet();
    }
}

#[tokio::test]
async fn a_right_proxy_setting_gets_none_among_health_checks_and_forged_headers() {
    for (client_ip, proxy, tail) in [
        ("{}", "10.0.0.1", ""),
        ("{}", "169.254.1.1", ""),
        ("{trusted_proxies: none}", "10.0.0.1", ""),
        ("{trusted_proxies: any}", "100.64.0.2", ""),
        ("{trusted_proxies: [10.0.0.0/8]}", "10.0.0.1", ", 10.0.0.2"),
        ("{hops: 2}", "10.0.0.1", ", 10.0.0.2"),
        ("{header: x-real-ip}", "10.0.0.1", ""),
    ] {
        let site = Site::new(&format!("client_ip: {client_ip}\n{BY_ADDRESS}")).await;
        let through = |forged: &str, client: &str| {
            via(proxy, &format!("{forged}{client}{tail}")).header("x-real-ip", client)
        };
        site.send(100, 1, |_| from(proxy)).await;
        site.send(100, 1, |n| through(&format!("{}, ", client(n)), "192.0.2.66")).await;
        site.send(1, 1, |_| through("", "192.0.2.1")).await;
        site.send(900, 1, |n| via("192.0.2.66", &client(n)).header("x-real-ip", client(n))).await;
        site.send(900, 1, |n| through(&format!("{}, ", client(n)), "192.0.2.66")).await;
        site.assert_quiet();
    }
}

#[tokio::test]
async fn the_address_is_of_no_concern_to_rules_that_do_not_count_by_it() {
    let site = Site::new("rules: [{name: r, match: '*', key: global, limit: 5/minute}]").await;
    site.send(50, 0, |n| via("100.64.0.2", &client(n))).await;
    site.assert_quiet();
}

#[tokio::test]
async fn credentials_that_never_become_claims_get_one_warning_with_the_fix() {
    for yaml in [BY_TIER, BY_USER, "rules: [{name: r, match: '*', limit: 5/minute}]"] {
        let site = Site::new(yaml).await;
        site.send(200, 0, |n| with_key(n % 2).extension(Session { sub: "ann".into() })).await;
        site.assert_warned_once("`LimiterBuilder::claims_from`");
        assert!(!site.logs.text().contains("secret"));
    }
    let site = Site::with(BY_TIER, LimiterBuilder::claims_from::<Session>).await;
    site.send(50, 0, with_key).await;
    site.assert_warned_once("let your auth layer run first");
}

#[tokio::test]
async fn so_do_claims_that_name_no_user_and_session_cookies_that_are_never_read() {
    let site = Site::new(BY_USER).await;
    site.send(50, 0, |n| from("192.0.2.1").extension(Claims::new(json!({"user_id": n})))).await;
    site.assert_warned_once("`identity.user`");
    drop(site);

    let site = Site::with(BY_TIER, LimiterBuilder::claims_from::<Session>).await;
    let with_cookie = |n| from("192.0.2.1").header("cookie", format!("session={n}"));
    site.send(300, 1, with_cookie).await;
    site.assert_quiet();
    site.send(400, 1, with_cookie).await;
    site.assert_warned_once("let your auth layer run first");
}

#[tokio::test]
async fn so_do_tokens_that_are_all_turned_down() {
    let bearing = |secret: &'static str| {
        move |n| {
            let token = Signer::hs256(secret).sign(json!({"sub": n, "aud": "shop"}).to_string());
            from("192.0.2.1").header("authorization", format!("Bearer {token}"))
        }
    };
    let site = Site::verifying(Jwt::secret(Signer::SECRET).audience("shpo")).await;
    site.send(50, 0, bearing(Signer::SECRET)).await;
    site.assert_warned_once("its `aud` is not the policy's audience");
    drop(site);

    let site = Site::verifying(Jwt::secret(Signer::SECRET)).await;
    site.send(300, 1, bearing("another-secret-0123456789abcdef-0123456789")).await;
    site.assert_quiet();
    site.send(400, 1, bearing("another-secret-0123456789abcdef-0123456789")).await;
    site.assert_warned_once("check the keys of `identity.jwt`");
}

#[tokio::test]
async fn a_working_auth_layer_gets_none_among_anonymous_callers_and_forged_tokens() {
    let site = Site::with(BY_TIER, LimiterBuilder::claims_from::<Session>).await;
    site.send(1_500, 1, |n| from(&client(n))).await;
    site.send(1, 0, |n| with_key(n).extension(Session { sub: "ann".into() })).await;
    site.send(900, 1, with_key).await;
    site.assert_quiet();
    drop(site);

    let site = Site::new(BY_ADDRESS).await;
    site.send(900, 1, with_key).await;
    site.assert_quiet();
}

#[tokio::test]
async fn a_direct_call_that_names_its_subject_gets_none() {
    let site = Site::new("rules: [{name: r, key: 'claim:team', limit: 5/minute}]").await;
    for number in 0..50 {
        let request = with_key(number).body(()).unwrap();
        let call = Call::new("r").with_request(&request);
        for call in
            [call.clone().with_subject("a"), call.with_part("claim:team".parse().unwrap(), "a")]
        {
            drop(site.limiter.check(&call).await.unwrap());
        }
    }
    site.assert_quiet();
}

#[tokio::test]
async fn a_plan_for_a_rule_that_does_not_exist_gets_one_warning() {
    let resolver = Resolver::new("header:authorization".parse().unwrap(), async |key: String| {
        Caller::new()
            .with_client(key)
            .with_limits("R", "7/hour")?
            .with_limits("serach", "9/hour")
            .map(Some)
    });
    let site = Site::with(BY_TIER, |builder| builder.resolver(resolver)).await;
    site.send(50, 0, with_key).await;
    site.assert_warned_once(r#"no rule named "serach""#);

    for number in 0..500 {
        let caller = Caller::new().with_user("ann").with_limits(&format!("x\n{number}"), "1/day");
        let _ = site.limiter.check(&Call::new("r").with_caller(caller.unwrap())).await.unwrap();
    }
    assert_eq!(site.logs.text().lines().count(), 16);
}

#[tokio::test]
async fn the_plain_layer_says_once_that_it_left_a_forwarded_upload_unread() {
    let site = Site::new(BY_ADDRESS).await;
    site.send(20, 0, |_| via("10.0.0.1", "192.0.2.1").header("content-length", 200)).await;
    site.send(20, 0, |_| from("192.0.2.2").header("content-length", 1 << 20)).await;
    site.assert_quiet();
    site.send(20, 0, |_| via("10.0.0.1", "192.0.2.1").header("content-length", 1 << 20)).await;
    site.assert_warned_once("`Limiter::axum_layer`");
}

#[tokio::test]
async fn each_warning_can_be_turned_off_alone() {
    let names = ["client_ip", "identity", "caller_limits", "uploads"];
    for silenced in names {
        let site = Site::new(&format!("silence_warnings: {silenced}\n{BY_TIER}")).await;
        site.send(50, 0, |n| via("100.64.0.2", &client(n)).header("authorization", "k")).await;
        site.send(9, 0, |_| via("10.0.0.1", "192.0.2.1").header("content-length", 1 << 20)).await;
        let caller = Caller::new().with_limits("nowhere", "1/day").unwrap();
        let _ = site.limiter.check(&Call::new("r").with_caller(caller)).await.unwrap();
        let count = |name| site.logs.lines_with(&format!("`silence_warnings: {name}`")).len();
        assert_eq!(names.map(count), names.map(|name| usize::from(name != silenced)));
    }
}

#[tokio::test]
async fn a_reload_repeats_a_warning_only_if_it_changed_the_setting() {
    let (site, callers) = (Site::new(BY_ADDRESS).await, |n| via("100.64.0.2", &client(n)));
    site.send(50, 0, callers).await;
    site.limiter.reload(policy(&BY_ADDRESS.replace('5', "6"))).unwrap();
    site.send(50, 0, callers).await;
    site.assert_warned_once("trusted_proxies");
    let still_wrong = format!("client_ip: {{trusted_proxies: 100.65.0.0/16}}\n{BY_ADDRESS}");
    site.limiter.reload(policy(&still_wrong)).unwrap();
    site.send(50, 0, callers).await;
    assert_eq!(site.logs.lines_with("WARN").len(), 2);
}
