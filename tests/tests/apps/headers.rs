//! Both header families, on admitted and denied responses.

use sfv::{List, ListEntry, Parser};
use weir_tests::{Request, Response};

use crate::rig::{NOON, Rig, limit_headers, repeat};

on_both_stores!(
    both_families_are_on_admitted_and_denied_responses,
    legacy_shows_the_limit_that_denied_else_the_one_with_least_left,
    the_ietf_headers_are_structured_field_lists,
    a_wait_under_a_second_is_one_second,
    where_no_wait_can_help_no_header_names_a_time,
    with_nothing_left_the_headers_tell_when_the_next_request_fits,
);

const LOGIN: &str = "rules: [{name: login, match: '*', limit: 5/15m}]";

async fn both_families_are_on_admitted_and_denied_responses(rig: Rig) {
    let server = rig.serve(LOGIN).await;
    let responses = repeat(&server.client(), 5, &Request::get("/?status=500")).await;
    let (reset, policy) = (
        format!("x-ratelimit-reset: {}", NOON + 900),
        r#"ratelimit-policy: "login.per_15m";q=5;w=900"#,
    );
    assert_eq!(
        limit_headers(&responses[0]),
        [
            "x-ratelimit-limit: 5",
            "x-ratelimit-remaining: 4",
            &reset,
            r#"ratelimit: "login.per_15m";r=4;t=900;a=4;w=900"#,
            policy
        ]
    );
    assert_eq!(responses[0].header("cache-control"), None);

    rig.clock.advance(std::time::Duration::from_millis(99_500));
    assert_eq!(
        limit_headers(&server.client().get("/").await),
        [
            "retry-after: 801",
            "x-ratelimit-limit: 5",
            "x-ratelimit-remaining: 0",
            &reset,
            r#"ratelimit: "login.per_15m";r=0;t=801;a=0;w=801"#,
            policy
        ]
    );
}

#[tokio::test]
async fn the_policy_chooses_the_families_and_retry_after_always_stays() {
    for (families, names) in [
        ("[]", &[][..]),
        ("[ietf]", &["ratelimit", "ratelimit-policy"]),
        ("[legacy]", &["x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"]),
    ] {
        let server =
            Rig::memory().serve(&format!("response: {{headers: {families}}}\n{LOGIN}")).await;
        let responses = repeat(&server.client(), 6, &Request::get("/")).await;
        let names_in = |response| -> Vec<_> {
            let lines = limit_headers(response).into_iter();
            lines.map(|line| line.split(':').next().unwrap().to_owned()).collect()
        };
        assert_eq!(names_in(&responses[0]), names);
        assert_eq!(names_in(&responses[5]), [&["retry-after"], names].concat());
    }
}

async fn legacy_shows_the_limit_that_denied_else_the_one_with_least_left(rig: Rig) {
    let yaml = "
rules:
  - {name: all, match: '*', limit: [3/minute, 100/hour]}
  - {name: heavy, match: /heavy, limit: 10/day, cost: 6}
";
    let server = rig.serve(yaml).await;
    let legacy = |response: &Response| {
        ["limit", "remaining", "reset"].map(|name| response.number(&format!("x-ratelimit-{name}")))
    };
    let responses = repeat(&server.client(), 2, &Request::get("/heavy")).await;
    assert_eq!(legacy(&responses[0]), [3, 2, NOON + 60]);
    assert_eq!(legacy(&responses[1]), [10, 4, NOON + 43_200]);
}

/// Each item's name, with the integer parameters of these keys and no others.
fn parse<const N: usize>(value: &str, keys: [&str; N]) -> Vec<(String, [i64; N])> {
    let read = |entry: ListEntry| {
        let ListEntry::Item(item) = entry else { panic!("an inner list in {value}") };
        assert!(item.params.keys().map(|key| key.as_str()).eq(keys), "{value}");
        let numbers = item.params.values().map(|number| i64::from(number.as_integer().unwrap()));
        let name = item.bare_item.as_string().unwrap().as_str().to_owned();
        (name, numbers.collect::<Vec<_>>().try_into().unwrap())
    };
    Parser::new(value).parse::<List>().unwrap().into_iter().map(read).collect()
}

