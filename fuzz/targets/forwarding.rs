//! Nothing that a caller puts in a forwarding header changes whom a proxy says it speaks for.

#![no_main]

use std::net::SocketAddr;
use std::sync::LazyLock;

use http::{HeaderValue, Request};
use libfuzzer_sys::fuzz_target;
use tower_weir::{Limiter, Policy};
use weir_fuzz::{PLENTY, decide, limiter, subject};

/// The header, its other settings, and what the proxies add to it for the client 203.0.113.7.
const SETUPS: [(&str, &str, &str); 6] = [
    ("x-forwarded-for", "", "203.0.113.7:50001"),
    ("x-forwarded-for", "hops: 2", "203.0.113.7, 198.51.100.1"),
    ("x-forwarded-for", "trusted_proxies: 10.0.0.0/8", "::ffff:203.0.113.7, 10.1.1.1"),
    ("forwarded", "", "for=203.0.113.7;proto=https"),
    ("forwarded", "hops: 2", r#"host="a,b";for="203.0.113.7:1", for=_hidden"#),
    ("x-real-ip", "", "203.0.113.7"),
];

static LIMITERS: LazyLock<[Limiter; 6]> = LazyLock::new(|| {
    SETUPS.map(|(header, settings, _)| {
        let rule = format!("{{name: rule, match: '*', key: ip, limit: {PLENTY}}}");
        let yaml = format!("client_ip: {{header: {header}, {settings}}}\nrules: {rule}");
        limiter(Policy::from_yaml(&yaml).unwrap())
    })
});

fuzz_target!(|forged: &[u8]| {
    if HeaderValue::from_bytes(forged).is_err() {
        return;
    }
    for ((header, _, added), limiter) in SETUPS.into_iter().zip(&*LIMITERS) {
        let client = |peer: [u8; 4], lines: &[&[u8]]| {
            let request = Request::builder().extension(SocketAddr::from((peer, 50_000)));
            let request = lines.iter().fold(request, |request, line| request.header(header, *line));
            subject(&decide(limiter, request.body(()).unwrap()), "rule").unwrap().to_owned()
        };
        let (proxy, added) = ([10, 0, 0, 1], added.as_bytes());
        assert_eq!(client([192, 0, 2, 1], &[forged]), "ip:192.0.2.1");
        assert_eq!(client(proxy, &[forged, added]), "ip:203.0.113.7");
        if header != "x-real-ip" {
            assert_eq!(client(proxy, &[&[forged, b", ", added].concat()]), "ip:203.0.113.7");
        }

        // Whatever is made of a trusted peer's own line, it has one spelling.
        let own = client(proxy, &[forged]);
        let address = own.strip_prefix("ip:").unwrap().trim_end_matches("/56");
        let address: std::net::IpAddr = address.parse().unwrap();
        assert_eq!(address.to_canonical(), address);
    }
});
