//! A shared radio channel: 802.11's distributed coordination function, with RTS and CTS for long frames.
//!
//! A station locks on to the first signal that it hears. Without fading it senses transmissions further away than it
//! can decode them, and loses a signal to any overlapping one that is not 10 dB weaker, as in ns-2. With fading it
//! senses only what it could detect, and decodes by the ratio of signal to interference and noise, as in ns-3.

mod fading;
mod radio;
mod rate_control;
#[cfg(test)]
mod tests;

pub use radio::Radio;
pub use rate_control::Counts;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::rc::Rc;

use self::fading::{DETECTION, NOISE_DBM, Propagation, frame_success};
use self::rate_control::RateControl;
use super::Fading;
use super::terrain::{Contact, Terrain};
use crate::Random;

/// The MAC header and checksum, an acknowledgement or CTS, and an RTS, in bytes.
const MAC_BYTES: usize = 28;
const ACK_BYTES: usize = 14;
const RTS_BYTES: usize = 20;
/// The signal at the edge of the range.
const SENSITIVITY_DBM: f32 = -85.0;
const CW_MAX: u32 = 1023;
const CAPTURE_RATIO: f32 = 10.0;
/// The long preamble, which a radio that picks its rates uses with those of 802.11b.
const DSSS_PREAMBLE: Micros = 192;

/// Microseconds since the start.
pub type Micros = u64;

#[derive(Clone)]
pub struct Frame<P> {
    /// `None` to broadcast.
    pub to: Option<usize>,
    /// From the network layer's header on.
    pub len: usize,
    /// Goes ahead of what is queued.
    pub urgent: bool,
    pub payload: P,
}

pub enum Report<P> {
    Received {
        at: usize,
        from: usize,
        signal_dbm: f32,
        payload: P,
    },
    /// A unicast used up its tries. Whatever else was queued for that neighbour comes back too, if the radio gives feedback.
    Failed {
        at: usize,
        to: usize,
        payloads: Vec<P>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Happening {
    End,
    /// The next part of an exchange, which waits for nothing but the short interframe space.
    Continue(Burst),
    /// Void if the station's turn has moved since.
    Attempt,
    AckTimeout,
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
    /// The head of the queue has been sent this often, and whether a copy has arrived.
    tries: u8,
    arrived: bool,
    slots: u32,
    /// When its back-off ends, while that is counting down; and when its wait for an acknowledgement does.
    turn: Option<Micros>,
    awaiting: Option<Micros>,
    /// Transmissions that it senses, its own included, and the end of the quiet that the last one demands.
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
            signal.interference = signal.interference.max((self.received_power - f64::from(signal.power)) as f32);
        } else {
            let is_detected = self.sending.is_none() && power >= DETECTION * (1.0 + interference);
            let locks = if fades { is_detected } else { self.sensed == 1 };
            self.locked = locks.then_some(Signal { from, power, intact: true, interference });
        }
    }
}

pub struct Air<P> {
    radio: Radio,
    pub terrain: Terrain,
    propagation: Option<Propagation>,
    feedback: bool,
    stations: Vec<Station<P>>,
    agenda: BinaryHeap<Reverse<(Micros, Happening, u32)>>,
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
            arrived: false,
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

    /// What `station`'s driver has counted of its frames for `neighbor`.
    pub fn counts(&self, station: usize, neighbor: usize) -> Option<Counts> {
        self.stations[station].rates.get(&neighbor).map(|control| control.counts)
    }

    pub fn next_time(&self) -> Micros {
        self.agenda.peek().map_or(Micros::MAX, |next| next.0.0)
    }

    #[cfg(test)]
    fn queued(&self, station: usize) -> usize {
        self.stations[station].queue.len()
    }

    pub fn send(&mut self, now: Micros, from: usize, frame: Frame<P>) {
        let queue = &mut self.stations[from].queue;
        let place = if frame.urgent { queue.iter().skip(1).take_while(|it| it.urgent).count() + 1 } else { usize::MAX };
        queue.insert(place.min(queue.len()), frame);
        if queue.len() > self.radio.queue {
            queue.pop_back();
        } else if queue.len() == 1 {
            self.back_off(now, from);
        }
    }

    fn schedule(&mut self, at: Micros, happening: Happening, station: usize) {
        self.agenda.push(Reverse((at, happening, station as u32)));
    }

    fn back_off(&mut self, now: Micros, index: usize) {
        let station = &mut self.stations[index];
        station.slots = self.random.below(((self.radio.cw_min + 1) << station.tries).min(CW_MAX + 1) as usize) as u32;
        self.contend(now, index);
    }

