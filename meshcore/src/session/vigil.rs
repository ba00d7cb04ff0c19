//! Noticing that a peer no longer gets what we send, though every hop acknowledges it.
//!
//! Any packet from the peer shows that all is well. Where none comes we ask, and the peer answers only if it has had data
//! from us since its last answer, so a relay gains nothing by passing the short questions alone.

use std::time::Duration;

use super::{Output, Plain, Sessions};
use crate::context::Context;
use crate::directory::Store;
use crate::identity::NodeId;
use crate::time::{millis, seconds};
use crate::{Instant, wire};

/// The silence that is worth a question. It doubles with each answer, as in a stream that goes one way.
const FIRST_QUIET: Duration = seconds(1);
const DOUBLINGS: u32 = 3;
/// And the packets sent in it. Where many share the air, the answer's search for a route costs more than a few are worth.
const WORTHWHILE: u32 = 3;
/// Questions come this far apart, and each so many unanswered make a complaint.
const SPACING: Duration = millis(700);
const TRIES: u8 = 3;

/// How many times longer a silence must last before a relay is blamed for it, and not the load.
fn patience(stretch: u32) -> u32 {
    stretch.div_ceil(2)
}

/// How many unanswered handshake messages make a complaint.
pub(super) fn tries(cx: &Context) -> u8 {
    TRIES * patience(cx.budget.stretch()) as u8
}

#[derive(Default)]
pub(super) struct Vigil {
    /// Packets sent since the peer was last heard, and when the first of them went.
    unanswered: u32,
    since: Instant,
    doublings: u32,
    /// Questions that are out, and when the next is due.
    asking: Option<(u8, Instant)>,
    has_sent_more: bool,
    /// Data has come since our last answer.
    has_news: bool,
    /// When we first answered the questions, or the handshake, that the peer is still repeating.
    answered: Option<Instant>,
    /// The number of the peer's last question, and when it came.
    last_question: Option<(u8, Instant)>,
}

fn spacing(question: u8) -> Duration {
    SPACING * (1 + u32::from(question / TRIES / 4))
}

impl Vigil {
    /// Returns the time of a first question, if this packet calls for one.
    pub fn on_sent(&mut self, cx: &Context) -> Option<Instant> {
        if self.unanswered == 0 {
            self.since = cx.now;
        }
        (self.unanswered, self.has_sent_more) = (self.unanswered.saturating_add(1), true);
        let is_due = self.asking.is_none()
            && self.unanswered >= WORTHWHILE.max(cx.budget.packets_per_flood() * patience(cx.budget.stretch()))
            && cx.now - self.since >= FIRST_QUIET * (1 << self.doublings) * patience(cx.budget.stretch());
        is_due.then(|| self.asking.insert((0, cx.now)).1)
    }

    /// The peer asks again what we have answered. Whether that is for so long that our answers must be getting lost.
    pub fn on_repeat(&mut self, now: Instant, stretch: u32) -> bool {
        let is_lost = now - *self.answered.get_or_insert(now) >= SPACING * patience(stretch) * 3 / 2;
        if is_lost {
            self.answered = Some(now + SPACING);
        }
        is_lost
    }

    /// Whether to answer. A round's first questions may have been lost, so any number can begin one.
    fn on_question(&mut self, now: Instant, number: u8) -> bool {
        let last = self.last_question.replace((number, now));
        if last
            .is_none_or(|(last, at)| number == 0 || number < last || now - at > spacing(number) * u32::from(TRIES + 1))
        {
            self.answered = None;
        }
        std::mem::take(&mut self.has_news) || self.answered.is_some()
    }

    pub fn on_answering(&mut self, now: Instant) {
        self.answered = Some(now);
    }
}

impl Sessions {
    fn say(&mut self, cx: &Context, peer: NodeId, word: &[u8]) {
        let keys =
            self.sessions.get_mut(&peer).and_then(|it| it.keys.front_mut()).filter(|keys| keys.is_usable(cx.now));
        let packet = keys.map(|keys| keys.seal(cx.me, peer, Plain { bytes: word.to_vec(), ..Plain::default() }));
        self.outputs.extend(packet.map(|packet| Output::Send { packet, redundant: false }));
    }

    /// Call with every payload that `peer` has sealed. Whether it was the vigil's own.
    pub(super) fn on_heard(&mut self, cx: &mut Context, directory: &Store, peer: NodeId, payload: &[u8]) -> bool {
        let Some(vigil) = self.sessions.get_mut(&peer).map(|session| &mut session.vigil) else { return false };
        match *payload {
            // A question shows nothing of the way there.
            [wire::VIGIL_QUESTION, number] => {
                if vigil.on_question(cx.now, number) {
                    if vigil.on_repeat(cx.now, cx.budget.stretch()) {
                        self.outputs.push_back(Output::Unanswered(peer));
                    }
                    self.say(cx, peer, &[wire::VIGIL_ANSWER]);
                }
                // The asker's keys may last longer than ours, which must be fit to answer with.
                let keys = self.sessions.get(&peer).and_then(|session| session.keys.front());
                if keys.is_some_and(|keys| keys.needs_replacing(cx.now))
                    && let Some(member) = directory.members().get(&peer)
                {
                    self.initiate(cx, member);
                }
                return true;
            }
            [wire::VIGIL_ANSWER] => vigil.doublings = (vigil.doublings + 1).min(DOUBLINGS),
            _ => vigil.has_news = true,
        }
        (vigil.unanswered, vigil.asking) = (0, None);
        payload == [wire::VIGIL_ANSWER]
    }

    pub(super) fn keep_vigils(&mut self, cx: &Context) {
        let asking = self.sessions.iter().filter(|(_, session)| session.vigil.asking.is_some());
        for peer in asking.map(|(&peer, _)| peer).collect::<Vec<_>>() {
            let Some(vigil) = self.sessions.get_mut(&peer).map(|session| &mut session.vigil) else { continue };
            let Some((asked, _)) = vigil.asking.take_if(|(_, due)| *due <= cx.now) else {
                let due = vigil.asking.map_or(Instant::NEVER, |it| it.1);
                self.wake_by(due);
                continue;
            };
            let has_failed = asked > 0 && asked % TRIES == 0;
            // Only data can show whether the next way is better, so the questions end when it does.
            let goes_on = asked < u8::MAX && (asked % TRIES > 0 || std::mem::take(&mut vigil.has_sent_more));
            let next = cx.now + spacing(asked) * patience(cx.budget.stretch());
            vigil.asking = goes_on.then_some((asked.saturating_add(1), next));
            if has_failed {
                vigil.doublings = 0;
                self.outputs.push_back(Output::Unanswered(peer));
            }
            if goes_on {
                self.say(cx, peer, &[wire::VIGIL_QUESTION, asked]);
                self.wake_by(next);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_whose_first_question_was_lost_is_no_repeat_of_an_earlier_one() {
        let mut vigil = Vigil::default();
        vigil.on_answering(Instant::default());
        let complaints = [(10_000, 1), (20_000, 2), (20_700, 3), (21_400, 4)].map(|(at, number)| {
            let now = Instant::default() + millis(at);
            vigil.has_news = true;
            vigil.on_question(now, number) && vigil.on_repeat(now, 1)
        });
        assert_eq!(complaints, [false, false, false, true]);
    }
}
