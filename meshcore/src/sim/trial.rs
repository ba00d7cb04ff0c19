//! One run on the simulated radio: stations, their traffic, and what is measured.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::time::Duration;

use super::air::{Air, Micros, Radio, Report};
use super::environment::Environment;
use super::measurement::{Delays, Measurement, Outcome};
use super::station::{Bare, Station, Tally, Target, Whole};
use super::terrain::{Layout, Terrain};
use crate::identity::Membership;
use crate::{Config, Dbm, Instant, Node, Random, Scheme};

/// Packets still on their way at the end get this long to arrive.
const DRAIN: Micros = 10_000_000;
const SECOND: Micros = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    Node(usize),
    /// An index into [`Trial::groups`].
    Group(usize),
    /// Each packet to another address that no member has, as a scanner sends them. They are not measured.
    Unused,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    pub source: usize,
    pub destination: Destination,
    pub start_s: f64,
    pub stop_s: f64,
    pub packets_per_s: f64,
    /// Of UDP payload, at least 4.
    pub bytes: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Trial {
    pub layout: Layout,
    pub radio: Radio,
    pub scheme: Scheme,
    pub flows: Vec<Flow>,
    /// The members of each multicast group.
    pub groups: Vec<Vec<usize>>,
    pub duration_s: f64,
    /// Nothing before this is measured.
    pub warmup_s: f64,
    /// The nodes have never met, and must first exchange the directory. Otherwise they all start with it.
    pub cold_start: bool,
    pub seed: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Timer,
    Flow,
    Join(u8),
    Second,
}

/// One measured packet, and the stations that should get it with whether each was connected.
struct Sent {
    at: Micros,
    multicast: bool,
    awaited: Vec<(u32, bool)>,
}

/// Deliveries expected and made.
#[derive(Clone, Copy, Default)]
struct Score(u64, u64);

impl Score {
    fn loss_percent(self) -> f64 {
        100.0 * (self.0 - self.1) as f64 / self.0.max(1) as f64
    }
}

struct Run<'a, S: Station> {
    trial: &'a Trial,
    environment: Environment,
    stations: Vec<S>,
    air: Air<S::Payload>,
    agenda: BinaryHeap<Reverse<(Micros, Due, usize)>>,
    /// The earliest timer on the agenda for each station.
    timers: Vec<Micros>,
    sent: Vec<Sent>,
    /// For all packets, connected ones, and multicast ones.
    scores: [Score; 3],
    delays: Delays,
    unicast_delays: Delays,
    observer: Observer<'a>,
}

/// Shown a node and its index after each thing that happens to it.
type Observer<'a> = &'a mut dyn FnMut(usize, &Node);

fn micros(seconds: f64) -> Micros {
    (seconds * 1e6) as Micros
}

fn instant(now: Micros) -> Instant {
    Instant::from_origin(Duration::from_micros(now))
}

impl Trial {
    /// Runs in the default [`Environment`]. `progress` is told of each simulated second.
    pub fn run(&self, progress: &dyn Fn()) -> Outcome {
        self.run_in(Environment::default(), progress, &mut |_, _| {}).outcome
    }

    /// `progress` is told of each simulated second. With the default scheme, `observer` is shown a node and its index
    /// after each thing that happens to it.
    pub fn run_in(
        &self,
        environment: Environment,
        progress: &dyn Fn(),
        observer: &mut dyn FnMut(usize, &Node),
    ) -> Measurement {
        let mut random = Random::insecure(self.seed);
        if self.scheme == Scheme::Default {
            let stations = self.nodes(&mut random);
            Run::new(self, environment, stations, random, observer).run(progress)
        } else {
            let stations = (0..self.layout.nodes())
                .map(|index| Bare::new(self.scheme, index, Config::default().max_paths, random.fork()));
            Run::new(self, environment, stations.collect(), random, observer).run(progress)
        }
    }

    /// The simulated seconds that [`Self::run`] reports.
    pub fn seconds(&self) -> u64 {
        (micros(self.duration_s) + DRAIN) / SECOND
    }

    fn nodes(&self, random: &mut Random) -> Vec<Whole> {
        let founder = super::found_network(random);
        let invite = founder.invite(random).expect("the founder is the authority");
        // The faster cipher changes nothing but the time that a run takes.
        let config = Config { cipher: crate::Cipher::Aes256Gcm, ..Config::default() };
        let (mut nodes, mut addresses) = (Vec::new(), std::collections::BTreeSet::new());
        while nodes.len() < self.layout.nodes() {
            let membership =
                Membership::join(random, &invite, format!("n{}", nodes.len()).parse().expect("a valid name"));
            // Members that have met have settled any clash of addresses.
            if addresses.insert(membership.network.ipv4(membership.id(), 0)) || self.cold_start {
                nodes.push(Node::new(Instant::default(), random.fork(), membership, config.clone(), Vec::new()));
            }
        }
        if !self.cold_start {
            Node::introduce(&mut nodes);
        }
        let ids: Rc<[_]> = nodes.iter().map(|node| node.me().id).collect();
        nodes.into_iter().enumerate().map(|(index, node)| Whole::new(node, index, ids.clone())).collect()
    }
}

