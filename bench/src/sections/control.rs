//! What 10,000 overrides and 10,000 blocked networks add to a decision in memory.

use std::net::Ipv4Addr;
use std::time::Duration;

use tower_weir::control::{Change, Target};
use tower_weir::{Call, Caller, Limiter, Reason};
use weir_bench::report::{Samples, interleave, row};
use weir_bench::workload::traffic::{Traffic, user};
use weir_bench::workload::{WORKLOADS, ours};

const EACH: u32 = 10_000;
const DAY: Duration = Duration::from_secs(86_400);

pub fn many_in_force() {
    let (by_address, by_user) = (WORKLOADS[1], WORKLOADS[5]);
    // The overrides are for the subjects from this one on; the traffic's are the first.
    for (whose, workload, first) in [
        ("other addresses", by_address, by_address.subjects),
        ("other users", by_user, by_user.subjects),
        ("every caller among them", by_user, 0),
    ] {
        let traffic = Traffic::new(workload);
        let [plain, controlled] = [(); 2].map(|()| ours::limiter(&workload));
        fill(&controlled, &traffic, first);
        let [plain, controlled] = [&plain, &controlled].map(ours::service);
        let [without, with] =
            interleave(31, [&mut || traffic.round(&plain), &mut || traffic.round(&controlled)])
                .map(Samples::from_iter);
        let work = format!("10,000 blocked networks and 10,000 overrides ({whose}), against none");
        let detail = format!("{:.0} ns against {:.0} ns", with.median(), without.median());
        row(&work, &with.over(&without), "x the time", detail);
    }
}

#[tokio::main(flavor = "current_thread")]
async fn fill(limiter: &Limiter, traffic: &Traffic, first: u32) {
    let policy = limiter.policy();
    let (rule, amount) = (policy.rules()[0].name(), traffic.workload.amount + 1);
    let caller = |subject| match rule {
        "user" => (Target::user(user(subject)), Caller::new().with_user(user(subject))),
        _ => {
            let address = traffic.address(subject);
            (Target::ip(address.to_string()), Caller::new().with_ip(address))
        }
    };
    // As many limits as the tier has, so that the store's work is the same.
    let periods = if rule == "user" { &["hour", "24h"][..] } else { &["hour"] };
    let limits = Vec::from_iter(periods.iter().map(|period| format!("{amount}/{period}")));
    for subject in first..first + EACH {
        let change = Change::limits(rule, caller(subject).0, limits.clone(), DAY);
        limiter.control(change).await.expect("an override");
    }

    // Networks of every size from /16 to /32, among the callers' addresses but around none.
    let taken = Vec::from_iter((0..=traffic.workload.subjects).map(|n| traffic.address(n)));
    let networks =
        (1..).map(|n: u32| (Ipv4Addr::from_bits(n.wrapping_mul(0x85eb_ca6b)), 16 + n % 17));
    let mut networks = networks.filter(|(address, bits)| {
        let holds = |other: &std::net::IpAddr| match other {
            std::net::IpAddr::V4(other) => {
                (other.to_bits() ^ address.to_bits()).leading_zeros() >= *bits
            }
            _ => false,
        };
        !taken.iter().any(holds)
    });
    let (mut blocked, mut last) = (0, Ipv4Addr::UNSPECIFIED);
    while blocked < EACH {
        let (address, bits) = networks.next().expect("there is no end to them");
        let change = Change::block(Target::ip(format!("{address}/{bits}")), DAY);
        blocked += u32::from(limiter.control(change).await.expect("a block").ended.is_none());
        last = address;
    }

    assert_eq!(limiter.controls().await.expect("a list").len(), 2 * EACH as usize);
    let peek =
        async |caller| limiter.peek(&Call::new(rule).with_caller(caller)).await.expect("a rule");
    let raised = peek(caller(first).1).await.tightest().map(|limit| limit.max());
    assert_eq!(raised, Some(amount.into()));
    let refused = peek(caller(first).1.with_ip(last.into())).await;
    assert_eq!(refused.refusal().map(|refusal| refusal.reason()), Some(Reason::Banned));
}
