//! What requests get from a lease.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::sleep;
use tower_weir::store::{Clock, FakeClock};
use tower_weir::{Call, Caller, MemoryStore, Reason};

use super::distant::Distant;
use super::rig::{
    MILLISECOND, ROOMY, ask, ask_many, calls, charged, charged_of_each, process, process_builder,
    warm_up,
};
use crate::support::{builder, reason};

const WITH_USERS: &str = "{name: all, key: global, limit: 1000000/hour, lease: true}, \
                          {name: user, key: user, limit: 3/hour}";

fn as_user(user: &str) -> Call<'static> {
    Call::new("all").with_rule("user").with_caller(Caller::new().with_user(user))
}

#[tokio::test(start_paused = true)]
async fn busy_traffic_is_served_from_memory_and_counts_down_one_by_one() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, ROOMY);
    for request in 1..=20_000 {
        let decision = ask(&limiter).await;
        let limit = decision.limits().next().unwrap();
        // While a chunk is on its way, a request that goes to the store sees it as used.
        assert!(limit.used() == request || request < 200, "{request}: {limit:?}");
        let off = limit.reset_after().abs_diff(Duration::from_secs(3_600) - store.age());
        assert!(off <= 2 * MILLISECOND, "{limit:?}");
        if request % 10 == 0 {
            sleep(MILLISECOND).await;
        }
    }
    assert!(calls(&store) < 100, "{}", calls(&store));
}

#[tokio::test(start_paused = true)]
async fn a_small_limit_and_slow_traffic_are_counted_one_by_one() {
    for (limit, pause) in [(250, Duration::ZERO), (1_000_000, 100 * MILLISECOND)] {
        let store = Distant::new(MILLISECOND);
        let limiter = process(&store, &ROOMY.replace("1000000", &limit.to_string()));
        for request in 1..=250 {
            assert!(ask(&limiter).await.is_allowed());
            assert_eq!(charged(&limiter).await, request);
            sleep(pause).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_process_holds_at_most_a_thirty_second_of_what_is_left_and_uses_the_last_unit() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, &ROOMY.replace("1000000", "20000"));
    let mut most_held = 0;
    for spent in (10..=20_000).step_by(10) {
        assert_eq!(ask_many(&limiter, 10).await, 10);
        let held = charged(&limiter).await - spent;
        assert!(held <= (20_000 - spent) / 32, "{held} after {spent}");
        most_held = held.max(most_held);
    }
    assert!(most_held > 100);
    assert_eq!(ask_many(&limiter, 100).await, 0);
}

#[tokio::test(start_paused = true)]
async fn costs_of_any_size_add_up() {
    let store = Distant::new(MILLISECOND);
    let limiters = [(); 3].map(|()| process(&store, &ROOMY.replace("1000000", "300000")));
    let (mut random, mut spent) = (fastrand::Rng::with_seed(3), 0);
    for _ in 0..10_000 {
        let cost = if random.u8(..50) == 0 { random.u64(..3_000) } else { random.u64(..40) };
        let call = Call::new("all").with_cost(cost);
        let decision = limiters[random.usize(..3)].check(&call).await.unwrap();
        spent += if decision.is_allowed() { cost } else { 0 };
    }
    sleep(Duration::from_secs(2)).await;
    assert_eq!(charged(&limiters[0]).await, spent);
    assert!((299_000..=300_000).contains(&spent), "{spent}");
}

#[tokio::test(start_paused = true)]
async fn units_die_with_their_window_and_the_longer_window_gets_them_back() {
    // The answer takes so long that a host which trusted its arrival would overrun the window.
    let store = Distant::new(20 * MILLISECOND);
    let rule = "{name: all, key: global, lease: true, algorithm: calendar, \
                limit: [1000000/second, 9000000/hour]}";
    let limiter = process(&store, rule);
    let mut spent = 0;
    while store.age() < 850 * MILLISECOND {
        spent += ask_many(&limiter, 10).await;
    }
    assert!(charged(&limiter).await > spent, "some are held");
    sleep(Duration::from_secs(1) - store.age()).await;

    assert_eq!(ask(&limiter).await.limits().next().unwrap().used(), 1);
    sleep(200 * MILLISECOND).await;
    assert_eq!(charged_of_each(&limiter).await, [1, spent + 1]);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_wakes_from_suspension_spends_nothing_that_it_held() {
    let (store, wall) = (Distant::new(MILLISECOND), FakeClock::new());
    let limiter = process_builder(&store, ROOMY).clock(wall.clone()).build().unwrap();
    warm_up(&limiter).await;
    let earlier = wall.now();
    assert!(ask(&limiter).now_or_never().is_some());
    wall.advance(Duration::from_secs(7_200));
    assert!(ask(&limiter).now_or_never().is_none(), "it asks the store");

    // Nor does a clock that is set back keep units alive.
    limiter.flush().await;
    warm_up(&limiter).await;
    wall.set(earlier);
    sleep(Duration::from_secs(1)).await;
    assert!(ask(&limiter).now_or_never().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_request_that_another_rule_refuses_takes_no_leased_unit() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, WITH_USERS);
    let (spent, _) = warm_up(&limiter).await;
    for request in 0..20 {
        let decision = limiter.check(&as_user("a")).await.unwrap();
        assert_eq!(decision.is_allowed(), request < 3);
        let all = decision.limits().find(|limit| limit.rule() == "all").unwrap();
        assert_eq!((all.used(), all.is_denied()), (spent + 3.min(request + 1), false));
    }
    // Nor does one whose caller hangs up before the answer.
    assert!(limiter.check(&as_user("a")).now_or_never().is_none());
    limiter.flush().await;
    assert_eq!(charged(&limiter).await, spent + 3);
}

#[tokio::test(start_paused = true)]
async fn a_flood_over_a_leased_limit_spares_the_store_and_charges_no_other_rule() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, &WITH_USERS.replace("1000000", "1000"));
    assert_eq!(ask_many(&limiter, 1_100).await, 1_000);
    let before = calls(&store);
    assert_eq!(ask_many(&limiter, 10_000).await, 0);
    assert!(calls(&store) - before <= 12, "{}", calls(&store) - before);

    for _ in 0..5 {
        let decision = limiter.check(&as_user("a")).await.unwrap();
        assert_eq!(reason(&decision), Some(Reason::LimitExceeded));
        let all = decision.limits().find(|limit| limit.is_denied()).unwrap();
        assert!(all.reset_after() >= Duration::from_secs(3_600) - store.age(), "{all:?}");
    }
    assert_eq!(crate::support::used(&limiter, "user", "user:a").await, 0);
}

