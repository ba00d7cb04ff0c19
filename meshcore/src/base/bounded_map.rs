//! A map of limited size, in which the entry least recently used makes room for a new one.

use std::borrow::Borrow;
use std::collections::BTreeMap;

use crate::Instant;

/// Holds at most `CAPACITY` entries, and iterates in the order of its keys so that one seed gives
/// one result.
///
/// Only [`Self::insert`], [`Self::touch`] and [`Self::touch_or_insert_with`] count as a use of an
/// entry. The times that they are given must not go back.
pub struct BoundedMap<K, V, const CAPACITY: usize> {
    entries: BTreeMap<K, Entry<V>>,
    /// The keys as they stood when they were last sorted by use, the oldest last. It is filled only
    /// when an entry must go, so a use costs nothing extra, and one sort serves many evictions.
    eviction_order: Vec<(Instant, K)>,
}

struct Entry<V> {
    used: Instant,
    value: V,
}

impl<K, V, const CAPACITY: usize> Default for BoundedMap<K, V, CAPACITY> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            eviction_order: Vec::new(),
        }
    }
}

impl<K: Ord + Clone, V, const CAPACITY: usize> BoundedMap<K, V, CAPACITY> {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The value for `key`.
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(key).map(|entry| &entry.value)
    }

    /// The value for `key`, to change without counting that as a use.
    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.entries.get_mut(key).map(|entry| &mut entry.value)
    }

    /// The value for `key`, which counts as used `now`.
    pub fn touch<Q: Ord + ?Sized>(&mut self, now: Instant, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let entry = self.entries.get_mut(key)?;
        entry.used = now;
        Some(&mut entry.value)
    }

    /// Like [`Self::touch`], but makes the value if there is none, which may evict another.
    pub fn touch_or_insert_with(
        &mut self,
        now: Instant,
        key: K,
        make: impl FnOnce() -> V,
    ) -> &mut V {
        self.make_room_for(&key);
        let entry = self.entries.entry(key).or_insert_with(|| Entry {
            used: now,
            value: make(),
        });
        entry.used = now;
        &mut entry.value
    }

    /// Adds or replaces an entry. Returns the one that was evicted, if any was.
    pub fn insert(&mut self, now: Instant, key: K, value: V) -> Option<(K, V)> {
        let evicted = self.make_room_for(&key);
        self.entries.insert(key, Entry { used: now, value });
        evicted
    }

    /// Evicts and returns the entry least recently used, if `key` is new and the map is full.
    pub fn make_room_for(&mut self, key: &K) -> Option<(K, V)> {
        if self.entries.len() < CAPACITY || self.entries.contains_key(key) {
            return None;
        }
        loop {
            if self.eviction_order.is_empty() {
                self.eviction_order.extend(
                    self.entries
                        .iter()
                        .map(|(key, entry)| (entry.used, key.clone())),
                );
                self.eviction_order.sort_unstable_by(|a, b| b.cmp(a));
            }
            let (used, oldest) = self.eviction_order.pop()?;
            let is_unused_since = self
                .entries
                .get(&oldest)
                .is_some_and(|entry| entry.used == used);
            if is_unused_since {
                return self.remove(&oldest).map(|value| (oldest, value));
            }
        }
    }

    /// Takes out the value for `key`.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.entries.remove(key).map(|entry| entry.value)
    }

    /// Keeps the entries for which `keep` returns true.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.entries
            .retain(|key, entry| keep(key, &mut entry.value));
    }

    /// Removes the entries that have not been used for `lifetime` or longer.
    pub fn expire(&mut self, now: Instant, lifetime: std::time::Duration) {
        self.entries.retain(|_, entry| now - entry.used < lifetime);
    }

    /// The entries, in the order of their keys.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> + Clone {
        self.entries.iter().map(|(key, entry)| (key, &entry.value))
    }

    /// The values, in the order of their keys.
    pub fn values(&self) -> impl Iterator<Item = &V> + Clone {
        self.entries.values().map(|entry| &entry.value)
    }

    /// The same, for changing them. That does not count as a use.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.values_mut().map(|entry| &mut entry.value)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::time::millis;

    proptest! {
        #[test]
        fn it_evicts_what_a_scan_for_the_oldest_would(steps in prop::collection::vec((0u8..4, 0u8..12), 0..300)) {
            let mut map = BoundedMap::<u8, (), 5>::default();
            let mut last_used = BTreeMap::new();
            for (tick, (action, key)) in (0..).zip(steps) {
                let now = Instant::from_origin(millis(tick));
                match action {
                    0 => prop_assert_eq!(map.remove(&key).is_some(), last_used.remove(&key).is_some()),
                    1 => {
                        last_used.entry(key).and_modify(|used| *used = now);
                        prop_assert_eq!(map.touch(now, &key).is_some(), last_used.contains_key(&key));
                    }
                    _ => {
                        last_used.insert(key, now);
                        let oldest = last_used.iter().min_by_key(|(_, used)| **used).map(|(key, _)| *key);
                        let expected = oldest.filter(|_| last_used.len() > 5);
                        last_used.retain(|key, _| Some(*key) != expected);
                        prop_assert_eq!(map.insert(now, key, ()).map(|(key, ())| key), expected);
                    }
                }
                prop_assert!(map.iter().map(|(key, ())| key).eq(last_used.keys()));
            }
        }
    }

    #[test]
    fn an_entry_expires_a_lifetime_after_its_last_use() {
        let at = |ms| Instant::from_origin(millis(ms));
        let mut map = BoundedMap::<char, u8, 4>::default();
        map.insert(at(0), 'a', 1);
        map.insert(at(0), 'b', 2);
        map.touch_or_insert_with(at(5), 'b', || 3);
        map.expire(at(10), millis(10));
        assert_eq!(map.iter().collect::<Vec<_>>(), [(&'b', &2)]);
    }
}
