//! A shared radio channel: 802.11's distributed coordination function, with RTS and CTS for long
//! frames.
//!
//! A station locks on to the first signal that it hears. Without fading it senses transmissions
//! further away than it can decode them, and loses a signal to any overlapping one that is not 10
//! dB weaker, as in ns-2. With fading it senses only what it could detect, and decodes by the ratio
//! of signal to interference and noise, as in ns-3.

mod fading;
mod media;
mod radio;
mod rate_control;
#[cfg(test)]
mod tests;
mod transmission;

pub use media::{Media, Medium};
pub use radio::Radio;
pub use rate_control::Counts;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::rc::Rc;

use self::fading::{DETECTION, Propagation};
use self::media::{Ports, radio_between};
use self::rate_control::RateControl;
use super::Fading;
use super::clock::Micros;
use super::terrain::{Contact, Terrain};
use crate::Random;

/// The bytes of the MAC header and checksum.
const MAC_BYTES: usize = 28;

const CW_MAX: u32 = 1023;
const CAPTURE_RATIO: f32 = 10.0;
/// What one block acknowledgement covers.
const AGGREGATED_FRAMES: usize = 64;

/// Wi-Fi's access categories.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Background,
    BestEffort,
    Video,
    Voice,
}

impl Priority {
    /// As Linux maps them, with EF in the voice queue (RFC 8325).
    pub fn of_dscp(dscp: u8) -> Self {
        match dscp {
            46 | 48.. => Self::Voice,
            32.. => Self::Video,
            8..24 => Self::Background,
            _ => Self::BestEffort,
        }
    }
}

#[derive(Clone)]
pub struct Frame<P> {
    /// `None` to broadcast.
    pub to: Option<usize>,
    /// From the network layer's header on.
    pub len: usize,
    /// It goes ahead of queued frames of lower priority.
    pub priority: Priority,
    pub payload: P,
}

pub enum Report<P> {
    Received {
        at: usize,
        from: usize,
        signal_dbm: f32,
        payload: P,
    },
    /// A unicast used up its tries. Whatever else was queued for that neighbour comes back too, if
    /// the radio gives feedback.
    Failed {
        at: usize,
        to: usize,
        payloads: Vec<P>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    End,
    /// The next part of an exchange, which waits for nothing but the short interframe space.
    Continue(Burst),
    /// Void if the station's turn has moved since.
    Attempt,
    AckTimeout,
    /// The frame that has been on a cable longest arrives.
    CableEnd,
}

/// One transmission. Answers name the station that they are for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Burst {
    Rts,
    Cts(u32),
    Data,
    Ack(u32),
}

struct Signal {
    from: usize,
    power: f32,
    intact: bool,
    /// The most power that other transmissions have had beside it.
    interference: f32,
}

struct Station<P> {
    queue: VecDeque<Frame<P>>,
    /// The head of the queue has been sent this often.
    tries: u8,
    /// For each frame at the head of the queue that is being sent, whether a copy has arrived.
    arrived: Vec<bool>,
    broadcast_mbps: f64,
    slots: u32,
    /// When its back-off ends, while that is counting down; and when its wait for an
    /// acknowledgement does.
    turn: Option<Micros>,
    awaiting: Option<Micros>,
    /// Transmissions that it senses, its own included, and the end of the quiet that the last one
    /// demands.
    sensed: u32,
    free_from: Micros,
    locked: Option<Signal>,
    /// The power of all transmissions that reach it.
    received_power: f64,
    /// For each neighbour that it has sent to, and the rate of its latest data frame.
    rates: BTreeMap<usize, RateControl>,
    data_mbps: f64,
    /// Until then a CTS to another station forbids it to answer an RTS.
    nav: Micros,
    /// Its transmission, and who hears it.
    sending: Option<(Rc<[Contact]>, Burst)>,
}

impl<P> Station<P> {
    fn on_signal(&mut self, from: usize, power: f32, fades: bool) {
        let interference = self.received_power as f32;
        self.received_power += f64::from(power);
        if let Some(signal) = &mut self.locked {
            signal.intact &= fades || signal.power >= power * CAPTURE_RATIO;
            signal.interference = signal
                .interference
                .max((self.received_power - f64::from(signal.power)) as f32);
        } else {
            let is_detected = self.sending.is_none() && power >= DETECTION * (1.0 + interference);
            let locks = if fades { is_detected } else { self.sensed == 1 };
            self.locked = locks.then_some(Signal {
                from,
                power,
                intact: true,
                interference,
            });
        }
    }
}

