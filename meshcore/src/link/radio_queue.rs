//! What can be told of the queue in a radio's driver, which all the links on that radio share.
//!
//! It sends frames in order, so an acknowledgement on any link shows that every earlier frame has
//! left it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Instant;
use crate::tuning::channel::*;

#[derive(Default)]
pub(super) struct RadioQueue {
    /// When the newest frames that may still be in it were sent, oldest first.
    unconfirmed: VecDeque<Instant>,
    /// When the oldest such frame was.
    unconfirmed_since: Instant,
    /// When frames were last found to be overdue, and when the radio will have given up on them.
    unanswered_at: Instant,
    retrying_until: Instant,
    /// The factor by which this radio's frames take longer than an OFDM radio's.
    pub slowness: f32,
}

impl RadioQueue {
    /// Call for each frame that asks for an acknowledgement.
    pub fn note_sent(&mut self, now: Instant) {
        if self.newest(now).is_none() {
            self.unconfirmed.clear();
            self.unconfirmed_since = now;
        } else if self.unconfirmed.len() == RADIO_QUEUE_FRAMES {
            self.unconfirmed.pop_front();
        }
        self.unconfirmed.push_back(now);
    }

    /// A frame or a probe that was `sent` at that time has arrived.
    pub fn note_arrived(&mut self, now: Instant, sent: Instant) {
        self.unconfirmed.retain(|&at| at > sent);
        self.unconfirmed_since = self.unconfirmed_since.max(sent);
        if sent >= self.unanswered_at {
            self.retrying_until = self.retrying_until.min(now);
        }
    }

    /// When the newest unconfirmed frame was sent, unless that was so long ago that the frame must
    /// have been lost.
    fn newest(&self, now: Instant) -> Option<Instant> {
        self.unconfirmed
            .back()
            .copied()
            .filter(|&newest| now - newest < LONGEST_RADIO_PAUSE * 2)
    }

    /// The pause to leave between frames, which grows with the backlog. It is never endless, since
    /// all may be lost.
    pub fn pause(&self, now: Instant) -> Duration {
        let newest = self
            .newest(now)
            .filter(|_| self.unconfirmed.len() == RADIO_QUEUE_FRAMES);
        let backlog = newest.map_or(Duration::ZERO, |newest| newest - self.unconfirmed_since);
        (backlog.saturating_sub(RADIO_QUEUE_DELAY.mul_f32(self.slowness.max(1.0))) / 2)
            .min(LONGEST_RADIO_PAUSE)
    }

    /// When the radio may be given its next frame, if not now. Packets that wait in our own queues
    /// can still be dropped or sent another way.
    pub fn resumes_at(&self, now: Instant) -> Option<Instant> {
        Some(self.newest(now)? + self.pause(now)).filter(|&at| at > now)
    }

    /// So many `frames` on one link are overdue, and a probe follows them.
    pub fn note_unanswered(&mut self, now: Instant, frames: usize) {
        self.unanswered_at = now;
        self.retrying_until =
            now + UNANSWERED_FRAME_TIME * (frames + 1).min(UNANSWERED_FRAMES_COUNTED) as u32;
    }

    /// Until then the radio may still be retrying frames for a silent neighbour, and other links'
    /// silence means nothing.
    pub fn retrying_until(&self) -> Instant {
        self.retrying_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::millis;

    #[test]
    fn a_radio_that_sends_nothing_is_given_ever_fewer_frames_until_one_arrives() {
        let mut queue = RadioQueue::default();
        let at = |ms| Instant::from_origin(millis(ms));
        let mut sent = Vec::new();
        for now in (0..3000).step_by(20).map(at) {
            if queue.resumes_at(now).is_none() {
                queue.note_sent(now);
                sent.push(now);
            }
        }
        assert!((10..30).contains(&sent.len()), "{}", sent.len());
        let last = *sent.last().unwrap();
        assert!(queue.resumes_at(last).is_some());
        queue.note_arrived(last, last);
        assert_eq!(queue.resumes_at(last), None);
    }
}
