//! One transmission on the channel: how long it takes, who senses it, and who decodes it.

use super::fading::{DETECTION, NOISE_DBM, frame_success};
use super::rate_control::RateControl;
use super::{Air, Burst, Event, MAC_BYTES, Micros, Radio, Report, Signal};
use crate::lab::sim::terrain::Contact;

/// The lengths of an acknowledgement or a CTS, and of an RTS.
const ACK_BYTES: usize = 14;

const RTS_BYTES: usize = 20;

/// The signal at the edge of the range.
const SENSITIVITY_DBM: f32 = -85.0;

/// The long preamble, which a radio that picks its rates uses with those of 802.11b.
const DSSS_PREAMBLE: Micros = 192;

impl<P: Clone> Air<P> {
    /// The bytes and the rate of a transmission by `from`.
    fn size_and_rate(&self, from: usize, burst: Burst) -> (usize, f64) {
        let basic = self.radio.broadcast_mbps;
        match burst {
            Burst::Rts => (RTS_BYTES, basic),
            Burst::Data => {
                let station = &self.stations[from];
                let frames = station.queue.iter().take(station.arrived.len().max(1));
                (
                    frames.map(|frame| frame.len + MAC_BYTES).sum(),
                    station.data_mbps,
                )
            }
            // The fastest mandatory rate that is no faster than the data's.
            Burst::Ack(to) if self.propagation.is_some() => {
                let data_mbps = self.stations[to as usize].data_mbps;
                (
                    ACK_BYTES,
                    [24.0, 12.0, 6.0]
                        .into_iter()
                        .find(|&mbps| mbps <= data_mbps)
                        .unwrap_or(basic),
                )
            }
            Burst::Cts(_) | Burst::Ack(_) => (ACK_BYTES, basic),
        }
    }

    fn duration(&self, from: usize, burst: Burst) -> Micros {
        let (bytes, mbps) = self.size_and_rate(from, burst);
        let is_long = self.propagation.is_some() && Radio::is_dsss(mbps);
        let longer_preamble = if is_long {
            DSSS_PREAMBLE.saturating_sub(self.radio.preamble_us)
        } else {
            0
        };
        let is_unicast = burst == Burst::Data && self.stations[from].queue[0].to.is_some();
        let streams = if is_unicast { self.radio.streams } else { 1 };
        self.radio.duration(bytes, mbps * f64::from(streams)) + longer_preamble
    }

    /// How long the answer to a transmission by `from` takes.
    fn answer_time(&self, from: usize, burst: Burst) -> Micros {
        self.duration(
            from,
            if burst == Burst::Rts {
                Burst::Cts(from as u32)
            } else {
                Burst::Ack(from as u32)
            },
        )
    }

    fn is_sensed(&self, contact: &Contact) -> bool {
        self.propagation.is_none() || contact.power >= DETECTION
    }

    fn sense(&mut self, now: Micros, index: usize) {
        let station = &mut self.stations[index];
        let slot = self.radio.slot_us;
        station.sensed += 1;
        // A transmission that began in this very slot cannot be sensed in time.
        if let Some(turn) = station.turn.take_if(|turn| *turn >= now + slot / 2) {
            station.slots = station.slots.min((turn - now).div_ceil(slot) as u32);
        }
    }

