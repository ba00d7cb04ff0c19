//! Finding the mesh on another channel, for hosts that missed a move or hold an old invite.
//!
//! A host scans for cells with the network's name. Anyone can send such beacons, so they only make
//! it visit that channel. If members are there, the directories meet, and the newer plan moves
//! whichever side had the older.

use std::collections::BTreeMap;
use std::time::Duration;

use meshcore::identity::Channel;
use meshcore::{Instant, Random};

/// Long enough to link with a neighbour and to exchange directories.
const VISIT: Duration = Duration::from_secs(12);
/// A host that has arrived on a channel, or lost its last neighbour, waits this long for one.
const GRACE: Duration = Duration::from_secs(4);
/// A lone host scans every channel, at first often and then at the longest pause.
const FIRST_SWEEP_PAUSE: Duration = Duration::from_secs(6);
const LONGEST_SWEEP_PAUSE: Duration = Duration::from_secs(30);
/// A host with neighbours scans one other channel at a time, so that it is never away for long.
const SCAN_PAUSE: Duration = Duration::from_secs(15);
/// It visits one channel ever more rarely, since the hosts there may be unable to follow the plan.
const FIRST_VISIT_PAUSE: Duration = Duration::from_secs(120);
const LONGEST_VISIT_PAUSE: Duration = Duration::from_secs(3600);

/// What a radio stands to lose by leaving its channel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activity {
    /// It has no neighbour.
    Alone,
    Idle,
    /// The host is passing traffic, so the radio neither scans nor visits.
    Busy,
}

#[derive(Clone, Copy)]
struct Visit {
    channel: Channel,
    until: Instant,
    /// The host has neighbours to return to. Otherwise it stays for as long as it has any here.
    must_return: bool,
}

struct Backoff {
    until: Instant,
    pause: Duration,
}

pub struct Search {
    /// The planned channel.
    home: Channel,
    visit: Option<Visit>,
    /// When the radio last had a neighbour or changed channel.
    company_at: Instant,
    scan_at: Instant,
    sweep_pause: Duration,
    /// Scans so far. The first covers every channel, for hosts that start together on the old one.
    scans: usize,
    /// By channel number.
    backoffs: BTreeMap<u8, Backoff>,
}

impl Search {
    pub fn new(now: Instant, home: Channel) -> Self {
        Self {
            home,
            visit: None,
            company_at: now,
            scan_at: now + GRACE,
            sweep_pause: FIRST_SWEEP_PAUSE,
            scans: 0,
            backoffs: BTreeMap::new(),
        }
    }

    /// Where the radio should be.
    pub fn channel(&self) -> Channel {
        self.visit.map_or(self.home, |visit| visit.channel)
    }

    /// Whether the host has left neighbours behind, to whom it should bring any plan that it learns.
    pub fn must_return(&self) -> bool {
        self.visit.is_some_and(|visit| visit.must_return)
    }

    pub fn set_home(&mut self, now: Instant, home: Channel) {
        if home != self.home {
            *self = Self {
                scans: self.scans,
                ..Self::new(now, home)
            };
        }
    }

    /// Starts or ends a visit. The network's name has just been `heard` on these channels.
    pub fn update(&mut self, now: Instant, activity: Activity, heard: &[Channel]) {
        let is_alone = activity == Activity::Alone;
        if !is_alone {
            self.company_at = now;
            self.sweep_pause = FIRST_SWEEP_PAUSE;
        }
        if let Some(visit) = self.visit {
            let would_return = visit.must_return || is_alone || heard.contains(&self.home);
            if now >= visit.until && would_return {
                self.visit = None;
                self.company_at = now;
            }
            return;
        }
        if activity == Activity::Busy || is_alone && now - self.company_at < GRACE {
            return;
        }
        // The channel visited longest ago comes first, so a forged beacon cannot hide a real one.
        let free_at = |channel: &Channel| {
            let backoff = self.backoffs.get(&channel.number());
            backoff.map_or(Instant::default(), |backoff| backoff.until)
        };
        let elsewhere = heard.iter().filter(|&&channel| channel != self.home);
        let chosen = elsewhere.min_by_key(|channel| free_at(channel));
        if let Some(&channel) = chosen.filter(|channel| is_alone || free_at(channel) <= now) {
            self.back_off(now, channel);
            self.visit = Some(Visit {
                channel,
                until: now + VISIT,
                must_return: !is_alone,
            });
        }
    }

