//! A sealed datagram cut in two for a link whose MTU is too small for it. The layers above never
//! notice.

use std::collections::VecDeque;

use crate::wire::{Envelope, Kind, MAX_DATAGRAM, MIN_DATAGRAM};
use crate::{DropReason, limits};

/// Cuts `datagram` down to a head of [`MIN_DATAGRAM`] bytes, and puts the rest in the empty `tail`.
pub(super) fn split(datagram: &mut Vec<u8>, tail: &mut Vec<u8>) {
    tail.extend_from_slice(&datagram[..Envelope::LEN]);
    tail.push(datagram[0]);
    tail.extend(datagram.drain(MIN_DATAGRAM..));
    datagram[0] = Kind::Head as u8;
    tail[0] = Kind::Tail as u8;
}

/// Fragments that wait for their other half. They are not authenticated until they are joined, so
/// few are kept.
#[derive(Default)]
pub(super) struct Reassembly {
    parts: VecDeque<(Envelope, Vec<u8>)>,
}

impl Reassembly {
    /// The whole datagram, if `part` completes one. `spare` takes the part otherwise.
    pub fn join(&mut self, part: &[u8], mut spare: Vec<u8>) -> Result<Option<Vec<u8>>, DropReason> {
        let envelope = Envelope::parse(part)?;
        let tail_lens = Envelope::LEN + 2..=Envelope::LEN + 1 + MAX_DATAGRAM - MIN_DATAGRAM;
        let is_head = envelope.kind == Kind::Head;
        let has_valid_len = if is_head {
            part.len() == MIN_DATAGRAM
        } else {
            tail_lens.contains(&part.len())
        };
        if !has_valid_len {
            return Err(DropReason::Malformed);
        }
        let other = Envelope {
            kind: if is_head { Kind::Tail } else { Kind::Head },
            ..envelope
        };
        let Some((_, held)) = self
            .parts
            .iter()
            .position(|(held, _)| *held == other)
            .and_then(|at| self.parts.remove(at))
        else {
            if self.parts.len() == limits::FRAGMENTS {
                self.parts.pop_front();
            }
            spare.extend_from_slice(part);
            self.parts.push_back((envelope, spare));
            return Ok(None);
        };
        let (head, tail) = if is_head {
            (part, &held[..])
        } else {
            (&held[..], part)
        };
        spare.extend_from_slice(head);
        spare.extend_from_slice(&tail[Envelope::LEN + 1..]);
        spare[0] = tail[Envelope::LEN];
        Ok(Some(spare))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_join_in_either_order() {
        for len in [MIN_DATAGRAM + 1, MAX_DATAGRAM] {
            let whole: Vec<u8> = (0..len).map(|i| (i + Kind::Data as usize) as u8).collect();
            let mut head = whole.clone();
            let mut tail = Vec::new();
            split(&mut head, &mut tail);
            for (first, second) in [(&head, &tail), (&tail, &head)] {
                let mut reassembly = Reassembly::default();
                assert_eq!(reassembly.join(first, Vec::new()), Ok(None));
                assert_eq!(reassembly.join(second, Vec::new()), Ok(Some(whole.clone())));
            }
        }
    }

    #[test]
    fn the_oldest_half_is_dropped_at_the_limit() {
        let mut reassembly = Reassembly::default();
        let mut join = |kind: Kind, counter, len| {
            let part = [
                &[kind as u8, 0, 0, 0, 0, 0, 0, counter][..],
                &vec![0; len - Envelope::LEN],
            ]
            .concat();
            reassembly.join(&part, Vec::new()).unwrap().is_some()
        };
        for counter in 0..=limits::FRAGMENTS as u8 {
            assert!(!join(Kind::Head, counter, MIN_DATAGRAM));
        }
        assert_eq!(
            [1, 0].map(|counter| join(Kind::Tail, counter, 20)),
            [true, false]
        );
    }
}
