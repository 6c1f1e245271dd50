//! tower-weir, set up for a workload.

use std::net::{IpAddr, Ipv6Addr};

use tower::Layer;
use tower_weir::policy::{Identity, Jwt};
use tower_weir::{Call, Limiter, Policy};
use weir_tests::Signer;

use super::job::{Callers, Job, Workload};
use super::traffic::{Session, Traffic, user};
use crate::services::{Bare, Contender};

/// Nanoseconds a request, in one round.
pub fn round(traffic: &Traffic) -> f64 {
    let limiter = limiter(&traffic.workload);
    let time = traffic.round(&service(&limiter));
    assert_counted(&limiter, traffic);
    time
}

pub fn service(limiter: &Limiter) -> impl Contender + use<> {
    limiter.layer().layer(Bare)
}

pub fn limiter(workload: &Workload) -> Limiter {
    let policy = Policy::from_yaml(&yaml(workload)).expect("a valid policy");
    let builder = match workload.callers {
        Callers::Ipv4 | Callers::Ipv6 => Limiter::builder(policy),
        Callers::Claims => Limiter::builder(policy).claims_from::<Session>(),
        Callers::Token => {
            let identity = Identity::new().jwt(Jwt::secret(Signer::SECRET));
            Limiter::builder(policy.to_builder().identity(identity).build().expect("a policy"))
        }
    };
    builder.build().expect("a limiter")
}

/// The periods are so long that nothing comes free during a round.
fn yaml(workload: &Workload) -> String {
    let amount = workload.amount;
    let rule =
        |key: &str, limits: &str| format!("{{name: {key}, match: '*', key: {key}, {limits}}}");
    let window = format!("limit: {amount}/hour");
    // A caller whose tier went unread would be refused, and fail the run.
    let tiers = format!("limit: 1/hour, tiers: {{premium: [{amount}/hour, {amount}/24h]}}");
    let rules = match workload.job {
        Job::Window | Job::WindowWithHeaders => rule("ip", &window),
        Job::Bucket => rule("ip", &format!("limit: {amount}/month, algorithm: token-bucket")),
        Job::Tier => rule("user", &tiers),
        Job::ThreeRules => {
            let global = format!("limit: {}/hour", Workload::GLOBAL_AMOUNT);
            [rule("user", &tiers), rule("ip", &window), rule("global", &global)].join(", ")
        }
        Job::VerifiedUser => rule("user", &window),
    };
    let headers =
        if workload.job == Job::WindowWithHeaders { "" } else { "response: {headers: []}" };
    format!("{headers}\nrules: [{rules}]")
}

/// Panics unless the counters hold exactly one round's requests.
pub fn assert_counted(limiter: &Limiter, traffic: &Traffic) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    let (runtime, workload) = (runtime.expect("a runtime"), &traffic.workload);
    let each = workload.requests_of_each();
    for rule in limiter.policy().rules() {
        for subject in workload.sample() {
            let (name, sent) = match (rule.name(), traffic.address(subject)) {
                ("user", _) => (format!("user:{}", user(subject)), each),
                ("global", _) => ("global".into(), each * workload.subjects),
                (_, IpAddr::V4(address)) => (format!("ip:{address}"), each),
                (_, IpAddr::V6(address)) => {
                    (format!("ip:{}/56", Ipv6Addr::from_bits(address.to_bits() >> 72 << 72)), each)
                }
            };
            let caller = tower_weir::Caller::default().with_tier("premium");
            let call = Call::new(rule.name()).with_caller(caller).with_subject(&name);
            let decision = runtime.block_on(limiter.peek(&call)).expect("a known rule");
            let used: Vec<_> = decision.limits().map(|limit| limit.used()).collect();
            let limits = if rule.has_tiers() { 2 } else { 1 };
            assert_eq!(used, vec![u64::from(sent); limits], "{}: {name}", workload.name);
        }
    }
}
