//! Heartbeats, which beacons carry: how long ago the sender last had word of each member.

use serde::{Deserialize, Serialize};

/// What the sender holds of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Liveness {
    InReach,
    Lost,
    /// It said goodbye.
    Left,
}

/// The ages that one [`Liveness`] can have, in quarters of a second. They start at 1, and each is
/// longer than the last by its part `1 / growth`, rounded down, or by 1 if that is more.
const fn ages<const COUNT: usize>(growth: u32) -> [u32; COUNT] {
    let mut ages = [1; COUNT];
    let mut index = 1;
    while index < COUNT {
        let step = ages[index - 1] / growth;
        ages[index] = ages[index - 1] + if step > 1 { step } else { 1 };
        index += 1;
    }
    ages
}

const RECENT_AGES: [u32; 160] = ages(24);
const OLD_AGES: [u32; 47] = ages(3);

impl Liveness {
    /// The first of its codes, and the age that each stands for.
    fn scale(self) -> (usize, &'static [u32]) {
        match self {
            Self::InReach => (0, &RECENT_AGES),
            Self::Lost => (RECENT_AGES.len(), &OLD_AGES),
            Self::Left => (RECENT_AGES.len() + OLD_AGES.len(), &OLD_AGES),
        }
    }
}

/// A [`Liveness`] and an age in one byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat(u8);

impl Heartbeat {
    pub(crate) const UNKNOWN: Self = Self(u8::MAX);

    /// The age is rounded up, so that word which goes round a loop never comes back fresher.
    pub(crate) fn new(liveness: Liveness, quarters: u32) -> Self {
        let (first, ages) = liveness.scale();
        let index = ages.partition_point(|&age| age < quarters);
        if index < ages.len() {
            Self((first + index) as u8)
        } else {
            Self::UNKNOWN
        }
    }

    /// The liveness, and the age in quarters of a second.
    pub(crate) fn read(self) -> Option<(Liveness, u32)> {
        let on_scale = |liveness: Liveness| {
            let (first, ages) = liveness.scale();
            Some((
                liveness,
                *ages.get(usize::from(self.0).checked_sub(first)?)?,
            ))
        };
        [Liveness::InReach, Liveness::Lost, Liveness::Left]
            .into_iter()
            .find_map(on_scale)
    }
}

/// The heartbeats of some members, which follow each other in the order of their ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeats {
    /// The exclusive or of the last two bytes of every member's id. Positions mean something only
    /// to a receiver with the same members.
    pub members: [u8; 2],
    /// The position of the first.
    pub first: u16,
    /// One for each member from there on.
    pub list: Vec<Heartbeat>,
}

impl Heartbeats {
    /// One of the equal parts that hold at most `longest`. Any number names one, in rotation.
    pub(crate) fn part(&self, number: usize, longest: usize) -> Self {
        let parts = self.list.len().div_ceil(longest).max(1);
        let boundary = |part| self.list.len() * part / parts;
        self.slice(boundary(number % parts)..boundary(number % parts + 1))
    }

    /// At most `longest`, with the one at `position` among them.
    pub(crate) fn including(&self, position: usize, longest: usize) -> Self {
        let end = self.list.len().min(position + longest);
        self.slice(end.saturating_sub(longest)..end)
    }

    fn slice(&self, positions: std::ops::Range<usize>) -> Self {
        Self {
            members: self.members,
            first: positions.start as u16,
            list: self.list[positions].to_vec(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heartbeat_keeps_its_liveness_and_never_gets_younger() {
        for (liveness, oldest) in [
            (Liveness::InReach, 2400),
            (Liveness::Lost, 500_000),
            (Liveness::Left, 500_000),
        ] {
            for age in (1..oldest).step_by(7) {
                let (read, rounded) = Heartbeat::new(liveness, age).read().unwrap();
                assert!(read == liveness && (age..=age + age / 3).contains(&rounded));
            }
            assert_eq!(Heartbeat::new(liveness, u32::MAX).read(), None);
        }
        let firsts = [Liveness::InReach, Liveness::Lost, Liveness::Left];
        assert_eq!(
            firsts.map(|state| Heartbeat::new(state, 3).0),
            [2, 162, 209]
        );
    }

    #[test]
    fn the_parts_cover_every_member_once() {
        let all = Heartbeats {
            list: (0..70).map(Heartbeat).collect(),
            ..Heartbeats::default()
        };
        let parts = [3, 4, 5].map(|number| all.part(number, 32));
        assert_eq!(parts.each_ref().map(|part| part.first), [0, 23, 46]);
        assert_eq!(parts.map(|part| part.list).concat(), all.list);
    }
}
