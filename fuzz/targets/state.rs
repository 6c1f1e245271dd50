//! Whatever bytes a store holds, a state that decodes stays one that decodes, tells a true wait,
//! and holds nobody for longer than a limit can.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use tower_weir::policy::{Algorithm, Ban, Limit, Period, TimeZone};
use tower_weir::store::{
    Action, Clock, Entry, FakeClock, Operation, Place, Scope, State, Timestamp,
};

const DAY: u64 = 86_400_000_000;
const PERIODS: [Period; 4] = [Period::SECOND, Period::MINUTE, Period::DAY, Period::MONTH];
const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Fixed, Algorithm::Calendar, Algorithm::Sliding, Algorithm::TokenBucket];
const ACTIONS: [Action; 7] = [
    Action::Charge,
    Action::Peek,
    Action::Record,
    Action::Refund,
    Action::Clear,
    Action::Reset,
    Action::Release,
];
/// Clocks that change at night, at midnight, by half an hour and by two hours.
static ZONES: LazyLock<[TimeZone; 4]> = LazyLock::new(|| {
    ["Europe/Paris", "America/Havana", "Australia/Lord_Howe", "Antarctica/Troll"]
        .map(|name| name.parse().unwrap())
});
/// 25 October 2026 in Paris, a day of 25 hours.
const LONG_DAY: u64 = 1_792_879_200_000_000;

/// A number of any size, with small ones as likely as large.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Size(u8, u8);

impl Size {
    fn get(self) -> u64 {
        u64::from(self.0) << (self.1 % 40)
    }
}

#[derive(Arbitrary, Debug)]
enum Step {
    Store(Vec<u8>),
    Damage {
        at: u16,
        byte: u8,
    },
    Wait(Size),
    Rewind(Size),
    Apply {
        action: u8,
        period: u8,
        algorithm: u8,
        amount: Size,
        cost: Size,
        ban: Option<u8>,
        more: More,
    },
    GoToLongDay,
}

#[derive(Arbitrary, Debug)]
struct More {
    zone: Option<u8>,
    billing_day: Option<u8>,
    in_flight: Option<u8>,
    place: Option<u8>,
    patience: Option<Size>,
}

fn pick<T: Copy>(choices: &[T], index: u8) -> T {
    choices[usize::from(index) % choices.len()]
}

/// As a store does, this starts afresh from bytes that it cannot read.
fn load(bytes: &[u8]) -> State {
    let Ok(state) = State::decode(bytes) else { return State::default() };
    // A forged note can lengthen a window by up to 31 hours, and need not be written back the same.
    let is_note_name = |name: &[u8]| matches!(name, [_, 0x76..=0x84, 0xe2, 0x01]);
    if bytes.windows(4).any(is_note_name) {
        assert!(State::decode(&state.encode()).is_ok());
        return State::default();
    }
    assert_eq!(state.encode(), bytes);
    state
}

fuzz_target!(|steps: Vec<Step>| {
    let (scope, mut states) = (Scope::new("fuzz", "rule"), [State::default()]);
    let mut now = FakeClock::new().now().as_micros();
    let places = [(); 4].map(|()| Place::new());
    for step in steps.into_iter().take(64) {
        match step {
            Step::Store(bytes) => states[0] = load(&bytes),
            Step::Damage { at, byte } => {
                let mut bytes = states[0].encode();
                let at = usize::from(at) % bytes.len();
                bytes[at] = byte;
                states[0] = load(&bytes);
            }
            Step::Wait(time) => now += time.get().min(100 * DAY),
            Step::Rewind(time) => now -= time.get().min(100 * DAY),
            Step::GoToLongDay => now = LONG_DAY,
            Step::Apply { action, period, algorithm, amount, cost, ban, more } => {
                let Ok(limit) = Limit::new(amount.get(), pick(&PERIODS, period)) else { continue };
                let mut limits = vec![limit.with_algorithm(pick(&ALGORITHMS, algorithm))];
                limits.extend(
                    more.in_flight.and_then(|count| Limit::in_flight((count % 4).into()).ok()),
                );
                let ban =
                    ban.and_then(|after| Ban::new(after.into(), Period::MINUTE, Period::HOUR).ok());
                let entry = Entry::new(&scope, "subject", &limits)
                    .with_near_limit(10)
                    .with_time_zone(more.zone.map(|zone| &ZONES[usize::from(zone) % ZONES.len()]))
                    .with_billing_day(more.billing_day)
                    .with_place(more.place.map(|place| pick(&places, place)))
                    .with_patience(more.patience.map(|time| Duration::from_micros(time.get())));
                let entries = [entry.with_cost(cost.get()).with_ban(ban)];
                apply(pick(&ACTIONS, action), &entries, &mut states, Timestamp::from_micros(now));
            }
        }
    }
});

fn apply(action: Action, entries: &[Entry<'_>], states: &mut [State; 1], now: Timestamp) {
    let before = states.clone();
    let outcome = Operation::new(action, entries).apply_to(states, now);
    let (verdict, state) = (&outcome.verdicts()[0], &states[0]);
    let mut stored = state.clone();
    stored.set_places_in_use(0);
    assert_eq!(State::decode(&state.encode()), Ok(stored));
    assert!(verdict.has_changed() || *states == before || state.expires_at().is_none());
    // Two years is the longest that a bucket may drain, and a period and the clock's lag add to it.
    assert!(state.expires_at().is_none_or(|at| at.as_micros() < now.as_micros() + 1_100 * DAY));

    let usage = verdict.usages()[0];
    let has_a_place = verdict.usages()[1..].iter().all(|places| places.fits());
    if action == Action::Charge && verdict.is_charged() {
        let mut usages = verdict.usages().iter().zip(entries[0].limits());
        assert!(usages.all(|(usage, limit)| usage.used() <= limit.capacity()));
    } else if let (Action::Charge, Some(retry_at), true) = (action, usage.retry_at(), has_a_place) {
        let promised = retry_at.max(verdict.banned_until().unwrap_or(retry_at));
        let fits_at = |time| {
            Operation::new(Action::Peek, entries).apply_to(&mut states.clone(), time).is_admitted()
        };
        assert!(fits_at(promised));
        assert!(!fits_at(Timestamp::from_micros(promised.as_micros() - 1)));
    }
}
