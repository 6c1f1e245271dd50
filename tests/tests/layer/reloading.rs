//! Each thread keeps the policy that it last used. No request may be the worse for that.

use std::convert::Infallible;
use std::future::ready;
use std::net::SocketAddr;
use std::sync::{Arc, Barrier};
use std::thread;

use axum::http::{Request, Response};
use futures_util::FutureExt;
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_weir::{Limiter, Policy};

use crate::support::policy;

fn allowing(amount: u32) -> Policy {
    policy(&format!("rules: [{{name: r, match: '*', key: ip, limit: {amount}/hour}}]"))
}

fn request() -> Request<()> {
    Request::builder().extension(SocketAddr::from(([192, 0, 2, 9], 1))).body(()).unwrap()
}

fn limit_in_force(limiter: &Limiter) -> u32 {
    let handler = service_fn(async |_: Request<()>| Ok::<_, Infallible>(Response::new(())));
    let answer = limiter.layer().layer(handler).oneshot(request()).now_or_never();
    let Ok(response) = answer.expect("memory answers at once");
    response.headers()["x-ratelimit-limit"].to_str().unwrap().parse().unwrap()
}

#[test]
fn the_next_request_on_every_thread_meets_the_new_policy() {
    let limiter = Limiter::builder(allowing(1_000)).build().unwrap();
    let (amounts, turn) = (1_000..1_020, Barrier::new(4));
    let serve = || {
        Vec::from_iter(amounts.clone().map(|amount| {
            let seen = limit_in_force(&limiter);
            if turn.wait().is_leader() {
                limiter.reload(allowing(amount + 1)).unwrap();
            }
            turn.wait();
            seen
        }))
    };
    thread::scope(|threads| {
        for thread in [(); 4].map(|()| threads.spawn(serve)) {
            assert_eq!(thread.join().unwrap(), Vec::from_iter(amounts.clone()));
        }
    });
}

#[test]
fn a_service_may_reload_and_use_the_limiter_while_the_layer_calls_it() {
    let limiter = Limiter::builder(allowing(10)).build().unwrap();
    let handler = service_fn(|_: Request<()>| {
        limiter.reload(allowing(20)).unwrap();
        ready(Ok::<_, Infallible>(
            Response::builder().extension(limit_in_force(&limiter)).body(()).unwrap(),
        ))
    });
    let Ok(response) = limiter.layer().layer(handler).call(request()).now_or_never().unwrap();
    assert_eq!(response.headers()["x-ratelimit-limit"], "10");
    assert_eq!((response.extensions().get(), limit_in_force(&limiter)), (Some(&20_u32), 20));
}

#[test]
fn a_thread_that_lives_on_keeps_nothing_of_a_dropped_limiter() {
    let cost = Arc::new(1);
    let held = Arc::downgrade(&cost);
    let limiter = Limiter::builder(allowing(10)).cost("r", move |_| *cost).build().unwrap();
    assert_eq!(limit_in_force(&limiter), 10);
    limiter.reload(allowing(20)).unwrap();
    drop(limiter);
    assert_eq!(held.strong_count(), 0);
}
