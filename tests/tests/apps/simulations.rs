//! `examples/simulations`.

use axum::Router;
use axum::routing::post;
use weir_tests::{Request, Server, serve};

use crate::rig::{Rig, limit_headers, repeat, runs, tally};

on_both_stores!(
    of_seven_posts_two_get_exactly_the_envelope,
    get_is_never_limited,
    each_post_route_has_its_own_budget_even_one_added_later,
    the_client_is_the_rightmost_entry_else_the_peer,
    a_browser_can_read_a_refusal,
);

const RUN: &str = "/v1/simulations/run";

async fn start(rig: &Rig, routes: Router) -> Server {
    let limiter = rig.builder(simulations::policy().unwrap()).await.build().unwrap();
    serve(simulations::app(routes, &limiter)).await
}

async fn of_seven_posts_two_get_exactly_the_envelope(rig: Rig) {
    let server = start(&rig, simulations::routes()).await;
    let responses = repeat(&server.client(), 7, &Request::post(RUN)).await;
    assert_eq!(runs(&responses), [(200, 5), (429, 2)]);
    for denied in &responses[5..] {
        assert_eq!(
            denied.text(),
            r#"{"error":{"code":"RATE_LIMITED","message":"Rate limit exceeded","detail":null}}"#
        );
    }
}

async fn get_is_never_limited(rig: Rig) {
    let server = start(&rig, simulations::routes()).await;
    assert_eq!(tally(&server.client(), 6, &Request::post(RUN)).await, [(200, 5), (429, 1)]);
    let responses = repeat(&server.client(), 100, &Request::get("/v1/simulations")).await;
    assert_eq!((runs(&responses), limit_headers(&responses[99])), (vec![(200, 100)], vec![]));
}

async fn each_post_route_has_its_own_budget_even_one_added_later(rig: Rig) {
    let server = start(&rig, simulations::routes().route("/v2/export", post(async || ()))).await;
    let client = server.client();
    for path in ["/v1/simulations/validate", "/v2/export"] {
        assert_eq!(tally(&client, 31, &Request::post(path)).await, [(200, 30), (429, 1)]);
    }
    // A budget belongs to a route, so a caller gets no more by varying the path.
    for (path, status) in [("/v1/simulations/N/cancel", 200), ("/no-route-N", 404)] {
        let varied = |n: usize| Request::post(path.replace('N', &n.to_string()));
        assert_eq!(runs(&client.flood(31, 1, varied).await), [(status, 30), (429, 1)]);
    }
    assert_eq!(client.post(RUN).await.status, 200);
    let other = Request::post("/v2/export").forwarded_for("203.0.113.8");
    assert_eq!(client.send(other).await.status, 200);
}

async fn the_client_is_the_rightmost_entry_else_the_peer(rig: Rig) {
    let server = start(&rig, simulations::routes()).await;
    let client = server.client();
    let forged = |n| Request::post(RUN).forwarded_for(format!("192.0.2.{n}, 203.0.113.7"));
    assert_eq!(runs(&client.flood(7, 1, forged).await), [(200, 5), (429, 2)]);
    let neighbour = Request::post(RUN).forwarded_for("203.0.113.7, 203.0.113.8");
    assert_eq!(client.send(neighbour).await.status, 200);

    assert_eq!(tally(&client, 6, &Request::post(RUN)).await, [(200, 5), (429, 1)]);
    assert_eq!(client.send(Request::post(RUN).forwarded_for("127.0.0.1")).await.status, 429);
}

async fn a_browser_can_read_a_refusal(rig: Rig) {
    let server = start(&rig, simulations::routes()).await;
    let client = server.client();
    let from_page = |method| Request::new(method, RUN).header("Origin", "https://app.example");
    let preflight = from_page("OPTIONS").header("Access-Control-Request-Method", "POST");
    assert_eq!(tally(&client, 10, &preflight).await, [(200, 10)]);
    assert_eq!(tally(&client, 5, &from_page("POST")).await, [(200, 5)]);

    let denied = client.send(from_page("POST")).await;
    assert_eq!(denied.status, 429);
    assert_eq!(denied.header("access-control-allow-origin"), Some("*"));
    assert_eq!(denied.header("x-request-id").map(str::len), Some(36));
    let exposed: Vec<_> =
        denied.header("access-control-expose-headers").unwrap().split(',').collect();
    assert_eq!(
        exposed,
        [
            "retry-after",
            "x-ratelimit-limit",
            "x-ratelimit-remaining",
            "x-ratelimit-reset",
            "ratelimit",
            "ratelimit-policy",
            "x-request-id"
        ]
    );
    assert!(exposed.iter().all(|name| denied.header(name).is_some()), "{denied:?}");

    let traced = client.send(from_page("POST").header("X-Request-Id", "abc")).await;
    assert_eq!((traced.status.as_u16(), traced.header("x-request-id")), (429, Some("abc")));
}
