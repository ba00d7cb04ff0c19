//! Which members are in reach, by gossip (van Renesse, Minsky and Hayden's failure detector).
//!
//! Each beacon says, in one byte for each member, how long ago its sender last had word of that
//! member. A node keeps the newest word, and counts a member as lost when no newer has come for a
//! while. This takes no frame of its own, and its cost does not grow when links come and go.

mod detector;

use std::time::Duration;

use self::detector::{Detector, Moment, Ticks, clock, ticks};
use crate::Instant;
use crate::directory::Store;
use crate::identity::NodeId;
use crate::link::Links;
use crate::shared::context::Context;
use crate::tuning::presence::*;
use crate::wire::{Digest, Heartbeat, Heartbeats, Liveness};

/// Whether a member is in reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Presence {
    /// Word of it keeps coming.
    pub reachable: bool,
    /// It is out of reach because it shut down, and said so.
    pub has_left: bool,
    /// How long ago it was last known to be running, if any host in reach knows.
    pub last_seen: Option<Duration>,
    /// How long this run of the node has known of it.
    pub listed_for: Duration,
    /// It is out of reach, and had a link with this host when it was last seen.
    pub was_neighbor: bool,
}

pub(crate) struct Presences {
    started: Instant,
    /// One for each member, in the order of their ids.
    detectors: Vec<Detector>,
    /// The directory that they were made from, and [`Heartbeats::members`] for it.
    directory: Option<Digest>,
    members: [u8; 2],
    /// The least time without word after which a member is lost.
    timeout: Ticks,
    /// Whether our neighbours should hear from us soon.
    has_news: bool,
    /// The position of a member whose goodbye is passed on out of turn, and since when.
    goodbye: Option<(usize, Ticks)>,
}

