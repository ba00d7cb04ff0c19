//! The received ranges of a room: which messages of each stream we have seen. Two members compare
//! digests of these, so catching up costs what is missing and not what has ever been said.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use meshcore::identity::NodeId;
use meshcore::{hash, wire};
use rangemap::RangeSet;

use super::message::Stream;

pub const BUCKETS: usize = 32;
/// Streams in one room, those of one author, and gaps in one stream. Messages that would add more
/// are refused, unless [`ReceivedRanges::displaced_by`] finds a stream to make room.
const STREAMS: usize = 16_384;
const STREAMS_PER_AUTHOR: usize = 2048;
pub const RANGES: usize = 256;
/// The bytes of one list of streams and their ranges, which leave it within a frame.
const LIST_BYTES: usize = 1_000_000;

pub type Digest = [u8; 8];
/// A stream's message numbers as they are sent and stored: sorted ranges that neither touch nor
/// overlap.
pub type Ranges = Vec<Range<u32>>;

#[derive(Default)]
pub struct ReceivedRanges {
    streams: BTreeMap<Stream, RangeSet<u32>>,
    /// How many of the streams each author has.
    per_author: BTreeMap<NodeId, usize>,
    buckets: [Digest; BUCKETS],
    count: u64,
    /// How many messages admins have removed. Each leaves a gap, so each author's streams together
    /// may have that many ranges beyond [`RANGES`].
    pub removals: usize,
}

fn all_streams_of(author: NodeId) -> RangeInclusive<Stream> {
    Stream {
        author,
        run: [0; 8],
    }..=Stream {
        author,
        run: [0xff; 8],
    }
}

fn bucket(stream: Stream) -> usize {
    usize::from(stream.run[0]) % BUCKETS
}

fn combine(a: Digest, b: Digest) -> Digest {
    std::array::from_fn(|i| a[i] ^ b[i])
}

fn listed(numbers: &RangeSet<u32>) -> Ranges {
    numbers.iter().cloned().collect()
}

fn size(numbers: &RangeSet<u32>) -> u64 {
    numbers.iter().map(|range| range.len() as u64).sum()
}

impl ReceivedRanges {
    /// The numbers received of `stream`.
    pub fn ranges(&self, stream: Stream) -> Ranges {
        self.streams.get(&stream).map_or_else(Vec::new, listed)
    }

    /// The number after the highest received of `stream`.
    pub fn next_number(&self, stream: Stream) -> u32 {
        self.streams
            .get(&stream)
            .and_then(RangeSet::last)
            .map_or(0, |range| range.end)
    }

    /// Whether that message has been received.
    pub fn contains(&self, stream: Stream, number: u32) -> bool {
        self.streams
            .get(&stream)
            .is_some_and(|numbers| numbers.contains(&number))
    }

    /// Takes up a stream's ranges as they were stored.
    pub fn set(&mut self, stream: Stream, ranges: Ranges) {
        self.replace(
            stream,
            ranges
                .into_iter()
                .filter(|range| !range.is_empty())
                .collect(),
        );
    }

    fn replace(&mut self, stream: Stream, numbers: RangeSet<u32>) {
        self.count += size(&numbers);
        self.toggle(stream, &numbers);
        if let Some(old) = self.streams.insert(stream, numbers) {
            self.count -= size(&old);
            self.toggle(stream, &old);
        } else {
            *self.per_author.entry(stream.author).or_default() += 1;
        }
    }

    pub fn remove(&mut self, stream: Stream) {
        if let Some(old) = self.streams.remove(&stream) {
            self.count -= size(&old);
            self.toggle(stream, &old);
            self.per_author
                .entry(stream.author)
                .and_modify(|streams| *streams -= 1);
            self.per_author.retain(|_, streams| *streams > 0);
        }
    }

    /// Notes a message as not received.
    pub fn forget(&mut self, stream: Stream, number: u32) {
        let mut numbers = self.streams.get(&stream).cloned().unwrap_or_default();
        numbers.remove(number..number + 1);
        if numbers.is_empty() {
            self.remove(stream);
        } else {
            self.replace(stream, numbers);
        }
    }

    pub fn authors(&self) -> impl Iterator<Item = NodeId> {
        self.per_author.keys().copied()
    }

    pub fn streams_of(&self, author: NodeId) -> Vec<Stream> {
        self.streams
            .range(all_streams_of(author))
            .map(|(stream, _)| *stream)
            .collect()
    }

    fn streams_by(&self, author: NodeId) -> usize {
        self.per_author.get(&author).copied().unwrap_or(0)
    }

    /// The stream that must go if `stream` is new and the room is full: the shortest of the author
    /// that has most, if that is clearly more than the new one's author has.
    pub fn displaced_by(&self, stream: Stream) -> Option<Stream> {
        if self.streams.len() < STREAMS || self.streams.contains_key(&stream) {
            return None;
        }
        let (&largest, &most) = self
            .per_author
            .iter()
            .max_by_key(|(_, streams)| **streams)?;
        let its_streams = self.streams.range(all_streams_of(largest));
        let (&shortest, _) = its_streams.min_by_key(|(_, numbers)| size(numbers))?;
        (most > self.streams_by(stream.author) + 1).then_some(shortest)
    }

    /// Adds a stream's numbers to its bucket's digest, or takes them out if they are in it.
    fn toggle(&mut self, stream: Stream, numbers: &RangeSet<u32>) {
        let digest = &mut self.buckets[bucket(stream)];
        *digest = combine(
            *digest,
            hash(
                "meshd holdings",
                &[&wire::encode(&(stream, listed(numbers)))],
            ),
        );
    }

