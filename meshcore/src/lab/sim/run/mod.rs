//! The event loop of a trial, and its bookkeeping.

mod traffic;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::Duration;

use self::traffic::Tagged;
use super::Driver;
use super::air::{Air, Media, Priority, Report};
use super::clock::{Micros, SECOND, micros};
use super::environment::Environment;
use super::measurement::{Delays, Measurement, Outcome};
use super::station::{Station, Tally};
use super::terrain::{Layout, Terrain};
use super::track::Track;
use super::transfer::Transfer;
use super::trial::Trial;
use crate::{Dbm, Instant, Node, Random};

/// Packets still on their way at the end get this long to arrive.
pub(super) const DRAIN: Micros = 10_000_000;
const LAPTOP_BROADCAST_MBPS: f64 = 6.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Timer,
    Flow,
    Join(u8),
    ForeignBurst,
    Second,
}

/// Deliveries expected and made.
#[derive(Clone, Copy, Default)]
struct Score {
    expected: u64,
    delivered: u64,
}

impl Score {
    fn loss_percent(self) -> f64 {
        100.0 * (self.expected - self.delivered) as f64 / self.expected.max(1) as f64
    }
}

/// The scores of all deliveries, of those whose receiver could be reached, and of multicast ones.
#[derive(Clone, Copy, Default)]
struct Scores {
    all: Score,
    connected: Score,
    multicast: Score,
}

impl Scores {
    /// Applies `count` to each score that one delivery belongs to.
    fn count(&mut self, is_connected: bool, is_multicast: bool, count: impl Fn(&mut Score)) {
        count(&mut self.all);
        if is_connected {
            count(&mut self.connected);
        }
        if is_multicast {
            count(&mut self.multicast);
        }
    }
}

pub(super) struct Run<'a, S: Station> {
    trial: &'a Trial,
    environment: Environment,
    stations: Vec<S>,
    air: Air<S::Payload>,
    agenda: BinaryHeap<Reverse<(Micros, Due, usize)>>,
    /// The earliest timer on the agenda for each station.
    timers: Vec<Micros>,
    sent: Vec<Tagged>,
    /// By flow.
    transfers: BTreeMap<usize, Transfer>,
    transferred: usize,
    random: Random,
    scores: Scores,
    delays: Delays,
    unicast_delays: Delays,
    observer: Observer<'a>,
}

/// Shown a node and its index after each thing that happens to it.
type Observer<'a> = &'a mut dyn FnMut(usize, &Node);

fn instant(now: Micros) -> Instant {
    Instant::from_origin(Duration::from_micros(now))
}

impl<'a, S: Station> Run<'a, S> {
    pub fn new(
        trial: &'a Trial,
        environment: Environment,
        media: &Media,
        stations: Vec<S>,
        mut random: Random,
        observer: Observer<'a>,
    ) -> Self {
        let flows = trial
            .flows
            .iter()
            .enumerate()
            .map(|(index, flow)| (micros(flow.start_s), Due::Flow, index));
        let members = (0..)
            .zip(&trial.groups)
            .flat_map(|(group, members)| members.iter().map(move |&member| (group, member)));
        // Members join in the first half of the warm-up.
        let joins: Vec<_> = members
            .map(|(group, member)| {
                (
                    micros(trial.warmup_s / 2.0 * random.fraction()),
                    Due::Join(group),
                    member,
                )
            })
            .collect();
        let agenda = flows
            .chain(joins)
            .chain([(0, Due::Second, 0)])
            .chain((0..environment.foreign.len()).map(|index| (0, Due::ForeignBurst, index)))
            .map(Reverse)
            .collect();
        let mut layout = trial.layout.clone();
        if let Layout::Moving(tracks) = &mut layout {
            tracks.extend(
                environment
                    .foreign
                    .iter()
                    .map(|station| Track::fixed(station.place[0], station.place[1])),
            );
        }
        let terrain = Terrain::new(layout, trial.radio.range_m);
        let mut air = Air::new(trial.radio, terrain, S::FEEDBACK, random.fork());
        for laptop in (0..stations.len()).filter(|&index| environment.is_laptop(index)) {
            air.set_broadcast_rate(laptop, LAPTOP_BROADCAST_MBPS);
        }
        air.set_media(media);
        air.set_fading(
            environment
                .fading
                .filter(|_| matches!(trial.layout, Layout::Moving(_))),
        );
        Self {
            trial,
            environment,
            observer,
            timers: vec![Micros::MAX; stations.len()],
            stations,
            air,
            agenda,
            sent: Vec::new(),
            transfers: BTreeMap::new(),
            transferred: 0,
            random,
            scores: Default::default(),
            delays: Delays::default(),
            unicast_delays: Delays::default(),
        }
    }

