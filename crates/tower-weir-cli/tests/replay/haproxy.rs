//! Logs that real HAProxy wrote.

use std::net::TcpStream;

use serde_json::Value;
use tempfile::NamedTempFile;
use weir_tests::{Client, Port, Process, Request, eventually, program};

use crate::samples::THREE;
use crate::support::{DENY_ALL, callers, counts, note, reading, replay};

/// Each of these writes every line once.
const SYSLOG_FORMATS: [&str; 7] = ["raw", "rfc3164", "rfc5424", "local", "short", "timed", "iso"];

/// The log of three callers who come through a balancer, for each of the syslog formats.
async fn log_with(settings: &str) -> String {
    let (port, config) = (Port::reserve(), NamedTempFile::new().unwrap());
    let logs = SYSLOG_FORMATS.map(|format| format!("log stdout format {format} local0\n")).concat();
    let text = format!(
        "global\nmaxconn 50\nfrontend web\nmode http\nbind {}\ntimeout client 60s\n\
         option dontlognull\n{logs}{settings}\nhttp-request return status 200\n",
        port.addr()
    );
    std::fs::write(&config, text).unwrap();
    let haproxy = Process::spawn(program("haproxy").args(["-db", "-f"]).arg(config.path()));
    haproxy.wait_until("listens", || TcpStream::connect(port.addr()).is_ok());
    for caller in 1..=3 {
        let request = Request::get("/a\"b?c=d")
            .header("user-agent", "say \"hi\" {|} #")
            .forwarded_for(format!("192.0.2.1, 203.0.113.{caller}"));
        assert_eq!(Client::new(port.addr()).send(request).await.status, 200);
    }
    eventually("HAProxy logs", || haproxy.stdout().lines().count() >= 3 * SYSLOG_FORMATS.len());
    haproxy.stdout()
}

#[track_caller]
fn assert_three_callers(report: &Value) {
    assert_eq!(counts(report, ["requests", "unreadable"]), [21, 0]);
    assert_eq!(callers(report), THREE.map(|caller| caller.replace(" 1", " 7")));
    assert_eq!(report["denials"]["top"][0]["example"], "GET /a\"b");
}

#[tokio::test]
async fn following_each_message_leads_from_the_barest_log_to_the_callers() {
    let reason = reading(DENY_ALL, log_with("").await, &[]);
    let first = reason.split('`').nth(1).unwrap();
    let report = replay(DENY_ALL, log_with(first).await);
    assert_eq!(callers(&report), ["ip:127.0.0.1 21"]);
    let second = note(&report, "balancer_as_caller").split('`').nth(1).unwrap();
    assert_three_callers(&replay(DENY_ALL, log_with(&format!("{first}\n{second}")).await));
}

#[tokio::test]
async fn the_forwarded_for_header_is_found_among_others_in_the_https_format() {
    let captures = ["Host", "X-Forwarded-For", "User-Agent"]
        .map(|name| format!("capture request header {name} len 64\n"));
    let log = log_with(&format!("option httpslog\n{}", captures.concat())).await;
    assert_three_callers(&replay(DENY_ALL, log));
}
