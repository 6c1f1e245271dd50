//! Time grows no faster than the input: each kind at its usual size, and at ten times that.

use std::time::Instant;

use serde_json::json;
use weir_bench::report::{Samples, interleave, row};
use weir_bench::services::{limiter, request, time, weir};

use super::identity::{rsa_key, verifying, with_token};

fn compare(work: &str, usual: usize, run: impl Fn(usize) -> f64) {
    let [small, large] =
        interleave(11, [&mut || run(usual), &mut || run(10 * usual)]).map(Samples::from_iter);
    let detail = format!("{:.1} µs against {:.1} µs", large.median() / 1e3, small.median() / 1e3);
    row(work, &large.over(&small), "x the time", detail);
}

pub fn tenfold() {
    compare("Loading 10,000 rules, against 1,000", 1_000, |rules| {
        let yaml: String = (0..rules)
            .map(|n| format!("- {{name: r{n}, match: 'GET /r{n}/{{id}}', limit: 5/minute}}\n"))
            .collect();
        let started = Instant::now();
        let _service = weir(limiter(&format!("rules:\n{yaml}")));
        started.elapsed().as_nanos() as f64
    });

    let (signer, pem) = rsa_key();
    compare("Verifying 10 kB of claims, against 1 kB", 1_000, |size| {
        let tokens: Vec<_> =
            (0..50).map(|n| signer.token(json!({"sub": n, "padding": "x".repeat(size)}))).collect();
        time(&verifying(pem.path()), 50, |n| with_token(&tokens[n as usize]))
    });

    let rule =
        "{name: api, match: '/files/{name}', key: [ip, 'param:name'], limit: 1000000000/minute}";
    let service =
        weir(limiter(&format!("client_ip: {{trusted_proxies: [127.0.0.0/8]}}\nrules: [{rule}]")));
    compare("50 forwarding entries to pass, against 5", 5, |entries| {
        let chain = format!("203.0.113.7{}", ", 127.0.0.2".repeat(entries - 1));
        time(&service, 2_000, |_| {
            let mut request = request("/files/a", 0);
            request.headers_mut().insert("x-forwarded-for", chain.parse().expect("a header"));
            request
        })
    });
    compare("An escaped 2,000-byte subject, against 200", 200, |size| {
        let path = format!("/files/{}", "%41b".repeat(size / 2));
        time(&service, 2_000, |_| request(&path, 0))
    });
}
