//! The JSON Lines file through crashes, rotation and a full disk.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tower_weir::Limiter;
use tower_weir::audit::FileSink;
use weir_tests::{Client, Process, Request, Weir, count_status, program, weir_command};

use super::DENY_AND_WAIT;
use crate::support::{builder, check, policy_text, records};

fn writing_to(path: &Path) -> Limiter {
    let sink = FileSink::open(path).unwrap();
    let patience = std::time::Duration::from_secs(30);
    builder(DENY_AND_WAIT).audit(sink).audit_timeout(patience).build().unwrap()
}

fn subjects(path: &Path) -> Vec<Value> {
    records(path).into_iter().map(|record| record["subject"].clone()).collect()
}

#[tokio::test]
async fn a_torn_last_line_spoils_no_later_record() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("audit.jsonl");
    let torn = r#"{"id":"019c"#;
    fs::write(&path, torn).unwrap();
    let _ = check(&writing_to(&path), "r", "user:a").await;

    let text = fs::read_to_string(&path).unwrap();
    let [first, second] = text.lines().collect::<Vec<_>>()[..] else { panic!("{text}") };
    assert_eq!(first, torn);
    assert_eq!(serde_json::from_str::<Value>(second).unwrap()["subject"], "user:a");
}

#[tokio::test]
async fn the_file_can_be_renamed_removed_or_truncated() {
    let dir = tempfile::tempdir().unwrap();
    let (path, rotated) = (dir.path().join("audit.jsonl"), dir.path().join("audit.jsonl.1"));
    let limiter = writing_to(&path);
    let _ = check(&limiter, "r", "first").await;

    fs::rename(&path, &rotated).unwrap();
    let _ = check(&limiter, "r", "renamed").await;
    assert_eq!([subjects(&rotated), subjects(&path)], [["first"], ["renamed"]]);
    fs::remove_file(&path).unwrap();
    let _ = check(&limiter, "r", "removed").await;
    assert_eq!(subjects(&path), ["removed"]);
    fs::write(&path, "").unwrap();
    let _ = check(&limiter, "r", "truncated").await;
    assert_eq!(subjects(&path), ["truncated"]);
    assert_eq!(limiter.dropped_audit_events(), 0);
}

#[tokio::test]
async fn two_processes_share_a_file_that_is_rotated_under_load() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("audit.jsonl");
    let weirs = [(); 2].map(|()| {
        Weir::builder()
            .policy(policy_text(DENY_AND_WAIT))
            .args(["--audit-file".as_ref(), &*path])
            .start()
    });
    let client = Client::spread(&weirs.each_ref().map(Weir::addr));
    let rotate = async {
        for n in 0.. {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            // It is absent when nothing has been written since the last time.
            let _ = fs::rename(&path, dir.path().join(n.to_string()));
        }
    };
    tokio::select! {
        () = rotate => {}
        responses = client.flood(2_000, 64, |_| Request::get(format!("/{}", "x".repeat(900)))) => {
            assert_eq!(count_status(&responses, 429), 2_000);
        }
    }
    let files = fs::read_dir(&dir).unwrap().map(|file| records(&file.unwrap().path()).len());
    let lines: Vec<_> = files.collect();
    assert!(lines.len() > 1);
    assert_eq!(lines.iter().sum::<usize>(), 2_000);
}

#[test]
fn a_path_that_cannot_be_written_is_an_error_at_the_start() {
    let dir = tempfile::tempdir().unwrap();
    let error = FileSink::open(dir.path().join("absent/audit.jsonl")).unwrap_err().to_string();
    assert!(error.contains("absent/audit.jsonl cannot be written"), "{error}");
}

#[tokio::test]
async fn a_full_disk_sends_events_to_the_log_until_there_is_room() {
    // A limit on file size stands in for the disk: a write stops part of the way, then fails.
    const ROOM: usize = 64 * 1_024;
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("audit.jsonl");
    fs::write(dir.path().join("limits.yml"), policy_text(DENY_AND_WAIT)).unwrap();
    fs::write(&path, "\n".repeat(ROOM - 50)).unwrap();
    let script = r#"trap '' XFSZ; ulimit -f 64
        exec "$0" try --listen 127.0.0.1:0 --policy limits.yml --audit-file audit.jsonl"#;
    let mut command = program("bash");
    command.args(["-c", script]).arg(weir_command().get_program()).current_dir(&dir);
    let weir = Process::spawn(command.env_remove("RUST_LOG"));
    let addr = weir.wait_until("listens", || {
        weir.stdout().strip_prefix("listening on http://")?.split_once('\n')?.0.parse().ok()
    });
    let client = Client::new(addr);

    for path in ["/torn", "/lost"] {
        assert_eq!(client.get(path).await.status, 429);
        assert!(weir.stderr().contains(&format!(r#""path":"{path}""#)));
    }
    assert_eq!(weir.stderr().matches("audit.jsonl cannot be written").count(), 1);

    let torn = fs::read_to_string(&path).unwrap().trim_start().to_owned();
    assert_eq!(torn.len(), 50);
    fs::write(&path, &torn).unwrap();
    assert_eq!(client.get("/stored").await.status, 429);
    let text = fs::read_to_string(&path).unwrap();
    let record = text.strip_prefix(&format!("{torn}\n")).unwrap();
    assert_eq!(serde_json::from_str::<Value>(record).unwrap()["path"], "/stored");
    assert_eq!(weir.stderr().matches("works again").count(), 1);
}
