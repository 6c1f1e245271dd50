//! The progress line, which is for terminals only.

use std::fs;
use std::process::Stdio;

use weir_tests::{program, run};

use crate::support::{ONE_A_MINUTE, Replay, at};

const FROM_A_FILE: &str = r#""$WEIR" replay --policy limits.yml access.log >report.txt"#;
const FROM_A_PIPE: &str = r#"cat access.log | "$WEIR" replay --policy limits.yml >report.txt"#;

/// What a shell command writes to a terminal of its own, and the report that it saves.
fn on_a_terminal(replay: &Replay, line: &str) -> (String, String) {
    let mut script = program("script");
    if cfg!(target_os = "linux") {
        script.args(["-qec", line, "/dev/null"]);
    } else {
        script.args(["-q", "/dev/null", "sh", "-c", line]);
    }
    script.env("WEIR", env!("CARGO_BIN_EXE_weir")).env("SHELL", "/bin/sh").env("TERM", "xterm");
    let shown =
        run(script.env_remove("NO_COLOR").current_dir(replay.path("")).stdin(Stdio::null()));
    (shown, fs::read_to_string(replay.path("report.txt")).unwrap())
}

#[test]
fn a_terminal_is_shown_progress_which_is_then_cleared_and_stays_out_of_the_report() {
    let replay = Replay::of(ONE_A_MINUTE).log("access.log", at([0, 1, 2]));
    let read = format!("{} B read", at([0, 1, 2]).len());
    for (line, amount) in [(FROM_A_FILE, "100% "), (FROM_A_PIPE, &read)] {
        let (shown, report) = on_a_terminal(&replay, line);
        let is_last =
            |frame: &str| frame.contains(amount) && frame.contains("3 requests, 2 denied");
        assert!(shown.split('\r').any(is_last), "{shown:?}");
        assert!(shown.ends_with("\r\x1b[2K"), "{shown:?}");
        assert_eq!(report, replay.text(&[]));
    }
}

#[test]
fn there_is_no_progress_where_standard_error_is_no_terminal() {
    let replay = Replay::of(ONE_A_MINUTE).log("access.log", at([0, 1, 2]));
    let (shown, report) = on_a_terminal(&replay, &format!("{FROM_A_FILE} 2>errors.txt"));
    assert!(!shown.contains("requests") && report.contains("3 requests"), "{shown:?} {report}");
    assert_eq!(fs::read_to_string(replay.path("errors.txt")).unwrap(), "");
}