    fn is_on(&mut self, now: Micros, index: usize) -> bool {
        self.air.terrain.off_until(now, index).is_none()
    }

    fn totals(&self) -> (Tally, Micros) {
        let add = |sum: Tally, tally: Tally| Tally {
            requests: sum.requests + tally.requests,
            failovers: sum.failovers + tally.failovers,
            path_switches: sum.path_switches + tally.path_switches,
            control_frames: sum.control_frames + tally.control_frames,
            control_bytes: sum.control_bytes + tally.control_bytes,
        };
        (
            self.stations
                .iter()
                .map(Station::tally)
                .fold(Tally::default(), add),
            self.air.airtime,
        )
    }

    pub fn run(mut self, progress: &dyn Fn()) -> Measurement {
        let trial = self.trial;
        let count = self.stations.len();
        let warmup = micros(trial.warmup_s);
        let end = micros(trial.duration_s);
        let mut complete = None;
        for index in 0..count {
            self.drain(0, index);
        }
        self.advance(warmup, &mut complete, progress);
        let (before, air_before) = self.totals();
        self.advance(end, &mut complete, progress);
        let (after, air_after) = self.totals();
        let states = self.stations.iter().map(Station::state).collect::<Vec<_>>();
        self.advance(end + DRAIN, &mut complete, progress);
        let span = trial.duration_s - trial.warmup_s;
        let Scores {
            all,
            connected,
            multicast,
        } = self.scores;
        let mean = |size: fn(&crate::sim::station::State) -> usize| {
            (!S::FEEDBACK).then(|| states.iter().map(size).sum::<usize>() as f64 / count as f64)
        };
        let outcome = Outcome {
            packets: all.expected,
            loss_percent: all.loss_percent(),
            connected_loss_percent: connected.loss_percent(),
            multicast_loss_percent: (multicast.expected > 0).then(|| multicast.loss_percent()),
            mean_delay_ms: self.delays.mean_ms(),
            discoveries_per_s: (after.requests - before.requests) as f64 / span,
            control_packets_per_s: after.control_frames.saturating_sub(before.control_frames)
                as f64
                / span,
            control_bytes_per_node_s: after.control_bytes.saturating_sub(before.control_bytes)
                as f64
                / span
                / count as f64,
            air_percent: (air_after - air_before) as f64 / 1e4 / span,
            link_breaks_per_s: Terrain::new(trial.layout.clone(), trial.radio.range_m)
                .link_lifetimes(warmup, end)
                .len() as f64
                / span,
            links_per_node: mean(|state| state.links),
            routes_per_node: mean(|state| state.routes),
            directory_complete_s: complete,
        };
        Measurement {
            outcome,
            lost_or_late_percent: self.delays.lost_or_late_percent(all.expected),
            unicast_lost_or_late_percent: (0 < multicast.expected
                && multicast.expected < all.expected)
                .then(|| {
                    self.unicast_delays
                        .lost_or_late_percent(all.expected - multicast.expected)
                }),
            median_delay_ms: self.delays.percentile_ms(50),
            p99_delay_ms: self.delays.percentile_ms(99),
            failovers_per_s: (after.failovers - before.failovers) as f64 / span,
            path_switches_per_s: (after.path_switches - before.path_switches) as f64 / span,
            transfer_mbps: (!self.transfers.is_empty())
                .then(|| self.transferred as f64 * 8e-6 / span),
        }
    }

