//! The common and combined formats.

use crate::support::{DENY_ALL, counts, reading, replay, top};

const TIME: &str = "[01/Mar/2026:12:00:00 +0000]";

#[test]
fn the_client_is_found_with_or_without_a_trailing_forwarded_for_field() {
    for (tail, client) in [
        ("200 12", "10.0.0.1"),
        ("304 -", "10.0.0.1"),
        (r#"200 12 "203.0.113.7""#, "203.0.113.7"),
        ("200 12 192.0.2.1, 203.0.113.7", "203.0.113.7"),
        (r#"200 12 "http://192.0.2.9/" "192.0.2.8""#, "10.0.0.1"),
        (r#"200 12 "-" "curl" "-""#, "10.0.0.1"),
        (r#"200 12 "-" "curl" "192.0.2.1, 203.0.113.7""#, "203.0.113.7"),
        (r#"200 12 "-" "curl" "203.0.113.7" rt=0.003"#, "203.0.113.7"),
        (r#"200 12 "-" "curl" 192.0.2.1, 203.0.113.7 0.003"#, "203.0.113.7"),
        (r#"200 12 "-" "curl" 0.003"#, "10.0.0.1"),
        (r#"200 12 "-" "a\" \"192.0.2.1\\" "203.0.113.7""#, "203.0.113.7"),
        (r#"200 12 "-" "a\x22 \x22192.0.2.1" "[2001:db8::1]:443""#, "2001:db8::/56"),
        ("200\t12\t\"-\"  \"curl\"  \"203.0.113.7\"  ", "203.0.113.7"),
    ] {
        let line = format!(r#"10.0.0.1 - - {TIME} "GET /a?key=secret HTTP/1.1" {tail}"#);
        let expected = format!("ip:{client} 2026-03-01T12:00:00Z GET /a");
        assert_eq!(reading(DENY_ALL, &line, &[]), expected, "{line}");
    }
}

#[test]
fn what_stands_before_the_time_gives_the_peer_and_the_user() {
    for (start, subject) in [
        ("2001:db8:0:1ff::1 - -", "ip:2001:db8:0:100::/56"),
        ("::ffff:203.0.113.7 - -", "ip:203.0.113.7"),
        ("203.0.113.7:50001 - -", "ip:203.0.113.7"),
        ("localhost - -", "ip:127.0.0.1"),
        ("unix: - -", "ip:unknown"),
        ("shop.example:443 203.0.113.7 - -", "ip:203.0.113.7"),
        ("192.0.2.80:443 203.0.113.7 - alice", "user:alice"),
        ("203.0.113.7 ident alice", "user:alice"),
        (r#"203.0.113.7 - """#, "ip:203.0.113.7"),
        (r"203.0.113.7 - zo\xEB", "user:zo%25EB"),
        (r"203.0.113.7 - zo\xC3\xAB", "user:zo%C3%AB"),
        (r"203.0.113.7 - a [01/Jan/2001] \x22b", r#"user:a [01/Jan/2001] "b"#),
    ] {
        let line = format!(r#"{start} {TIME} "GET / HTTP/1.1" 200 12"#);
        assert_eq!(reading(DENY_ALL, line, &[]), format!("{subject} 2026-03-01T12:00:00Z GET /"));
    }
}

#[test]
fn times_are_read_in_their_own_zone() {
    for (time, utc) in [
        ("28/Feb/2026:17:30:00 -0700", "2026-03-01T00:30:00Z"),
        ("01/Mar/2026:05:44:59 +0545", "2026-02-28T23:59:59Z"),
        ("29/feb/2024:12:00:00.250 +0000", "2024-02-29T12:00:00.25Z"),
        ("2026-03-01T13:00:00+01:00", "2026-03-01T12:00:00Z"),
    ] {
        let line = format!(r#"203.0.113.7 - - [{time}] "GET / HTTP/1.1" 200 12"#);
        assert_eq!(reading(DENY_ALL, line, &[]), format!("ip:203.0.113.7 {utc} GET /"));
    }
}

#[test]
fn a_calendar_day_ends_at_midnight_utc_whatever_the_zone_of_the_log() {
    let log = ["18:59:58", "18:59:59", "19:00:00"].map(|time| {
        format!("203.0.113.7 - - [01/Mar/2026:{time} -0500] \"GET / HTTP/1.1\" 200 1\n")
    });
    let report = replay("rules: [{name: all, match: '*', limit: 1/day}]", log.concat());
    assert_eq!(counts(&report, ["admitted", "denied"]), [2, 1]);
    assert_eq!(report["denials"]["top"][0]["first"], "2026-03-01T23:59:59Z");
}

#[test]
fn each_spelling_of_a_request_reaches_the_counter_of_its_path() {
    let policy =
        "rules: [{name: file, match: 'GET /f/{name}', key: 'param:name', limit: 0/minute}]";
    let log = [
        r"GET /f/caf\xC3\xA9\x22 HTTP/1.1",
        r#"GET /f/caf\xc3\xa9\" HTTP/1.0"#,
        "HEAD /f/caf%C3%A9%22 HTTP/2.0",
        "GET http://shop.example/f/café%22?a=b HTTP/1.1",
        "GET /f/café%22",
    ]
    .map(|request| format!("203.0.113.7 - - {TIME} \"{request}\" 200 12\n"));
    assert_eq!(top(&replay(policy, log.concat())["denials"]), ["file param:name=caf%C3%A9\" 5"]);
}

#[test]
fn the_user_agent_and_referer_serve_as_header_keys() {
    let policy = "rules: [{name: bot, match: '*', key: ['header:user-agent', 'header:referer'], limit: 1/minute}]";
    let log = [r#""a" "x\"""#, r#""a" "x\x22""#, r#""a" "y""#, r#""b" "y""#, r#""-" "y""#]
        .map(|tail| format!("203.0.113.7 - - {TIME} \"GET / HTTP/1.1\" 200 12 {tail}\n"));
    let report = replay(policy, log.concat());
    assert_eq!(counts(&report, ["admitted", "denied", "identity_missing"]), [3, 1, 1]);
}

#[test]
fn an_unreadable_line_says_why() {
    for (line, reason) in [
        ("hello".to_owned(), "it is not in the common"),
        (format!(r#"203.0.113.7 - - {TIME} "GET / HTTP/1.1" OK 12"#), "it is not in the common"),
        (format!(r#"203.0.113.7 - - {TIME} "GET / HTTP/1.1" 20"#), "it is cut off"),
        (
            format!(r#"10.0.0.1 - - {TIME} "GET / HTTP/1.1" 200 1 "-" "-" "203.0.113.7"#),
            "it is cut off",
        ),
        (format!(r#"203.0.113.7 - - {TIME} "GET /\"#), "it is cut off"),
        (format!(r#"203.0.113.7 - - {TIME} "-" 408 0"#), "its request is not valid"),
        (format!(r#"203.0.113.7 - - {TIME} "\x16\x03 \x01" 400 0"#), "its request is not valid"),
        (format!(r#"host.example - - {TIME} "GET / HTTP/1.1" 200 12"#), "its client is not an IP"),
        (
            r#"::1 - - [30/Feb/2026:12:00:00 +0000] "GET / HTTP/1.1" 200 1"#.into(),
            "its time is not",
        ),
        (
            r#"::1 - - [01/Mar/1969:12:00:00 +0000] "GET / HTTP/1.1" 200 1"#.into(),
            "its time is not",
        ),
    ] {
        let read = reading(DENY_ALL, &line, &[]);
        assert!(read.starts_with(reason), "{line}: {read}");
    }
}

#[test]
fn the_forwarded_for_field_goes_into_the_policys_own_header() {
    let line = format!(r#"10.0.0.1 - - {TIME} "GET / HTTP/1.1" 200 1 "192.0.2.1, 203.0.113.7""#);
    let proxy = &["--proxy", "127.0.0.1"][..];
    for (client_ip, args, client) in [
        ("{header: forwarded}", &[][..], "203.0.113.7"),
        ("{header: forwarded, hops: 2}", &[], "192.0.2.1"),
        ("{header: cf-connecting-ip}", &[], "203.0.113.7"),
        ("{trusted_proxies: none}", &[], "10.0.0.1"),
        ("{trusted_proxies: [10.0.0.0/8, 203.0.113.0/24]}", &[], "192.0.2.1"),
        ("{header: x-forwarded-for}", proxy, "10.0.0.1"),
        ("{hops: 2}", proxy, "203.0.113.7"),
        ("{header: forwarded, hops: 3}", proxy, "192.0.2.1"),
        ("{header: cf-connecting-ip}", proxy, "203.0.113.7"),
        ("{header: x-real-ip}", proxy, "10.0.0.1"),
        ("{trusted_proxies: [192.168.0.1]}", proxy, "127.0.0.1"),
    ] {
        let read = reading(&format!("client_ip: {client_ip}\n{DENY_ALL}"), &line, args);
        assert_eq!(read, format!("ip:{client} 2026-03-01T12:00:00Z GET /"), "{client_ip} {args:?}");
    }
}
