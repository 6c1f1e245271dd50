//! What happens to held units when traffic, the store, the counter or the policy changes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;
use tower_weir::{Call, Caller, Reason};

use super::distant::Distant;
use super::rig::{MILLISECOND, ROOMY, ask, ask_many, calls, charged, process, warm_up};
use crate::support::{policy, reason};

#[tokio::test(start_paused = true)]
async fn idle_units_go_back_within_two_seconds_even_if_the_limiter_is_dropped() {
    let store = Distant::new(MILLISECOND);
    let (spent, _) = warm_up(&process(&store, ROOMY)).await;
    sleep(Duration::from_secs(2)).await;
    assert_eq!(charged(&process(&store, ROOMY)).await, spent);

    let before = calls(&store);
    sleep(Duration::from_secs(60)).await;
    assert_eq!(calls(&store), before);
}

#[tokio::test(start_paused = true)]
async fn idle_units_of_a_tight_limit_go_back_sooner() {
    let store = Distant::new(MILLISECOND);
    let limiters = [(); 8].map(|()| process(&store, &ROOMY.replace("1000000", "40000")));
    for limiter in limiters.iter().cycle().take(2_000) {
        ask_many(limiter, 10).await;
    }
    assert!(charged(&limiters[0]).await > 20_500);
    sleep(150 * MILLISECOND).await;
    assert!(charged(&limiters[0]).await < 20_500);
}

#[tokio::test(start_paused = true)]
async fn flush_gives_back_what_is_held_and_what_is_on_its_way() {
    for requests in 1..60 {
        let store = Distant::new(MILLISECOND);
        let limiter = process(&store, ROOMY);
        ask_many(&limiter, requests).await;
        assert!(limiter.flush().await);
        assert_eq!(charged(&limiter).await, requests);
    }
}

#[tokio::test(start_paused = true)]
async fn in_an_outage_held_units_are_spent_and_then_on_store_error_decides() {
    for (choice, then) in [("deny", Some(Reason::StoreUnavailable)), ("allow", None)] {
        let store = Distant::new(MILLISECOND);
        let limiter =
            process(&store, &ROOMY.replace('}', &format!(", on_store_error: {choice}}}")));
        let (spent, held) = warm_up(&limiter).await;
        store.loses_answers.store(true, Relaxed);
        for _ in 0..held {
            assert_eq!(ask(&limiter).await.limits().count(), 1, "it is counted");
            tokio::task::yield_now().await;
        }
        let decision = ask(&limiter).await;
        assert_eq!((reason(&decision), decision.limits().count()), (then, 0));

        // The one chunk whose answer was lost is stranded, and no second was ordered.
        store.loses_answers.store(false, Relaxed);
        let stranded = charged(&limiter).await - spent - held;
        assert!(stranded <= spent + held, "{stranded}");
        warm_up(&limiter).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_whose_answer_is_lost_is_not_sent_again() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, ROOMY);
    let (spent, _) = warm_up(&limiter).await;
    store.loses_answers.store(true, Relaxed);
    sleep(Duration::from_secs(3)).await;
    store.loses_answers.store(false, Relaxed);
    limiter.flush().await;
    assert_eq!(charged(&limiter).await, spent);
}

#[tokio::test(start_paused = true)]
async fn units_from_before_a_reset_make_no_room_after_it() {
    let store = Distant::new(MILLISECOND);
    let [here, there] = [(); 2].map(|()| process(&store, ROOMY));
    warm_up(&there).await;
    warm_up(&here).await;
    drop(here.reset(&Call::new("all")).await.unwrap());
    assert_eq!(ask(&here).await.limits().next().unwrap().used(), 1);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(ask(&there).await.limits().next().unwrap().used(), 2);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(charged(&here).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_refund_ends_a_flood_of_refusals_here_at_once_and_elsewhere_soon() {
    let store = Distant::new(MILLISECOND);
    let [here, there] = [(); 2].map(|()| process(&store, &ROOMY.replace("1000000", "100")));
    assert_eq!(ask_many(&here, 200).await + ask_many(&there, 100).await, 100);
    drop(here.refund(&Call::new("all").with_cost(2)).await.unwrap());
    assert!(ask(&here).await.is_allowed());
    assert!(!ask(&there).await.is_allowed(), "it repeats the last refusal");
    sleep(200 * MILLISECOND).await;
    assert!(ask(&there).await.is_allowed());
}

#[tokio::test(start_paused = true)]
async fn other_limits_take_effect_at_once_whether_from_a_reload_or_the_caller() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, ROOMY);
    let (spent, _) = warm_up(&limiter).await;
    let caller = Caller::new().with_limits("all", "10/hour").unwrap();
    assert!(!limiter.check(&Call::new("all").with_caller(caller)).await.unwrap().is_allowed());
    limiter.reload(policy(&ROOMY.replace("1000000", "500"))).unwrap();
    assert_eq!(ask_many(&limiter, 10).await, 0);
    sleep(Duration::from_secs(2)).await;
    assert_eq!(charged(&limiter).await, spent);
}

#[tokio::test(start_paused = true)]
async fn a_reload_turns_leasing_on_and_off() {
    let (store, plain) = (Distant::new(MILLISECOND), ROOMY.replace("true", "false"));
    let limiter = process(&store, &plain);
    assert_eq!((ask_many(&limiter, 100).await, calls(&store)), (100, 100));
    limiter.reload(policy(ROOMY)).unwrap();
    let (spent, _) = warm_up(&limiter).await;

    limiter.reload(policy(&plain)).unwrap();
    let before = calls(&store);
    ask_many(&limiter, 100).await;
    assert!(calls(&store) >= before + 100);
    sleep(Duration::from_secs(2)).await;
    assert_eq!(charged(&limiter).await, spent + 200);
}

#[tokio::test(start_paused = true)]
async fn a_charge_past_the_limit_ends_the_spending_of_held_units() {
    let store = Distant::new(MILLISECOND);
    let limiter = process(&store, ROOMY);
    warm_up(&limiter).await;
    drop(limiter.record(&Call::new("all").with_cost(10)).await.unwrap());
    let before = calls(&store);
    assert!(ask_many(&limiter, 50).await == 50 && calls(&store) < before + 5);

    drop(limiter.record(&Call::new("all").with_cost(2_000_000)).await.unwrap());
    assert_eq!(ask_many(&limiter, 50).await, 0);
}