    pub(super) fn begin(&mut self, now: Micros, from: usize, burst: Burst) {
        let duration = self.duration(from, burst);
        let mut contacts = match self.ports.get(&from) {
            Some(ports) => ports.radio.clone(),
            None => self.terrain.contacts(now, from),
        };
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
            self.stations[contact.station].on_signal(
                from,
                contact.power,
                self.propagation.is_some(),
            );
        }
        self.stations[from].sending = Some((contacts, burst));
        self.schedule(now + duration, Event::End, from);
    }

    pub(super) fn end(&mut self, now: Micros, from: usize) {
        let Some((contacts, burst)) = self.stations[from].sending.take() else {
            return;
        };
        let (to, gap) = match burst {
            Burst::Rts | Burst::Data => (
                self.stations[from].queue[0].to,
                self.radio.sifs_us + self.answer_time(from, burst),
            ),
            Burst::Cts(to) => (Some(to as usize), self.radio.sifs_us),
            Burst::Ack(to) => (Some(to as usize), 0),
        };
        // Everyone leaves room for the answer to a unicast, as the NAV and the EIFS make them do.
        let reserved = now + if to.is_some() { gap } else { 0 };
        for contact in contacts.iter() {
            let at = contact.station;
            let is_sensed = self.is_sensed(contact);
            let station = &mut self.stations[at];
            station.received_power = (station.received_power - f64::from(contact.power)).max(0.0);
            if !is_sensed {
                continue;
            }
            station.sensed -= 1;
            station.free_from = station.free_from.max(reserved);
            let signal = station.locked.take_if(|signal| signal.from == from);
            if let Some(signal) = signal.filter(|_| contact.delivery > 0.0) {
                if burst == Burst::Data {
                    self.decode_data(now, &signal, to, contact);
                } else if self.survives(&signal, self.size_and_rate(from, burst)) {
                    self.decode(now, from, burst, to, contact.station);
                }
            }
            self.contend(now, at);
        }
        let station = &mut self.stations[from];
        let timeout = reserved + 1;
        station.sensed -= 1;
        station.free_from = station.free_from.max(reserved);
        if matches!(burst, Burst::Cts(_) | Burst::Ack(_)) {
            self.contend(now, from);
        } else if to.is_some() {
            station.awaiting = Some(timeout);
            self.schedule(timeout, Event::AckTimeout, from);
        } else {
            self.finish(now, from);
        }
    }

    fn survives(&mut self, signal: &Signal, (bytes, mbps): (usize, f64)) -> bool {
        if self.propagation.is_none() {
            return signal.intact;
        }

        self.random.fraction()
            < frame_success(signal.power / (1.0 + signal.interference), mbps, bytes).into()
    }

    /// Each frame of an aggregate arrives or is lost by itself.
    fn decode_data(&mut self, now: Micros, signal: &Signal, to: Option<usize>, contact: &Contact) {
        let (at, from) = (contact.station, signal.from);
        if to.is_some_and(|to| to != at) {
            return;
        }
        let reference_dbm = if self.propagation.is_some() {
            NOISE_DBM
        } else {
            SENSITIVITY_DBM
        };
        let mut is_answered = false;
        for position in 0..self.stations[from].arrived.len() {
            let sender = &self.stations[from];
            let frame = (sender.queue[position].len + MAC_BYTES, sender.data_mbps);
            if !self.survives(signal, frame)
                || contact.delivery < 1.0 && self.random.fraction() >= contact.delivery.into()
            {
                continue;
            }
            is_answered = to.is_some();
            let sender = &mut self.stations[from];
            if to.is_none() || !std::mem::replace(&mut sender.arrived[position], true) {
                self.reports.push_back(Report::Received {
                    at,
                    from,
                    signal_dbm: reference_dbm + 10.0 * contact.power.log10(),
                    payload: sender.queue[position].payload.clone(),
                });
            }
        }
        if is_answered {
            self.schedule(
                now + self.radio.sifs_us,
                Event::Continue(Burst::Ack(from as u32)),
                at,
            );
        }
    }

    /// An RTS, a CTS or an acknowledgement has reached the station `at`.
    fn decode(&mut self, now: Micros, from: usize, burst: Burst, to: Option<usize>, at: usize) {
        let next = now + self.radio.sifs_us;
        match burst {
            Burst::Cts(to) if to as usize != at => {
                let exchange = self.duration(to as usize, Burst::Data)
                    + self.answer_time(to as usize, Burst::Data);
                let until = next + exchange + self.radio.sifs_us;
                let station = &mut self.stations[at];
                station.nav = station.nav.max(until);
                station.free_from = station.free_from.max(until);
            }
            _ if to.is_some_and(|to| to != at) => {}
            Burst::Rts if self.stations[at].nav <= now => {
                self.schedule(next, Event::Continue(Burst::Cts(from as u32)), at)
            }
            Burst::Cts(_) if self.stations[at].awaiting.is_some() => {
                self.stations[at].awaiting = Some(Micros::MAX);
                self.schedule(next, Event::Continue(Burst::Data), at);
            }
            Burst::Ack(_) if self.stations[at].awaiting.take().is_some() => {
                self.stations[at]
                    .rates
                    .entry(from)
                    .and_modify(RateControl::on_success);
                self.finish(now, at);
            }
            _ => {}
        }
    }
}
