//! Text that reads as a limit is written back as the same limit, and admits exactly its amount.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tower_weir::policy::Limit;
use tower_weir::store::{Action, Clock, Entry, FakeClock, Operation, Scope, State};

fuzz_target!(|text: &str| {
    let read = text.parse::<Limit>().ok();
    assert_eq!(format!(" {}\t", text.to_ascii_uppercase()).parse().ok(), read);
    let Some(limit) = read else { return };

    let again: Limit = limit.to_string().parse().unwrap();
    assert_eq!((again.amount(), again.period()), (limit.amount(), limit.period()));
    assert_eq!(again.is_in_flight(), limit.is_in_flight());
    assert!((1..=366 * 86_400).contains(&limit.period().duration().as_secs()));
    if let Some(Ok(plain)) = text.split_once('/').map(|(amount, _)| amount.parse::<u64>()) {
        assert_eq!(limit.amount(), plain);
    }

    let (scope, limits, mut states) = (Scope::new("fuzz", "rule"), [limit], [State::default()]);
    let mut admits = |cost, places_in_use| {
        states[0].set_places_in_use(places_in_use);
        let entries = [Entry::new(&scope, "subject", &limits).with_cost(cost)];
        let operation = Operation::new(Action::Charge, &entries);
        operation.apply_to(&mut states, FakeClock::new().now()).is_admitted()
    };
    assert_eq!(admits(limit.amount(), limit.amount().saturating_sub(1)), limit.amount() > 0);
    assert!(!admits(1, limit.amount()));
});
