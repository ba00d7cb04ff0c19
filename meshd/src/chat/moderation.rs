//! What admins' orders come to. Every host applies the same orders in the same sequence, so all
//! reach the same result whenever they hear of them.

use std::collections::BTreeSet;

use super::content::{Body, GuestRef, Mute, Order};
use super::message::{Message, MessageId};

/// Guests muted at once. An admin cannot mute more, and of those that come together when a
/// partition ends, the oldest lapse.
pub const MUTES: usize = 1024;

/// The alarms that stand at once, and the announcements that are listed. The oldest lapse.
const ALARMS: usize = 16;
const ANNOUNCEMENTS: usize = 50;

fn push_within<T>(list: &mut Vec<T>, item: T, limit: usize) {
    list.push(item);
    super::keep_last(list, limit);
}

/// The orders in force.
#[derive(Default, PartialEq)]
pub struct Moderation {
    pub pinned: Option<MessageId>,
    /// The urgent announcements that every reader must confirm, and all that were made. Oldest first.
    pub alarms: Vec<MessageId>,
    pub announcements: Vec<MessageId>,
    pub removed: BTreeSet<MessageId>,
    pub mutes: Vec<Mute>,
}

impl Moderation {
    /// Applies the order that came in `message`.
    pub fn apply(&mut self, message: MessageId, order: Order) {
        match order {
            Order::Announce { .. } | Order::Alarm => {
                self.pinned = Some(message);
                push_within(&mut self.announcements, message, ANNOUNCEMENTS);
                if order == Order::Alarm {
                    push_within(&mut self.alarms, message, ALARMS);
                }
            }
            Order::Withdraw(alarm) => self.alarms.retain(|&standing| standing != alarm),
            Order::Unpin => self.pinned = None,
            Order::Remove(removed) => drop(self.removed.insert(removed)),
            Order::Mute(mute) => push_within(&mut self.mutes, mute, MUTES),
            Order::Unmute(guest) => self.mutes.retain(|mute| !mute.guest.is_same(&guest)),
        }
    }

    pub fn is_muted(&self, guest: &GuestRef) -> bool {
        self.mutes.iter().any(|mute| mute.guest.is_same(guest))
    }

    /// Whether a message was removed, or was written by a guest who had been muted.
    pub fn hides(&self, message: &Message, body: &Body) -> bool {
        let draft = &message.draft;
        let is_muted = |guest: GuestRef| {
            let mut mutes = self.mutes.iter().filter(|mute| mute.guest.is_same(&guest));
            mutes.any(|mute| {
                let mut known = mute.last_clocks.iter();
                !known.any(|&(room, last)| room == draft.room && draft.clock <= last)
            })
        };
        (!self.removed.is_empty() && self.removed.contains(&message.id()))
            || body.guest(draft.stream.author).is_some_and(is_muted)
    }

    /// The removals, mutes and unmutes that bring `other` to this.
    pub fn orders_beyond(&self, other: &Self) -> Vec<Order> {
        let lifted = (other.mutes.iter()).filter(|mute| !self.is_muted(&mute.guest));
        let added = (self.mutes.iter()).filter(|mute| !other.mutes.contains(mute));
        let removed = self.removed.difference(&other.removed);
        (lifted.map(|mute| Order::Unmute(mute.guest.clone())))
            .chain(added.cloned().map(Order::Mute))
            .chain(removed.copied().map(Order::Remove))
            .collect()
    }
}
