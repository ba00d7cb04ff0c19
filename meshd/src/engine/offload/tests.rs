//! The fast code against a naive reference, which builds every packet from its fields and sums it
//! word by word.

use meshcore::ip::Checksum;
use proptest::prelude::*;

use super::*;

fn naive_sum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(pair.get(1).copied().unwrap_or(0));
    bytes.chunks(2).fold(0, |sum, pair| {
        (sum + word(pair)) % 0x1_0000 + (sum + word(pair)) / 0x1_0000
    }) as u16
}

#[derive(Clone, Debug)]
struct Fields {
    ipv4: bool,
    tcp: bool,
    class: u8,
    /// In units of eight bytes: IPv4 options, or hop-by-hop and destination options headers.
    ip_options: usize,
    tcp_options: Vec<[u8; 4]>,
    port: u8,
    id: u16,
    sequence: u32,
    flags: u8,
    payload: Vec<u8>,
}

impl Fields {
    fn transport(&self) -> usize {
        (if self.ipv4 { 20 } else { 40 }) + 8 * self.ip_options
    }

    fn field(&self) -> usize {
        if self.tcp { 16 } else { 6 }
    }

    fn build(&self, checksum: Checksum) -> Vec<u8> {
        let mut transport = vec![1, self.port, 2, 2];
        if self.tcp {
            transport.extend(self.sequence.to_be_bytes());
            transport.extend([
                9,
                9,
                9,
                9,
                (5 + self.tcp_options.len() as u8) << 4,
                self.flags,
                1,
                0,
                0,
                0,
                0,
                0,
            ]);
            transport.extend(self.tcp_options.concat());
        } else {
            transport.extend(
                (8 + self.payload.len() as u16)
                    .to_be_bytes()
                    .into_iter()
                    .chain([0, 0]),
            );
        }
        transport.extend(&self.payload);
        let protocol = if self.tcp { 6 } else { 17 };
        let len = transport.len() as u16;
        let addresses: Vec<u8> = (200..).take(if self.ipv4 { 8 } else { 32 }).collect();
        let pseudo = [&addresses[..], &[0, protocol], &len.to_be_bytes()].concat();
        let sum = match checksum {
            Checksum::Pending => naive_sum(&pseudo),
            Checksum::Final => Some(!naive_sum(&[pseudo, transport.clone()].concat()))
                .filter(|&checksum| checksum != 0)
                .unwrap_or(0xffff),
        };
        transport[self.field()..][..2].copy_from_slice(&sum.to_be_bytes());
        let options = 8 * self.ip_options as u16;
        let mut ip = Vec::new();
        if self.ipv4 {
            ip.extend([0x45 + 2 * self.ip_options as u8, self.class]);
            ip.extend(
                [
                    (20 + options + len).to_be_bytes(),
                    self.id.to_be_bytes(),
                    [0x40, 0],
                    [64, protocol],
                    [0, 0],
                ]
                .concat(),
            );
            ip.extend(addresses.into_iter().chain(vec![1; options.into()]));
            let sum = !naive_sum(&ip);
            ip[10..12].copy_from_slice(&sum.to_be_bytes());
        } else {
            let chain: Vec<u8> = [0, 60]
                .into_iter()
                .take(self.ip_options)
                .chain([protocol])
                .collect();
            ip.extend(
                [
                    [0x60 | self.class >> 4, self.class << 4],
                    [0, 7],
                    (options + len).to_be_bytes(),
                    [chain[0], 64],
                ]
                .concat(),
            );
            ip.extend(
                addresses.into_iter().chain(
                    chain[1..]
                        .iter()
                        .flat_map(|&next| [next, 0, 1, 4, 0, 0, 0, 0]),
                ),
            );
        }
        [ip, transport].concat()
    }

    fn segments(&self, size: usize) -> Vec<Self> {
        let count = self.payload.len().div_ceil(size);
        let segment = |(index, payload): (usize, &[u8])| Self {
            id: self.id.wrapping_add(index as u16),
            sequence: self.sequence.wrapping_add((index * size) as u32),
            flags: self.flags
                & if index == 0 { 0xff } else { 0x7f }
                & if index + 1 == count { 0xff } else { 0xf6 },
            payload: payload.to_vec(),
            ..self.clone()
        };
        self.payload.chunks(size).enumerate().map(segment).collect()
    }

    fn header(&self, segment_size: usize) -> VirtioHeader {
        VirtioHeader {
            needs_checksum: true,
            segmentation: if !self.tcp {
                5
            } else if self.ipv4 {
                1
            } else {
                4
            },
            header_len: (self.build(Checksum::Final).len() - self.payload.len()) as u16,
            segment_size: segment_size as u16,
            checksum_start: self.transport() as u16,
            checksum_offset: self.field() as u16,
        }
    }
}

prop_compose! {
    fn fields()(
        (ipv4, tcp, class, port, id) in any::<(bool, bool, u8, u8, u16)>(),
        ip_options in 0usize..3,
        tcp_options in prop::collection::vec(any::<[u8; 4]>(), 0..=10),
        sequence in prop_oneof![any::<u32>(), Just(u32::MAX - 2000)],
        flags in prop_oneof![Just(0x10), Just(0x18), Just(0x50), any::<u8>()],
        payload in prop::collection::vec(any::<u8>(), 1..6000),
    ) -> Fields {
        Fields { ipv4, tcp, class, ip_options, tcp_options, port, id, sequence, flags, payload }
    }
}

/// The packets that a card would put on the wire.
fn on_the_wire(header: VirtioHeader, mut packet: Vec<u8>) -> Vec<Vec<u8>> {
    let (checksum, segments) = split(header, &mut packet).unwrap();
    let segments = segments.map(|segment| {
        let mut bytes = Vec::new();
        segment.write(&mut bytes);
        finished(bytes, checksum)
    });
    segments.collect()
}