    fn contend(&mut self, now: Micros, index: usize) {
        let (station, slot) = (&mut self.stations[index], self.radio.slot_us);
        if station.sensed == 0 && station.awaiting.is_none() && station.turn.is_none() && !station.queue.is_empty() {
            // Slots are counted from the end of the last transmission, so that two stations can pick the same one.
            let start = station.free_from + self.radio.sifs_us + 2 * slot;
            let turn = start + (now.saturating_sub(start).div_ceil(slot) + u64::from(station.slots)) * slot;
            station.turn = Some(turn);
            self.schedule(turn, Happening::Attempt, index);
        }
    }

    /// Runs the next happening.
    pub fn step(&mut self) {
        let Some(Reverse((now, happening, index))) = self.agenda.pop() else { return };
        let (index, radio) = (index as usize, self.radio);
        let station = &mut self.stations[index];
        match happening {
            Happening::Attempt if station.turn.take_if(|turn| *turn == now).is_some() => {
                station.slots = 0;
                if let Some(frame) = station.queue.front().filter(|_| station.sending.is_none()) {
                    let asks = frame.to.is_some() && frame.len + MAC_BYTES > radio.rts_above;
                    self.pick_rate(now, index);
                    self.begin(now, index, if asks { Burst::Rts } else { Burst::Data });
                }
            }
            Happening::Continue(burst) if station.sending.is_none() => self.begin(now, index, burst),
            Happening::End => self.end(now, index),
            Happening::AckTimeout if station.awaiting.take_if(|until| *until == now).is_some() => {
                self.retry(now, index)
            }
            _ => {}
        }
    }

    fn pick_rate(&mut self, now: Micros, index: usize) {
        let (station, radio, adapts) = (&mut self.stations[index], &self.radio, self.propagation.is_some());
        station.data_mbps = station.queue[0].to.map_or(radio.broadcast_mbps, |to| {
            let control = station.rates.entry(to).or_insert_with(|| RateControl::new(radio, adapts));
            control.pick(now, station.tries, &mut self.random)
        });
    }

    /// The bytes and the rate of a transmission by `from`.
    fn size_and_rate(&self, from: usize, burst: Burst) -> (usize, f64) {
        let basic = self.radio.broadcast_mbps;
        match burst {
            Burst::Rts => (RTS_BYTES, basic),
            Burst::Data => (self.stations[from].queue[0].len + MAC_BYTES, self.stations[from].data_mbps),
            // The fastest mandatory rate that is no faster than the data's.
            Burst::Ack(to) if self.propagation.is_some() => {
                let data_mbps = self.stations[to as usize].data_mbps;
                (ACK_BYTES, [24.0, 12.0, 6.0].into_iter().find(|&mbps| mbps <= data_mbps).unwrap_or(basic))
            }
            Burst::Cts(_) | Burst::Ack(_) => (ACK_BYTES, basic),
        }
    }

    fn duration(&self, from: usize, burst: Burst) -> Micros {
        let (bytes, mbps) = self.size_and_rate(from, burst);
        let is_long = self.propagation.is_some() && Radio::is_dsss(mbps);
        let longer_preamble = if is_long { DSSS_PREAMBLE.saturating_sub(self.radio.preamble_us) } else { 0 };
        self.radio.duration(bytes, mbps) + longer_preamble
    }

    /// How long the answer to a transmission by `from` takes.
    fn answer_time(&self, from: usize, burst: Burst) -> Micros {
        self.duration(from, if burst == Burst::Rts { Burst::Cts(from as u32) } else { Burst::Ack(from as u32) })
    }

    fn is_sensed(&self, contact: &Contact) -> bool {
        self.propagation.is_none() || contact.power >= DETECTION
    }

    fn sense(&mut self, now: Micros, index: usize) {
        let (station, slot) = (&mut self.stations[index], self.radio.slot_us);
        station.sensed += 1;
        // A transmission that began in this very slot cannot be sensed in time.
        if let Some(turn) = station.turn.take_if(|turn| *turn >= now + slot / 2) {
            station.slots = station.slots.min((turn - now).div_ceil(slot) as u32);
        }
    }

    fn begin(&mut self, now: Micros, from: usize, burst: Burst) {
        let (duration, mut contacts) = (self.duration(from, burst), self.terrain.contacts(now, from));
        if let Some(propagation) = &mut self.propagation {
            contacts = propagation.draw(now, from, &contacts, &mut self.random);
        }
        self.airtime += duration;
        self.sense(now, from);
        self.stations[from].locked = None;
        for contact in contacts.iter() {
            if self.is_sensed(contact) {
                self.sense(now, contact.station);
            }
            self.stations[contact.station].on_signal(from, contact.power, self.propagation.is_some());
        }
        self.stations[from].sending = Some((contacts, burst));
        self.schedule(now + duration, Happening::End, from);
    }

