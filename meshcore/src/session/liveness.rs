//! End-to-end liveness: noticing that a peer no longer gets what we send, though every hop
//! acknowledges it.
//!
//! Any packet from the peer shows that all is well. If none comes, we send a liveness probe. The
//! peer replies only if it has had data from us since its last reply, so a black hole gains nothing
//! by passing the short probes alone.

use std::time::Duration;

use super::{Output, Plain, Sessions};
use crate::Instant;
use crate::base::time::{millis, seconds};
use crate::directory::Store;
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::wire::InBand;

/// The silence after which we probe. It doubles with each reply, so a one-way stream is probed less
/// and less.
const FIRST_QUIET: Duration = seconds(1);
const DOUBLINGS: u32 = 3;
/// The packets that must have been sent in that silence. On a shared channel the reply may need a
/// route discovery, which a few packets do not justify.
const WORTHWHILE: u32 = 3;
/// The pause between probes. Each [`TRIES`] unanswered probes are reported to routing as a possible
/// black hole.
const SPACING: Duration = millis(700);
const TRIES: u8 = 3;

/// How many times longer a silence must last before a relay is blamed for it, and not the load.
pub(super) fn timeout_factor(stretch: u32) -> u32 {
    stretch.div_ceil(2)
}

/// How many unanswered handshake messages are reported to routing as a possible black hole.
pub(super) fn sends_per_suspicion(cx: &Context) -> u8 {
    TRIES * timeout_factor(cx.budget.stretch()) as u8
}

/// The end-to-end liveness check of one session.
#[derive(Default)]
pub(super) struct Liveness {
    /// Packets sent since the peer was last heard, and when the first of them went.
    unanswered: u32,
    since: Instant,
    doublings: u32,
    round: Option<ProbeRound>,
    /// We have sent data since the last round's probes began.
    has_sent_more: bool,
    /// Data has come since our last reply.
    has_received_data: bool,
    /// When we first replied to the probes, or the handshake, that the peer is still repeating.
    answered: Option<Instant>,
    /// The number of the peer's last probe, and when it came.
    last_probe: Option<(u8, Instant)>,
}

/// Our probes that have not been answered yet.
#[derive(Clone, Copy)]
struct ProbeRound {
    sent: u8,
    next_due: Instant,
}

/// The pause after the probe with this number. It grows as a round goes on.
fn spacing(number: u8) -> Duration {
    SPACING * (1 + u32::from(number / TRIES / 4))
}

impl Liveness {
    /// Call when so many `packets` have been sent. Returns whether a round of probes begins now.
    pub fn on_sent(&mut self, cx: &Context, packets: u32) -> bool {
        if self.unanswered == 0 {
            self.since = cx.now;
        }
        self.unanswered = self.unanswered.saturating_add(packets);
        self.has_sent_more = true;
        if self.round.is_some() {
            return false;
        }
        let factor = timeout_factor(cx.budget.stretch());
        let has_sent_enough =
            self.unanswered >= WORTHWHILE.max(cx.budget.packets_per_flood() * factor);
        let begins =
            has_sent_enough && cx.now - self.since >= FIRST_QUIET * (1 << self.doublings) * factor;
        if begins {
            self.round = Some(ProbeRound {
                sent: 0,
                next_due: cx.now,
            });
        }
        begins
    }

    /// Call for each packet from the peer, with the in-band message that it holds, if any.
    pub fn on_heard(&mut self, message: Option<InBand>) {
        match message {
            // A probe does not show that our own packets arrive.
            Some(InBand::LivenessProbe { .. }) => return,
            Some(InBand::LivenessReply) => self.doublings = (self.doublings + 1).min(DOUBLINGS),
            Some(InBand::Delivery(_)) => {}
            _ => self.has_received_data = true,
        }
        self.unanswered = 0;
        self.round = None;
    }

