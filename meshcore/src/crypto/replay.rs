//! A sliding window of counters already accepted, as a ring of bits (RFC 6479).

#[derive(Clone)]
pub(crate) struct ReplayWindow {
    words: Box<[u64]>,
    /// One more than the highest counter accepted.
    next: u64,
    floor: u32,
}

impl ReplayWindow {
    /// Accepts counters from `floor` on, up to about `width` behind the highest.
    pub fn new(width: usize, floor: u32) -> Self {
        Self {
            words: vec![0; (width / 64).next_power_of_two()].into(),
            next: floor.into(),
            floor,
        }
    }

    pub fn is_fresh(&self, counter: u32) -> bool {
        if u64::from(counter) >= self.next {
            return true;
        }
        let words_behind = (self.next.saturating_sub(1) / 64 - u64::from(counter) / 64) as usize;
        counter >= self.floor
            && words_behind < self.words.len()
            && self.words[self.word(counter.into())] >> (counter % 64) & 1 == 0
    }

    /// Call only for a fresh counter, and only once its packet is authenticated.
    pub fn accept(&mut self, counter: u32) {
        let counter = u64::from(counter);
        if counter >= self.next {
            for block in (self.next.div_ceil(64)..=counter / 64).take(self.words.len()) {
                self.words[self.word(block * 64)] = 0;
            }
            self.next = counter + 1;
        }
        self.words[self.word(counter)] |= 1 << (counter % 64);
    }

    fn word(&self, counter: u64) -> usize {
        (counter / 64) as usize & (self.words.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn nothing_passes_twice_and_everything_recent_passes_once(
            floor in prop_oneof![0u32..200, Just(u32::MAX - 3000)],
            steps in prop::collection::vec(-300i32..400, 1..400),
        ) {
            let mut window = ReplayWindow::new(256, floor);
            let (mut seen, mut highest) = (BTreeSet::new(), floor);
            for step in steps {
                let counter = highest.saturating_add_signed(step);
                if window.is_fresh(counter) {
                    prop_assert!(counter >= floor && seen.insert(counter));
                    window.accept(counter);
                    highest = highest.max(counter);
                } else {
                    prop_assert!(seen.contains(&counter) || counter < floor || highest - counter > 192);
                }
            }
        }
    }
}
