//! Whatever bytes a store holds, a state that decodes stays one that decodes, tells a true wait,
//! and holds nobody for longer than a limit can.

#![no_main]

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use tower_weir::policy::{Algorithm, Ban, Limit, Period};
use tower_weir::store::{Action, Clock, Entry, FakeClock, Operation, Scope, State, Timestamp};

const DAY: u64 = 86_400_000_000;
const PERIODS: [Period; 4] = [Period::SECOND, Period::MINUTE, Period::DAY, Period::MONTH];
const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Fixed, Algorithm::Calendar, Algorithm::Sliding, Algorithm::TokenBucket];
const ACTIONS: [Action; 6] =
    [Action::Charge, Action::Peek, Action::Record, Action::Refund, Action::Clear, Action::Reset];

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
    Damage { at: u16, byte: u8 },
    Wait(Size),
    Rewind(Size),
    Apply { action: u8, period: u8, algorithm: u8, amount: Size, cost: Size, ban: Option<u8> },
}

fn pick<T: Copy>(choices: &[T], index: u8) -> T {
    choices[usize::from(index) % choices.len()]
}

/// As a store does, this starts afresh from bytes that it cannot read.
fn load(bytes: &[u8]) -> State {
    let Ok(state) = State::decode(bytes) else { return State::default() };
    assert_eq!(state.encode(), bytes);
    state
}

fuzz_target!(|steps: Vec<Step>| {
    let (scope, mut states) = (Scope::new("fuzz", "rule"), [State::default()]);
    let mut now = FakeClock::new().now().as_micros();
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
            Step::Apply { action, period, algorithm, amount, cost, ban } => {
                let Ok(limit) = Limit::new(amount.get(), pick(&PERIODS, period)) else { continue };
                let limits = [limit.with_algorithm(pick(&ALGORITHMS, algorithm))];
                let ban =
                    ban.and_then(|after| Ban::new(after.into(), Period::MINUTE, Period::HOUR).ok());
                let entry = Entry::new(&scope, "subject", &limits).with_near_limit(10);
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
    assert_eq!(State::decode(&state.encode()).as_ref(), Ok(state));
    assert!(verdict.has_changed() || *states == before || state.expires_at().is_none());
    // Two years is the longest that a bucket may drain, and a period and the clock's lag add to it.
    assert!(state.expires_at().is_none_or(|at| at.as_micros() < now.as_micros() + 1_100 * DAY));

    let usage = verdict.usages()[0];
    if action == Action::Charge && verdict.is_charged() {
        assert!(usage.used() <= entries[0].limits()[0].capacity());
    } else if let (Action::Charge, Some(retry_at)) = (action, usage.retry_at()) {
        let promised = retry_at.max(verdict.banned_until().unwrap_or(retry_at));
        let fits_at = |time| {
            Operation::new(Action::Peek, entries).apply_to(&mut states.clone(), time).is_admitted()
        };
        assert!(fits_at(promised));
        assert!(!fits_at(Timestamp::from_micros(promised.as_micros() - 1)));
    }
}
