//! When to send a room's digest, and whom to fetch from when another member's differs.
//!
//! Digests follow Trickle (RFC 6206): they are rare while all agree, one serves the whole room, and
//! they come quickly after a disagreement. Every member gets each digest and would react to it at
//! the same moment. So only a member that is behind fetches, and it fetches from a neighbour if it
//! can.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use meshcore::Random;
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::received::Digest;

const QUICKEST: Duration = Duration::from_millis(400);
pub const SLOWEST: Duration = Duration::from_secs(240);
/// How long a message that is merely still on its way is given.
const GRACE: Duration = Duration::from_millis(150);
/// How much longer a distant member's digest waits to be fetched from, so that a neighbour can
/// speak up first.
const DISTANT_GRACE: Duration = Duration::from_millis(800);
/// For so long after our digest has changed, one that it has replaced was probably sent before the
/// change.
const CROSSING: Duration = Duration::from_secs(1);
/// The least wait before fetching from a member that stays behind, and so may be unable to catch
/// up.
const LASTING: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);
const TRIES: u8 = 5;
/// Digests remembered as settled: our own earlier ones, and others' that we have already fetched
/// from.
const SETTLED: usize = 128;
const PENDING: usize = 8;

/// What a member holds of a room.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Summary {
    pub digest: Digest,
    /// The messages that it has seen.
    pub count: u64,
}

/// A member that may have something new.
pub struct Fetch {
    pub peer: NodeId,
    /// The digest that promises so, if it has said one.
    digest: Option<Digest>,
    due: Instant,
    tries: u8,
}

pub struct Trickle {
    interval: Duration,
    due: Instant,
    /// The last digest that another member has said in this interval.
    heard: Option<Digest>,
    said: Option<Digest>,
    /// We have said it twice running, so others may be waiting to fetch it from us.
    has_repeated: bool,
    changed_at: Option<Instant>,
    settled: VecDeque<Digest>,
    /// Each member's last digest and ours at the time, so that a lasting disagreement is answered
    /// once.
    disagreements: BTreeMap<NodeId, (Digest, Digest)>,
    fetches: Vec<Fetch>,
    is_fetching: bool,
}

impl Trickle {
    /// Joining the room's tree brings the first digest forward.
    pub fn new(now: Instant) -> Self {
        Self {
            interval: SLOWEST,
            due: now + SLOWEST,
            heard: None,
            said: None,
            has_repeated: false,
            changed_at: None,
            settled: VecDeque::new(),
            disagreements: BTreeMap::new(),
            fetches: Vec::new(),
            is_fetching: false,
        }
    }

    /// Says our digest soon, unless another member says the same first.
    pub fn reset(&mut self, now: Instant, random: &mut Random) {
        self.interval = QUICKEST;
        self.heard = None;
        self.due = self
            .due
            .min(now + QUICKEST / 2 + random.up_to(QUICKEST / 2));
    }

    /// Call when our place in the tree is new: there may be members behind it with news.
    pub fn on_reconnected(&mut self, now: Instant, random: &mut Random) {
        self.disagreements.clear();
        self.reset(now, random);
    }

    /// Call when we lack messages that we once had or refused, which any digest may now promise.
    pub fn unsettle(&mut self, now: Instant, random: &mut Random) {
        self.settled.clear();
        self.on_reconnected(now, random);
    }

    /// Fetches from `peer` without waiting for a tree to bring its digest. It may be away, so this
    /// is tried only twice.
    pub fn fetch_from(&mut self, now: Instant, peer: NodeId) {
        self.fetches.push(Fetch {
            peer,
            digest: None,
            due: now,
            tries: TRIES - 2,
        });
    }

    /// Call for a message that was sent or came live.
    pub fn on_message(&mut self, now: Instant) {
        self.changed_at = Some(now);
    }

    /// Notes a digest that has nothing for us, such as our own.
    pub fn settle(&mut self, digest: Digest) {
        self.fetches.retain(|fetch| fetch.digest != Some(digest));
        if !self.settled.contains(&digest) {
            self.settled.truncate(SETTLED - 1);
            self.settled.push_front(digest);
        }
    }

    pub fn on_agreement(&mut self, peer: NodeId, digest: Digest) {
        self.heard = Some(digest);
        self.fetches.retain(|fetch| fetch.peer != peer);
    }