    /// Notes a message as received, and returns false if there is no room for it. `number` must be
    /// below `u32::MAX`.
    pub fn add(&mut self, stream: Stream, number: u32) -> bool {
        let mut numbers = match self.streams.get(&stream) {
            Some(known) => known.clone(),
            None if self.has_room_for(stream) => RangeSet::new(),
            None => return false,
        };
        let before = numbers.len();
        numbers.insert(number..number + 1);
        let excess = || {
            let streams = self.streams.range(all_streams_of(stream.author));
            let excesses = streams.map(|(_, numbers)| numbers.len().saturating_sub(RANGES));
            excesses.sum::<usize>()
        };
        let fits = numbers.len() <= before.max(RANGES) || excess() < self.removals;
        if fits {
            self.replace(stream, numbers);
        }
        fits
    }

    fn has_room_for(&self, stream: Stream) -> bool {
        self.streams.len() < STREAMS && self.streams_by(stream.author) < STREAMS_PER_AUTHOR
    }

    pub fn buckets(&self) -> [Digest; BUCKETS] {
        self.buckets
    }

    /// Our buckets, changed so that a member answers with all that it has of these streams.
    pub fn buckets_asking_for(&self, streams: &[Stream]) -> [Digest; BUCKETS] {
        let mut buckets = self.buckets;
        for &stream in streams {
            buckets[bucket(stream)] = [0xff; 8];
        }
        buckets
    }

    pub fn digest(&self) -> Digest {
        self.buckets.into_iter().fold([0; 8], combine)
    }

    /// How many messages we have seen, whether or not they are still kept.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Our streams in the buckets where `theirs` differ. The authors with the shortest lists come
    /// first, so no author can crowd another out of this list or of a fetch.
    pub fn differing(&self, theirs: &[Digest; BUCKETS]) -> Vec<(Stream, Ranges)> {
        let differs = |stream: Stream| theirs[bucket(stream)] != self.buckets[bucket(stream)];
        let mut entries: Vec<_> = (self.streams.iter())
            .filter(|(stream, _)| differs(**stream))
            .map(|(stream, numbers)| (*stream, listed(numbers)))
            .collect();
        let mut author_bytes = BTreeMap::<NodeId, usize>::new();
        for entry @ (stream, _) in &entries {
            *author_bytes.entry(stream.author).or_default() += wire::encode(entry).len();
        }
        entries.sort_by_key(|(stream, _)| author_bytes[&stream.author]);
        let mut bytes = 0;
        entries.retain(|entry| {
            bytes += wire::encode(entry).len();
            bytes <= LIST_BYTES
        });
        entries
    }

    /// The parts of `theirs` that we have not seen.
    pub fn missing(&self, theirs: Vec<(Stream, Ranges)>) -> Vec<(Stream, Range<u32>)> {
        let mut missing = Vec::new();
        for (stream, ranges) in theirs.into_iter().take(STREAMS) {
            let nothing = RangeSet::new();
            let ours = self.streams.get(&stream).unwrap_or(&nothing);
            let ranges = ranges.iter().take(RANGES + self.removals);
            for offered in ranges.filter(|range| !range.is_empty()) {
                missing.extend(ours.gaps(offered).map(|gap| (stream, gap)));
            }
        }
        missing.truncate(STREAMS);
        missing
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn received(numbers: &[(u8, u32)]) -> ReceivedRanges {
        let mut received = ReceivedRanges::default();
        for &(run, number) in numbers {
            let stream = Stream {
                author: NodeId::default(),
                run: [run; 8],
            };
            assert!(received.contains(stream, number) || received.add(stream, number));
        }
        received
    }

    proptest! {
        #[test]
        fn exactly_the_difference_is_missing_and_order_does_not_matter(
            [ours, theirs] in prop::array::uniform2(prop::collection::vec((0u8..3, 0u32..30), 0..100)),
        ) {
            let (we, they) = (received(&ours), received(&theirs));
            let missing = we.missing(they.differing(&we.buckets()));
            let missing: Vec<_> = missing.into_iter().flat_map(|(stream, range)| range.map(move |number| (stream.run[0], number))).collect();
            prop_assert_eq!(missing, Vec::from_iter(&BTreeSet::from_iter(theirs) - &BTreeSet::from_iter(ours.clone())));
            prop_assert_eq!(we.count(), BTreeSet::from_iter(&ours).len() as u64);
            prop_assert_eq!(received(&ours.into_iter().rev().collect::<Vec<_>>()).digest(), we.digest());
        }
    }

    #[test]
    fn a_stream_with_too_many_gaps_takes_no_more() {
        let mut received = ReceivedRanges::default();
        let stream = Stream {
            author: NodeId::default(),
            run: [0; 8],
        };
        assert_eq!(
            (0..1000)
                .filter(|number| received.add(stream, number * 2))
                .count(),
            RANGES
        );
        assert!(received.add(stream, 1));
    }

    #[test]
    fn one_author_cannot_fill_a_room_with_runs_and_many_can_only_so_far() {
        let mut received = ReceivedRanges::default();
        let mut fill = |author| {
            let stream = |run: usize| Stream {
                author: NodeId::from_bytes([author; 8]),
                run: (run as u64).to_le_bytes(),
            };
            (0..=STREAMS_PER_AUTHOR)
                .filter(|&run| received.add(stream(run), 0))
                .count()
        };
        assert_eq!(
            (
                fill(0),
                STREAMS_PER_AUTHOR + (1..10).map(fill).sum::<usize>()
            ),
            (STREAMS_PER_AUTHOR, STREAMS)
        );
    }
}
