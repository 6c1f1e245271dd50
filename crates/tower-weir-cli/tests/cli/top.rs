//! `weir top` on files. The stream is in `sandbox`.

use std::fs::File;
use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use serde_json::{Value, json};

use crate::support::{Folder, Ran, columns, utf16};

fn event(changes: Value) -> String {
    let mut event = json!({
        "id": "0", "time": "2026-03-01T12:00:00.000Z", "event": "RATE_LIMIT_DENIED",
        "reason": "limit_exceeded", "rule": "api", "key_type": "user", "subject": "user:al",
        "limit_type": "per_minute", "tier": "basic", "shadow": false, "count": 1
    });
    let Value::Object(changes) = changes else { panic!("changes are an object") };
    event.as_object_mut().unwrap().extend(changes);
    format!("{event}\n")
}

fn sample() -> String {
    [
        json!({"count": 40, "time": "2026-03-01T12:05:00.250Z", "limit_type": "per_day"}),
        json!({"count": 2}),
        json!({"subject": "user:bo"}),
        json!({"rule": "trial", "shadow": true, "count": 7}),
        json!({"rule": "docs", "reason": "identity_missing", "subject": null, "count": 3}),
        json!({"reason": "store_unavailable", "subject": "user:cy", "count": 500}),
    ]
    .map(event)
    .concat()
}

#[test]
fn it_sums_counts_and_keeps_shadows_and_outages_apart() {
    let folder = Folder::new();
    folder.write("audit", sample());
    assert_eq!(
        folder.run("top audit").ok(),
        "546 denials, and 7 in shadow, from 2026-03-01T12:00:00Z to 2026-03-01T12:05:00Z

DENIED  RULE            REASON
500     api             store_unavailable
43      api             limit_exceeded
7       trial (shadow)  limit_exceeded
3       docs            identity_missing

DENIED  RULE            LIMIT       TIER   LAST                  SUBJECT
42      api             per_day     basic  2026-03-01T12:05:00Z  user:al
7       trial (shadow)  per_minute  basic  2026-03-01T12:00:00Z  user:al
1       api             per_minute  basic  2026-03-01T12:00:00Z  user:bo
"
    );
}

#[test]
fn it_narrows_by_rule_time_and_rows() {
    let folder = Folder::new();
    folder.write("audit", sample() + &event(json!({"time": "2999-01-01T00:00:00Z", "count": 9})));
    let counts = |flags| {
        columns(&folder.run(&format!("top audit --json {flags}")).json()["subjects"], &["count"])
    };
    assert_eq!(counts("--rule TRIAL"), json!([[7]]));
    assert_eq!(counts("--since 2026-03-01T13:01:00+01:00"), json!([[49]]));
    assert_eq!(counts("--since 15m"), json!([[9]]));
    assert_eq!(counts("-n 2"), json!([[51], [7]]));
    assert_eq!(folder.run("top audit --rule none").ok(), "No denials\n");
    folder.run("top audit --since yesterday").fails(2, "like 15m");
}

#[test]
fn torn_and_foreign_lines_are_counted_and_spoil_no_other() {
    let (folder, whole) = (Folder::new(), event(json!({})));
    let (torn, long) = (&whole.as_bytes()[..50], vec![b'x'; 300_000]);
    let whole = whole.as_bytes();
    folder.write("audit", [whole, torn, b"\n\n\xff\0\n", &long, b"\n", whole, torn].concat());
    let report = folder.run("top audit --json").json();
    assert_eq!((&report["denied"], &report["unreadable"]), (&json!(2), &json!(4)));

    folder.write("log", "INFO started\n");
    folder.run("top log").fails(1, "no line is an audit event");
}

#[test]
fn it_reads_gzip_utf16_and_standard_input() {
    let folder = Folder::new();
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(sample().as_bytes()).unwrap();
    folder.write("old.gz", gzip.finish().unwrap());
    folder.write("windows", utf16(&sample().replace('\n', "\r\n")));
    let stdin = File::open(folder.write("piped", format!("\u{feff}{}", sample()))).unwrap();
    let report = Ran::of(folder.command("top --json old.gz windows -", &[]).stdin(stdin)).json();
    assert_eq!((&report["denied"], &report["unreadable"]), (&json!(3 * 546), &json!(0)));
}

#[test]
fn past_its_capacity_it_keeps_the_leaders_and_says_how_sure_it_is() {
    let (folder, line) = (Folder::new(), event(json!({})));
    let crowd: String =
        (0..110_000).map(|i| line.replace("user:al", &format!("user:{i}"))).collect();
    folder.write("audit", [line.repeat(5), crowd, line.repeat(5)].concat());
    let report = folder.run("top audit --json -n 1").json();
    assert_eq!(columns(&report["subjects"], &["subject", "count"]), json!([["user:al", 10]]));
    assert_eq!((&report["denied"], &report["undercount"]), (&json!(110_010), &json!(1)));
}

#[test]
fn an_events_text_cannot_act_on_the_terminal() {
    let (folder, tier) = (Folder::new(), "\u{1b}]0;x\u{7}\r\n\u{202e}");
    folder.write("audit", event(json!({"tier": tier, "count": u64::MAX})).repeat(2));
    assert!(folder.run("top audit").ok().contains(r"\u001b]0;x\u0007\u000d\u000a\u202e"));
    let json = folder.run("top audit --json");
    assert!(json.stdout.is_ascii());
    assert_eq!(json.json()["subjects"][0]["tier"], tier);
}