    pub fn on_disagreement(
        &mut self,
        now: Instant,
        random: &mut Random,
        peer: NodeId,
        is_neighbor: bool,
        theirs: Summary,
        ours: Summary,
    ) {
        let is_settled = self.settled.contains(&theirs.digest);
        if is_settled && self.changed_at.is_some_and(|at| now - at < CROSSING) {
            return;
        }
        let is_behind = theirs.count < ours.count;
        let before = self
            .disagreements
            .insert(peer, (theirs.digest, ours.digest));
        if before != Some((theirs.digest, ours.digest)) {
            // The neighbours of a member that is behind answer first, and the others then need not.
            self.reset(
                now + QUICKEST * u32::from(is_behind && !is_neighbor),
                random,
            );
        }
        self.heard = Some(theirs.digest);
        self.fetches
            .retain(|fetch| fetch.peer != peer || fetch.digest == Some(theirs.digest));
        let is_repeated = before.is_some_and(|(digest, _)| digest == theirs.digest);
        let wait = match (is_behind, is_neighbor) {
            _ if is_settled => return,
            (false, true) => GRACE + random.up_to(GRACE),
            (false, false) => DISTANT_GRACE + random.up_to(DISTANT_GRACE),
            (true, _) if is_repeated => LASTING + random.up_to(LASTING * 3),
            // Once it has caught up with us, anything else that it has will put it ahead.
            (true, _) => return,
        };
        let known = self
            .fetches
            .extract_if(.., |fetch| fetch.peer == peer)
            .next();
        let due = known.map_or(now + wait, |fetch| fetch.due.min(now + wait));
        let position = self.fetches.partition_point(|fetch| fetch.due < due);
        self.fetches.insert(
            position,
            Fetch {
                peer,
                digest: Some(theirs.digest),
                due,
                tries: 0,
            },
        );
        self.fetches.truncate(PENDING);
    }

    pub fn deadline(&self) -> Instant {
        self.fetches
            .iter()
            .filter(|_| !self.is_fetching)
            .map(|fetch| fetch.due)
            .fold(self.due, Instant::min)
    }

    /// The fetch to start now, if any. Its end must be reported to [`Self::on_fetched`].
    pub fn take_fetch(&mut self, now: Instant) -> Option<Fetch> {
        let (position, soonest) = self
            .fetches
            .iter()
            .enumerate()
            .min_by_key(|(_, fetch)| fetch.due)?;
        if self.is_fetching || soonest.due > now {
            return None;
        }
        self.is_fetching = true;
        Some(self.fetches.remove(position))
    }

    /// Whether to say `ours` now.
    pub fn take_turn(&mut self, now: Instant, random: &mut Random, ours: Digest) -> bool {
        if self.due > now {
            return false;
        }
        self.interval = (self.interval * 3).min(SLOWEST);
        self.due = now + self.interval / 2 + random.up_to(self.interval / 2);
        let must_correct = self.has_repeated && self.said != Some(ours);
        let speaks = self.heard.take() != Some(ours) || must_correct;
        if speaks {
            self.has_repeated = self.said.replace(ours) == Some(ours);
        }
        speaks
    }

