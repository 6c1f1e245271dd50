//! The text and the page.

use std::fs;

use crate::support::{DENY_ALL, ONE_A_MINUTE, Replay, at, line, top};

#[test]
fn the_text_gives_totals_rules_subjects_and_samples() {
    let log = at([0, 1, 2]) + "junk\n" + &line(3, "192.0.2.1", "GET /", 200);
    let expected = "\
limits.yml on 4 requests, 2026-03-01 00:00:00 to 2026-03-01 00:00:03 UTC

  admitted          2  50.00%
  denied            2  50.00%  1 subject
  unreadable lines  1

  RULE  REQUESTS  DENIED   SHARE  SUBJECTS
  all          4       2  50.00%         1

Top subjects
  DENIED  SUBJECT         RULE  FIRST AT             EXAMPLE
       2  ip:203.0.113.7  all   2026-03-01 00:00:01  GET /

Unreadable lines (1 of 1)
  a.log:4: it is not in the common, combined or JSON format
    junk
";
    assert_eq!(Replay::of(ONE_A_MINUTE).log("a.log", log).text(&[]), expected);
}

#[test]
fn top_keeps_the_most_denied_and_still_counts_all() {
    let log = (1..=4).map(|n| line(0, &format!("192.0.2.{n}"), "GET /", 200).repeat(n));
    let report =
        Replay::of(DENY_ALL).log("a.log", log.collect::<String>()).args(&["--top", "2"]).json();
    assert_eq!(top(&report["denials"]), ["all ip:192.0.2.4 4", "all ip:192.0.2.3 3"]);
    assert_eq!(report["denials"]["subjects"], 4);
}

#[test]
fn log_text_stays_text_on_the_terminal_and_on_the_page() {
    let log = [
        line(0, r"192.0.2.1 <img src=x>\x1b[2J", "GET /a\u{202e}&lt;\u{9b}", 200).into_bytes(),
        b"</pre><script>alert(1)</script>\x1b]0;title\x07\xff\n".to_vec(),
    ];
    let replay = Replay::of(DENY_ALL).log("<u>\x1b.log", log.concat());
    let (text, json) = (replay.text(&["--html", "r.html"]), replay.text(&["--json"]));
    let page = fs::read_to_string(replay.path("r.html")).unwrap();
    for output in [&text, &json, &page] {
        let acts = |c: &char| c.is_control() && *c != '\n' || *c == '\u{202e}';
        assert_eq!(output.chars().find(acts), None);
    }
    assert!(text.contains(r"</pre><script>alert(1)</script>\u{1b}]0;title\u{7}\xff"), "{text}");
    for shown in [
        "user:&lt;img src=x&gt;%1B[2J",
        r"GET /a\u{202e}&amp;lt;\u{9b}",
        "&lt;/pre&gt;&lt;script&gt;",
        r"&lt;u&gt;\u{1b}.log",
    ] {
        assert!(page.contains(shown), "{shown}");
    }
    assert!(["<script", "<img", "<u>"].iter().all(|tag| !page.contains(tag)));
}

#[test]
fn the_page_holds_its_charts_and_loads_nothing() {
    let replay =
        Replay::of(ONE_A_MINUTE).baseline(DENY_ALL).log("a.log", at([0, 0, 0, 0, 0, 30, 30]));
    replay.text(&["--html", "r.html"]);
    let page = fs::read_to_string(replay.path("r.html")).unwrap();
    for heading in ["Throttles over time", "By rule", "Top subjects", "Newly admitted"] {
        assert!(page.contains(&format!("<h2>{heading}")), "{heading}");
    }
    // Four denials and two, on an axis that reaches five in 220 pixels.
    for column in [r#"y="44.0" height="176.0""#, r#"y="132.0" height="88.0""#] {
        assert_eq!(page.matches(column).count(), 1, "{column}");
    }
    assert!(page.contains("<title>2026-03-01 00:00:30\nall: 2\nbaseline, all rules: 2</title>"));
    for loader in ["://", "src=", "url(", "@import", "<link", "<script", "NaN"] {
        assert!(!page.contains(loader), "{loader}");
    }
}

#[test]
fn a_page_is_written_for_an_empty_log_and_replaces_an_earlier_page() {
    let replay = Replay::of(ONE_A_MINUTE).log("a.log", at([0, 0])).args(&["--html", "page"]);
    replay.text(&[]);
    let replay = replay.file("a.log", "");
    replay.text(&[]);
    assert!(fs::read_to_string(replay.path("page")).unwrap().contains("denied 0 of 0 requests"));
}

#[test]
fn the_page_never_overwrites_a_log() {
    let replay =
        Replay::of(ONE_A_MINUTE).args(&["--html"]).log("a.log", at([0])).log("b.log", at([1]));
    let (status, error) = replay.failure();
    assert_eq!(status, Some(1));
    assert!(error.contains("--html would overwrite a.log"), "{error}");
    assert_eq!(fs::read_to_string(replay.path("a.log")).unwrap(), at([0]));
}
