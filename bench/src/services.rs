//! The same request and handler for every contender.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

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

macro_rules! governor {
    ($burst:expr $(, $option:ident)?) => {{
        let mut config = GovernorConfigBuilder::default();
        let mut config = config.per_millisecond(60).burst_size($burst).key_extractor(SmartIpKeyExtractor)$(.$option())?;
        GovernorLayer::new(config.finish().expect("a valid quota")).layer(Bare)
    }};
}

pub fn governor() -> impl Contender + Sync {
    governor!(1_000_000_000)
}

/// `limit` is what its headers show, which takes longer the more digits it has.
pub fn governor_with_headers(limit: u32) -> impl Contender {
    governor!(limit, use_headers)
}
