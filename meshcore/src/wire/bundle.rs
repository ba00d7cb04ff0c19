//! Several packets in one frame, each after its length in two bytes.

use bytes::{Buf, BufMut};

use super::{Packet, PacketHeader};
use crate::DropReason;

/// The bytes that `packet` takes in a bundle.
pub fn entry_len(packet: &Packet) -> usize {
    2 + packet.wire_len()
}

pub fn emit(packets: &[Packet], out: &mut Vec<u8>) {
    for packet in packets {
        out.put_u16(packet.wire_len() as u16);
        packet.emit(out);
    }
}

/// Each packet's header and payload. Nothing follows an error.
pub fn parse(mut bytes: &[u8]) -> impl Iterator<Item = Result<(PacketHeader, &[u8]), DropReason>> {
    std::iter::from_fn(move || {
        if bytes.is_empty() {
            return None;
        }
        let mut unread = std::mem::take(&mut bytes);
        let split = unread
            .try_get_u16()
            .ok()
            .and_then(|len| unread.split_at_checked(len.into()));
        let Some((entry, rest)) = split else {
            return Some(Err(DropReason::Malformed));
        };
        Some(PacketHeader::parse(entry).inspect(|_| bytes = rest))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn whatever_is_read_from_any_bytes_is_written_back_no_longer(
            entries in proptest::collection::vec((0..80u16, 0..80usize), 0..8),
        ) {
            let entry = |&(claimed, len): &(u16, usize)| [&claimed.to_be_bytes()[..], &vec![0; len]].concat();
            let bytes = Vec::from_iter(entries.iter().flat_map(entry));
            let packet = |(header, payload): (_, &[u8])| Packet { header, payload: payload.into() };
            let packets = Vec::from_iter(parse(&bytes).flatten().map(packet));
            proptest::prop_assert!(packets.iter().map(entry_len).sum::<usize>() <= bytes.len());
        }
    }

    #[test]
    fn a_bundle_has_these_bytes_and_a_cut_one_keeps_its_whole_packets() {
        let header = PacketHeader {
            hop_limit: 9,
            ..PacketHeader::default()
        };
        let mut bytes = Vec::new();
        emit(
            &[vec![1], vec![2, 3]].map(|payload| Packet { header, payload }),
            &mut bytes,
        );
        assert_eq!(
            bytes,
            [
                &[0, 28][..],
                &header.to_vec(),
                &[1, 0, 29],
                &header.to_vec(),
                &[2, 3]
            ]
            .concat()
        );
        assert_eq!(
            parse(&bytes).collect::<Vec<_>>(),
            [Ok((header, &[1][..])), Ok((header, &[2, 3][..]))]
        );
        assert_eq!(
            parse(&bytes[..40]).collect::<Vec<_>>(),
            [Ok((header, &[1][..])), Err(DropReason::Malformed)]
        );
    }
}
