//! Requests as a browser sends them through a proxy, with ten headers each.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use axum::body::Body;
use axum::extract::ConnectInfo;
use http::{HeaderValue, Request};
use serde::Serialize;
use weir_tests::Signer;

use super::job::{Callers, Workload};
use crate::services::{Contender, call_now, time};

/// With the forwarded address, and a cookie or a token, these make ten.
const HEADERS: [(&str, &str); 8] = [
    ("host", "api.example.com"),
    ("user-agent", "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"),
    ("accept", "application/json, text/plain, */*"),
    ("accept-encoding", "gzip, deflate, br, zstd"),
    ("accept-language", "en-US,en;q=0.5"),
    ("referer", "https://app.example.com/search"),
    ("x-request-id", "0f8fad5b-d9cb-469f-a165-70867728950e"),
    ("x-forwarded-proto", "https"),
];

/// What an app's auth layer knows of a caller.
#[derive(Clone, Serialize)]
pub struct Session {
    pub sub: String,
    org_id: String,
    email: String,
    tier: String,
    roles: Vec<String>,
}

pub struct Traffic {
    pub workload: Workload,
    /// Each subject's `Authorization` header, where callers send one.
    tokens: Vec<HeaderValue>,
}

impl Traffic {
    pub fn new(workload: Workload) -> Self {
        let signer = Signer::hs256(Signer::SECRET);
        let token = |subject| {
            let claims = serde_json::to_value(session(subject)).expect("claims are JSON");
            format!("Bearer {}", signer.token(claims)).parse().expect("a header")
        };
        let holders = if workload.callers == Callers::Token { workload.subjects } else { 0 };
        Self { workload, tokens: (0..holders).map(token).collect() }
    }

    /// Spread out, so that the text is as long as real addresses are. No two share an IPv6 /56.
    pub fn address(&self, subject: u32) -> IpAddr {
        let bits = subject.wrapping_add(1).wrapping_mul(2_654_435_761);
        if self.workload.callers != Callers::Ipv6 {
            return Ipv4Addr::from_bits(bits).into();
        }
        let host = u64::from(bits).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Ipv6Addr::from_bits(0x2a_0281 << 104 | u128::from(bits) << 72 | u128::from(host)).into()
    }

    /// The subjects take turns.
    pub fn request(&self, number: u32) -> Request<Body> {
        let subject = number % self.workload.subjects;
        let mut request = Request::get("/api/search?q=weir");
        for (name, value) in HEADERS {
            request = request.header(name, HeaderValue::from_static(value));
        }
        request = match self.tokens.get(subject as usize) {
            // A copy, as a server would have: as fresh in the cache as the other headers.
            Some(token) => request.header("authorization", token.as_bytes()),
            None => request.header("cookie", HeaderValue::from_static("theme=dark; consent=1")),
        };
        if self.workload.callers == Callers::Claims {
            request = request.extension(session(subject));
        }
        request
            .header("x-forwarded-for", self.address(subject).to_string())
            .extension(ConnectInfo(SocketAddr::from(([127, 0, 0, 1], 40_000))))
            .body(Body::empty())
            .expect("a valid request")
    }

    /// Sends the requests that come before a round's measured ones.
    pub fn introduce(&self, service: &impl Contender) {
        if self.workload.known {
            (0..self.workload.subjects).for_each(|n| call_now(service, self.request(n)));
        }
    }

    /// Sends a round's requests, and gives the nanoseconds that a timed one took.
    pub fn round(&self, service: &impl Contender) -> f64 {
        self.introduce(service);
        time(service, self.workload.timed_requests(), |n| self.request(n))
    }
}

/// As long as the UUIDs that most issuers give.
pub fn user(subject: u32) -> String {
    format!("{:08x}-7dec-41d0-a765-00a0c91e6bf6", subject.wrapping_mul(2_654_435_761))
}

fn session(subject: u32) -> Session {
    Session {
        sub: user(subject),
        org_id: format!("org_{}", subject / 10),
        email: format!("user{subject}@example.com"),
        tier: "premium".into(),
        roles: vec!["member".into()],
    }
}