fn finished(mut packet: Vec<u8>, checksum: Checksum) -> Vec<u8> {
    if checksum == Checksum::Pending {
        Layout::of(&packet).unwrap().complete_checksum(&mut packet);
    }
    packet
}

/// What the TUN device would be given.
fn coalesce(packets: &[(Vec<u8>, Checksum)]) -> Vec<(VirtioHeader, Vec<u8>)> {
    let mut coalescer = Coalescer::default();
    let mut writes = Vec::new();
    coalescer.tcp = true;
    coalescer.udp = true;
    let mut flush = |coalescer: &mut Coalescer| {
        let joined = coalescer
            .joined()
            .map(|(header, parts)| (header, parts.flatten().copied().collect()));
        let single = coalescer
            .drain()
            .next()
            .map(|(packet, checksum)| (VirtioHeader::default(), finished(packet, checksum)));
        writes.extend(joined.or(single));
    };
    for (packet, checksum) in packets {
        if !coalescer.accepts(packet, *checksum) {
            flush(&mut coalescer);
        }
        coalescer.push(packet.clone(), *checksum);
    }
    flush(&mut coalescer);
    writes
}

fn checksum_state() -> impl Strategy<Value = Checksum> {
    prop_oneof![Just(Checksum::Pending), Just(Checksum::Final)]
}

proptest! {
    #[test]
    fn the_fast_sum_is_the_naive_one(bytes in prop::collection::vec(prop_oneof![any::<u8>(), Just(0xff)], 0..3000), first: u16) {
        prop_assert_eq!(checksum::sum(&bytes, first), naive_sum(&[&first.to_be_bytes()[..], &bytes].concat()));
    }

    #[test]
    fn splitting_gives_the_packets_that_the_reference_builds(whole in fields(), size in 50usize..1400) {
        let expected: Vec<_> = whole.segments(size).iter().map(|segment| segment.build(Checksum::Final)).collect();
        prop_assert_eq!(on_the_wire(whole.header(size), whole.build(Checksum::Pending)), expected);
    }

    #[test]
    fn an_unbroken_run_becomes_the_packet_that_it_was_cut_from(whole in fields(), size in 100usize..1400, state in checksum_state()) {
        let whole = Fields { flags: whole.flags & 0x48 | 0x10, ..whole };
        prop_assume!(whole.payload.len() > size);
        let segments: Vec<_> = whole.segments(size).iter().map(|segment| (segment.build(state), state)).collect();
        prop_assert_eq!(coalesce(&segments), [(whole.header(size), whole.build(Checksum::Pending))]);
    }

    #[test]
    fn mixed_reordered_and_corrupt_packets_come_out_as_they_went_in(
        flows in prop::collection::vec((fields(), 20usize..1400, checksum_state()), 1..4),
        swaps in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index)>(), 0..4),
        flips in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index, bool)>(), 0..6),
    ) {
        let built = |(whole, size, state): &(Fields, usize, Checksum)| {
            whole.segments(*size).iter().map(|segment| (segment.build(*state), *state)).collect::<Vec<_>>()
        };
        let mut packets: Vec<_> = flows.iter().flat_map(built).collect();
        let count = packets.len();
        swaps.iter().for_each(|(a, b)| packets.swap(a.index(count), b.index(count)));
        for (which, at, in_headers) in flips {
            if let (packet, Checksum::Final) = &mut packets[which.index(count)] {
                let at = at.index(if in_headers { packet.len().min(80) } else { packet.len() });
                packet[at] ^= 4;
            }
        }
        let after: Vec<_> = coalesce(&packets).into_iter().flat_map(|(header, packet)| on_the_wire(header, packet)).collect();
        prop_assert_eq!(after, packets.into_iter().map(|(packet, state)| finished(packet, state)).collect::<Vec<_>>());
    }

    #[test]
    fn segments_that_differ_in_ecn_or_options_are_not_joined(whole in fields(), change in 0..3) {
        let whole = Fields { tcp: true, flags: 0x10, payload: vec![1; 200], ..whole };
        let [first, mut second] = whole.segments(100).try_into().unwrap();
        match change {
            0 => second.class ^= 1,
            1 => second.flags ^= 0x40,
            _ => second.tcp_options = if second.tcp_options == [[1; 4]] { vec![[2; 4]] } else { vec![[1; 4]] },
        }
        prop_assert_eq!(coalesce(&[first, second].map(|segment| (segment.build(Checksum::Pending), Checksum::Pending))).len(), 2);
    }

    #[test]
    fn a_checksum_pending_inside_a_tunnel_is_finished_here(inner in fields(), outer in fields()) {
        let outer = Fields { tcp: false, payload: inner.build(Checksum::Pending), ..outer };
        let (packet, start) = (outer.build(Checksum::Final), outer.transport() + 8);
        let header = VirtioHeader { segmentation: 0, checksum_start: (start + inner.transport()) as u16, ..inner.header(0) };
        prop_assert_eq!(&on_the_wire(header, packet)[0][start..], inner.build(Checksum::Final));
    }

    #[test]
    fn no_header_and_no_truncation_causes_a_panic(whole in fields(), header: [u8; 10], len in 0usize..200) {
        let packet: Vec<u8> = whole.build(Checksum::Pending).into_iter().take(len).collect();
        let pieces = split(VirtioHeader::parse(&header), &mut packet.clone()).map_or(0, |(_, segments)| segments.map(|segment| segment.write(&mut Vec::new())).count());
        prop_assert!(pieces <= len.max(1));
        prop_assert!(coalesce(&[(packet.clone(), Checksum::Final), (packet, Checksum::Final)]).len() <= 2);
    }
}