    /// `stored` is the number of new messages, or `None` if the fetch failed.
    pub fn on_fetched(
        &mut self,
        now: Instant,
        random: &mut Random,
        fetch: Fetch,
        stored: Option<usize>,
    ) {
        self.is_fetching = false;
        match stored {
            // Only a fetch that brings nothing shows that a digest has nothing for us.
            Some(0) if fetch.tries > 0 => {
                if let Some(digest) = fetch.digest {
                    self.settle(digest)
                }
            }
            Some(0) => self.fetches.push(Fetch {
                due: now + RETRY * 5,
                tries: 1,
                ..fetch
            }),
            Some(_) => self.reset(now, random),
            None => {
                self.reset(now, random);
                let due = now + RETRY * (1 << fetch.tries);
                let tries = fetch.tries + 1;
                self.fetches.extend((tries < TRIES).then_some(Fetch {
                    due,
                    tries,
                    ..fetch
                }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_fetch_without_a_digest_starts_at_once_and_is_tried_twice() {
        let (now, mut random) = (Instant::now(), Random::insecure(1));
        let mut trickle = Trickle::new(now);
        trickle.fetch_from(now, NodeId::default());
        for at in [now, now + SLOWEST] {
            let fetch = trickle.take_fetch(at).unwrap();
            trickle.on_fetched(at, &mut random, fetch, None);
        }
        assert!(trickle.take_fetch(now + SLOWEST * 2).is_none());
    }

    const HOSTS: usize = 30;
    const STEP: Duration = Duration::from_millis(10);

    /// Hosts in a line, each with a set of messages, on a clock that only the test moves.
    struct Room {
        now: Instant,
        random: Random,
        hosts: Vec<(BTreeSet<u32>, Trickle)>,
        digests: usize,
        /// Who fetched from whom.
        fetches: Vec<(usize, usize)>,
    }

    impl Room {
        /// All hold the messages 0 to 9.
        fn new(seed: u64) -> Self {
            let now = Instant::now();
            let hosts = (0..HOSTS)
                .map(|_| ((0..10).collect(), Trickle::new(now)))
                .collect();
            Self {
                now,
                random: Random::insecure(seed),
                hosts,
                digests: 0,
                fetches: Vec::new(),
            }
        }

        fn summary(&mut self, host: usize) -> Summary {
            let (messages, trickle) = &mut self.hosts[host];
            let digest = meshcore::hash("test", &[&meshcore::wire::encode(messages)]);
            trickle.settle(digest);
            Summary {
                digest,
                count: messages.len() as u64,
            }
        }

        fn say(&mut self, author: usize, message: u32, missed_by: impl Fn(usize) -> bool) {
            for host in (0..HOSTS).filter(|&host| host == author || !missed_by(host)) {
                self.hosts[host].0.insert(message);
                self.hosts[host].1.on_message(self.now);
            }
            self.hosts[author].1.reset(self.now, &mut self.random);
        }

        fn announce(&mut self, from: usize, theirs: Summary) {
            self.digests += 1;
            let peer = NodeId::from_bytes([from as u8; 8]);
            for host in (0..HOSTS).filter(|&host| host != from) {
                let ours = self.summary(host);
                let is_neighbor = host.abs_diff(from) == 1;
                let trickle = &mut self.hosts[host].1;
                if ours.digest == theirs.digest {
                    trickle.on_agreement(peer, ours.digest);
                } else {
                    trickle.on_disagreement(
                        self.now,
                        &mut self.random,
                        peer,
                        is_neighbor,
                        theirs,
                        ours,
                    );
                }
            }
        }

        fn run(&mut self, span: Duration) {
            for _ in 0..span.as_millis() / STEP.as_millis() {
                self.now += STEP;
                for host in 0..HOSTS {
                    if self.hosts[host].1.deadline() <= self.now {
                        self.act(host);
                    }
                }
            }
        }

        fn act(&mut self, host: usize) {
            let ours = self.summary(host);
            if self.hosts[host]
                .1
                .take_turn(self.now, &mut self.random, ours.digest)
            {
                self.announce(host, ours);
            }
            if let Some(fetch) = self.hosts[host].1.take_fetch(self.now) {
                let peer = usize::from(fetch.peer.to_bytes()[0]);
                let new = &self.hosts[peer].0 - &self.hosts[host].0;
                self.fetches.push((host, peer));
                self.hosts[host].0.extend(&new);
                self.hosts[host]
                    .1
                    .on_fetched(self.now, &mut self.random, fetch, Some(new.len()));
            }
        }

        fn all_have(&self, count: usize) -> bool {
            self.hosts
                .iter()
                .all(|(messages, _)| messages.len() == count)
        }
    }

    #[test]
    fn a_member_that_missed_a_message_fetches_it_and_nobody_fetches_from_it() {
        for seed in 0..20 {
            let mut room = Room::new(seed);
            room.say(0, 10, |host| host == 20);
            room.say(1, 11, |_| false);
            room.run(Duration::from_secs(5));
            assert!(room.all_have(12), "seed {seed}");
            room.run(Duration::from_secs(60));
            assert!(
                matches!(room.fetches[..], [(20, _)]),
                "seed {seed}: {:?}",
                room.fetches
            );
            assert!(room.digests < 25, "seed {seed}: {}", room.digests);
        }
    }

    #[test]
    fn a_message_that_reached_nobody_reaches_all_even_from_an_author_that_is_behind() {
        for seed in 0..20 {
            let mut room = Room::new(seed);
            for message in 10..15 {
                room.say(0, message, |host| host == 29);
            }
            room.say(29, 15, |_| true);
            room.run(Duration::from_secs(6));
            assert!(room.all_have(16), "seed {seed}");
        }
    }

    #[test]
    fn a_member_that_stays_behind_is_fetched_from_in_the_end() {
        let mut room = Room::new(1);
        let peer = NodeId::from_bytes([7; 8]);
        let ours = room.summary(0);
        let theirs = Summary {
            digest: [1; 8],
            count: 3,
        };
        let trickle = &mut room.hosts[0].1;
        let fetches = [(); 2].map(|()| {
            trickle.on_disagreement(room.now, &mut room.random, peer, true, theirs, ours);
            trickle.take_fetch(room.now + LASTING * 4).is_some()
        });
        assert_eq!(fetches, [false, true]);
    }
}
