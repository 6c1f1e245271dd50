//! Any file is either a short, printable error with a line in that file, or a policy that means
//! the same in another encoding and can be put in force.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tower_weir::Policy;
use tower_weir::policy::PolicyError;
use weir_fuzz::{RELOADED, decide, request};

fn saved(bytes: &[u8]) -> Result<Policy, PolicyError> {
    let file = std::env::temp_dir().join(format!("weir-fuzz-{}.yml", std::process::id()));
    std::fs::write(&file, bytes).unwrap();
    let policy = Policy::from_file(&file);
    std::fs::remove_file(&file).unwrap();
    policy
}

fuzz_target!(|bytes: &[u8]| {
    let text = std::str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let policy = match text.map_or_else(|| saved(bytes), Policy::from_yaml) {
        Ok(policy) => policy,
        Err(error) => {
            let lines = 1 + bytes.iter().filter(|byte| matches!(byte, b'\n' | b'\r')).count();
            let shown = error.to_string();
            assert!(error.line().is_some_and(|line| (1..=lines).contains(&line)), "{shown}");
            assert!(shown.len() < 2_000 && !shown.contains(char::is_control), "{shown}");
            return;
        }
    };
    assert_eq!(policy.to_builder().build().as_ref(), Ok(&policy));
    if let Some(text) = text.filter(|text| !text.contains('\r')) {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
        assert_eq!(saved(&utf16).as_ref(), Ok(&policy));
    }
    match RELOADED.reload(policy) {
        Ok(()) => {
            for (method, path) in [("POST", "/login"), ("GET", "/to/a"), ("GET", "//api/%61/..")] {
                _ = decide(&RELOADED, request(method, path).unwrap());
            }
        }
        // This build verifies no tokens and registers no key parts.
        Err(error) => assert!(
            error.field() == Some("identity.jwt") || error.message().contains("custom:"),
            "{error}"
        ),
    }
});