impl<'a, S: Station> Run<'a, S> {
    fn new(
        trial: &'a Trial,
        environment: Environment,
        stations: Vec<S>,
        mut random: Random,
        observer: Observer<'a>,
    ) -> Self {
        let flows = trial.flows.iter().enumerate().map(|(index, flow)| (micros(flow.start_s), Due::Flow, index));
        let members =
            (0..).zip(&trial.groups).flat_map(|(group, members)| members.iter().map(move |&member| (group, member)));
        // Members join in the first half of the warm-up.
        let joins: Vec<_> = members
            .map(|(group, member)| (micros(trial.warmup_s / 2.0 * random.fraction()), Due::Join(group), member))
            .collect();
        let agenda = flows.chain(joins).chain([(0, Due::Second, 0)]).map(Reverse).collect();
        let terrain = Terrain::new(trial.layout.clone(), trial.radio.range_m);
        let mut air = Air::new(trial.radio, terrain, S::FEEDBACK, random);
        air.set_fading(environment.fading.filter(|_| matches!(trial.layout, Layout::Moving(_))));
        Self {
            trial,
            environment,
            observer,
            timers: vec![Micros::MAX; stations.len()],
            stations,
            air,
            agenda,
            sent: Vec::new(),
            scores: Default::default(),
            delays: Delays::default(),
            unicast_delays: Delays::default(),
        }
    }

    fn totals(&self) -> (Tally, Micros) {
        let add = |sum: Tally, it: Tally| Tally {
            requests: sum.requests + it.requests,
            failovers: sum.failovers + it.failovers,
            path_switches: sum.path_switches + it.path_switches,
            control_frames: sum.control_frames + it.control_frames,
            control_bytes: sum.control_bytes + it.control_bytes,
        };
        (self.stations.iter().map(Station::tally).fold(Tally::default(), add), self.air.airtime)
    }

    fn run(mut self, progress: &dyn Fn()) -> Measurement {
        let (trial, count) = (self.trial, self.stations.len());
        let (warmup, end, mut complete) = (micros(trial.warmup_s), micros(trial.duration_s), None);
        (0..count).for_each(|index| self.drain(0, index));
        self.advance(warmup, &mut complete, progress);
        let (before, air_before) = self.totals();
        self.advance(end, &mut complete, progress);
        let ((after, air_after), states) =
            (self.totals(), self.stations.iter().map(Station::state).collect::<Vec<_>>());
        self.advance(end + DRAIN, &mut complete, progress);
        let (span, [all, connected, multicast]) = (trial.duration_s - trial.warmup_s, self.scores);
        let mean = |size: fn(&super::station::State) -> usize| {
            (!S::FEEDBACK).then(|| states.iter().map(size).sum::<usize>() as f64 / count as f64)
        };
        let outcome = Outcome {
            packets: all.0,
            loss_percent: all.loss_percent(),
            connected_loss_percent: connected.loss_percent(),
            multicast_loss_percent: (multicast.0 > 0).then(|| multicast.loss_percent()),
            mean_delay_ms: self.delays.mean_ms(),
            discoveries_per_s: (after.requests - before.requests) as f64 / span,
            control_packets_per_s: after.control_frames.saturating_sub(before.control_frames) as f64 / span,
            control_bytes_per_node_s: after.control_bytes.saturating_sub(before.control_bytes) as f64
                / span
                / count as f64,
            air_percent: (air_after - air_before) as f64 / 1e4 / span,
            link_breaks_per_s: Terrain::new(trial.layout.clone(), trial.radio.range_m).link_lifetimes(warmup, end).len()
                as f64
                / span,
            links_per_node: mean(|state| state.links),
            routes_per_node: mean(|state| state.routes),
            directory_complete_s: complete,
        };
        Measurement {
            outcome,
            lost_or_late_percent: self.delays.lost_or_late_percent(all.0),
            unicast_lost_or_late_percent: (0 < multicast.0 && multicast.0 < all.0)
                .then(|| self.unicast_delays.lost_or_late_percent(all.0 - multicast.0)),
            median_delay_ms: self.delays.percentile_ms(50),
            p99_delay_ms: self.delays.percentile_ms(99),
            failovers_per_s: (after.failovers - before.failovers) as f64 / span,
            path_switches_per_s: (after.path_switches - before.path_switches) as f64 / span,
        }
    }