    fn back_off(&mut self, now: Instant, channel: Channel) {
        let pause = (self.backoffs.get(&channel.number()))
            .map_or(FIRST_VISIT_PAUSE, |backoff| backoff.pause * 2)
            .min(LONGEST_VISIT_PAUSE);
        let until = now + pause;
        self.backoffs
            .insert(channel.number(), Backoff { until, pause });
    }

    /// Whether [`Self::scan`] should be called.
    pub fn is_scan_due(&self, now: Instant, activity: Activity) -> bool {
        let is_arriving = self.visit.is_some_and(|visit| now < visit.until);
        let may_leave = match activity {
            Activity::Alone => now - self.company_at >= GRACE,
            Activity::Idle => true,
            Activity::Busy => false,
        };
        now >= self.scan_at && may_leave && !is_arriving
    }

    /// The channels to scan now, of those that are `allowed`.
    pub fn scan(
        &mut self,
        now: Instant,
        random: &mut Random,
        activity: Activity,
        allowed: &[Channel],
    ) -> Vec<Channel> {
        let is_first = self.scans == 0;
        self.scans += 1;
        if activity == Activity::Alone || is_first {
            self.scan_at = now + random.jitter(self.sweep_pause);
            self.sweep_pause = (self.sweep_pause * 2).min(LONGEST_SWEEP_PAUSE);
            return allowed.to_vec();
        }
        self.scan_at = now + random.jitter(SCAN_PAUSE);
        // Its own channel is scanned too, since some radios report other cells only when they scan.
        let is_chosen = |&(index, channel): &(usize, &Channel)| {
            index == self.scans % allowed.len() || *channel == self.channel()
        };
        let chosen = allowed.iter().enumerate().filter(is_chosen);
        chosen.map(|(_, &channel)| channel).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::plan::tests::channel;
    use super::*;

    /// The channel in each second of a host whose plan says 1. The network's name is beaconed on
    /// `beacons`, and `activity` is what the host has on each channel.
    fn channels_over(seconds: u64, beacons: &[u8], activity: impl Fn(u8) -> Activity) -> Vec<u8> {
        let allowed: Vec<_> = (1..=11).map(channel).collect();
        let mut random = Random::insecure(1);
        let mut search = Search::new(Instant::default(), channel(1));
        let mut heard = Vec::new();
        let mut step = |second| {
            let now = Instant::from_origin(Duration::from_secs(second));
            let before = search.channel();
            let activity = activity(before.number());
            search.update(now, activity, &std::mem::take(&mut heard));
            if search.channel() == before && search.is_scan_due(now, activity) {
                heard = search.scan(now, &mut random, activity, &allowed);
                assert!(activity == Activity::Alone || second < 10 || heard.len() <= 2);
                heard.retain(|channel| beacons.contains(&channel.number()));
            }
            search.channel().number()
        };
        (0..seconds).map(&mut step).collect()
    }

    fn idle_on(with_members: u8) -> impl Fn(u8) -> Activity {
        move |number| {
            if number == with_members {
                Activity::Idle
            } else {
                Activity::Alone
            }
        }
    }

    #[test]
    fn a_lone_host_finds_the_mesh_and_stays() {
        let channels = channels_over(600, &[6], idle_on(6));
        assert_eq!(channels[10..], [6; 590]);
    }

    #[test]
    fn a_forged_beacon_delays_a_lone_host_by_one_visit() {
        let channels = channels_over(600, &[3, 6], idle_on(6));
        assert!(channels.contains(&3));
        assert_eq!(channels[40..], [6; 560]);
    }

    #[test]
    fn a_host_with_neighbours_visits_at_once_and_then_rarely() {
        let channels = channels_over(4 * 3600, &[1, 6], |_| Activity::Idle);
        assert!(channels[..10].contains(&6));
        let away = channels.iter().filter(|&&number| number == 6).count();
        assert!((60..=120).contains(&away), "{away} s");
    }

    #[test]
    fn a_busy_host_never_leaves_its_channel() {
        assert_eq!(channels_over(600, &[6], |_| Activity::Busy), [1; 600]);
    }
}
