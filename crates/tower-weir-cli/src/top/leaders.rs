//! The largest counts among any number of keys, in bounded memory.
//!
//! This is the Space-Saving algorithm, evicting half the keys at a time. A key that comes after an
//! eviction may have been evicted itself, so it ranks as if it had the largest count evicted so far.

use std::collections::HashMap;
use std::hash::Hash;

pub(super) struct Leaders<K, V> {
    entries: HashMap<K, Entry<V>>,
    capacity: usize,
    undercount: u64,
}

struct Entry<V> {
    count: u64,
    head_start: u64,
    value: V,
}

impl<V> Entry<V> {
    fn rank(&self) -> u64 {
        self.count.saturating_add(self.head_start)
    }
}

impl<K: Hash + Ord, V> Leaders<K, V> {
    pub(super) fn new(capacity: usize) -> Self {
        Self { entries: HashMap::new(), capacity: capacity.max(1), undercount: 0 }
    }

    /// Adds to a key's count, and returns what is kept beside it.
    pub(super) fn add(&mut self, key: K, count: u64, first: impl FnOnce() -> V) -> &mut V {
        if self.entries.len() >= self.capacity && !self.entries.contains_key(&key) {
            let mut ranks: Vec<_> = self.entries.values().map(Entry::rank).collect();
            let median = *ranks.select_nth_unstable((self.entries.len() - 1) / 2).1;
            self.entries.retain(|_, entry| entry.rank() > median);
            self.undercount = median;
        }
        let new = || Entry { count: 0, head_start: self.undercount, value: first() };
        let entry = self.entries.entry(key).or_insert_with(new);
        entry.count = entry.count.saturating_add(count);
        &mut entry.value
    }

    /// The most that any count can be short by; 0 until a key has been evicted.
    pub(super) fn undercount(&self) -> u64 {
        self.undercount
    }

    /// The keys with the largest counts, largest first.
    pub(super) fn top(self, most: usize) -> impl Iterator<Item = (K, u64, V)> {
        let mut entries: Vec<_> = self.entries.into_iter().collect();
        entries.sort_by(|(a, of_a), (b, of_b)| of_b.count.cmp(&of_a.count).then_with(|| a.cmp(b)));
        entries.into_iter().take(most).map(|(key, entry)| (key, entry.count, entry.value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_key_that_comes_late_leads_a_crowd_larger_than_the_capacity() {
        let mut leaders = Leaders::new(100);
        for key in 1..=20_000 {
            leaders.add(key, 3, || ());
            if key > 10_000 && key % 5 == 0 {
                leaders.add(0, 1, || ());
            }
            assert!(leaders.entries.len() <= 100);
        }
        let undercount = leaders.undercount();
        assert!((1..=2 * 62_000 / 100).contains(&undercount), "{undercount}");
        let (key, count, ()) = leaders.top(1).next().unwrap();
        assert_eq!(key, 0);
        assert!((2_000 - undercount..=2_000).contains(&count), "{count}");
    }
}
