//! What a caller writes stays text, of bounded length.

use tower_weir::audit::FileSink;
use tower_weir::{Call, Caller, Limiter};
use weir_tests::Logs;

use super::{Mood, Recorder};
use crate::support::{builder, records};

const RULE: &str = "{name: r, key: user, limit: 0/hour, audit: {wait: true}}";
const HOSTILE: &str = "a\"}\n{\"rule\":\"x\"\r\0\x1b[2J\x7f\u{9b}2J\u{85}\u{2028}\u{202e}\\é";

async fn deny(limiter: &Limiter, text: &str) {
    let caller = Caller::new().with_user(text).with_tier(text);
    assert!(!limiter.check(&Call::new("r").with_caller(caller)).await.unwrap().is_allowed());
}

#[track_caller]
fn assert_plain(text: &str) {
    let is_plain = |c: char| matches!(c, ' '..='~' | 'é');
    assert!(text.strip_suffix('\n').unwrap().chars().all(is_plain), "{text:?}");
}

#[tokio::test]
async fn hostile_text_is_one_plain_line_in_the_file_and_reads_back_whole() {
    let file = tempfile::NamedTempFile::new().unwrap();
    deny(&builder(RULE).audit(FileSink::open(&file).unwrap()).build().unwrap(), HOSTILE).await;
    assert_plain(&std::fs::read_to_string(&file).unwrap());
    let record = &records(file.path())[0];
    assert_eq!([&record["user"], &record["rule"]], [HOSTILE, "r"]);
}

#[tokio::test]
async fn hostile_text_is_one_plain_line_in_the_log() {
    let logs = Logs::capture();
    deny(&builder(RULE).build().unwrap(), HOSTILE).await;
    assert_plain(&logs.text());

    deny(&builder(RULE).audit(Recorder::new(Mood::Failing)).build().unwrap(), HOSTILE).await;
    assert_plain(&(logs.lines_with("record=").concat() + "\n"));
    assert_eq!(logs.text().lines().count(), 3);
}

#[tokio::test]
async fn long_text_is_cut_and_secrets_are_left_out() {
    let sink = Recorder::new(Mood::Working);
    let rule = RULE.replace("key: user", "key: [user, 'query:token', 'header:x-api-key']");
    let limiter = builder(&rule).audit(sink.clone()).build().unwrap();
    let request = http::Request::get(format!("/{}?token=hunter2", "p".repeat(30_000)))
        .header("x-api-key", "hunter2")
        .header("x-request-id", "i".repeat(30_000));
    let (request, caller) =
        (request.body(()).unwrap(), Caller::new().with_user("€".repeat(10_000)));
    let _ =
        limiter.check(&Call::new("r").with_request(&request).with_caller(caller)).await.unwrap();

    let event = &sink.events()[0];
    let lengths =
        [&event.user, &event.path, &event.request_id].map(|text| text.as_ref().unwrap().len());
    assert_eq!(lengths, [255, 1_024, 256]);
    let json = serde_json::to_string(event).unwrap();
    assert!(json.len() < 2_200 && !json.contains("hunter2"), "{json}");
}
