//! Compression, encodings, several files, and lines out of order.

use flate2::Compression;
use serde_json::json;

use crate::support::{ONE_A_MINUTE, Replay, at, counts, gzip, note_kinds, replay, text};

const TOTALS: [&str; 4] = ["requests", "denied", "unreadable", "late"];

#[test]
fn a_log_gives_one_result_however_it_was_saved() {
    let log = at([0, 1, 60, 61]);
    let (front, back) = log.split_at(100);
    let utf16 = |order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("\u{feff}{log}").encode_utf16().flat_map(order).collect()
    };
    let packed = |text: &[u8]| gzip(text, Compression::default());
    for (form, bytes) in [
        ("CRLF", log.replace('\n', "\r\n").into_bytes()),
        ("CR", log.replace('\n', "\r").into_bytes()),
        ("no last newline", log.trim_end().into()),
        ("blank lines", log.replace('\n', " \n\n\t\n").into_bytes()),
        (
            "byte-order marks",
            [[0, 1], [60, 61]].map(|part| format!("\u{feff}{}", at(part))).concat().into(),
        ),
        ("UTF-16 LE", utf16(u16::to_le_bytes)),
        ("UTF-16 BE", utf16(u16::to_be_bytes)),
        ("a hole of zeros", [&vec![0; 200_000][..], log.as_bytes()].concat()),
        ("gzip", packed(log.as_bytes())),
        ("two gzip members", [packed(front.as_bytes()), packed(back.as_bytes())].concat()),
        ("gzip of UTF-16", packed(&utf16(u16::to_le_bytes))),
    ] {
        assert_eq!(counts(&replay(ONE_A_MINUTE, &bytes), TOTALS), [4, 2, 0, 0], "{form}");
        let piped = Replay::of(ONE_A_MINUTE).stdin(bytes).json();
        assert_eq!(counts(&piped, TOTALS), [4, 2, 0, 0], "{form}, piped");
    }
    let misnamed = Replay::of(ONE_A_MINUTE).log("plain.gz", log).json();
    assert_eq!(counts(&misnamed, TOTALS), [4, 2, 0, 0]);
}

#[test]
fn a_truncated_gzip_file_is_replayed_as_far_as_it_goes() {
    // Stored without compression, it can be cut at a known place: one that leaves a last line
    // that would pass for the common format.
    let whole = gzip(at(0..100), Compression::none());
    let end = memchr::memmem::rfind(&whole, b" \"-\" \"curl").unwrap();
    let report = Replay::of(ONE_A_MINUTE).log("a.gz", &whole[..end]).log("b.log", at([500])).json();
    assert_eq!(counts(&report, TOTALS), [100, 97, 1, 0]);
    assert_eq!(report["unreadable_samples"][0]["reason"], "it is cut off");
    assert_eq!(note_kinds(&report), ["damaged_file"]);
    assert!(
        text(&report["notes"][0]["message"]).starts_with("a.gz is cut off or damaged at line 100")
    );
}

#[test]
fn files_are_merged_by_time_in_whatever_order_they_are_named() {
    // Three servers take turns, far beyond the reach of the reorder window.
    let server = |turn: u32| at((0..2_000).map(|round| round * 60 + turn * 20));
    let report = Replay::of(ONE_A_MINUTE)
        .log("later.log", at([200_000, 200_001]))
        .log("c.gz", gzip(server(2), Compression::fast()))
        .args(&["-", "--reorder", "0"])
        .stdin(server(1))
        .log("a.log", server(0))
        .json();
    assert_eq!(counts(&report, TOTALS), [6_002, 4_001, 0, 0]);
    assert_eq!(report["logs"], json!(["later.log", "c.gz", "standard input", "a.log"]));
}

#[test]
fn lines_out_of_order_are_put_in_their_place() {
    let backwards = at((0..3_000).rev().map(|minute| minute * 60));
    assert_eq!(counts(&replay(ONE_A_MINUTE, backwards), TOTALS), [3_000, 0, 0, 0]);
}