async fn the_ietf_headers_are_structured_field_lists(rig: Rig) {
    let yaml = "
rules:
  - {name: 'v1:Read_all', match: '*', limit: [1/second, 1000000000000/day]}
  - {name: 9-bucket, match: '*', limit: {limit: 30/minute, algorithm: token-bucket, burst: 10}}
  - {name: trial, match: '*', limit: 1/hour, shadow: true}
";
    let server = rig.serve(yaml).await;
    let names = ["v1:Read_all.per_second", "v1:Read_all.per_day", "9-bucket.per_minute"];
    let names = names.map(str::to_owned);
    let responses = repeat(&server.client(), 2, &Request::get("/")).await;
    for (response, status) in responses.iter().zip([200, 429]) {
        assert_eq!(response.status, status);
        let quotas = [[1, 1], [1_000_000_000_000, 86_400], [30, 60]];
        assert_eq!(
            parse(response.header("ratelimit-policy").unwrap(), ["q", "w"]),
            Vec::from_iter(names.clone().into_iter().zip(quotas))
        );
        let states = [[0, 1], [999_999_999_999, 43_200], [9, 2]].map(|[r, t]| [r, t, r, t]);
        assert_eq!(
            parse(response.header("ratelimit").unwrap(), ["r", "t", "a", "w"]),
            Vec::from_iter(names.clone().into_iter().zip(states))
        );
    }
}

async fn a_wait_under_a_second_is_one_second(rig: Rig) {
    let yaml = "rules: [{name: a, match: '*', limit: {limit: 5/second, algorithm: token-bucket, burst: 1}}]";
    let server = rig.serve(yaml).await;
    let mut responses = server.client().flood(2, 2, |_| Request::get("/")).await;
    responses.sort_by_key(|response| response.status);
    assert_eq!([0, 1].map(|index| responses[index].status), [200, 429]);
    assert_eq!(responses[1].header("retry-after"), Some("1"));
    assert_eq!(responses[1].json()["details"]["retry_after"], 1);
    assert_eq!(responses[1].header("ratelimit"), Some(r#""a.per_second";r=0;t=1;a=0;w=1"#));
}

#[tokio::test]
async fn a_caller_with_no_limits_gets_no_headers() {
    let yaml = "
rules:
  - {name: open, match: /open, limit: unlimited}
  - {name: trial, match: /trial, limit: 0/minute, shadow: true}
";
    let server = Rig::memory().serve(yaml).await;
    for path in ["/open", "/trial", "/unmatched"] {
        let response = server.client().get(path).await;
        assert_eq!((response.status.as_u16(), limit_headers(&response)), (200, vec![]), "{path}");
    }
}

async fn where_no_wait_can_help_no_header_names_a_time(rig: Rig) {
    let yaml = "
rules:
  - {name: shut, match: /shut, limit: 0/minute}
  - {name: dear, match: /dear, limit: [10/minute, 500/day], cost: 11}
";
    let server = rig.serve(yaml).await;
    assert_eq!(
        limit_headers(&server.client().get("/shut").await),
        [
            "x-ratelimit-limit: 0",
            "x-ratelimit-remaining: 0",
            r#"ratelimit: "shut.per_minute";r=0;a=0"#,
            r#"ratelimit-policy: "shut.per_minute";q=0;w=60"#
        ]
    );
    let dear = server.client().get("/dear").await;
    assert_eq!(["retry-after", "x-ratelimit-reset"].map(|name| dear.header(name)), [None, None]);
    assert_eq!(
        dear.header("ratelimit"),
        Some(r#""dear.per_minute";r=10;a=10, "dear.per_day";r=500;a=500"#)
    );
}

async fn with_nothing_left_the_headers_tell_when_the_next_request_fits(rig: Rig) {
    let yaml = "
rules:
  - {name: bucket, match: /bucket, limit: 6/minute, algorithm: token-bucket}
  - {name: dear, match: /dear, limit: 6/minute, algorithm: token-bucket, cost: 4}
  - {name: sliding, match: /sliding, limit: 2/minute, algorithm: sliding}
";
    let (server, mut now) = (rig.serve(yaml).await, NOON);
    // The requests, the seconds between them, and then the wait.
    for (path, requests, pause, wait) in
        [("/bucket", 6, 0, 10), ("/dear", 1, 0, 20), ("/sliding", 2, 25, 35)]
    {
        for _ in 1..requests {
            assert_eq!(server.client().get(path).await.status, 200);
            rig.advance(pause);
            now += pause;
        }
        let last = server.client().get(path).await;
        assert_eq!((last.status.as_u16(), last.number("x-ratelimit-reset")), (200, now + wait));
        let state = parse(last.header("ratelimit").unwrap(), ["r", "t", "a", "w"]);
        assert_eq!([state[0].1[1], state[0].1[3]], [wait as i64; 2], "{path}");
        for (seconds, status) in [(wait - 1, 429), (1, 200)] {
            rig.advance(seconds);
            assert_eq!(server.client().get(path).await.status, status, "{path}");
        }
        now += wait;
    }
}
