//! The links of a graph that differ from the radio's: slower ones, and cables.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Air, Event, Frame, Micros, Radio, Report};
use crate::lab::sim::terrain::Contact;

/// The time that any frame takes on a cable.
const CABLE_DELAY: Micros = 1000;
/// A cable has no signal, so its frames count as strong.
const CABLE_DBM: f32 = -40.0;

/// What carries a link of a graph.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Medium {
    /// The radio, with unicasts no faster than this.
    Radio {
        /// The rate in Mb/s.
        mbps: f64,
    },
    /// A cable or a tunnel. It takes no air, has room for any load, and sends each frame once.
    Cable,
}

/// By a link's lower and higher node. A link that is left out is the radio's.
pub type Media = BTreeMap<(usize, usize), Medium>;

/// The contacts of a station that has a cable.
pub(super) struct Ports {
    cables: Rc<[Contact]>,
    pub radio: Rc<[Contact]>,
}

impl<P: Clone> Air<P> {
    pub fn set_media(&mut self, media: &Media) {
        self.media = media.clone();
        let cables = media.iter().filter(|(_, medium)| **medium == Medium::Cable);
        for from in cables.flat_map(|(&(a, b), _)| [a, b]) {
            self.ports.entry(from).or_insert_with(|| {
                let is_cable = |contact: &Contact| {
                    between(media, from, contact.station) == Some(Medium::Cable)
                };
                let contacts = self.terrain.contacts(0, from);
                let (cables, radio): (Vec<_>, _) = contacts.iter().copied().partition(is_cable);
                Ports {
                    cables: cables.into(),
                    radio: radio.into(),
                }
            });
        }
    }

    /// Puts a frame on the cables that it is for. Returns whether the radio must send it too.
    pub(super) fn send_on_cables(&mut self, now: Micros, from: usize, frame: &Frame<P>) -> bool {
        let Some(ports) = self.ports.get(&from) else {
            return true;
        };
        let is_for = |contact: &&Contact| frame.to.is_none_or(|to| to == contact.station);
        let needs_radio = ports.radio.iter().any(|contact| is_for(&contact));
        for contact in ports.cables.clone().iter().filter(is_for) {
            if self.random.fraction() < contact.delivery.into() {
                self.on_cables.push_back(Report::Received {
                    at: contact.station,
                    from,
                    signal_dbm: CABLE_DBM,
                    payload: frame.payload.clone(),
                });
                self.schedule(now + CABLE_DELAY, Event::CableEnd, from);
            }
        }
        needs_radio
    }
}

fn between(media: &Media, a: usize, b: usize) -> Option<Medium> {
    media.get(&(a.min(b), a.max(b))).copied()
}

/// The radio as it is on the link between two stations.
pub(super) fn radio_between(radio: &Radio, media: &Media, a: usize, b: usize) -> Radio {
    match between(media, a, b) {
        Some(Medium::Radio { mbps }) => Radio {
            unicast_mbps: mbps.min(radio.unicast_mbps),
            ..*radio
        },
        _ => *radio,
    }
}
