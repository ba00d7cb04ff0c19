//! Which entry makes room in a full table, so that no one neighbour keeps the others out of it.

use std::collections::BTreeMap;

use crate::Instant;
use crate::link::Neighbor;

/// One entry of the table.
pub(super) struct Candidate<K> {
    pub key: K,
    /// The neighbour that brought it, unless it is our own.
    pub owner: Option<Neighbor>,
    /// The earlier, the sooner it goes.
    pub used: Instant,
    /// It may go even for an entry from the same neighbour.
    pub is_idle: bool,
}

/// The entry that goes for a new one from `asker`: the least recently used of the neighbour that
/// has most, if that is another neighbour or the entry is idle.
pub(super) fn victim<K>(
    entries: impl Iterator<Item = Candidate<K>> + Clone,
    asker: Option<Neighbor>,
) -> Option<K> {
    let mut counts = BTreeMap::<Option<Neighbor>, usize>::new();
    for entry in entries.clone() {
        *counts.entry(entry.owner).or_default() += 1;
    }
    let (&largest, &most) = counts.iter().max_by_key(|(_, count)| **count)?;
    let has_more = most > counts.get(&asker).unwrap_or(&0) + 1;
    entries
        .filter(|entry| entry.owner == largest && (has_more || entry.is_idle))
        .min_by_key(|entry| (!entry.is_idle, entry.used))
        .map(|entry| entry.key)
}
