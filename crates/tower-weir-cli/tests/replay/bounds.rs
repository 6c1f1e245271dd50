//! Whatever a log holds, the command neither panics nor grows.

use std::io::Write;

use crate::support::{DENY_ALL, ONE_A_MINUTE, Replay, at, counts, line, replay};

/// Pipes in `times` copies of a chunk, and returns the most memory that the command took, in MiB.
#[cfg(target_os = "linux")]
fn peak_memory(replay: &Replay, chunk: &[u8], times: usize) -> u64 {
    let mut child = replay.command().spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(at([0]).as_bytes()).unwrap();
    (0..times).for_each(|_| stdin.write_all(chunk).unwrap());
    // The open pipe keeps it alive, with all but a buffer's worth read.
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    drop(stdin);
    assert!(child.wait_with_output().unwrap().status.success());
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024
}

#[test]
#[cfg(target_os = "linux")]
fn memory_stays_far_below_the_size_of_the_log() {
    let replay = Replay::of(ONE_A_MINUTE).args(&["--reorder", "2000"]);
    let long_line = line(1, "203.0.113.7", &format!("GET /?{}", "a".repeat(50_000)), 200);
    for (form, chunk) in [("one endless line", "x".repeat(50_000)), ("long lines", long_line)] {
        let peak = peak_memory(&replay, chunk.as_bytes(), 2_000);
        assert!(peak < 50, "100 MB as {form} took {peak} MiB");
    }
}

#[test]
fn every_cut_and_every_changed_byte_of_a_line_is_replayed_or_counted() {
    let whole = [
        r#"a:80 ::1 - b\x22 [01/Mar/2026:12:00:00.5 +0000] "GET /a\"?b=c HTTP/1.1" 200 1 "-" "\\" "[::2]:1, ::3""#,
        r#"{"ts":1772366400.5,"request":{"method":"GET","uri":"/\x22"},"roles":["a"],"claims":{"sub":1}}"#,
    ];
    let mut lines = Vec::new();
    for whole in whole.map(str::as_bytes) {
        for position in 1..whole.len() {
            lines.push(whole[..position].to_vec());
            for byte in b"\"\\[]{ ,:/%-9\xff" {
                lines.push([&whole[..position], &[*byte], &whole[position + 1..]].concat());
            }
        }
    }
    let replay_with_page =
        Replay::of(DENY_ALL).log("a.log", lines.join(&b'\n')).args(&["--html", "r.html"]);
    let [requests, unreadable] = counts(&replay_with_page.json(), ["requests", "unreadable"]);
    assert_eq!(requests + unreadable, lines.len() as u64);
    assert_eq!(replay(DENY_ALL, whole.join("\n"))["requests"], 2);
}
