//! The keys of one link, ours with the neighbour and the neighbour's for its broadcasts, and when
//! each must go.

use std::collections::VecDeque;
use std::time::Duration;

/// A link barely reorders.
pub(super) const REPLAY_WIDTH: usize = 2048;

use crate::base::time::seconds;
use crate::crypto::{Opener, ReplayWindow, Sealer};
use crate::identity::{NodeId, Secret};
use crate::link::frame;
use crate::link::interface::BROADCAST_CIPHER;
use crate::shared::context::Context;
use crate::wire::{Envelope, KeyIndex};
use crate::{Cipher, DropReason, Instant, limits};

/// A neighbour's broadcast key counts for this long after it has announced the next. A revoked host
/// knows the old ones.
const OLD_KEY_GRACE: Duration = seconds(5);
const REKEY_RETRY: Duration = seconds(2);

pub(in crate::link) struct Keys {
    pub local: KeyIndex,
    pub remote: KeyIndex,
    pub cipher: Cipher,
    pub sealer: Sealer,
    pub opener: Opener,
}

/// One of the neighbour's broadcast keys.
struct BroadcastOpener {
    index: KeyIndex,
    opener: Opener,
    expires: Instant,
    /// Set if we held it when a host was revoked. From then on it counts only while the neighbour
    /// is known to be present.
    doubtful_from: Instant,
}

impl BroadcastOpener {
    fn counts(&self, now: Instant, is_present: bool) -> bool {
        now < self.expires && (is_present || now < self.doubtful_from)
    }
}

/// The keys of one link. It must be given keys through [`Self::add`] before any other use.
#[derive(Default)]
pub(in crate::link) struct Keyring {
    /// Newest first. We send under the newest and receive under any.
    keys: VecDeque<Keys>,
    /// Newest first.
    broadcast: VecDeque<BroadcastOpener>,
    /// A frame has come under the link's own keys since the last revocation, and the link has not
    /// been dormant since. Such a neighbour learns of the revocation and replaces its broadcast
    /// key, if it has not done so already.
    pub is_present: bool,
    rekey_due: Instant,
    is_jittered: bool,
    expires: Instant,
}

impl Keyring {
    pub fn newest(&self) -> &Keys {
        &self.keys[0]
    }

    pub fn for_sending(&mut self) -> &mut Keys {
        &mut self.keys[0]
    }

    /// Returns the index of a key that made room.
    pub fn add(&mut self, cx: &mut Context, neighbor: NodeId, keys: Keys) -> Option<KeyIndex> {
        // The end with the lower id rekeys; the other only if that has not happened.
        let factor = if cx.me < neighbor { 1.0 } else { 1.5 };
        self.rekey_due = cx.after_about(cx.config.rekey_after.mul_f32(factor));
        self.expires = cx.now + cx.config.rekey_after * 3;
        self.is_jittered = false;
        self.keys.push_front(keys);
        (self.keys.len() > limits::KEY_GENERATIONS)
            .then(|| self.keys.pop_back())
            .flatten()
            .map(|keys| keys.local)
    }

    pub fn add_broadcast(&mut self, now: Instant, index: KeyIndex, key: &Secret, counter: u32) {
        if self.broadcast.iter().all(|known| known.index != index) {
            let opener = Opener::new(
                BROADCAST_CIPHER,
                &key.0,
                ReplayWindow::new(REPLAY_WIDTH, counter),
            );
            let newer = self
                .broadcast
                .iter()
                .take_while(|known| index.shortly_precedes(known.index))
                .count();
            self.broadcast.insert(
                newer,
                BroadcastOpener {
                    index,
                    opener,
                    expires: Instant::NEVER,
                    doubtful_from: Instant::NEVER,
                },
            );
            for older in self.broadcast.iter_mut().skip(1) {
                older.expires = older.expires.min(now + OLD_KEY_GRACE);
            }
            self.broadcast.truncate(limits::KEY_GENERATIONS);
        }
    }

    /// A host has been revoked, and may know the neighbour's broadcast keys.
    pub fn doubt_broadcast_keys(&mut self, now: Instant) {
        let was_present = std::mem::take(&mut self.is_present);
        for key in &mut self.broadcast {
            if was_present || key.doubtful_from == Instant::NEVER {
                key.doubtful_from = now + OLD_KEY_GRACE;
            }
        }
    }

    pub fn opener(&mut self, index: KeyIndex) -> Result<&mut Opener, DropReason> {
        self.keys
            .iter_mut()
            .find(|keys| keys.local == index)
            .map(|keys| &mut keys.opener)
            .ok_or(DropReason::UnknownKey)
    }

    pub fn broadcast_opener(
        &mut self,
        now: Instant,
        index: KeyIndex,
    ) -> Result<&mut Opener, DropReason> {
        self.broadcast.retain(|key| now < key.expires);
        self.broadcast
            .iter_mut()
            .find(|key| key.index == index && key.counts(now, self.is_present))
            .map(|key| &mut key.opener)
            .ok_or(DropReason::UnknownKey)
    }

    /// Whether this is a fresh and genuine datagram. It is left as it was.
    pub fn could_open_broadcast(&self, now: Instant, datagram: &[u8]) -> bool {
        let index = Envelope::parse(datagram).map(|envelope| envelope.index);
        self.broadcast.iter().any(|key| {
            key.counts(now, self.is_present)
                && Ok(key.index) == index
                && frame::could_open(&key.opener, datagram)
        })
    }

    pub fn could_open_frame(&self, index: KeyIndex, datagram: &[u8]) -> bool {
        self.keys
            .iter()
            .any(|keys| keys.local == index && frame::could_open(&keys.opener, datagram))
    }

    /// Whether to start a handshake now.
    pub fn take_rekey(&mut self, cx: &mut Context) -> bool {
        if self.rekey_due <= cx.now && !std::mem::replace(&mut self.is_jittered, true) {
            self.rekey_due = (self.rekey_due + cx.rekey_jitter())
                .min(self.expires.before(cx.config.rekey_after / 4));
        }
        let due = self.rekey_due <= cx.now || self.newest().sealer.is_worn();
        if due {
            self.rekey_due = cx.now + REKEY_RETRY;
        }
        due
    }

    pub fn is_expired(&self, now: Instant) -> bool {
        self.expires <= now
    }

    pub fn deadline(&self) -> Instant {
        self.rekey_due.min(self.expires)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_broadcast_key_stays_whichever_arrives_first() {
        let earlier = KeyIndex([0xff; 3]);
        let now = Instant::default();
        for order in [[earlier, earlier.next()], [earlier.next(), earlier]] {
            let mut keys = Keyring::default();
            for index in order {
                keys.add_broadcast(now, index, &Secret([7; 32]), 0);
            }
            let opens = [earlier, earlier.next()]
                .map(|index| keys.broadcast_opener(now + OLD_KEY_GRACE, index).is_ok());
            assert_eq!(opens, [false, true]);
        }
    }
}
