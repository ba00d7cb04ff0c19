//! A memory of recent floods, so that each is acted on once.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::base::time::seconds;
use crate::{Instant, limits};

/// Far longer than a flood takes.
const MEMORY: Duration = seconds(60);

pub(crate) struct Recent<K, V> {
    entries: BTreeMap<K, V>,
    by_age: VecDeque<(Instant, K)>,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            by_age: VecDeque::new(),
        }
    }
}

impl<K: Ord + Copy, V> Recent<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key)
    }

    /// The entry for `key`, and whether it is new.
    pub fn open(&mut self, now: Instant, key: K, make: impl FnOnce() -> V) -> (&mut V, bool) {
        let is_new = !self.entries.contains_key(&key);
        if is_new {
            while let Some((_, old)) = self.by_age.pop_front_if(|(at, _)| {
                now - *at > MEMORY || self.entries.len() >= limits::SEEN_REQUESTS
            }) {
                self.entries.remove(&old);
            }
            self.by_age.push_back((now, key));
        }
        (self.entries.entry(key).or_insert_with(make), is_new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_flood_is_forgotten_at_the_limit() {
        let mut recent = Recent::default();
        for key in 0..=limits::SEEN_REQUESTS {
            assert!(recent.open(Instant::default(), key, || ()).1);
        }
        assert_eq!((recent.get(&0), recent.get(&1)), (None, Some(&())));
    }
}
