//! Which of a room's messages we have seen, as ranges of each stream. Two members compare digests of these, so
//! catching up costs what is missing and not what has ever been said.

use std::collections::BTreeMap;
use std::ops::Range;

use meshcore::{hash, wire};

use super::message::Stream;

pub const BUCKETS: usize = 32;
/// Streams in one room, those of one author, and gaps in one stream. Messages that would add more are refused.
const STREAMS: usize = 16_384;
const STREAMS_PER_AUTHOR: usize = 2048;
const RANGES: usize = 256;

pub type Digest = [u8; 8];
/// Sorted, and neither touching nor overlapping.
pub type Ranges = Vec<Range<u32>>;

#[derive(Default)]
pub struct Holdings {
    streams: BTreeMap<Stream, Ranges>,
    buckets: [Digest; BUCKETS],
    count: u64,
}

fn bucket(stream: Stream) -> usize {
    usize::from(stream.run[0]) % BUCKETS
}

fn combine(a: Digest, b: Digest) -> Digest {
    std::array::from_fn(|i| a[i] ^ b[i])
}

impl Holdings {
    pub fn ranges(&self, stream: Stream) -> &[Range<u32>] {
        self.streams.get(&stream).map_or(&[], Vec::as_slice)
    }

    pub fn contains(&self, stream: Stream, number: u32) -> bool {
        self.ranges(stream).iter().any(|range| range.contains(&number))
    }

    pub fn set(&mut self, stream: Stream, ranges: Ranges) {
        let old = self.streams.insert(stream, ranges.clone());
        let count = |ranges: &Ranges| ranges.iter().map(|range| range.len() as u64).sum::<u64>();
        self.count = self.count + count(&ranges) - old.as_ref().map_or(0, count);
        for ranges in old.into_iter().chain([ranges]) {
            let slot = &mut self.buckets[bucket(stream)];
            *slot = combine(*slot, hash("meshd holdings", &[&wire::encode(&(stream, ranges))]));
        }
    }

    /// False if there is no room. The number must be new.
    pub fn add(&mut self, stream: Stream, number: u32) -> bool {
        let mut ranges = self.ranges(stream).to_vec();
        let is_new_stream = ranges.is_empty();
        ranges.insert(ranges.partition_point(|range| range.start < number), number..number + 1);
        ranges.dedup_by(|next, range| (range.end == next.start).then(|| range.end = next.end).is_some());
        let authors = self.streams.range(Stream { run: [0; 8], ..stream }..=Stream { run: [0xff; 8], ..stream });
        let fits = ranges.len() <= RANGES
            && (!is_new_stream || self.streams.len() < STREAMS && authors.count() < STREAMS_PER_AUTHOR);
        if fits {
            self.set(stream, ranges);
        }
        fits
    }

    pub fn buckets(&self) -> [Digest; BUCKETS] {
        self.buckets
    }

    pub fn digest(&self) -> Digest {
        self.buckets.into_iter().fold([0; 8], combine)
    }

    /// How many messages we have seen, whether or not they are still kept.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Our streams in the buckets where `theirs` differ.
    pub fn differing(&self, theirs: &[Digest; BUCKETS]) -> Vec<(Stream, Ranges)> {
        let differs = |stream: Stream| theirs[bucket(stream)] != self.buckets[bucket(stream)];
        self.streams
            .iter()
            .filter(|(stream, _)| differs(**stream))
            .map(|(stream, ranges)| (*stream, ranges.clone()))
            .collect()
    }

    /// The parts of `theirs` that we have not seen.
    pub fn missing(&self, theirs: Vec<(Stream, Ranges)>) -> Vec<(Stream, Range<u32>)> {
        let mut missing = Vec::new();
        for (stream, ranges) in theirs.into_iter().take(STREAMS) {
            for mut wanted in ranges.into_iter().take(RANGES) {
                for held in self.ranges(stream) {
                    missing
                        .extend(Some((stream, wanted.start..held.start.min(wanted.end))).filter(|it| !it.1.is_empty()));
                    wanted.start = wanted.start.max(held.end);
                }
                missing.extend((!wanted.is_empty()).then_some((stream, wanted)));
            }
        }
        missing.truncate(STREAMS);
        missing
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use meshcore::identity::NodeId;
    use proptest::prelude::*;

    use super::*;

    fn holdings(numbers: &[(u8, u32)]) -> Holdings {
        let mut holdings = Holdings::default();
        for &(run, number) in numbers {
            let stream = Stream { author: NodeId::default(), run: [run; 8] };
            assert!(holdings.contains(stream, number) || holdings.add(stream, number));
        }
        holdings
    }

    proptest! {
        #[test]
        fn exactly_the_difference_is_missing_and_order_does_not_matter(
            [ours, theirs] in prop::array::uniform2(prop::collection::vec((0u8..3, 0u32..30), 0..100)),
        ) {
            let (we, they) = (holdings(&ours), holdings(&theirs));
            let missing = we.missing(they.differing(&we.buckets()));
            let missing: Vec<_> = missing.into_iter().flat_map(|(stream, range)| range.map(move |it| (stream.run[0], it))).collect();
            prop_assert_eq!(missing, Vec::from_iter(&BTreeSet::from_iter(theirs) - &BTreeSet::from_iter(ours.clone())));
            prop_assert_eq!(we.count(), BTreeSet::from_iter(&ours).len() as u64);
            prop_assert_eq!(holdings(&ours.into_iter().rev().collect::<Vec<_>>()).digest(), we.digest());
        }
    }

    #[test]
    fn a_stream_with_too_many_gaps_takes_no_more() {
        let (mut holdings, stream) = (Holdings::default(), Stream { author: NodeId::default(), run: [0; 8] });
        assert_eq!((0..1000).filter(|number| holdings.add(stream, number * 2)).count(), RANGES);
        assert!(holdings.add(stream, 1));
    }

    #[test]
    fn one_author_cannot_fill_a_room_with_runs_and_many_can_only_so_far() {
        let mut holdings = Holdings::default();
        let mut fill = |author| {
            let stream =
                |run: usize| Stream { author: NodeId::from_bytes([author; 8]), run: (run as u64).to_le_bytes() };
            (0..=STREAMS_PER_AUTHOR).filter(|&run| holdings.add(stream(run), 0)).count()
        };
        assert_eq!((fill(0), STREAMS_PER_AUTHOR + (1..10).map(fill).sum::<usize>()), (STREAMS_PER_AUTHOR, STREAMS));
    }
}