#[tokio::test(start_paused = true)]
async fn the_near_limit_hook_is_called_once_across_processes() {
    let (store, told) = (Distant::new(MILLISECOND), Arc::new(AtomicU64::new(0)));
    let limiters = [(); 3].map(|()| {
        let told = told.clone();
        let builder = process_builder(&store, &ROOMY.replace("1000000", "30000"));
        builder.on_near_limit(move |_| _ = told.fetch_add(1, Relaxed)).build().unwrap()
    });
    for (rounds, expected) in [(850, 0), (70, 1), (100, 1)] {
        for limiter in limiters.iter().cycle().take(3 * rounds) {
            ask_many(limiter, 10).await;
        }
        assert_eq!(told.load(Relaxed), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_leased_shadow_counts_and_refuses_nobody() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, &ROOMY.replace("1000000/hour", "5000/hour, shadow: true"));
    assert_eq!(ask_many(&limiter, 8_000).await, 8_000);
    assert_eq!(charged(&limiter).await, 5_000);
    assert!(calls(&store) < 1_000, "{}", calls(&store));
}

#[tokio::test(start_paused = true)]
async fn the_memory_store_is_never_leased_from() {
    let limiter = builder(ROOMY).store(Arc::new(MemoryStore::new())).build().unwrap();
    for spent in (100..=2_000).step_by(100) {
        ask_many(&limiter, 100).await;
        assert_eq!(charged(&limiter).await, spent);
    }
}

#[tokio::test(start_paused = true)]
async fn a_place_in_flight_under_another_rule_is_taken_and_freed_as_ever() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, &WITH_USERS.replace("3/hour", "1 in flight"));
    let (spent, _) = warm_up(&limiter).await;
    let first = limiter.check(&as_user("a")).await.unwrap();
    assert!(first.is_allowed());
    assert!(!limiter.check(&as_user("a")).await.unwrap().is_allowed());
    drop(first);
    assert!(limiter.check(&as_user("a")).await.unwrap().is_allowed());
    limiter.flush().await;
    assert_eq!(charged(&limiter).await, spent + 2);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_is_admitted_in_the_next_window() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, &ROOMY.replace("1000000/hour", "1000/second, max_wait: 2s"));
    assert_eq!(ask_many(&limiter, 1_000).await, 1_000);
    assert!(store.age() < Duration::from_secs(1));
    assert!(limiter.acquire(&Call::new("all")).await.unwrap().is_allowed());
    assert!(store.age() >= Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn true_costs_replace_estimates_that_were_paid_from_a_chunk() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, &ROOMY.replace('}', ", cost: {estimate: 5}}"));
    assert_eq!(ask_many(&limiter, 1_000).await, 1_000);
    let before = calls(&store);
    let (low, high) = (ask(&limiter).await, ask(&limiter).await);
    assert_eq!(calls(&store), before, "both were served from memory");
    low.settle(1).await;
    high.settle(30).await;
    limiter.flush().await;
    assert_eq!(charged(&limiter).await, 5_000 + 1 + 30);
}

#[tokio::test(start_paused = true)]
async fn units_leased_for_one_tier_serve_no_other() {
    let store = Distant::new(MILLISECOND);
    let rule = ROOMY.replace('}', ", tiers: {free: 500/hour}}");
    let limiter = process(&store, &rule);
    warm_up(&limiter).await;
    let free = Call::new("all").with_caller(Caller::new().with_tier("free"));
    assert_eq!(reason(&limiter.check(&free).await.unwrap()), Some(Reason::LimitExceeded));
    assert!(ask(&limiter).await.is_allowed());
}
