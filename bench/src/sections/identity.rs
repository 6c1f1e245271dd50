//! What the cache of verified tokens saves.

use std::path::Path;

use axum::body::Body;
use http::Request;
use serde_json::json;
use weir_bench::report::{Samples, interleave, row};
use weir_bench::services::{Contender, limiter, request, time, weir};
use weir_tests::Signer;

const TOKENS: u32 = 500;

/// A service that refuses any request whose token does not verify with the key in `pem`.
pub fn verifying(pem: &Path) -> impl Contender + use<> {
    let rules = "rules: [{name: api, match: '*', key: user, limit: 1000000000/minute}]";
    weir(limiter(&format!(
        "identity: {{jwt: {{public_key_file: {pem:?}}}}}\nresponse: {{headers: []}}\n{rules}"
    )))
}

pub fn with_token(token: &str) -> Request<Body> {
    let mut request = request("/search", 0);
    request
        .headers_mut()
        .insert("authorization", format!("Bearer {token}").parse().expect("a header"));
    request
}

pub fn rsa_key() -> (Signer, tempfile::NamedTempFile) {
    let (signer, pem) =
        (Signer::generate("RS256"), tempfile::NamedTempFile::new().expect("a file"));
    std::fs::write(&pem, signer.public_pem()).expect("a written key");
    (signer, pem)
}

pub fn repeated_token() {
    let (signer, pem) = rsa_key();
    let tokens: Vec<_> = (0..TOKENS)
        .map(|n| signer.token(json!({"sub": format!("user-{n}"), "tier": "basic"})))
        .collect();
    let [passes] = interleave(
        21,
        [&mut || {
            let service = verifying(pem.path());
            [(); 2].map(|()| time(&service, TOKENS, |n| with_token(&tokens[n as usize])))
        }],
    );
    let [first, again] =
        [0, 1].map(|pass| passes.iter().map(|times| times[pass]).collect::<Samples>());
    let detail = format!("{:.0} ns a request against {:.0} ns", again.median(), first.median());
    row("A repeated RS256 token, against its first use", &first.over(&again), "x faster", detail);
}
