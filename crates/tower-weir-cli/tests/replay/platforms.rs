//! The logs of balancers, CDNs and platforms.

use serde_json::Value;

use crate::samples::*;
use crate::support::{
    DENY_ALL, Replay, callers, counts, note, note_kinds, reading, replay, text, top,
};

const FIELDS: &str = "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method \
    cs(Host) cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) \
    x-edge-result-type x-edge-request-id x-host-header cs-protocol cs-bytes time-taken \
    x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type cs-protocol-version \
    fle-status fle-encrypted-fields c-port time-to-first-byte x-edge-detailed-result-type \
    sc-content-type sc-content-len sc-range-start sc-range-end\n";

fn google_entries() -> Vec<Value> {
    three(GOOGLE).lines().rev().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn forms() -> Vec<String> {
    let heroku = |start: &str| {
        three(&format!("{start} {ROUTER}").replace('@', "2026-03-01T12:00:0§.25+00:00"))
    };
    let chosen = "timestamp(ms) cs-uri-stem cs-uri-query sc-status cs-method c-ip";
    let chosen_row = three("177236640§250\t/a%2520b\tk=v\t422\tPOST\t203.0.113.§");
    let array = Value::from(google_entries());
    vec![
        three(ALB),
        three(
            r#"2026-03-01T12:00:0§.25Z classic 203.0.113.§:4000 10.0.0.7:80 0.1 0.2 0.1 422 422 0 12 "POST http://shop.example:80/a%20b?k=v HTTP/1.1" "demo/1" - -"#,
        ),
        FIELDS.to_owned() + &three(CLOUDFRONT),
        three(CLOUDFRONT),
        format!("{FIELDS}#Fields: {chosen}\n{chosen_row}"),
        format!("{}\n{chosen_row}", chosen.replace(' ', "\t")),
        three(
            r#"{"date":"2026-03-01","time":"12:00:0§.25","c-ip":"203.0.113.§","cs-method":"POST","cs-uri-stem":"/a%2520b","cs-uri-query":"k=v","sc-status":"422","x-forwarded-for":"-"}"#,
        ),
        three(CLOUDFLARE),
        three(&CLOUDFLARE.replace("177236640§250000000", "177236640§.25")),
        three(&CLOUDFLARE.replace("177236640§250000000", "\"2026-03-01T12:00:0§.25Z\"")),
        three(GOOGLE),
        format!("{array:#}\n"),
        format!("\u{feff}{array:#}").replace('\n', "\r\n"),
        format!("{array}[]\n"),
        google_entries().iter().map(|entry| format!("{entry:#}\n")).collect(),
        heroku("@ heroku[router]:"),
        heroku("\x1b[36m@ heroku[router]:\x1b[39m"),
        heroku("263 <158>1 @ host heroku router -"),
        heroku("@ d.5e-1f heroku router - -"),
        heroku("@ d.5e-1f heroku[router]"),
        heroku("@ heroku[router]:").replace(
            "at=info",
            r#"sock=client at=error code=H18 desc="Server Request Interrupted""#,
        ),
        three(HAPROXY),
        three(&format!(
            "{HAPROXY} 0/0000000000000000/0/0/0 shop.example/TLSv1.3/TLS_AES_256_GCM_SHA384"
        )),
        three(&HAPROXY.replace("203.0.113.§:", "::ffff:203.0.113.§:")),
        three(
            &HAPROXY
                .replace("203.0.113.§", "10.0.0.5")
                .replace(" \"P", " {10.0.0.2|203.0.113.§|a b} {192.0.2.1} \"P"),
        ),
        three(ENVOY),
        three(ISTIO),
        three(&ISTIO.replace("\"203.0.113.§\"", "\"-\"")),
        three(ISTIO_JSON),
        three(&ISTIO_JSON.replace("\"path\"", "\"x-envoy-origin-path\"")),
        three(TRAEFIK),
        three(&TRAEFIK.replace("a b, 203.0.113.§", "203.0.113.§, 10.0.0.9")),
        three(TRAEFIK_JSON),
        three(&TRAEFIK_JSON.replace("10.0.0.5", "203.0.113.§").replace("192.0.2.1, ", "")),
    ]
}

#[test]
fn each_form_gives_the_callers_times_paths_and_statuses() {
    let policy = "rules:
      - {name: all, match: '*', limit: 0/minute, shadow: true}
      - {name: refunded, match: POST /a%20b, key: 'query:k', limit: 1/minute, refund_on: 422}";
    for log in forms() {
        let report = replay(policy, &log);
        assert_eq!(counts(&report, ["requests", "admitted", "unreadable"]), [3, 3, 0], "{log}");
        assert_eq!(report["rules"][1]["requests"], 3, "{log}");
        let mut subjects = top(&report["shadow_denials"]);
        subjects.sort();
        assert_eq!(subjects, THREE.map(|caller| format!("all {caller}")), "{log}");
        let span = [&report["from"], &report["to"]];
        assert_eq!(span, ["2026-03-01T12:00:01.25Z", "2026-03-01T12:00:03.25Z"], "{log}");
        let mut notes = note_kinds(&report);
        notes.retain(|kind| *kind != "actor_is_address");
        let expected = Vec::from_iter(log.contains("web~").then_some("no_time_zone"));
        assert_eq!(notes, expected, "{log}");
    }
}

#[test]
fn one_file_can_hold_every_format_and_the_report_says_who_wrote_it() {
    let samples = [COMBINED, ALB, CLOUDFRONT, CLOUDFLARE, GOOGLE, HAPROXY, ENVOY, TRACING, TRAEFIK];
    let report = replay(DENY_ALL, three(&samples.join("\n")));
    assert_eq!(callers(&report), THREE.map(|caller| caller.replace(" 1", " 9")));
    assert!(note(&report, "several_writers").contains("Envoy and tower-http"));
}

#[test]
fn the_last_group_of_a_bare_ipv6_address_is_its_port() {
    let policy = format!("client_ip: {{ipv6_prefix: 128}}\n{DENY_ALL}");
    for sample in [ALB, HAPROXY] {
        for address in ["2001:db8::7", "[2001:db8::7]"] {
            let report = replay(&policy, sample.replace("203.0.113.§", address).replace('§', "1"));
            assert!(callers(&report)[0].starts_with("ip:2001:db8::7"), "{report}");
            assert!(!callers(&report)[0].contains("4000"), "{report}");
        }
    }
}

#[test]
fn beside_herokus_router_the_apps_own_lines_are_not_counted() {
    let app = format!("2026-03-01T12:00:0§.3+00:00 app[web.1]: {TRACING}");
    let router = format!("2026-03-01T12:00:0§.4+00:00 heroku[router]: {ROUTER}");
    let report = replay(DENY_ALL, three(&format!("{app}\n{router}")));
    assert_eq!(counts(&report, ["requests", "skipped", "unreadable"]), [3, 3, 0]);
    assert_eq!(callers(&replay(DENY_ALL, three(&app))), THREE);
}

#[test]
fn requests_that_never_reached_the_app_are_pointed_out() {
    for line in [
        CLOUDFRONT.replace("Miss", "Hit"),
        CLOUDFLARE.replace("{", r#"{"CacheCacheStatus":"hit","#),
        GOOGLE.replace(r#""status""#, r#""cacheHit":true,"status""#),
        ALB.replace("10.0.0.7:80 0.000 6.750 0.000", "- -1 -1 -1"),
        HAPROXY.replace("a1", "<NOSRV>"),
    ] {
        let report = replay(DENY_ALL, three(&line));
        assert!(
            note(&report, "answered_by_proxy").starts_with("3 requests never reached"),
            "{line}"
        );
    }
}

#[test]
fn a_damaged_entry_of_an_array_is_reported_at_its_line_and_costs_no_other() {
    let mut entries = google_entries();
    entries[1]["timestamp"] = "soon".into();
    let log = format!("{:#}", Value::from(entries));
    let report = replay(DENY_ALL, &log);
    assert_eq!(counts(&report, ["requests", "unreadable"]), [2, 1]);
    let starts: Vec<_> = (1..).zip(log.lines()).filter(|(_, line)| *line == "  {").collect();
    assert_eq!(report["unreadable_samples"][0]["line"], starts[1].0);
    assert_eq!(
        counts(&replay(DENY_ALL, &log[..log.len() - 30]), ["requests", "unreadable"]),
        [1, 2]
    );
    assert_eq!(counts(&replay(DENY_ALL, "[]\n"), ["requests", "unreadable"]), [0, 0]);
}

#[test]
fn a_line_that_cannot_be_used_says_what_to_change() {
    for (line, advice) in [
        ("---\nhttpRequest:\n  status: 200", "--format=json"),
        ("2026-03-01\t12:00:00\t203.0.113.1\tGET\t/", "keep the log's `#Fields:` line"),
        (ROUTER, "--timestamps"),
    ] {
        let output = Replay::of(DENY_ALL).log("a.log", line).run(&[]);
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stdout).contains(advice), "{line}");
    }
}

#[test]
fn naming_the_fields_that_a_message_asks_for_makes_the_line_readable() {
    for line in [
        r#"{"when":1772366400,"verb":"GET","where":"/a","ip":"edge-1","who":"203.0.113.1"}"#,
        "when=1772366400 verb=GET where=/a ip=edge-1 who=203.0.113.1",
    ] {
        let mut args = Vec::<String>::new();
        for _ in 0..3 {
            let reason =
                reading(DENY_ALL, line, &args.iter().map(|arg| &**arg).collect::<Vec<_>>());
            let advice = &reason[reason.find("--field").unwrap()..];
            let named = [("time", "when"), ("method", "verb"), ("path", "where"), ("ip", "who")]
                .iter()
                .fold(advice.to_owned(), |advice, (name, field)| {
                    advice.replace(&format!("{name}=FIELD"), &format!("{name}={field}"))
                });
            args.extend(named.split(' ').map(String::from));
        }
        let args: Vec<_> = args.iter().map(|arg| &**arg).collect();
        let report = Replay::of(DENY_ALL).log("a.log", line).args(&args).json();
        assert_eq!(callers(&report), THREE[..1]);
        assert_eq!(text(&report["denials"]["top"][0]["example"]), "GET /a");
    }
}
