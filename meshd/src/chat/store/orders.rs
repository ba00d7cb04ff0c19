//! Admins' orders: giving them, keeping them, and carrying them out.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, ensure};
use meshcore::identity::NodeId;
use meshcore::{Refusal, wire};
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Store, decode};
use crate::chat::content::{Body, Content, Extras, GuestRef, Mute, Order, Token};
use crate::chat::message::{Message, MessageId};
use crate::chat::moderation::{MUTES, Moderation};

/// The latest orders kept of an admin, and of a member whose appointment may still be on its way.
const ORDERS_OF_ADMIN: u32 = 8192;
pub(super) const ORDERS_OF_MEMBER: u32 = 256;
/// The rooms that one mute can name and still fit a message.
const ROOMS_IN_MUTE: usize = 128;

/// Part of the JSON interface.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Announcement {
    Ordinary,
    Urgent,
}

impl Store {
    pub(super) fn note_order(&mut self, message: &Message, order: &Order) -> Result<()> {
        let author = message.draft.stream.author;
        let is_admin = self.roster.borrow().admins.contains(&author);
        let clock = message.draft.clock as i64;
        let row = params![
            message.id().0,
            author.to_bytes(),
            clock,
            wire::encode(order)
        ];
        self.db
            .prepare_cached("INSERT OR IGNORE INTO orders VALUES (?, ?, ?, ?)")?
            .execute(row)?;
        let kept = if is_admin {
            ORDERS_OF_ADMIN
        } else {
            ORDERS_OF_MEMBER
        };
        let sql = "DELETE FROM orders WHERE message IN
            (SELECT message FROM orders WHERE author = ? ORDER BY clock DESC LIMIT -1 OFFSET ?)
            RETURNING body";
        let lapsed: Vec<Vec<u8>> = (self.db.prepare_cached(sql)?)
            .query_map(params![author.to_bytes(), kept], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        // A removal that has only grown old must not bring its message back.
        for order in lapsed.iter().filter(|_| is_admin) {
            if let Order::Remove(id) = decode(order)? {
                self.strike_from_record(id)?;
            }
        }
        self.pending.has_orders |= is_admin;
        Ok(())
    }

    /// What the orders of these admins come to.
    pub(super) fn moderation_by(&self, admins: &BTreeSet<NodeId>) -> Result<Moderation> {
        let mut orders = Vec::<(i64, [u8; 16], Vec<u8>)>::new();
        let sql = "SELECT clock, message, body FROM orders WHERE author = ?";
        let mut rows = self.db.prepare_cached(sql)?;
        for admin in admins {
            for row in rows.query_map([admin.to_bytes()], |row| row.try_into())? {
                orders.push(row?);
            }
        }
        orders.sort();
        let mut moderation = Moderation::default();
        for (_, message, order) in orders {
            moderation.apply(MessageId(message), decode(&order)?);
        }
        Ok(moderation)
    }

    /// Erases, hides and shows messages as the present admins' orders say. Call within a transaction.
    pub(super) fn carry_out_orders(&mut self) -> Result<()> {
        // After a load, what was last carried out is not known.
        let is_afresh = self.admins.is_empty();
        self.admins = self.roster.borrow().admins.clone();
        // Marking a room has the store loaded again if the transaction fails.
        self.edit(self.default_room())?;
        let now = Arc::new(self.moderation_by(&self.admins)?);
        let before = self.moderation.send_replace(now.clone());
        let is_any_undone = !before.removed.is_subset(&now.removed);
        let before = if is_afresh { Arc::default() } else { before };
        for order in now.orders_beyond(&before) {
            match order {
                Order::Remove(id) => {
                    let sql = "SELECT signed, id FROM messages WHERE id = ?";
                    let message = self.signed(sql, [id.0])?.pop();
                    if let Some(message) = message.filter(|message| self.is_removed(message)) {
                        self.erase(&message)?;
                    }
                }
                Order::Mute(mute) => {
                    for message in self.messages_since(&mute)? {
                        let room = self.room(message.draft.room)?;
                        let body = room.read(&message.draft).filter(|_| !room.is_direct());
                        if let Some(body) = body.filter(|body| now.hides(&message, body)) {
                            self.hide(&message, &body)?;
                        }
                    }
                }
                _ => {}
            }
        }
        self.review_record()?;
        if is_any_undone {
            self.mark_incomplete(false)?;
        }
        let is_any_lifted = before.mutes.iter().any(|mute| !now.mutes.contains(mute));
        if is_any_lifted || is_afresh {
            for id in Vec::from_iter(self.rooms.keys().copied()) {
                self.reveal(id)?;
            }
        } else if now.announcements != before.announcements {
            // In a default room that we have left, it was hidden if its author was no admin yet.
            self.reveal(self.default_room())?;
        }
        Ok(())
    }

    /// What kind of announcement a message is, if its author may make one.
    pub(super) fn announcement_in(&self, message: &Message, body: &Body) -> Option<Announcement> {
        let urgent = match body.order()? {
            Order::Announce { urgent } => *urgent,
            Order::Alarm => true,
            _ => return None,
        };
        let draft = &message.draft;
        let is_in_force = self.room(draft.room).ok()?.is_default()
            && self.roster.borrow().admins.contains(&draft.stream.author);
        is_in_force.then_some(if urgent {
            Announcement::Urgent
        } else {
            Announcement::Ordinary
        })
    }

    fn give(&mut self, orders: impl IntoIterator<Item = Body>) -> Result<()> {
        ensure!(self.is_admin(), Refusal::NotAdmin);
        self.transact(true, |store| {
            let mut orders = orders.into_iter();
            orders.try_for_each(|order| store.write_notice(order).map(drop))
        })
    }

    /// Pins a text for every member and guest, unless that has been done with this `token`.
    pub fn announce(&mut self, text: String, urgent: bool, token: Option<Token>) -> Result<()> {
        let order = Some(if urgent {
            Order::Alarm
        } else {
            Order::Announce { urgent }
        });
        let body = Body::text(
            text,
            Extras {
                order,
                token,
                ..Extras::default()
            },
        );
        let is_new = self.repeated(self.default_room(), &body)?.is_none();
        self.give(is_new.then_some(body))
    }

    /// The orders that end an announcement.
    fn ending(&self, id: MessageId) -> Vec<Order> {
        let moderation = self.moderation.borrow();
        let unpin = (moderation.pinned == Some(id)).then_some(Order::Unpin);
        let withdraw = moderation
            .alarms
            .contains(&id)
            .then_some(Order::Withdraw(id));
        unpin.into_iter().chain(withdraw).collect()
    }

    /// Takes down the announcement whose id begins with `prefix`, or else the latest that stands.
    pub fn unpin(&mut self, prefix: Option<&str>) -> Result<()> {
        let moderation = self.moderation.borrow().clone();
        let id = match prefix {
            Some(prefix) => Some(self.find_message(prefix)?.id()),
            None => moderation.pinned.or(moderation.alarms.last().copied()),
        };
        let orders = id.map_or(vec![Order::Unpin], |id| self.ending(id));
        ensure!(!orders.is_empty(), "that is no announcement that stands");
        self.give(orders.into_iter().map(|order| Content::Order(order).into()))
    }

    /// Removes the message whose id begins with `prefix` from every host.
    pub fn remove(&mut self, prefix: &str) -> Result<()> {
        let message = self.find_message(prefix)?;
        ensure!(
            !self.room(message.draft.room)?.is_direct(),
            "that is a direct message, and admins can remove only those in rooms"
        );
        // A newcomer never sees the removed announcement, and would pin the one before it.
        let ending = self.ending(message.id());
        let body = self.room(message.draft.room)?.read(&message.draft);
        let twins = body.map_or(Ok(Vec::new()), |body| self.twins(&message, &body))?;
        let orders = twins
            .iter()
            .chain([&message])
            .map(|it| Order::Remove(it.id()));
        let orders = orders.chain(ending);
        self.give(orders.map(|order| Content::Order(order).into()))
    }

    /// Mutes a guest on every host, or ends that.
    pub fn set_muted(&mut self, guest: GuestRef, muted: bool) -> Result<()> {
        let moderation = self.moderation.borrow().clone();
        let order = match (muted, moderation.is_muted(&guest)) {
            (true, false) => {
                ensure!(
                    moderation.mutes.len() < MUTES,
                    "{MUTES} guests are muted, which is the limit; unmute one"
                );
                let last_clocks = self.last_clocks(&guest)?.into_iter();
                let last_clocks = last_clocks.take(ROOMS_IN_MUTE).collect();
                Some(Order::Mute(Mute { guest, last_clocks }))
            }
            (false, true) => Some(Order::Unmute(guest)),
            _ => None,
        };
        self.give(order.map(|order| Content::Order(order).into()))
    }

    /// Gives as our own the orders that would lapse once `admin` is dismissed.
    pub fn adopt_orders(&mut self, admin: NodeId) -> Result<()> {
        let mut admins = self.roster.borrow().admins.clone();

        let with = self.moderation_by(&admins)?;
        admins.remove(&admin);
        let without = self.moderation_by(&admins)?;
        let orders = with.orders_beyond(&without).into_iter();
        self.give(orders.map(|order| Content::Order(order).into()))?;
        let room = self.default_room();
        let lapsing = with.alarms.iter().filter(|id| !without.alarms.contains(id));
        let lapsing = lapsing.chain(
            with.pinned
                .iter()
                .filter(|&&id| Some(id) != without.pinned && !with.alarms.contains(&id)),
        );
        for &id in lapsing {
            if let Some((_, body)) = self.visible(room, id) {
                self.announce(body.words().to_owned(), with.alarms.contains(&id), None)?;
            }
        }
        let ended = without.alarms.iter().filter(|id| !with.alarms.contains(id));
        let unpin = (with.pinned.is_none() && without.pinned.is_some()).then_some(Order::Unpin);
        let orders = ended.copied().map(Order::Withdraw).chain(unpin);
        self.give(orders.map(|order| Content::Order(order).into()))
    }
}
