//! What Docker, Compose, Kubernetes and syslog put around a line.

use serde_json::json;

use crate::samples::*;
use crate::support::{DENY_ALL, callers, counts, note_kinds, replay, text};

const TIME: &str = "2026-03-01T12:00:09.123456789Z";

type Wrapper = Box<dyn Fn(&str) -> String>;

fn wrappers() -> Vec<Wrapper> {
    let mut wrappers: Vec<Wrapper> = vec![
        Box::new(|line| {
            json!({"log": format!("{line}\n"), "stream": "stdout", "time": TIME}).to_string()
        }),
        Box::new(|line| {
            json!({"MESSAGE": line, "__REALTIME_TIMESTAMP": "1772366409123456"}).to_string()
        }),
        Box::new(|line| json!({"MESSAGE": line.as_bytes(), "_PID": "7"}).to_string()),
        Box::new(|line| json!({"textPayload": line, "timestamp": TIME}).to_string()),
    ];
    for prefix in [
        "@ ",
        "shop-web-1  | ",
        "\x1b[36mweb_1  |\x1b[0m ",
        "web.1.x7k@node-1    | ",
        "[pod/web-5d-x7k/app] ",
        "@ stderr F ",
        "Mar  1 12:00:09 edge nginx: ",
        "Mar 01 12:00:09.123456 10.0.0.2 shop/web:1.2[7]: ",
        "<134>Mar  1 12:00:09 haproxy[7]: ",
        "<6>",
        "<134>1 @ edge web 7 - - ",
        "188 <134>1 @ edge web 7 id [a b=\"\\] \\\"\"][origin ip=\"10.0.0.2\"] \u{feff}",
        "2026-03-01T13:00:09.123456+01:00 10.0.0.2 web[7]: ",
        "2026-03-01T13:00:09+0100 edge web[7]: ",
        "Sun 2026-03-01 12:00:09 UTC edge web.service[7]: ",
        "1772366409.123456 edge web[7]: ",
    ] {
        let prefix = prefix.replacen("@ ", &format!("{TIME} "), 1);
        wrappers.push(Box::new(move |line| format!("{prefix}{line}")));
    }
    wrappers
}

const SAMPLES: [&str; 10] =
    [COMBINED, ALB, CLOUDFRONT, GOOGLE, HAPROXY, ENVOY, ISTIO_JSON, TRAEFIK, TRAEFIK_JSON, TRACING];

fn wrapped(wrap: impl Fn(&str) -> String, sample: &str) -> String {
    three(sample).lines().map(|line| wrap(line) + "\n").collect()
}

#[test]
fn every_format_is_read_in_every_wrapper_and_in_every_pair_of_them() {
    let wrappers = wrappers();
    let (mut log, mut count) = (String::new(), 0);
    for (turn, outer) in wrappers.iter().enumerate() {
        for sample in SAMPLES {
            log += &(three(sample) + &wrapped(outer, sample));
            count += 2;
        }
        for (inner, sample) in wrappers.iter().zip(SAMPLES.iter().cycle().skip(turn)) {
            log += &wrapped(|line| outer(&inner(line)), sample);
            count += 1;
        }
    }
    let report = replay(DENY_ALL, log);
    assert_eq!(report["unreadable_samples"], json!([]));
    assert_eq!(callers(&report), THREE.map(|caller| caller.replace(" 1", &format!(" {count}"))));
    let span = [&report["from"], &report["to"]];
    assert_eq!(span, ["2026-03-01T12:00:01.25Z", "2026-03-01T12:00:03.25Z"]);
}

#[test]
fn a_line_that_the_runtime_split_is_joined_wherever_the_cut_falls() {
    let line = COMBINED.replace('§', "1");
    let pieces = (1..line.len()).map(|at| {
        let (start, end) = line.split_at(at);
        format!("{TIME} stdout P {start}\n{TIME} stderr F {line}\n{TIME} stdout F {end}\n")
    });
    let report = replay(DENY_ALL, pieces.collect::<String>());
    assert_eq!(callers(&report), [format!("ip:203.0.113.1 {}", 2 * (line.len() - 1))]);
    assert_eq!(report["unreadable"], 0);

    let long = line.replace("k=v", &"v".repeat(40_000)) + "\n";
    let pieces = long.as_bytes().chunks(16 * 1024).map(|piece| {
        format!("{}\n", json!({"log": str::from_utf8(piece).unwrap(), "stream": "stdout"}))
    });
    let report = replay(DENY_ALL, pieces.collect::<String>());
    assert_eq!(counts(&report, ["requests", "unreadable"]), [1, 0]);
}

#[test]
fn pieces_that_never_end_or_grow_too_long_are_unreadable() {
    let piece = format!("{TIME} stdout P {}\n", "x".repeat(16_000));
    let log = format!("{}{TIME} stdout F x\n{}{piece}", piece.repeat(9), three(COMBINED));
    let report = replay(DENY_ALL, log);
    assert_eq!(counts(&report, ["requests", "unreadable"]), [3, 2]);
    let reasons = [0, 1].map(|n| text(&report["unreadable_samples"][n]["reason"]));
    assert_eq!(reasons, ["it is longer than 64 KiB", "it is cut off"]);
}

#[test]
fn a_line_with_no_time_has_its_wrappers() {
    let bare = TRACING.split_once(' ').unwrap().1.replace('§', "1");
    let report = replay(DENY_ALL, format!("{TIME} Mar  9 08:00:00 edge web[7]: {bare}"));
    assert_eq!(report["from"], "2026-03-01T12:00:09.123456Z");

    let report = replay(DENY_ALL, format!("-- Boot 5e --\nMar  9 08:00:00 edge web[7]: {bare}"));
    assert!(text(&report["from"]).ends_with("-03-09T08:00:00Z"), "{report}");
    assert!(note_kinds(&report).contains(&"no_time_zone"));
    assert_eq!(report["unreadable"], 0);
}
