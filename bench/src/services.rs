//! The same request and handler for every contender.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::ConnectInfo;
use http::{HeaderValue, Request, Response};
use tower::{Layer, Service};
use tower_governor::GovernorLayer;
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::SmartIpKeyExtractor;
use tower_weir::{Limiter, LimiterBuilder, Policy};

pub const SUBJECTS: u32 = 10_000;

/// A service that a benchmark can call.
pub trait Contender:
    Service<Request<Body>, Response = Response<Self::Body>, Error = Infallible, Future: Send>
    + Clone
    + Send
{
    type Body: Send;
}

impl<S, B> Contender for S
where
    S: Service<Request<Body>, Response = Response<B>, Error = Infallible, Future: Send>
        + Clone
        + Send,
    B: Send,
{
    type Body = B;
}

/// Answers 200 at once.
#[derive(Clone, Copy)]
pub struct Bare;

impl Service<Request<Body>> for Bare {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        drop(black_box(request));
        ready(Ok(Response::new(Body::empty())))
    }
}

/// A request from one of many clients, as a proxy passes it on. The address is only header text.
pub fn request(path: &str, subject: u32) -> Request<Body> {
    // Spread over the address space, so that the text is as long as real addresses are.
    let client = Ipv4Addr::from_bits(subject.wrapping_add(1).wrapping_mul(2_654_435_761));
    Request::get(path)
        .header("host", HeaderValue::from_static("api.example.com"))
        .header("x-forwarded-for", client.to_string())
        .extension(ConnectInfo(SocketAddr::from(([127, 0, 0, 1], 40_000))))
        .body(Body::empty())
        .expect("a valid request")
}

/// Calls a clone, as Axum does for each request, and insists on 200 without a wait.
#[inline]
pub fn call_now<S: Contender>(service: &S, request: Request<Body>) {
    let (mut service, mut context) = (service.clone(), Context::from_waker(Waker::noop()));
    assert!(service.poll_ready(&mut context).is_ready());
    let Poll::Ready(Ok(response)) = pin!(service.call(request)).poll(&mut context) else {
        panic!("an answer from memory had to wait");
    };
    assert_eq!(black_box(&response).status(), 200);
}

/// Nanoseconds a request. Requests are made a few at a time, outside the timing, so that they are
/// as fresh in the cache as a server's would be.
pub fn time(service: &impl Contender, count: u32, make: impl Fn(u32) -> Request<Body>) -> f64 {
    let (mut spent, mut requests) = (Duration::ZERO, Vec::new());
    for first in (0..count).step_by(50) {
        requests.extend((first..count.min(first + 50)).map(&make));
        spent += timed_calls(service, &mut requests);
    }
    spent.as_nanos() as f64 / f64::from(count)
}

/// Never inlined, so that a profile tells the timed work from the making of requests.
#[inline(never)]
fn timed_calls(service: &impl Contender, requests: &mut Vec<Request<Body>>) -> Duration {
    let started = Instant::now();
    requests.drain(..).for_each(|request| call_now(service, request));
    started.elapsed()
}

pub fn limiter(yaml: &str) -> LimiterBuilder {
    Limiter::builder(Policy::from_yaml(yaml).expect("a valid policy"))
}

/// One rule on every path, keyed by forwarded address.
pub fn one_rule(headers: &str, limits: &str) -> String {
    format!(
        "response: {{headers: [{headers}]}}\nrules: [{{name: api, match: '*', key: ip, limit: [{limits}]}}]"
    )
}

pub fn weir(builder: LimiterBuilder) -> tower_weir::layer::RateLimit<Bare> {
    builder.build().expect("a limiter").layer().layer(Bare)
}

pub fn governor() -> impl Contender + Sync {
    let mut config = GovernorConfigBuilder::default();
    let mut config =
        config.per_millisecond(60).burst_size(1_000_000_000).key_extractor(SmartIpKeyExtractor);
    GovernorLayer::new(config.finish().expect("a valid quota")).layer(Bare)
}
