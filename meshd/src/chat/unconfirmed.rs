//! This host's messages in one room that no other host is known to have stored.

use std::ops::Range;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use super::received::{RANGES, Ranges};

/// The id of one run of our daemon.
pub type Run = [u8; 8];

/// Their numbers in each run, the latest run last.
#[derive(Default, Serialize, Deserialize)]
pub struct Unconfirmed(Vec<(Run, Ranges)>);

impl Unconfirmed {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, run: Run, number: u32) -> bool {
        self.ranges()
            .any(|(other, numbers)| other == run && numbers.contains(&number))
    }

    pub fn ranges(&self) -> impl DoubleEndedIterator<Item = (Run, Range<u32>)> {
        let runs = self.0.iter();
        runs.flat_map(|(run, ranges)| ranges.iter().map(|numbers| (*run, numbers.clone())))
    }

    /// Adds numbers above all that the run has so far.
    pub fn add(&mut self, run: Run, numbers: Range<u32>) {
        let Some((_, ranges)) = self.0.iter_mut().find(|(other, _)| *other == run) else {
            return self.0.push((run, vec![numbers]));
        };
        match ranges.last_mut() {
            Some(last) if last.end == numbers.start => last.end = numbers.end,
            _ => ranges.push(numbers),
        }
    }

    /// Takes out what another host has `stored`, and says whether that was any. A claim that would
    /// leave more gaps than a stream may have is ignored.
    pub fn confirm(&mut self, run: Run, stored: &[Range<u32>]) -> bool {
        let Some((_, ranges)) = self.0.iter_mut().find(|(other, _)| *other == run) else {
            return false;
        };
        let mut left = RangeSet::from_iter(ranges.iter().cloned());
        for numbers in stored.iter().filter(|numbers| !numbers.is_empty()) {
            left.remove(numbers.clone());
        }
        let left = Ranges::from_iter(left);
        let is_progress = left != *ranges && left.len() <= RANGES;
        if is_progress {
            *ranges = left;
            self.0.retain(|(_, ranges)| !ranges.is_empty());
        }
        is_progress
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_another_host_names_is_confirmed() {
        let mut ours = Unconfirmed::default();
        ours.add([1; 8], 0..2);
        ours.add([1; 8], 2..1000);
        assert!(!ours.confirm([2; 8], &[0..5, 7..9]));
        assert!(ours.confirm([1; 8], &[0..5, Range { start: 9, end: 2 }, 6..8]));
        let waiting = [4, 5, 6, 8].map(|number| ours.contains([1; 8], number));
        assert_eq!(waiting, [false, true, false, true]);
        let scattered = Vec::from_iter((5..500).map(|half| half * 2..half * 2 + 1));
        assert!(!ours.confirm([1; 8], &scattered));
        assert!(ours.confirm([1; 8], &[0..8, 8..1000]) && ours.is_empty());
    }
}
