//! Saying something to every neighbour: beacons and floods.

use super::frame::seal_whole;
use super::port::Port;
use super::{Links, Neighbor};
use crate::context::Context;
use crate::wire::{self, Beacon, Hello, Kind, LinkMessage, Message};

/// Up to this many acknowledged unicasts take less air than a broadcast at the basic rate, and are surer.
const FEW: usize = 3;
/// Unicast copies sent beside a broadcast, to the neighbours least likely to hear it.
const COPIES: usize = 8;
const THOROUGH_COPIES: usize = 16;
/// A link that passes fewer broadcasts than this gets a unicast copy.
const DEPENDABLE: f32 = 0.95;
/// Reports that fit in a beacon.
const REPORTS: usize = 256;

impl Links {
    /// Gets `message` to every neighbour but `except`. A `thorough` flood trusts no link to pass a broadcast.
    pub fn flood(&mut self, cx: &mut Context, message: &Message, except: Option<Neighbor>, thorough: bool) {
        let bytes = message.emit();
        for port in self.ports.values_mut() {
            let mut audience: Vec<_> = (self.links.values_mut())
                .filter(|link| link.id.interface == port.interface.id && Some(link.id.neighbor) != except)
                .collect();
            if audience.len() > FEW {
                let everyone = port.everyone(cx);
                self.loose.push(cx, everyone, seal_broadcast(port, &bytes));
                let now = cx.now;
                audience.retain(|link| thorough || link.quality.broadcast_odds(now) < DEPENDABLE);
                audience.sort_by(|a, b| a.quality.broadcast_odds(now).total_cmp(&b.quality.broadcast_odds(now)));
                audience.truncate(if thorough { THOROUGH_COPIES } else { COPIES });
            }
            audience.into_iter().for_each(|link| link.queue.push_message(cx, &bytes));
        }
    }

    pub(super) fn tend_ports(&mut self, cx: &mut Context) {
        let now = cx.now;
        for port in self.ports.values_mut().filter(|port| port.deadline() <= now) {
            let interface = port.interface;
            let mut links: Vec<_> = self.links.values_mut().filter(|link| link.id.interface == interface.id).collect();
            if let Some(message) = port.rotate_key(cx) {
                links.iter_mut().for_each(|link| link.queue.push_message(cx, &message.emit()));
            }
            let Some(number) = port.take_beacon(cx, links.len()) else { continue };
            let heard = links
                .iter()
                .filter_map(|link| Some((link.id.neighbor.node.short().to_be_bytes(), link.quality.inbound_report()?)));
            let hello = Message::Link(LinkMessage::Hello(Hello {
                number,
                interval_ms: Port::longest_interval(cx, links.len()).as_millis() as u32,
                max_datagram: interface.max_datagram(),
                directory: self.directory_digest,
                heard: heard.take(REPORTS).collect(),
            }));
            let broadcast = seal_broadcast(port, &hello.emit());
            let beacon = Beacon { version: wire::VERSION, node: cx.me, boot: cx.boot, mac: interface.mac, broadcast };
            let body = wire::encode(&beacon);
            let datagram = self.handshakes.mask.cover(&mut cx.random, Kind::Beacon, interface.address.into(), body);
            let everyone = port.everyone(cx);
            self.loose.push(cx, everyone, datagram);
        }
    }
}

fn seal_broadcast(port: &mut Port, messages: &[u8]) -> Vec<u8> {
    let mut datagram = Vec::new();
    seal_whole(&mut datagram, Kind::Broadcast, port.key.index, &mut port.key.sealer, |out| out.extend(messages));
    datagram
}