    fn advance(&mut self, until: Micros, complete: &mut Option<f64>, progress: &dyn Fn()) {
        loop {
            let (ours, radio) = (self.agenda.peek().map_or(Micros::MAX, |next| next.0.0), self.air.next_time());
            if ours.min(radio) >= until {
                return;
            } else if radio <= ours {
                self.air.step();
                while let Some(report) = self.air.reports.pop_front() {
                    let (Report::Received { at, .. } | Report::Failed { at, .. }) = report;
                    match report {
                        Report::Received { from, signal_dbm, payload, .. } => {
                            let reading = (signal_dbm + self.environment.signal_bias_db).floor();
                            self.stations[at].hear(from, Dbm(reading as i8));
                            self.stations[at].receive(instant(radio), from, payload)
                        }
                        Report::Failed { to, payloads, .. } => {
                            self.stations[at].on_failure(instant(radio), to, payloads)
                        }
                    }
                    self.drain(radio, at);
                }
                continue;
            }
            let Some(Reverse((now, due, index))) = self.agenda.pop() else { return };
            match due {
                Due::Timer if self.timers[index] != now => continue,
                Due::Timer => {
                    self.timers[index] = Micros::MAX;
                    if self.stations[index].deadline() <= instant(now) {
                        self.stations[index].handle_timeout(instant(now));
                    }
                }
                Due::Join(group) => self.stations[index].join(instant(now), group),
                Due::Flow => {
                    self.originate(now, index);
                    continue;
                }
                Due::Second => {
                    for (index, station) in self.stations.iter_mut().enumerate() {
                        station.read_driver(instant(now), self.environment.driver, &|to| self.air.counts(index, to));
                    }
                    (1..self.stations.len()).for_each(|index| self.drain(now, index));
                    let knows_all = |station: &S| station.state().members == self.stations.len();
                    if self.trial.cold_start && complete.is_none() && self.stations.iter().all(knows_all) {
                        *complete = Some((now / SECOND) as f64);
                    }
                    self.agenda.push(Reverse((now + SECOND, Due::Second, 0)));
                    progress();
                }
            }
            self.drain(now, index);
        }
    }

    fn originate(&mut self, now: Micros, index: usize) {
        let (trial, flow) = (self.trial, self.trial.flows[index]);
        if now >= micros(flow.stop_s.min(trial.duration_s)) {
            return;
        }
        let tag = self.sent.len() as u32;
        let (target, receivers) = match &flow.destination {
            Destination::Node(node) => (Target::Station(*node), std::slice::from_ref(node)),
            Destination::Group(group) => (Target::Group(*group as u8), &trial.groups[*group][..]),
            Destination::Unused => (Target::Nobody(tag), &[][..]),
        };
        let measured = receivers.iter().filter(|&&it| it != flow.source && now >= micros(trial.warmup_s));
        let awaited = measured.map(|&it| (it as u32, self.air.terrain.is_connected(now, flow.source, it))).collect();
        let sent = Sent { at: now, multicast: matches!(target, Target::Group(_)), awaited };
        for &(_, connected) in &sent.awaited {
            self.scores
                .iter_mut()
                .zip([true, connected, sent.multicast])
                .for_each(|(score, counts)| score.0 += u64::from(counts));
        }
        self.sent.push(sent);
        self.stations[flow.source].originate(instant(now), target, flow.bytes, tag);
        self.drain(now, flow.source);
        self.agenda.push(Reverse((now + micros(1.0 / flow.packets_per_s).max(1), Due::Flow, index)));
    }

    /// Carries out what a station has to say after an input.
    fn drain(&mut self, now: Micros, index: usize) {
        let (station, mut frames, mut arrived) = (&mut self.stations[index], Vec::new(), Vec::new());
        station.drain(instant(now), &mut frames, &mut arrived);
        frames.into_iter().for_each(|frame| self.air.send(now, index, frame));
        for tag in arrived {
            let sent = &mut self.sent[tag as usize];
            if let Some((_, connected)) =
                sent.awaited.iter().position(|it| it.0 as usize == index).map(|at| sent.awaited.swap_remove(at))
            {
                self.scores
                    .iter_mut()
                    .zip([true, connected, sent.multicast])
                    .for_each(|(score, counts)| score.1 += u64::from(counts));
                self.delays.add(now - sent.at);
                if !sent.multicast {
                    self.unicast_delays.add(now - sent.at);
                }
            }
        }
        station.node().into_iter().for_each(|node| (self.observer)(index, node));
        let deadline =
            u64::try_from((station.deadline() - Instant::default()).as_micros()).unwrap_or(Micros::MAX).max(now);
        if deadline < self.timers[index] {
            self.timers[index] = deadline;
            self.agenda.push(Reverse((deadline, Due::Timer, index)));
        }
    }
}
