//! A full node as a station.

use super::{LLC, State, Station, Tally, Target, link_local};
use crate::ip::Checksum;
use crate::lab::sim::Driver;
use crate::lab::sim::air::{Counts, Frame, Priority};
use crate::wire::{DEFAULT_PORT, MacAddress, UNDERLAY_OVERHEAD};
use crate::{Dbm, Instant, InterfaceId, Node, StationReading};
use etherparse::PacketBuilder;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

const INTERFACE: InterfaceId = InterfaceId(1);

fn mac(station: usize) -> MacAddress {
    let [a, b, c, d] = (station as u32).to_be_bytes();
    MacAddress([2, 0, a, b, c, d])
}

/// The node that the daemon runs, with everything that it pays for.
pub(in crate::lab::sim) struct FullNode {
    pub node: Node,
    /// Every station's id.
    ids: Rc<[crate::identity::NodeId]>,
    tally: Tally,
    batch: Vec<u8>,
    signals: BTreeMap<usize, Dbm>,
}

impl FullNode {
    pub fn new(mut node: Node, index: usize, ids: Rc<[crate::identity::NodeId]>) -> Self {
        node.set_interface(
            Instant::default(),
            crate::Interface {
                id: INTERFACE,
                address: link_local(index),
                mtu: 1500,
                mac: Some(mac(index)),
            },
        );
        Self {
            node,
            ids,
            tally: Tally::default(),
            batch: Vec::new(),
            signals: BTreeMap::new(),
        }
    }
}

impl Station for FullNode {
    type Payload = Rc<[u8]>;
    const FEEDBACK: bool = false;

    fn foreign_payload() -> Option<Rc<[u8]>> {
        Some(Rc::default())
    }

    fn originate(&mut self, now: Instant, to: Target, bytes: usize, tag: u32) {
        let me = self.node.me();
        let network = &self.node.membership().network;
        let builder = match to {
            // Without the directory, only an IPv6 address can be known beforehand.
            Target::Station(index) | Target::Transfer(index) => {
                match self.node.member(self.ids[index]) {
                    Some(member) => PacketBuilder::ipv4(me.ipv4.octets(), member.ipv4.octets(), 64),
                    None => PacketBuilder::ipv6(
                        me.ipv6.octets(),
                        network.ipv6(self.ids[index]).octets(),
                        64,
                    ),
                }
            }
            Target::Group(group) => PacketBuilder::ipv4(me.ipv4.octets(), [239, 0, 0, group], 1),
            Target::Nobody(number) => PacketBuilder::ipv6(
                me.ipv6.octets(),
                Ipv6Addr::from_bits(me.ipv6.to_bits() ^ u128::from(number + 1)).octets(),
                64,
            ),
        };
        let mut data = vec![0; bytes];
        let mut packet = self.node.buffer();
        data[bytes - 4..].copy_from_slice(&tag.to_be_bytes());
        let written = if let Target::Transfer(_) = to {
            builder.tcp(9, 9, 0, 0).write(&mut packet, &data)
        } else {
            builder.udp(9, 9).write(&mut packet, &data)
        };
        written.expect("flows are checked to fit");
        self.node.handle_packet(now, packet, Checksum::Final);
    }

    fn join(&mut self, now: Instant, group: u8) {
        let igmp_report = vec![
            0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 0, 0, 239, 0, 0, group, 0x16, 0, 0, 0,
            239, 0, 0, group,
        ];
        self.node.handle_packet(now, igmp_report, Checksum::Final);
    }

    fn hear(&mut self, from: usize, signal: Dbm) {
        self.signals.insert(from, signal);
    }

    fn read_driver(
        &mut self,
        now: Instant,
        driver: Driver,
        counts: &dyn Fn(usize) -> Option<Counts>,
    ) {
        let reading = |(from, signal)| {
            let counts = counts(from).filter(|_| driver == Driver::Full);
            StationReading {
                mac: mac(from),
                signal: Some(signal),
                tx_kbps: counts.map(|counts| (counts.last_mbps * 1000.0) as u32),
                tx_packets: counts.map(|counts| counts.packets),
                tx_retries: counts.map(|counts| counts.retries),
                tx_failed: counts.map(|counts| counts.failed),
            }
        };
        let heard = std::mem::take(&mut self.signals)
            .into_iter()
            .filter(|_| driver != Driver::None);
        self.node
            .note_stations(now, INTERFACE, &heard.map(reading).collect::<Vec<_>>());
    }

    fn node(&self) -> Option<&Node> {
        Some(&self.node)
    }

    fn receive(&mut self, now: Instant, from: usize, payload: Rc<[u8]>) {
        self.batch.clear();
        self.batch.extend_from_slice(&payload);
        self.node.handle_datagram(
            now,
            INTERFACE,
            SocketAddr::new(link_local(from).into(), DEFAULT_PORT),
            &mut self.batch,
        );
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.node.handle_timeout(now);
    }

    fn deadline(&self) -> Instant {
        self.node.deadline()
    }

    fn drain(&mut self, now: Instant, frames: &mut Vec<Frame<Rc<[u8]>>>, arrived: &mut Vec<u32>) {
        while let Some((packet, _)) = self.node.poll_delivery() {
            let is_data =
                crate::ip::Summary::parse(&packet).is_ok_and(|ip| ip.ports == Some((9, 9)));
            arrived.extend(
                packet
                    .last_chunk()
                    .filter(|_| is_data)
                    .map(|&tag| u32::from_be_bytes(tag)),
            );
            self.node.recycle(packet);
        }
        while self.node.poll_event().is_some() {}
        while let Some(transmit) = self.node.poll_transmit(now, &mut self.batch) {
            let to = match transmit.to.ip() {
                IpAddr::V6(address) if !address.is_multicast() => {
                    Some(address.to_bits() as u32 as usize)
                }
                _ => None,
            };
            for datagram in self.batch.chunks(transmit.segment_size) {
                let len = LLC + UNDERLAY_OVERHEAD + datagram.len();
                self.tally.add_control(len);
                frames.push(Frame {
                    to,
                    len,
                    priority: Priority::of_dscp(transmit.dscp),
                    payload: datagram.into(),
                });
            }
        }
    }

    fn tally(&self) -> Tally {
        let counters = self.node.counters();
        let data_bytes =
            counters.data_bytes + counters.data_frames * (LLC + UNDERLAY_OVERHEAD) as u64;
        Tally {
            requests: counters.requests,
            failovers: counters.failovers,
            path_switches: counters.path_switches,
            control_frames: self
                .tally
                .control_frames
                .saturating_sub(counters.data_frames),
            control_bytes: self.tally.control_bytes.saturating_sub(data_bytes),
        }
    }

    fn state(&self) -> State {
        State {
            links: self.node.links().len(),
            routes: self.node.routes().len(),
            members: self.node.members().count(),
        }
    }
}
