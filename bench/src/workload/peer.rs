//! tower_governor, set up for a workload: one layer for each limit.
//!
//! It has no tiers, so its layers have the limits of the one tier that all callers are in. It has
//! no windows either: each layer is a GCRA, which is a kind of token bucket.

use std::num::NonZeroU32;
use std::sync::Arc;

use http::Request;
use http::header::AUTHORIZATION;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use tower::Layer;
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::{GlobalKeyExtractor, KeyExtractor, SmartIpKeyExtractor};
use tower_governor::{GovernorError, GovernorLayer};
use weir_tests::Signer;

use super::job::{Job, Workload};
use super::traffic::{Session, Traffic, user};
use crate::services::Bare;

/// The user whom the app's auth layer names.
#[derive(Clone)]
struct SessionUser;

impl KeyExtractor for SessionUser {
    type Key = String;

    fn extract<T>(&self, request: &Request<T>) -> Result<String, GovernorError> {
        let session = request.extensions().get::<Session>();
        session.map(|session| session.sub.clone()).ok_or(GovernorError::UnableToExtractKey)
    }
}

/// The user whom the bearer token names, verified at each request.
#[derive(Clone)]
struct TokenUser(Arc<(DecodingKey, Validation)>);

impl TokenUser {
    fn new() -> Self {
        let key = DecodingKey::from_secret(Signer::SECRET.as_bytes()).expect("a secret");
        Self(Arc::new((key, Validation::new(Algorithm::HS256))))
    }
}

impl KeyExtractor for TokenUser {
    type Key = String;

    fn extract<T>(&self, request: &Request<T>) -> Result<String, GovernorError> {
        #[derive(Deserialize)]
        struct Claims {
            sub: String,
        }
        let (key, validation) = &*self.0;
        let header = request.headers().get(AUTHORIZATION);
        header
            .and_then(|header| header.as_bytes().strip_prefix(b"Bearer "))
            .and_then(|token| jsonwebtoken::decode::<Claims>(token, key, validation).ok())
            .map(|token| token.claims.sub)
            .ok_or(GovernorError::UnableToExtractKey)
    }
}

/// Gives a layer, and a function that panics unless a key has used exactly so many units. One unit
/// comes free in an hour, so none does during a round.
macro_rules! limit {
    ($extractor:expr, $amount:expr $(, $option:ident)?) => {{
        let mut builder = GovernorConfigBuilder::default();
        let mut builder =
            builder.per_second(3_600).burst_size($amount).key_extractor($extractor)$(.$option())?;
        let config = builder.finish().expect("a valid quota");
        let (limiter, amount) = (config.limiter().clone(), $amount);
        let assert_used = move |key, used: u32| {
            let fits = |units| {
                let units = NonZeroU32::new(units).expect("some units");
                limiter.check_key_n(&key, units).is_ok_and(|outcome| outcome.is_ok())
            };
            assert!(!fits(amount - used + 1) && fits(amount - used), "tower_governor miscounted");
        };
        (GovernorLayer::new(config), assert_used)
    }};
}

/// Nanoseconds a request, in one round.
pub fn round(traffic: &Traffic) -> f64 {
    let workload = &traffic.workload;
    let (amount, each) = (workload.amount, workload.requests_of_each());
    let each_address = |assert_used: &dyn Fn(_, u32)| {
        workload.sample().for_each(|subject| assert_used(traffic.address(subject), each));
    };
    let each_user = |assert_used: &dyn Fn(_, u32)| {
        workload.sample().for_each(|subject| assert_used(user(subject), each));
    };
    let time;
    match workload.job {
        Job::Window | Job::Bucket => {
            let (layer, used) = limit!(SmartIpKeyExtractor, amount);
            time = traffic.round(&layer.layer(Bare));
            each_address(&used);
        }
        Job::WindowWithHeaders => {
            let (layer, used) = limit!(SmartIpKeyExtractor, amount, use_headers);
            time = traffic.round(&layer.layer(Bare));
            each_address(&used);
        }
        Job::Tier => {
            let [(hour, hour_used), (day, day_used)] =
                [(); 2].map(|()| limit!(SessionUser, amount));
            time = traffic.round(&hour.layer(day.layer(Bare)));
            each_user(&hour_used);
            each_user(&day_used);
        }
        Job::ThreeRules => {
            let [(hour, hour_used), (day, day_used)] =
                [(); 2].map(|()| limit!(SessionUser, amount));
            let (address, address_used) = limit!(SmartIpKeyExtractor, amount);
            let (global, global_used) = limit!(GlobalKeyExtractor, Workload::GLOBAL_AMOUNT);
            time = traffic.round(&hour.layer(day.layer(address.layer(global.layer(Bare)))));
            each_user(&hour_used);
            each_user(&day_used);
            each_address(&address_used);
            global_used((), each * workload.subjects);
        }
        Job::VerifiedUser => {
            let (layer, used) = limit!(TokenUser::new(), amount);
            time = traffic.round(&layer.layer(Bare));
            each_user(&used);
        }
    }
    time
}