    fn end(&mut self, now: Micros, from: usize) {
        let Some((contacts, burst)) = self.stations[from].sending.take() else { return };
        let (to, gap) = match burst {
            Burst::Rts | Burst::Data => {
                (self.stations[from].queue[0].to, self.radio.sifs_us + self.answer_time(from, burst))
            }
            Burst::Cts(to) => (Some(to as usize), self.radio.sifs_us),
            Burst::Ack(to) => (Some(to as usize), 0),
        };
        // Everyone leaves room for the answer to a unicast, as the NAV and the EIFS make them do.
        let reserved = now + if to.is_some() { gap } else { 0 };
        for contact in contacts.iter() {
            let (at, is_sensed) = (contact.station, self.is_sensed(contact));
            let station = &mut self.stations[at];
            station.received_power = (station.received_power - f64::from(contact.power)).max(0.0);
            if !is_sensed {
                continue;
            }
            (station.sensed, station.free_from) = (station.sensed - 1, station.free_from.max(reserved));
            let signal = station.locked.take_if(|signal| signal.from == from);
            if signal.is_some_and(|signal| self.survives(&signal, burst)) && contact.delivery > 0.0 {
                self.decode(now, from, burst, to, contact);
            }
            self.contend(now, at);
        }
        let (station, timeout) = (&mut self.stations[from], reserved + 1);
        (station.sensed, station.free_from) = (station.sensed - 1, station.free_from.max(reserved));
        if matches!(burst, Burst::Cts(_) | Burst::Ack(_)) {
            self.contend(now, from);
        } else if to.is_some() {
            station.awaiting = Some(timeout);
            self.schedule(timeout, Happening::AckTimeout, from);
        } else {
            self.finish(now, from);
        }
    }

    fn survives(&mut self, signal: &Signal, burst: Burst) -> bool {
        if self.propagation.is_none() {
            return signal.intact;
        }
        let (bytes, mbps) = self.size_and_rate(signal.from, burst);
        self.random.fraction() < frame_success(signal.power / (1.0 + signal.interference), mbps, bytes).into()
    }

    /// A transmission has reached `contact` with no collision.
    fn decode(&mut self, now: Micros, from: usize, burst: Burst, to: Option<usize>, contact: &Contact) {
        let (at, next) = (contact.station, now + self.radio.sifs_us);
        match burst {
            Burst::Cts(to) if to as usize != at => {
                let exchange = self.duration(to as usize, Burst::Data) + self.answer_time(to as usize, Burst::Data);
                let until = next + exchange + self.radio.sifs_us;
                let station = &mut self.stations[at];
                (station.nav, station.free_from) = (station.nav.max(until), station.free_from.max(until));
            }
            _ if to.is_some_and(|to| to != at) => {}
            Burst::Rts if self.stations[at].nav <= now => {
                self.schedule(next, Happening::Continue(Burst::Cts(from as u32)), at)
            }
            Burst::Cts(_) if self.stations[at].awaiting.is_some() => {
                self.stations[at].awaiting = Some(Micros::MAX);
                self.schedule(next, Happening::Continue(Burst::Data), at);
            }
            Burst::Data if contact.delivery >= 1.0 || self.random.fraction() < contact.delivery.into() => {
                if to.is_some() {
                    self.schedule(next, Happening::Continue(Burst::Ack(from as u32)), at);
                }
                let sender = &mut self.stations[from];
                if to.is_none() || !std::mem::replace(&mut sender.arrived, true) {
                    let reference_dbm = if self.propagation.is_some() { NOISE_DBM } else { SENSITIVITY_DBM };
                    let signal_dbm = reference_dbm + 10.0 * contact.power.log10();
                    let payload = sender.queue[0].payload.clone();
                    self.reports.push_back(Report::Received { at, from, signal_dbm, payload });
                }
            }
            Burst::Ack(_) if self.stations[at].awaiting.take().is_some() => {
                self.stations[at].rates.entry(from).and_modify(RateControl::on_success);
                self.finish(now, at);
            }
            _ => {}
        }
    }

    fn retry(&mut self, now: Micros, at: usize) {
        let station = &mut self.stations[at];
        station.tries += 1;
        if station.tries < self.radio.tries {
            return self.back_off(now, at);
        }
        if let Some(control) = station.queue[0].to.and_then(|to| station.rates.get_mut(&to)) {
            control.counts.failed += 1;
        }
        if let Some(to) = station.queue[0].to.filter(|_| self.feedback) {
            let payloads = station.queue.iter().filter(|it| it.to == Some(to)).map(|it| it.payload.clone()).collect();
            let mut position = 0;
            station.queue.retain(|frame| std::mem::replace(&mut position, 1) == 0 || frame.to != Some(to));
            self.reports.push_back(Report::Failed { at, to, payloads });
        }
        self.finish(now, at);
    }

    fn finish(&mut self, now: Micros, index: usize) {
        let station = &mut self.stations[index];
        station.queue.pop_front();
        (station.tries, station.arrived) = (0, false);
        self.back_off(now, index);
    }
}