    fn advance(&mut self, until: Micros, complete: &mut Option<f64>, progress: &dyn Fn()) {
        loop {
            let ours = self
                .agenda
                .peek()
                .map_or(Micros::MAX, |Reverse((at, ..))| *at);
            let radio = self.air.next_time();
            if ours.min(radio) >= until {
                return;
            } else if radio <= ours {
                self.step_radio(radio);
                continue;
            }
            let Some(Reverse((now, due, index))) = self.agenda.pop() else {
                return;
            };
            match due {
                Due::Timer if self.timers[index] != now => continue,
                Due::Timer => {
                    self.timers[index] = Micros::MAX;
                    if self.is_on(now, index) && self.stations[index].deadline() <= instant(now) {
                        self.stations[index].handle_timeout(instant(now));
                    }
                }
                Due::Join(group) => self.stations[index].join(instant(now), group),
                Due::ForeignBurst => {
                    self.interfere(now, index);
                    continue;
                }
                Due::Flow => {
                    self.originate(now, index);
                    continue;
                }
                Due::Second => {
                    for (index, station) in self.stations.iter_mut().enumerate() {
                        if self.air.terrain.off_until(now, index).is_some() {
                            continue;
                        }
                        let driver = if self.environment.is_laptop(index) {
                            Driver::Full
                        } else {
                            self.environment.driver
                        };
                        station.read_driver(instant(now), driver, &|to| self.air.counts(index, to));
                    }
                    for index in 1..self.stations.len() {
                        self.drain(now, index);
                    }
                    let knows_all = |station: &S| station.state().members == self.stations.len();
                    if self.trial.cold_start
                        && complete.is_none()
                        && self.stations.iter().all(knows_all)
                    {
                        *complete = Some((now / SECOND) as f64);
                    }
                    self.agenda.push(Reverse((now + SECOND, Due::Second, 0)));
                    progress();
                }
            }
            self.drain(now, index);
        }
    }

    /// Runs the channel's next event, which is due `now`, and gives each station what has reached
    /// it.
    fn step_radio(&mut self, now: Micros) {
        self.air.step();
        while let Some(report) = self.air.reports.pop_front() {
            let (Report::Received { at, .. } | Report::Failed { at, .. }) = report;
            let hosts = self.stations.len();
            match report {
                Report::Received { from, .. } if at.max(from) >= hosts => continue,
                Report::Received {
                    from,
                    signal_dbm,
                    payload,
                    ..
                } => {
                    let reading = (signal_dbm + self.environment.signal_bias_db).floor();
                    self.stations[at].hear(from, Dbm(reading as i8));
                    self.stations[at].receive(instant(now), from, payload)
                }
                Report::Failed { to, payloads, .. } => {
                    self.stations[at].on_failure(instant(now), to, payloads)
                }
            }
            self.drain(now, at);
        }
    }

    /// Carries out what a station has to say after an input.
    fn drain(&mut self, now: Micros, index: usize) {
        if let Some(until) = self.air.terrain.off_until(now, index) {
            return self.wake_at(until, index);
        }
        let station = &mut self.stations[index];
        let mut frames = Vec::new();
        let mut arrived = Vec::new();
        station.drain(instant(now), &mut frames, &mut arrived);
        for mut frame in frames {
            if station.node().is_some() && !self.trial.radio.has_priorities {
                frame.priority = Priority::BestEffort;
            }
            self.air.send(now, index, frame);
        }
        for tag in arrived {
            self.on_arrival(now, index, tag);
        }
        let station = &self.stations[index];
        if let Some(node) = station.node() {
            (self.observer)(index, node);
        }
        let deadline = u64::try_from((station.deadline() - Instant::default()).as_micros())
            .unwrap_or(Micros::MAX)
            .max(now);
        self.wake_at(deadline, index);
    }

    fn wake_at(&mut self, deadline: Micros, index: usize) {
        if deadline < self.timers[index] {
            self.timers[index] = deadline;
            self.agenda.push(Reverse((deadline, Due::Timer, index)));
        }
    }
}
