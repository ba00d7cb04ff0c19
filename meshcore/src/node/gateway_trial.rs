//! Finding out whether a gateway that answers probes passes nothing.
//!
//! Silence alone proves nothing, since the host may be calling an address that is down. So a packet
//! is now and then copied to another gateway, and only an answer that comes that way and not through
//! the current one makes the host change.

use std::net::IpAddr;
use std::time::Duration;

use crate::Instant;
use crate::base::time::{millis, seconds};
use crate::identity::NodeId;

/// Copies start after this much silence, which is just short of TCP's first retransmission.
const SILENCE: Duration = millis(900);
/// Silence counts afresh after a pause in the host's attempts.
const PAUSE: Duration = seconds(5);
/// The time between the first copies, and between later ones. A one-way stream is never answered.
const FIRST_SPACING: Duration = millis(400);
const FIRST_COPIES: usize = 8;
const LATER_SPACING: Duration = seconds(4);
/// How much slower than the other gateway the current one may be.
const HEAD_START: Duration = millis(500);

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Copied {
    pub gateway: NodeId,
    pub destination: IpAddr,
}

/// A time in which the host has made attempts, and the current gateway has brought no answer.
struct Silence {
    last_attempt: Instant,
    next_copy: Instant,
    copies: usize,
    /// The copy that has been answered, and when its gateway takes over.
    winner: Option<(Copied, Instant)>,
}

#[derive(Default)]
pub(super) struct Trial {
    silence: Option<Silence>,
    last_copy: Option<(Copied, Instant)>,
}

impl Trial {
    /// Returns the one of the `others` that should get a copy of this packet, if any should.
    pub fn on_opening(
        &mut self,
        now: Instant,
        destination: IpAddr,
        others: impl Iterator<Item = NodeId>,
    ) -> Option<NodeId> {
        self.silence
            .take_if(|silence| now - silence.last_attempt > PAUSE);
        let silence = self.silence.get_or_insert(Silence {
            last_attempt: now,
            next_copy: now + SILENCE,
            copies: 0,
            winner: None,
        });
        silence.last_attempt = now;
        if now < silence.next_copy || silence.winner.is_some() {
            return None;
        }
        let others: Vec<_> = others.collect();
        let gateway = others[silence.copies.checked_rem(others.len())?];
        silence.copies += 1;
        let is_early = silence.copies < FIRST_COPIES;
        silence.next_copy = now
            + if is_early {
                FIRST_SPACING
            } else {
                LATER_SPACING
            };
        self.last_copy = Some((
            Copied {
                gateway,
                destination,
            },
            now,
        ));
        Some(gateway)
    }

    pub fn on_current_answer(&mut self) {
        self.silence = None;
    }

    /// Whether this packet answers a copy. The host must not see it, since the connection that it
    /// belongs to goes through another NAT.
    pub fn take_answer(&mut self, now: Instant, gateway: NodeId, destination: IpAddr) -> bool {
        let answered = Copied {
            gateway,
            destination,
        };
        let is_answer =
            (self.last_copy).is_some_and(|(copied, at)| copied == answered && now - at < PAUSE);
        if let Some(silence) = self.silence.as_mut().filter(|_| is_answer) {
            silence.winner.get_or_insert((answered, now + HEAD_START));
        }
        is_answer
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.silence.as_ref()?.winner.map(|(_, at)| at)
    }

    /// The answered copy, if it is time to change to its gateway.
    pub fn winner(&self, now: Instant) -> Option<Copied> {
        let (copied, at) = self.silence.as_ref()?.winner?;
        (at <= now).then_some(copied)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(203, 0, 113, 7));

    fn other() -> NodeId {
        NodeId::from_bytes([2; 8])
    }

    /// Ten attempts a second, and the number of copies that they cause.
    fn attempt(trial: &mut Trial, now: &mut Instant, count: usize) -> usize {
        let copies = (0..count).filter_map(|_| {
            *now = *now + millis(100);
            trial.on_opening(*now, SITE, [other()].into_iter())
        });
        copies.count()
    }

    #[test]
    fn an_address_that_is_down_causes_few_copies_and_no_change() {
        let (mut trial, mut now) = Default::default();
        assert_eq!(attempt(&mut trial, &mut now, 9), 0);
        assert_eq!(attempt(&mut trial, &mut now, 600), 22);
        assert_eq!(trial.deadline(), None);
    }

    #[test]
    fn only_an_answer_that_the_current_gateway_does_not_bring_causes_a_change() {
        for is_merely_slower in [true, false] {
            let (mut trial, mut now) = Default::default();
            assert_eq!(attempt(&mut trial, &mut now, 10), 1);
            assert!(!trial.take_answer(now, other(), [192, 0, 2, 1].into()));
            assert!(trial.take_answer(now, other(), SITE));
            if is_merely_slower {
                trial.on_current_answer();
            }
            assert!(trial.winner(now).is_none());
            assert_eq!(trial.winner(now + HEAD_START).is_none(), is_merely_slower);
        }
    }
}