pub struct Air<P> {
    radio: Radio,
    pub terrain: Terrain,
    propagation: Option<Propagation>,
    media: Media,
    ports: BTreeMap<usize, Ports>,
    on_cables: VecDeque<Report<P>>,
    feedback: bool,
    stations: Vec<Station<P>>,
    agenda: BinaryHeap<Reverse<(Micros, Event, u32)>>,
    random: Random,
    pub reports: VecDeque<Report<P>>,
    /// Time spent transmitting, summed over stations.
    pub airtime: Micros,
}

impl<P: Clone> Air<P> {
    pub fn new(radio: Radio, terrain: Terrain, feedback: bool, random: Random) -> Self {
        let station = |_| Station {
            queue: VecDeque::new(),
            tries: 0,
            arrived: Vec::new(),
            broadcast_mbps: radio.broadcast_mbps,
            slots: 0,
            turn: None,
            awaiting: None,
            sensed: 0,
            free_from: 0,
            nav: 0,
            locked: None,
            received_power: 0.0,
            rates: BTreeMap::new(),
            data_mbps: radio.broadcast_mbps,
            sending: None,
        };
        let stations = (0..terrain.len()).map(station).collect();
        Self {
            radio,
            terrain,
            propagation: None,
            media: Media::new(),
            ports: BTreeMap::new(),
            on_cables: VecDeque::new(),
            feedback,
            stations,
            agenda: BinaryHeap::new(),
            random,
            reports: VecDeque::new(),
            airtime: 0,
        }
    }

    pub fn set_fading(&mut self, fading: Option<Fading>) {
        self.propagation = fading.map(Propagation::new);
    }

    pub fn set_broadcast_rate(&mut self, station: usize, mbps: f64) {
        self.stations[station].broadcast_mbps = mbps;
    }

    /// What `station`'s driver has counted of its frames for `neighbor`.
    pub fn counts(&self, station: usize, neighbor: usize) -> Option<Counts> {
        self.stations[station]
            .rates
            .get(&neighbor)
            .map(|control| control.counts)
    }

    pub fn next_time(&self) -> Micros {
        self.agenda
            .peek()
            .map_or(Micros::MAX, |Reverse((at, ..))| *at)
    }

    #[cfg(test)]
    fn queued(&self, station: usize) -> usize {
        self.stations[station].queue.len()
    }

    pub fn send(&mut self, now: Micros, from: usize, frame: Frame<P>) {
        if !self.send_on_cables(now, from, &frame) {
            return;
        }
        let Station { queue, arrived, .. } = &mut self.stations[from];
        let ahead = queue
            .iter()
            .rposition(|queued| queued.priority >= frame.priority);
        let place = ahead.map_or(0, |last| last + 1).max(arrived.len()).max(1);
        queue.insert(place.min(queue.len()), frame);
        if queue.len() > self.radio.queue {
            queue.pop_back();
        } else if queue.len() == 1 {
            self.back_off(now, from);
        }
    }

    fn schedule(&mut self, at: Micros, event: Event, station: usize) {
        self.agenda.push(Reverse((at, event, station as u32)));
    }

    fn back_off(&mut self, now: Micros, index: usize) {
        let station = &mut self.stations[index];
        let priority = station.queue.front().map(|frame| frame.priority);
        let window = self.radio.cw_min + 1;
        let (least, most) = match priority.filter(|_| self.radio.has_priorities) {
            Some(Priority::Voice) => (window / 4, window / 2),
            Some(Priority::Video) => (window / 2, window),
            _ => (window, CW_MAX + 1),
        };
        station.slots = self
            .random
            .below((least << station.tries).min(most) as usize) as u32;
        self.contend(now, index);
    }