#[test]
fn a_line_exactly_as_late_as_the_window_is_placed_wherever_it_falls() {
    // Each run of 51 lines has its first line last.
    let log = at((0..60).flat_map(|run| (1..51).chain([0]).map(move |n| (run * 51 + n) * 60)));
    let report = Replay::of(ONE_A_MINUTE).log("a.log", log).args(&["--reorder", "50"]).json();
    assert_eq!(counts(&report, TOTALS), [3_060, 0, 0, 0]);
}

#[test]
fn a_line_beyond_the_window_is_played_late_and_counted() {
    let log = at((1..3_000).map(|minute| minute * 60).chain([0]));
    let report = Replay::of(ONE_A_MINUTE).log("a.log", log).args(&["--reorder", "10"]).json();
    assert_eq!(counts(&report, TOTALS), [3_000, 1, 0, 1]);
    assert_eq!(note_kinds(&report), ["late_lines"]);
}

#[test]
fn a_line_dated_far_ahead_disturbs_no_other() {
    let server = |turn: u32| at((0..2_000).map(|round| round * 120 + turn * 60));
    let report = Replay::of(ONE_A_MINUTE)
        .log("a.log", at([0]).replace("2026", "2099") + &server(0))
        .log("b.log", server(1))
        .args(&["--reorder", "10"])
        .json();
    assert_eq!(counts(&report, TOTALS), [4_001, 0, 0, 0]);
}

#[test]
fn unreadable_lines_are_all_counted_and_each_kind_is_sampled() {
    let log =
        [at([0]), "junk\r\n".repeat(50), "\n{\n".into(), "x".repeat(70_000), "\n".into(), at([1])];
    let report = replay(ONE_A_MINUTE, log.concat());
    assert_eq!(counts(&report, TOTALS), [2, 1, 52, 0]);
    let samples = report["unreadable_samples"].as_array().unwrap();
    assert_eq!(samples.iter().map(|sample| &sample["line"]).collect::<Vec<_>>(), [2, 3, 4, 53, 54]);
    let overlong = json!({"file": "access.log", "line": 54, "reason": "it is longer than 64 KiB", "text": "x".repeat(200) + "…"});
    assert_eq!(samples[4], overlong);
}

#[test]
fn an_empty_log_succeeds_but_one_with_nothing_readable_fails() {
    assert_eq!(counts(&replay(ONE_A_MINUTE, ""), TOTALS), [0, 0, 0, 0]);
    for log in [&b"hello\n"[..], b"\x1f\x8b\x08"] {
        let (status, error) = Replay::of(ONE_A_MINUTE).log("a.log", log).failure();
        assert_eq!(status, Some(1));
        assert!(error.starts_with("error: no line could be read"), "{error}");
    }
}

#[test]
fn what_cannot_be_replayed_is_refused_with_the_cause() {
    let of = || Replay::of(ONE_A_MINUTE);
    for (replay, cause) in [
        (of().args(&["gone.log"]), "cannot open gone.log: No such file"),
        (of().args(&["."]), ". is a directory"),
        (of().log("a.log", at([0])).args(&["./a.log"]), "./a.log is given twice"),
        (of().args(&["-", "-"]), "- is given twice"),
        (of().log("a.zst", b"\x28\xb5\x2f\xfd.."), "pipe it in from `zstdcat`"),
        (of().args(&["--html", "gone/a.html"]), "cannot write the report to gone/a.html"),
        (Replay::of("rules:\n  - {name: a, limt: 5/minute}"), "limits.yml:2"),
        (of().baseline("rules: 7"), "old.yml:1"),
    ] {
        let (status, error) = replay.failure();
        assert_eq!(status, Some(1), "{error}");
        assert!(error.contains(cause), "{error}");
    }
}
