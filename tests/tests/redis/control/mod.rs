//! Overrides and blocks: what they mean, and how they reach every process.

mod meaning;
mod sharing;
mod slips;
mod stored;

use std::time::Duration;

use tower_weir::control::{Change, Target};
use tower_weir::{Call, Caller, Decision, Limiter, Reason};

use crate::support::reason;

const HOUR: Duration = Duration::from_secs(3_600);
const RULE: &str = "{name: r, match: '*', limit: 100000/hour}";

fn user(name: &str) -> Caller {
    Caller::new().with_user(name)
}

fn address(text: &str) -> Caller {
    Caller::new().with_ip(text.parse().unwrap())
}

async fn decide(limiter: &Limiter, rule: &str, caller: Caller) -> Decision {
    limiter.check(&Call::new(rule).with_caller(caller)).await.unwrap()
}

async fn is_blocked(limiter: &Limiter, caller: Caller) -> bool {
    reason(&decide(limiter, "r", caller).await) == Some(Reason::Banned)
}

async fn block(limiter: &Limiter, target: Target) {
    limiter.control(Change::block(target, HOUR)).await.unwrap();
}
