//! Merging ad-hoc cells that have the network's name and channel but different BSSIDs.
//!
//! Linux never merges a cell whose BSSID is fixed. A Raspberry Pi's own radio ignores the BSSID
//! that it is given: it joins a cell that it hears, or makes one with a random BSSID
//! (github.com/raspberrypi/linux/issues/4429). So cells are ranked, and hosts move up. The network's
//! fixed BSSID ranks first, since every radio that can choose starts in it. If another cell's
//! hosts do not come over, it ranks last, and those who can choose go to them.

use std::time::Duration;

use meshcore::Instant;
use meshcore::wire::MacAddress;

/// How long another cell must be heard before a host moves. A lone host loses nothing and goes
/// first, though to a lower-ranked cell only after that cell's hosts have had their turn.
const ALONE_TO_LOWER: Duration = Duration::from_secs(9);
const TO_HIGHER: Duration = Duration::from_secs(20);
const GIVING_WAY: Duration = Duration::from_secs(60);
/// The waits double with each move that the radio did not carry out, up to this many times.
const MOST_DOUBLINGS: u32 = 5;
/// A cell that has not been heard for this long is gone. Some radios hear it only when they scan.
const MEMORY: Duration = Duration::from_secs(40);

#[derive(Clone, Copy)]
struct Split {
    other: MacAddress,
    since: Instant,
    heard_at: Instant,
}

pub struct Merge {
    fixed: MacAddress,
    is_fixed_last: bool,
    /// The BSSID to ask the radio for.
    pub wanted: MacAddress,
    /// Rises with each move.
    pub attempt: u32,
    /// Moves since the radio was last in the wanted cell.
    failures: u32,
    split: Option<Split>,
}

impl Merge {
    pub fn new(fixed: MacAddress) -> Self {
        Self {
            fixed,
            is_fixed_last: false,
            wanted: fixed,
            attempt: 0,
            failures: 0,
            split: None,
        }
    }

    /// The least ranks first.
    fn rank(&self, bssid: MacAddress) -> (bool, MacAddress) {
        ((bssid == self.fixed) == self.is_fixed_last, bssid)
    }

    /// Another cell that is in range and stays apart.
    pub fn split(&self) -> Option<MacAddress> {
        let lasting = self.split.filter(|split| split.heard_at > split.since);
        lasting.map(|split| split.other)
    }

    /// The radio is in the cell `joined`, and has just `heard` these on its channel.
    pub fn update(&mut self, now: Instant, joined: MacAddress, heard: &[MacAddress], alone: bool) {
        if joined == self.wanted {
            self.failures = 0;
        }
        self.split
            .take_if(|split| now - split.heard_at > MEMORY || split.other == joined);
        let others = heard.iter().copied().filter(|&bssid| bssid != joined);
        let Some(other) = others.min_by_key(|&bssid| self.rank(bssid)) else {
            return;
        };
        let known = self.split.filter(|split| split.other == other);
        let since = known.map_or(now, |split| split.since);
        self.split = Some(Split {
            other,
            since,
            heard_at: now,
        });
        let is_higher = self.rank(other) < self.rank(joined);
        let wait = match (is_higher, alone) {
            (true, true) => Duration::ZERO,
            (true, false) => TO_HIGHER,
            (false, true) => ALONE_TO_LOWER,
            (false, false) if joined == self.fixed => GIVING_WAY,
            (false, false) => return,
        };
        if now - since >= wait * (1 << self.failures.min(MOST_DOUBLINGS)) {
            self.is_fixed_last |= !is_higher && !alone;
            self.wanted = other;
            self.attempt = self.attempt.wrapping_add(1);
            self.failures += 1;
            self.split = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXED: u8 = 5;

    #[derive(Clone, Copy, PartialEq)]
    enum Radio {
        /// Joins the cell that it is asked to.
        Laptop,
        /// Joins a cell that it hears, and prefers the one that it was in.
        Pi,
        /// Stays in the fixed cell.
        Released,
    }
    use Radio::{Laptop, Pi, Released};

    /// Runs a line of hosts, each in range of the next, that start in these cells. Returns the cells
    /// after ten minutes, and each host's number of moves.
    fn settle<const N: usize>(hosts: [(Radio, u8); N]) -> ([u8; N], [u32; N]) {
        let bssid = |cell| MacAddress([cell; 6]);
        let mut cells = hosts.map(|(_, cell)| cell);
        let mut merges = hosts.map(|_| Merge::new(bssid(FIXED)));
        for second in (0..600).step_by(3) {
            let now = Instant::from_origin(Duration::from_secs(second));
            let before = cells;
            for (index, merge) in merges.iter_mut().enumerate() {
                let near = (0..N).filter(|other| other.abs_diff(index) == 1);
                let heard: Vec<_> = near.map(|other| bssid(before[other])).collect();
                let (joined, attempt) = (bssid(before[index]), merge.attempt);
                let is_alone = !heard.contains(&joined);
                merge.update(now, joined, &heard, is_alone);
                match hosts[index].0 {
                    Laptop if merge.attempt != attempt => cells[index] = merge.wanted.0[0],
                    Pi if merge.attempt != attempt && is_alone => cells[index] = heard[0].0[0],
                    _ => {}
                }
            }
        }
        (cells, merges.map(|merge| merge.attempt))
    }

    #[test]
    fn a_pi_that_started_alone_joins_the_mesh_and_moves_nobody() {
        for random in [1, 9] {
            let hosts = [(Pi, random), (Laptop, FIXED), (Released, FIXED)];
            assert_eq!(settle(hosts), ([FIXED; 3], [1, 0, 0]));
        }
    }

    #[test]
    fn a_lone_laptop_joins_a_cell_of_pis() {
        let (cells, _) = settle([(Laptop, FIXED), (Pi, 9), (Pi, 9)]);
        assert_eq!(cells, [9; 3]);
    }

    #[test]
    fn laptops_go_over_to_pis_that_do_not_come() {
        for random in [1, 9] {
            let (pi, laptop) = ((Pi, random), (Laptop, FIXED));
            let (cells, _) = settle([pi, pi, laptop, laptop, laptop, laptop]);
            assert_eq!(cells, [random; 6]);
        }
    }

    #[test]
    fn two_groups_that_can_choose_end_in_the_fixed_cell() {
        let (stray, laptop) = ((Laptop, 1), (Laptop, FIXED));
        let (cells, _) = settle([stray, stray, stray, laptop, laptop]);
        assert_eq!(cells, [FIXED; 5]);
    }

    #[test]
    fn radios_that_cannot_merge_stop_trying_often_and_report_the_split() {
        let (cells, moves) = settle([(Pi, 1), (Pi, 1), (Pi, 9), (Pi, 9)]);
        assert_eq!(cells, [1, 1, 9, 9]);
        assert!(moves.iter().all(|&count| count <= 5), "{moves:?}");
        let mut merge = Merge::new(MacAddress([FIXED; 6]));
        for second in [0, 3] {
            assert_eq!(merge.split(), None);
            let now = Instant::from_origin(Duration::from_secs(second));
            merge.update(now, MacAddress([1; 6]), &[MacAddress([9; 6])], false);
        }
        assert_eq!(merge.split(), Some(MacAddress([9; 6])));
    }
}