    /// Call when the peer repeats what we have answered. Returns whether it has done so for so long
    /// that our answers must be getting lost.
    pub fn on_repeat(&mut self, now: Instant, stretch: u32) -> bool {
        let is_lost =
            now - *self.answered.get_or_insert(now) >= SPACING * timeout_factor(stretch) * 3 / 2;
        if is_lost {
            self.answered = Some(now + SPACING);
        }
        is_lost
    }

    /// Returns whether to reply. A round's first probes may have been lost, so any number can begin
    /// one.
    fn on_probe(&mut self, now: Instant, number: u8) -> bool {
        let longest_gap = spacing(number) * u32::from(TRIES + 1);
        let last = self.last_probe.replace((number, now));
        let begins_round = last.is_none_or(|(last_number, at)| {
            number == 0 || number < last_number || now - at > longest_gap
        });
        if begins_round {
            self.answered = None;
        }
        std::mem::take(&mut self.has_received_data) || self.answered.is_some()
    }

    pub fn on_answering(&mut self, now: Instant) {
        self.answered = Some(now);
    }
}

impl Sessions {
    fn liveness(&mut self, peer: NodeId) -> Option<&mut Liveness> {
        self.sessions
            .get_mut(&peer)
            .map(|session| &mut session.liveness)
    }

    pub(super) fn on_probe(
        &mut self,
        cx: &mut Context,
        directory: &Store,
        peer: NodeId,
        number: u8,
    ) {
        let Some(liveness) = self.liveness(peer) else {
            return;
        };
        if liveness.on_probe(cx.now, number) {
            if liveness.on_repeat(cx.now, cx.budget.stretch()) {
                self.outputs.push_back(Output::Unanswered(peer));
            }
            self.send_in_band(cx, peer, Plain::of(InBand::LivenessReply));
        }
        // The peer's keys may last longer than ours, and we need usable ones to reply with.
        let keys = self
            .sessions
            .get(&peer)
            .and_then(|session| session.keys.front());
        if keys.is_some_and(|keys| keys.needs_replacing(cx.now))
            && let Some(member) = directory.members().get(&peer)
        {
            self.initiate(cx, member);
        }
    }

    /// Sends the probes that are due, and reports each peer that has left [`TRIES`] more of them
    /// unanswered.
    pub(super) fn poll_liveness(&mut self, cx: &Context) {
        for peer in self.peers_where(|_, session| session.liveness.round.is_some()) {
            let Some(liveness) = self.liveness(peer) else {
                continue;
            };
            let Some(ProbeRound { sent, next_due }) = liveness.round else {
                continue;
            };
            if next_due > cx.now {
                self.wake_by(next_due);
                continue;
            }
            let has_failed = sent > 0 && sent % TRIES == 0;
            // Only data can show whether another path is better, so the probes end when the data
            // does.
            let goes_on =
                sent < u8::MAX && (sent % TRIES > 0 || std::mem::take(&mut liveness.has_sent_more));
            let next_due = cx.now + spacing(sent) * timeout_factor(cx.budget.stretch());
            liveness.round = goes_on.then_some(ProbeRound {
                sent: sent.saturating_add(1),
                next_due,
            });
            if has_failed {
                liveness.doublings = 0;
                self.outputs.push_back(Output::Unanswered(peer));
            }
            if goes_on {
                self.send_in_band(cx, peer, Plain::of(InBand::LivenessProbe { number: sent }));
                self.wake_by(next_due);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_whose_first_probe_was_lost_is_no_repeat_of_an_earlier_one() {
        let mut liveness = Liveness::default();
        liveness.on_answering(Instant::default());
        let suspicions =
            [(10_000, 1), (20_000, 2), (20_700, 3), (21_400, 4)].map(|(at, number)| {
                let now = Instant::default() + millis(at);
                liveness.has_received_data = true;
                liveness.on_probe(now, number) && liveness.on_repeat(now, 1)
            });
        assert_eq!(suspicions, [false, false, false, true]);
    }
}
