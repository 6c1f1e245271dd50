//! Interleaved rounds, and their ratios as medians with a spread.

use std::fmt;

/// One figure from each round.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, value: f64) {
        self.0.push(value);
    }

    /// Combines the figures of each round, so that drift between rounds cancels out.
    pub fn with(&self, other: &Self, combine: fn(f64, f64) -> f64) -> Self {
        self.0.iter().zip(&other.0).map(|(a, b)| combine(*a, *b)).collect()
    }

    pub fn over(&self, other: &Self) -> Self {
        self.with(other, |a, b| a / b)
    }

    pub fn less(&self, other: &Self) -> Self {
        self.with(other, |a, b| a - b)
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

/// The median, and in brackets the middle half of the rounds.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(2);
        write!(f, "{:.digits$}", self.median())?;
        if self.0.len() > 1 {
            write!(f, " ({:.digits$} to {:.digits$})", self.quantile(0.25), self.quantile(0.75))?;
        }
        Ok(())
    }
}

/// Runs every contender once a round, each round starting with another, after one to warm up.
pub fn interleave<T, const N: usize>(
    rounds: usize,
    contenders: [&mut dyn FnMut() -> T; N],
) -> [Vec<T>; N] {
    let mut results = [const { Vec::new() }; N];
    for round in 0..=rounds {
        for turn in (0..N).map(|turn| (turn + round) % N) {
            let result = contenders[turn]();
            results[turn].extend((round > 0).then_some(result));
        }
    }
    results
}

pub fn row(work: &str, result: &Samples, unit: &str, detail: impl fmt::Display) {
    println!("| {work} | {result} {unit} | {detail} |");
}
