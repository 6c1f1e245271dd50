//! Counts over time, in buckets that widen as the log goes on so that their number is bounded.

const MAX_BUCKETS: u64 = 200;
/// In seconds. Each divides the next, so buckets merge exactly. Beyond the last they double.
const STEPS: [u64; 13] = [1, 5, 10, 30, 60, 300, 600, 1_800, 3_600, 7_200, 21_600, 43_200, 86_400];

pub(in crate::replay) struct Timeline {
    /// The width of a bucket, in seconds.
    pub(in crate::replay) step: u64,
    /// Without gaps.
    pub(in crate::replay) buckets: Vec<Bucket>,
    rules: usize,
}

pub(in crate::replay) struct Bucket {
    /// In seconds since the epoch; a multiple of the step.
    pub(in crate::replay) start: u64,
    pub(in crate::replay) requests: u64,
    pub(in crate::replay) baseline_denied: u64,
    /// Denials, in the order of the policy's rules.
    pub(in crate::replay) by_rule: Vec<u64>,
}

impl Timeline {
    pub(super) fn new(rules: usize) -> Self {
        Self { step: STEPS[0], buckets: Vec::new(), rules }
    }

    /// The bucket of `now`, in microseconds, which is never earlier than it was.
    pub(super) fn at(&mut self, now: u64) -> &mut Bucket {
        let second = now / 1_000_000;
        while self
            .buckets
            .first()
            .is_some_and(|first| second >= first.start + MAX_BUCKETS * self.step)
        {
            self.widen();
        }
        self.reach(second)
    }

    fn reach(&mut self, second: u64) -> &mut Bucket {
        let mut start = match self.buckets.last() {
            Some(last) => last.start + self.step,
            None => second - second % self.step,
        };
        while start <= second {
            let by_rule = vec![0; self.rules];
            self.buckets.push(Bucket { start, requests: 0, baseline_denied: 0, by_rule });
            start += self.step;
        }
        let last = self.buckets.len() - 1;
        &mut self.buckets[last]
    }

    fn widen(&mut self) {
        self.step = STEPS.into_iter().find(|step| *step > self.step).unwrap_or(self.step * 2);
        for narrow in std::mem::take(&mut self.buckets) {
            let wide = self.reach(narrow.start);
            wide.requests += narrow.requests;
            wide.baseline_denied += narrow.baseline_denied;
            wide.by_rule.iter_mut().zip(narrow.by_rule).for_each(|(sum, count)| *sum += count);
        }
    }
}
