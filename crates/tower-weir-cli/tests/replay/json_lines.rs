//! JSON lines.

use serde_json::{Value, json};

use crate::support::{DENY_ALL, Replay, counts, note_kinds, reading, replay, top};

/// Lines of one time, method, path and peer, each with these fields too.
fn lines(extras: impl IntoIterator<Item = Value>) -> String {
    let line = |mut line: Value| {
        let usual = json!({"time": 1772366400, "method": "GET", "path": "/", "ip": "10.0.0.1", "status": 200});
        for (name, value) in usual.as_object().unwrap() {
            line.as_object_mut().unwrap().entry(name).or_insert(value.clone());
        }
        format!("{line}\n")
    };
    extras.into_iter().map(line).collect()
}

#[test]
fn the_usual_spellings_of_each_server_are_read() {
    for line in [
        // nginx with escape=json, by request line and by parts
        r#"{"time_local":"01/Mar/2026:13:00:00 +0100","msec":"1772366400.250","remote_addr":"10.0.0.1","remote_user":"","request":"POST /a%20b?c=d HTTP/1.1","uri":"/rewritten","status":"200","http_user_agent":"\"\u001b","http_x_forwarded_for":"203.0.113.7"}"#,
        r#"{"time_iso8601":"2026-03-01T13:00:00.25+01:00","remote_addr":"203.0.113.7","request_method":"POST","uri":"/a b","args":"c=d","status":200,"http_x_forwarded_for":""}"#,
        // nginx with its default escapes
        r#"{"msec":1772366400.250,"remote_addr":"203.0.113.7","remote_user":"-","request":"POST /a%20b HTTP/1.1","http_user_agent":"\x22\xFF"}"#,
        // Caddy
        r#"{"level":"info","ts":1772366400.25,"logger":"http.log.access","request":{"remote_ip":"10.0.0.1","remote_port":"41342","client_ip":"10.0.0.1","method":"POST","host":"shop.example","uri":"/a%20b?c=d","headers":{"X-Forwarded-For":["192.0.2.1","203.0.113.7"]}},"user_id":"","status":200,"resp_headers":{"Date":["x"]}}"#,
        // Envoy, with and without its peer
        r#"{"start_time":"2026-03-01T12:00:00.250Z","method":"POST","path":"/a%20b?c=d","response_code":200,"x_forwarded_for":null,"downstream_remote_address":"203.0.113.7:50001","upstream_host":"10.0.0.9:80"}"#,
        r#"{"start_time":"2026-03-01T12:00:00.250Z","method":"POST","path":"/a%20b","response_code":0,"x_forwarded_for":"192.0.2.1,203.0.113.7"}"#,
        // Plain ones
        r#"{"Timestamp":1772366400250,"clientIp":"203.0.113.7","method":"post","url":"https:\/\/shop.example\/a%20b","statusCode":200,"id":"request-1"}"#,
        r#"{"@timestamp":"2026-03-01 12:00:00.25Z","source.ip":"203.0.113.7","http":{"request":{"method":"POST"}},"url":{"path":"/a%20b"}}"#,
    ] {
        let expected = "ip:203.0.113.7 2026-03-01T12:00:00.25Z POST /a%20b";
        assert_eq!(reading(DENY_ALL, line, &[]), expected, "{line}");
    }
}

#[test]
fn an_epoch_time_may_be_in_any_unit() {
    for time in [
        json!(1772366400.5),
        json!("1772366400500"),
        json!(1772366400500000_u64),
        json!(1772366400500000000_u64),
        json!("2026-03-01 07:00:00.5 -0500"),
    ] {
        assert_eq!(
            replay(DENY_ALL, lines([json!({"time": time})]))["from"],
            "2026-03-01T12:00:00.5Z"
        );
    }
}

#[test]
fn a_time_without_a_zone_is_utc_and_the_report_says_so() {
    let policy = "rules: [{name: all, match: '*', key: ip, limit: 1/day}]";
    let report = replay(policy, lines([json!({"time": "2026-03-01 12:00:00"})]));
    assert_eq!(report["from"], "2026-03-01T12:00:00Z");
    assert_eq!(note_kinds(&report), ["no_time_zone"]);
}

#[test]
fn bytes_that_are_not_utf_8_do_not_lose_a_line() {
    let line =
        b"{\"ts\":1772366400,\"ip\":\"::1\",\"request\":\"GET / HTTP/1.1\",\"agent\":\"\xff\"}";
    assert_eq!(reading(DENY_ALL, line, &[]), "ip:::/56 2026-03-01T12:00:00Z GET /");
}

