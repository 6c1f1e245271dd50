//! `examples/marketplace`, over REST.

use marketplace::{Partner, Partners, Plan};
use serde_json::json;
use tower_weir::{Call, Caller};
use weir_tests::{Logs, Request, Server, Signer, count_status, serve};

use crate::rig::{Rig, limit_headers, repeat, runs, tally, token, trusting, user};

on_both_stores!(
    anonymous_search_is_one_bucket_for_a_network,
    messages_are_counted_per_pair_whoever_writes,
    one_checkout_operation_cannot_starve_another,
    of_700_bronze_requests_at_once_600_pass,
    headers_show_each_plan,
    a_changed_row_applies_when_the_cached_one_expires,
    the_organisations_quota_covers_all_its_clients,
    unknown_keys_are_counted_by_address,
    a_partner_near_its_daily_quota_is_warned_once,
    staff_and_service_accounts_bypass_all_but_the_floor,
    a_signed_internal_token_bypasses_the_floor_too,
    webhooks_are_exempt,
);

const GOLD: Plan = Plan::Gold { per_minute: 77, per_day: 30 };

fn row(client: &str, org: &str, plan: Plan) -> Partner {
    Partner { client: client.to_owned(), org: org.to_owned(), plan }
}

pub(crate) async fn start(rig: &Rig) -> (Server, Partners) {
    let partners = Partners::open(":memory:").unwrap();
    for (key, partner) in [
        ("bronze-key", row("shop", "acme", Plan::Bronze)),
        ("silver-key", row("feed", "globex", Plan::Silver)),
        ("gold-key", row("web", "initech", GOLD)),
        ("second-gold-key", row("mobile", "initech", GOLD)),
    ] {
        partners.save(key, partner).await.unwrap();
    }
    let limiter = rig.builder(trusting(&marketplace::policy().unwrap())).await;
    (serve(marketplace::app(limiter, partners.clone()).unwrap()).await, partners)
}

fn listings(key: &str) -> Request {
    Request::get("/partner/listings").header("X-Api-Key", key)
}

pub(crate) fn message(from: &str, to: &str) -> Request {
    Request::post(format!("/users/{to}/messages")).bearer(user(from))
}

async fn anonymous_search_is_one_bucket_for_a_network(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    let search = |n| Request::get("/search").forwarded_for(format!("203.0.113.{n}"));
    assert_eq!(runs(&client.flood(65, 1, search).await), [(200, 60), (429, 5)]);

    assert_eq!(client.send(Request::get("/search").forwarded_for("192.0.2.1")).await.status, 200);
    assert_eq!(client.send(search(1).bearer(user("alice"))).await.status, 200);
    rig.advance(2);
    assert_eq!(tally(&client, 3, &search(1)).await, [(200, 2), (429, 1)]);
}

async fn messages_are_counted_per_pair_whoever_writes(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    let in_turn = |n| if n % 2 == 0 { message("alice", "bob") } else { message("bob", "alice") };
    assert_eq!(runs(&client.flood(25, 1, in_turn).await), [(200, 20), (429, 5)]);
    assert_eq!(client.send(message("alice", "carol")).await.status, 200);
    assert_eq!(client.send(message("carol", "bob")).await.status, 200);
}

async fn one_checkout_operation_cannot_starve_another(rig: Rig) {
    let (server, _) = start(&rig).await;
    for (name, operation) in [("alice", "quote"), ("alice", "pay"), ("bob", "quote")] {
        let request = Request::post(format!("/checkout/{operation}")).bearer(user(name));
        assert_eq!(tally(&server.client(), 12, &request).await, [(200, 10), (429, 2)]);
    }
}

async fn of_700_bronze_requests_at_once_600_pass(rig: Rig) {
    let (server, _) = start(&rig).await;
    let responses = server.client().flood(700, 64, |_| listings("bronze-key")).await;
    assert_eq!((count_status(&responses, 200), count_status(&responses, 429)), (600, 100));
    assert_eq!(
        server.client().send(listings("bronze-key")).await.header("ratelimit"),
        Some(
            r#""partner.per_minute";r=0;t=60;a=0;w=60, "partner-quota.per_day";r=49400;t=43200;a=49400;w=43200"#
        )
    );
}

async fn headers_show_each_plan(rig: Rig) {
    let (server, _) = start(&rig).await;
    for (key, minute, day) in
        [("bronze-key", 600, 50_000), ("silver-key", 1_200, 200_000), ("gold-key", 77, 30)]
    {
        let response = server.client().send(listings(key)).await;
        let plan = format!(
            r#""partner.per_minute";q={minute};w=60, "partner-quota.per_day";q={day};w=86400"#
        );
        assert_eq!(response.header("ratelimit-policy"), Some(&*plan));
        assert_eq!(response.number("x-ratelimit-limit"), minute.min(day));
    }
}