impl Presences {
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            detectors: Vec::new(),
            directory: None,
            members: [0; 2],
            timeout: ticks(SHORTEST_TIMEOUT),
            has_news: false,
            goodbye: None,
        }
    }

    fn moment(&self, now: Instant) -> Moment {
        Moment {
            now: clock(self.started, now),
            timeout: self.timeout,
        }
    }

    fn position(&self, id: NodeId) -> Option<usize> {
        let by_id = |detector: &Detector| detector.id;
        self.detectors.binary_search_by_key(&id, by_id).ok()
    }

    /// Call after the directory may have changed.
    pub fn follow(&mut self, now: Instant, store: &Store) {
        if self.directory.replace(store.digest()) == Some(store.digest()) {
            return;
        }
        let ids = || store.members().keys().copied();
        if ids().eq(self.detectors.iter().map(|detector| detector.id)) {
            return;
        }
        let moment = self.moment(now);
        let mut known = std::mem::take(&mut self.detectors).into_iter().peekable();
        self.detectors.reserve_exact(store.members().len());
        self.members = [0; 2];
        for id in ids() {
            while known.next_if(|detector| detector.id < id).is_some() {}
            let kept = known.next_if(|detector| detector.id == id);
            let mut detector = kept.unwrap_or(Detector::new(id, moment.now));
            // No heartbeat can be read until our neighbours list the same members again.
            detector.extend(moment);
            self.detectors.push(detector);
            let [.., high, low] = id.to_bytes();
            self.members = [self.members[0] ^ high, self.members[1] ^ low];
        }
        self.has_news |= self.fits_a_beacon();
    }

    fn fits_a_beacon(&self) -> bool {
        self.detectors.len() <= HEARTBEATS_PER_BEACON
    }

    fn update(
        &mut self,
        now: Instant,
        position: usize,
        change: impl FnOnce(&mut Detector, Moment),
    ) {
        let moment = self.moment(now);
        let fits_a_beacon = self.fits_a_beacon();
        let Some(detector) = self.detectors.get_mut(position) else {
            return;
        };
        let was_in_reach = detector.is_in_reach(moment.now);
        let had_said_goodbye = detector.has_said_goodbye();
        change(detector, moment);
        // An early beacon is worth its air only if it will hold the news.
        self.has_news |= fits_a_beacon && was_in_reach != detector.is_in_reach(moment.now);
        let is_paused = |(_, since)| moment.now - since < ticks(GOODBYE_PRIORITY_PAUSE);
        if detector.has_said_goodbye()
            && !had_said_goodbye
            && (fits_a_beacon || !self.goodbye.is_some_and(is_paused))
        {
            self.goodbye = Some((position, moment.now));
            self.has_news = true;
        }
    }

    fn update_member(
        &mut self,
        now: Instant,
        id: NodeId,
        change: impl FnOnce(&mut Detector, Moment),
    ) {
        if let Some(position) = self.position(id) {
            self.update(now, position, change);
        }
    }

    /// Call when a packet has come from a member. It brings one back into reach, and heartbeats
    /// then keep it there.
    pub fn on_packet(&mut self, now: Instant, id: NodeId) {
        self.update_member(now, id, |detector, moment| {
            if !detector.is_in_reach(moment.now) {
                detector.on_contact(moment, moment.now);
            }
        });
    }

    /// Call when a member has answered our topology query.
    pub fn on_answer(&mut self, now: Instant, id: NodeId) {
        self.update_member(now, id, |detector, moment| {
            detector.on_contact(moment, moment.now)
        });
    }

    /// Call when a link has come up, and for each hello on a link that works.
    pub fn on_link_contact(&mut self, now: Instant, id: NodeId) {
        self.update_member(now, id, |detector, moment| {
            detector.on_link_contact(moment, moment.now)
        });
    }

    pub fn on_heartbeats(&mut self, now: Instant, heartbeats: Heartbeats) {
        if heartbeats.members != self.members {
            return;
        }
        for (position, heartbeat) in (usize::from(heartbeats.first)..).zip(heartbeats.list) {
            self.update(now, position, |detector, moment| {
                detector.on_heartbeat(moment, heartbeat)
            });
        }
    }

    pub fn on_goodbye(&mut self, now: Instant, id: NodeId) {
        self.update_member(now, id, |detector, moment| detector.on_goodbye(moment.now));
    }

    /// A topology query that began `at` that time has shown that no path leads to the member.
    pub fn on_no_path(&mut self, id: NodeId, at: Instant) {
        if let Some(position) = self.position(id) {
            self.detectors[position].put_out_of_reach(clock(self.started, at));
        }
    }

    /// Whether a beacon should go early.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// The position of a heartbeat that a beacon should carry now, out of its turn.
    pub fn urgent_position(&self, now: Instant) -> Option<usize> {
        let (position, since) = self.goodbye?;
        (clock(self.started, now) - since <= ticks(GOODBYE_PRIORITY)).then_some(position)
    }

    /// Every member's heartbeat, for a beacon that is about to go.
    pub fn heartbeats(&mut self, cx: &Context, links: &Links) -> Heartbeats {
        let for_size = SHORTEST_TIMEOUT + TIMEOUT_PER_MEMBER * self.detectors.len() as u32;
        self.timeout = ticks(for_size.max(links.beacon_interval() * TIMEOUT_BEACONS));
        let now = clock(self.started, cx.now);
        let heartbeat = |detector: &Detector| match detector.id {
            id if id == cx.me => Heartbeat::new(Liveness::InReach, 0),
            _ => detector.heartbeat(now),
        };
        Heartbeats {
            members: self.members,
            first: 0,
            list: self.detectors.iter().map(heartbeat).collect(),
        }
    }

    /// The members that went out of reach while they were our neighbours.
    pub fn lost_neighbors(&self, now: Instant) -> impl Iterator<Item = NodeId> {
        let now = clock(self.started, now);
        let lost = move |detector: &Detector| detector.is_lost_neighbor(now).then_some(detector.id);
        self.detectors.iter().filter_map(lost)
    }

    pub fn of(&self, now: Instant, id: NodeId) -> Presence {
        let presence =
            |position: usize| self.detectors[position].presence(clock(self.started, now));
        self.position(id).map(presence).unwrap_or_default()
    }
}