#[test]
fn an_unreadable_line_says_what_it_lacks() {
    let deep = format!("{{\"request\":{}", "{\"request\":".repeat(5_000));
    for (line, reason) in [
        (r#"{"time":1772366400,"method":"GET""#, "it is not a valid JSON object"),
        (&deep, "it is not a valid JSON object"),
        (r#"{"method":"GET","path":"/"}"#, "it has no time"),
        (r#"{"time":0.003,"method":"GET","path":"/"}"#, "its time is not"),
        (r#"{"time":1772366400,"message":"started"}"#, "it has no method and path"),
    ] {
        let read = reading(DENY_ALL, line, &[]);
        assert!(read.starts_with(reason), "{read}");
    }
}

const TIERED: &str = "
identity: {user: /account/name, tier: plan, roles: groups, jwt: {secret_env: NOT_SET_ANYWHERE}}
default_tier: free
bypass: {roles: [staff]}
rules: [{name: api, match: '*', key: user, tiers: {free: 1/minute, pro: 3/minute}}]";

#[test]
fn plain_fields_give_the_caller_whatever_the_policy_calls_its_claims() {
    let callers = [
        json!({"user_id": 7}),
        json!({"user": "bob", "tier": "Pro"}),
        json!({"sub": "carol", "roles": ["dev", "staff"]}),
        json!({"user": {"id": "dave"}, "role": "dev, staff"}),
    ];
    let report = replay(TIERED, lines(callers).repeat(4));
    assert_eq!(top(&report["denials"]), ["api user:7 3", "api user:bob 1"]);
    assert_eq!(note_kinds(&report), [""; 0]);
}

#[test]
fn a_claims_object_is_read_by_the_policys_names_and_shares_counters_with_plain_lines() {
    let claims = json!({"claims": {"account": {"name": "bob"}, "plan": "pro"}});
    let log = lines([claims]).repeat(2) + &lines([json!({"user": "bob", "tier": "pro"})]).repeat(3);
    assert_eq!(top(&replay(TIERED, log)["denials"]), ["api user:bob 2"]);
}

#[test]
fn a_field_can_be_named_on_the_command_line() {
    let log =
        lines([json!({"user": "gateway", "auth": {"login": "bob"}, "plan": "pro"})]).repeat(4);
    let replay = Replay::of(TIERED).log("a.log", log).args(&["--field", "user=auth.login"]);
    assert_eq!(top(&replay.json()["denials"]), ["api user:bob 3"]);
    assert_eq!(note_kinds(&replay.json()), ["no_tier"]);

    let replay = replay.args(&["--field", "tier=plan"]);
    assert_eq!(top(&replay.json()["denials"]), ["api user:bob 1"]);

    let (status, error) = replay.args(&["--field", "teir=plan"]).failure();
    assert_eq!(status, Some(2));
    assert!(error.contains("NAME is one of time, request,"), "{error}");
}

#[test]
fn every_key_part_can_come_from_a_line() {
    let policy = "rules: [{name: r, match: '*', key: [client, org, 'claim:/geo/region', 'custom:shop'], limit: 0/day}]";
    let line = json!({"client_id": "cli", "org_id": 9, "geo": {"region": "eu"}, "shop": "north"});
    assert_eq!(
        top(&replay(policy, lines([line]))["denials"]),
        ["r client:cli|org:9|claim:/geo/region=eu|custom:shop=north 1"]
    );
}

#[test]
fn a_secret_header_or_query_is_one_subject_in_any_spelling_and_never_shown() {
    let policy = "rules:
      - {name: header, match: /, key: 'header:x-api-key', limit: 1/day}
      - {name: query, match: /q, key: 'query:key', limit: 1/day}";
    let log = lines([
        json!({"http_x_api_key": "s3cret"}),
        json!({"request": {"headers": {"X-Api-Key": ["s3cret"]}}}),
        json!({"headers": {"x-api-key": "s3cret"}}),
        json!({"headers": {"x-api-key": "other"}}),
        json!({"request": {"headers": {"X-Api-Key": ["REDACTED"]}}}),
        json!({"path": "/q?key=s3cret"}),
        json!({"path": "/q", "query": "?key=s3cret"}),
    ]);
    let report = replay(policy, log);
    assert_eq!(counts(&report, ["admitted", "denied", "identity_missing"]), [3, 3, 1]);
    assert!(!report.to_string().contains("s3cret"), "{report}");
}

#[test]
fn the_policys_own_address_header_wins_over_forwarded_for() {
    let policy = format!("client_ip: {{header: cf-connecting-ip}}\n{DENY_ALL}");
    let log = lines([json!({"http_cf_connecting_ip": "203.0.113.7", "xff": "192.0.2.1"})]);
    assert_eq!(top(&replay(&policy, log)["denials"]), ["all ip:203.0.113.7 1"]);
}

#[test]
fn padded_values_and_a_status_with_a_point_are_read_as_meant() {
    let policy = "rules: [{name: r, match: GET /, limit: 1/minute, refund_on: 422}]";
    let log = lines([json!({"method": " GET ", "ip": " ::1\t", "status": 422.0})]).repeat(2);
    assert_eq!(counts(&replay(policy, log), ["requests", "denied"]), [2, 0]);
}

#[test]
fn a_line_without_a_status_refunds_nothing() {
    let policy = "rules: [{name: r, match: '*', key: ip, limit: 1/minute, refund_on: [1xx, 2xx, 3xx, 4xx, 5xx]}]";
    let report = replay(policy, lines([json!({"status": null, "ip": null})]).repeat(2));
    assert_eq!(top(&report["denials"]), ["r ip:unknown 1"]);
    assert_eq!(note_kinds(&report), ["no_address", "no_status"]);
}

#[test]
fn hosts_cookies_and_body_fields_come_from_the_fields_that_log_them() {
    let policy = "rules:
      - {name: host, match: /host, key: host, limit: 1/day}
      - {name: cookie, match: /cookie, key: 'cookie:sid', limit: 1/day}
      - {name: body, match: /body, key: 'body:email', on_missing: skip, limit: 1/day}";
    let log = lines([
        json!({"path": "/host", "host": "shop.example"}),
        json!({"path": "/host", "http_host": "Shop.example:443"}),
        json!({"path": "/cookie", "cookie_sid": "s3cret;1"}),
        json!({"path": "/cookie", "cookie_sid": "s3cret;2"}),
        json!({"path": "/cookie", "cookies": {"sid": "s3cret;1"}}),
        json!({"path": "/body", "body": {"email": "s3cret"}}),
        json!({"path": "/body", "body": {"email": "S3cret"}}),
        json!({"path": "/body"}),
    ]);
    let report = replay(policy, log);
    assert_eq!(counts(&report, ["denied", "identity_missing"]), [3, 0]);
    assert!(!report.to_string().contains("s3cret"), "{report}");
}