async fn a_changed_row_applies_when_the_cached_one_expires(rig: Rig) {
    let (server, partners) = start(&rig).await;
    let limit =
        async || server.client().send(listings("bronze-key")).await.number("x-ratelimit-limit");
    assert_eq!(limit().await, 600);
    partners.save("bronze-key", row("shop", "acme", Plan::Silver)).await.unwrap();
    rig.advance(59);
    assert_eq!(limit().await, 600);
    rig.advance(1);
    assert_eq!(limit().await, 1_200);
}

async fn the_organisations_quota_covers_all_its_clients(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    assert_eq!(tally(&client, 20, &listings("gold-key")).await, [(200, 20)]);
    assert_eq!(tally(&client, 11, &listings("second-gold-key")).await, [(200, 10), (429, 1)]);
    assert_eq!(
        client.send(listings("gold-key")).await.json()["details"],
        json!({"limit_type": "per_day", "current": 31, "max": 30, "retry_after": 43_200})
    );
    assert_eq!(client.send(listings("bronze-key")).await.status, 200);
}

async fn unknown_keys_are_counted_by_address(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    assert_eq!(client.send(listings("bronze-key")).await.status, 200);
    let responses = client.flood(35, 1, |n| listings(&format!("unknown-{n}"))).await;
    assert_eq!(runs(&responses), [(401, 30), (429, 5)]);

    assert_eq!(client.get("/partner/listings").await.status, 429);
    assert_eq!(client.send(listings("unknown").forwarded_for("192.0.2.1")).await.status, 401);
    assert_eq!(client.send(listings("bronze-key")).await.status, 200);
}

async fn a_partner_near_its_daily_quota_is_warned_once(rig: Rig) {
    let logs = Logs::capture();
    let (server, _) = start(&rig).await;
    let earlier = rig.builder(trusting(&marketplace::policy().unwrap())).await.build().unwrap();
    let acme = Caller::new().with_org("acme").with_tier("bronze");
    let call = Call::new("partner-quota").with_caller(acme).with_cost(44_999);
    assert!(earlier.check(&call).await.unwrap().is_allowed());

    assert_eq!(server.client().send(listings("bronze-key")).await.status, 200);
    assert_eq!(logs.lines_with("daily quota"), [""; 0]);
    // These use the minute up too, which is no cause for a warning.
    assert_eq!(tally(&server.client(), 600, &listings("bronze-key")).await, [(200, 599), (429, 1)]);
    assert_eq!(
        logs.lines_with("daily quota"),
        [r#" WARN marketplace: a partner is close to its daily quota org="acme" remaining=4999"#]
    );
}

async fn staff_and_service_accounts_bypass_all_but_the_floor(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    for claims in
        [json!({"sub": "sam", "roles": ["staff"]}), json!({"client_id": "search-indexer"})]
    {
        let token = token(claims);
        let pay = Request::post("/checkout/pay").bearer(&token);
        assert_eq!(tally(&client, 15, &pay).await, [(200, 15)]);
        for (request, status) in [
            (Request::get("/search"), 200),
            (Request::get("/suggest"), 200),
            (Request::post("/sign-in"), 401),
        ] {
            let request = request.bearer(&token);
            assert_eq!(tally(&client, 121, &request).await, [(status, 120), (429, 1)]);
            assert_eq!(client.send(request.forwarded_for("192.0.2.1")).await.status, status);
            rig.advance(60);
        }
    }
    let unlisted = Request::get("/search").bearer(token(json!({"client_id": "crawler"})));
    assert_eq!(tally(&client, 61, &unlisted).await, [(200, 60), (429, 1)]);
}

async fn a_signed_internal_token_bypasses_the_floor_too(rig: Rig) {
    let (server, _) = start(&rig).await;
    let claims = json!({"sub": "backfill", "roles": ["internal"]});
    let signed = Request::get("/search").bearer(token(claims.clone()));
    assert_eq!(tally(&server.client(), 150, &signed).await, [(200, 150)]);
    let forged = Request::get("/search").bearer(Signer::hs256([7; 32]).token(claims));
    assert_eq!(tally(&server.client(), 61, &forged).await, [(200, 60), (429, 1)]);
}

async fn webhooks_are_exempt(rig: Rig) {
    let (server, _) = start(&rig).await;
    let client = server.client();
    assert_eq!(tally(&client, 301, &Request::post("/elsewhere")).await, [(404, 300), (429, 1)]);
    let responses = repeat(&client, 310, &Request::post("/webhooks/payments")).await;
    assert_eq!((runs(&responses), limit_headers(&responses[0])), (vec![(204, 310)], vec![]));
}
