//! A body or cookie is counted under the value that a plain reading gives it, or refused.

#![no_main]

use std::sync::LazyLock;

use http::{HeaderValue, Request};
use libfuzzer_sys::fuzz_target;
use serde_json::{Value, json};
use tower_weir::{BufferedBody, Decision, Limiter, Policy};
use weir_fuzz::{PLENTY, decide, limiter, subject};

static LIMITER: LazyLock<Limiter> = LazyLock::new(|| {
    let rule = |name, key| {
        format!("- {{name: {name}, match: '*', key: '{key}', on_missing: skip, limit: {PLENTY}}}\n")
    };
    let rules = [rule("field", "body:a.b"), rule("cookie", "cookie:a")].concat();
    limiter(Policy::from_yaml(&format!("rules:\n{rules}")).unwrap())
});

fn send(header: (&str, &[u8]), body: &[u8]) -> Decision {
    let request = Request::post("/").header(header.0, header.1);
    decide(&LIMITER, request.extension(BufferedBody::new(body.to_vec())).body(()).unwrap())
}

fuzz_target!(|bytes: &[u8]| {
    let as_json = |body: &[u8]| send(("content-type", b"application/json"), body);
    let decision = as_json(bytes);
    if let (true, Ok(document)) = (decision.is_allowed(), serde_json::from_slice::<Value>(bytes))
        && let Some(text) = document["a"]["b"].as_str()
    {
        let plain = as_json(json!({"a.b": text}).to_string().as_bytes());
        assert_eq!(subject(&decision, "field"), subject(&plain, "field"));
    }
    let _ = send(("content-type", b"application/x-www-form-urlencoded"), bytes);

    // Whatever else a caller puts on the line, a cookie that it has is counted as itself.
    if HeaderValue::from_bytes(bytes).is_ok() {
        let decision = send(("cookie", &[bytes, b"; a=1"].concat()), b"");
        let plain = send(("cookie", b"a=1"), b"");
        assert!(
            !decision.is_allowed() || subject(&decision, "cookie") == subject(&plain, "cookie")
        );
    }
});