    fn contend(&mut self, now: Micros, index: usize) {
        let station = &mut self.stations[index];
        let slot = self.radio.slot_us;
        if station.sensed == 0
            && station.awaiting.is_none()
            && station.turn.is_none()
            && !station.queue.is_empty()
        {
            // Slots are counted from the end of the last transmission, so that two stations can
            // pick the same one.
            let start = station.free_from + self.radio.sifs_us + 2 * slot;
            let turn = start
                + (now.saturating_sub(start).div_ceil(slot) + u64::from(station.slots)) * slot;
            station.turn = Some(turn);
            self.schedule(turn, Event::Attempt, index);
        }
    }

    /// Runs the next event.
    pub fn step(&mut self) {
        let Some(Reverse((now, event, index))) = self.agenda.pop() else {
            return;
        };
        let index = index as usize;
        let radio = self.radio;
        let station = &mut self.stations[index];
        match event {
            Event::Attempt if station.turn.take_if(|turn| *turn == now).is_some() => {
                station.slots = 0;
                if let Some(frame) = station.queue.front().filter(|_| station.sending.is_none()) {
                    let asks = frame.to.is_some() && frame.len + MAC_BYTES > radio.rts_above;
                    self.pick_rate(now, index);
                    self.aggregate(index);
                    self.begin(now, index, if asks { Burst::Rts } else { Burst::Data });
                }
            }
            Event::Continue(burst) if station.sending.is_none() => self.begin(now, index, burst),
            Event::End => self.end(now, index),
            Event::CableEnd => self.reports.extend(self.on_cables.pop_front()),
            Event::AckTimeout if station.awaiting.take_if(|until| *until == now).is_some() => {
                self.retry(now, index)
            }
            _ => {}
        }
    }

    fn pick_rate(&mut self, now: Micros, index: usize) {
        let station = &mut self.stations[index];
        let radio = &self.radio;
        let adapts = self.propagation.is_some();
        station.data_mbps = station.queue[0].to.map_or(station.broadcast_mbps, |to| {
            let control = station.rates.entry(to).or_insert_with(|| {
                RateControl::new(&radio_between(radio, &self.media, index, to), adapts)
            });
            control.pick(now, station.tries, &mut self.random)
        });
    }

    /// Moves the frames that go with the first to the head of the queue.
    fn aggregate(&mut self, index: usize) {
        let Station {
            queue,
            arrived,
            data_mbps,
            ..
        } = &mut self.stations[index];
        if !arrived.is_empty() {
            return;
        }
        let Frame {
            to,
            priority,
            mut len,
            ..
        } = queue[0];
        let room =
            self.radio.aggregate_us as f64 * *data_mbps * f64::from(self.radio.streams) / 8.0;
        let mut count = 1;
        for position in 1..queue.len() {
            if to.is_none()
                || count == AGGREGATED_FRAMES
                || (len + queue[position].len) as f64 > room
            {
                break;
            } else if (queue[position].to, queue[position].priority) == (to, priority) {
                len += queue[position].len;
                queue.make_contiguous()[count..=position].rotate_right(1);
                count += 1;
            }
        }
        arrived.resize(count, false);
    }

    fn retry(&mut self, now: Micros, at: usize) {
        let station = &mut self.stations[at];
        station.tries += 1;
        if station.tries < self.radio.tries {
            return self.back_off(now, at);
        }
        if let Some(control) = station.queue[0]
            .to
            .and_then(|to| station.rates.get_mut(&to))
        {
            control.counts.failed += 1;
        }
        if let Some(to) = station.queue[0].to.filter(|_| self.feedback) {
            let payloads = station
                .queue
                .iter()
                .filter(|queued| queued.to == Some(to))
                .map(|queued| queued.payload.clone())
                .collect();
            let mut position = 0;
            station
                .queue
                .retain(|frame| std::mem::replace(&mut position, 1) == 0 || frame.to != Some(to));
            self.reports.push_back(Report::Failed { at, to, payloads });
        }
        self.stations[at].arrived.fill(true);
        self.finish(now, at);
    }

    /// Ends a transmission. Frames of an aggregate that have not arrived stay for the next.
    fn finish(&mut self, now: Micros, index: usize) {
        let station = &mut self.stations[index];
        let mut arrived = std::mem::take(&mut station.arrived);
        if arrived.len() <= 1 {
            station.queue.pop_front();
        } else {
            arrived.reverse();
            station.queue.retain(|_| arrived.pop() != Some(true));
        }
        station.tries = 0;
        self.back_off(now, index);
    }
}
