//! Private rooms: their members, and the epochs in which each key is valid.

use super::Store;
use crate::chat::content::Content;
use crate::chat::message::{Epoch, RoomId};
use crate::chat::room::{Kind, Room, room_name};
use anyhow::{Result, bail, ensure};
use meshcore::identity::{Name, NodeId, Secret};
use std::collections::BTreeSet;

/// Private rooms accepted from one owner.
const ROOMS_PER_OWNER: usize = 16;
const PRIVATE_MEMBERS: usize = 256;

/// A private room's keys that are kept. What older ones sealed can no longer be read.
const EPOCHS: usize = 256;

impl Store {
    /// Returns the room's label.
    pub fn create_private(&mut self, name: &str, members: &[String]) -> Result<String> {
        self.transact(true, |store| {
            let name = room_name(name)?;
            let owner = store.me();
            let nonce = store.random.bytes();
            let ours = store.rooms.values().filter_map(|known_room| {
                if let Kind::Private {
                    owner: by, name, ..
                } = &known_room.kind
                {
                    (*by == owner).then_some(name)
                } else {
                    None
                }
            });
            ensure!(
                ours.clone().all(|label| *label != name),
                "+{name} exists already; add members with `meshd chat add`"
            );
            ensure!(
                ours.count() < ROOMS_PER_OWNER,
                "this host owns {ROOMS_PER_OWNER} private rooms, which is the limit"
            );
            let id = RoomId::private(owner, nonce);
            store.add_room(
                id,
                Kind::Private {
                    name,
                    owner,
                    nonce,
                    epochs: Vec::new(),
                },
            );
            store.set_joined(id, true)?;
            store.change_members(id, members, true)?;
            Ok(store.label(id))
        })
    }

    /// Our private rooms whose key is held by a host that is no member, or is withheld from one
    /// that is a member again.
    pub(super) fn rooms_to_rekey(&self) -> Vec<RoomId> {
        let roster = self.roster.borrow();
        let me = self.me();
        let is_outdated = |room: &Room| {
            let mut holders = room
                .epochs()
                .last()
                .into_iter()
                .flat_map(|epoch| &epoch.members);
            holders.any(|&holder| holder != me && !roster.is_member(holder))
                || room.suspended.iter().any(|&id| roster.is_member(id))
        };
        let ours = self
            .rooms
            .iter()
            .filter(|(_, room)| room.owner() == Some(me));
        ours.filter(|(_, room)| is_outdated(room))
            .map(|(&id, _)| id)
            .collect()
    }

    /// Whether this is a private room whose owner is no member. That host knows its key, and nobody
    /// else can replace it.
    pub(super) fn is_ownerless(&self, room: &Room) -> bool {
        room.owner()
            .is_some_and(|owner| owner != self.me() && !self.roster.borrow().is_member(owner))
    }

    /// Starts a new epoch with a new key, and tells everyone concerned in a direct message. Hosts
    /// that are no members get no key. Call within a transaction.
    pub fn change_members(&mut self, id: RoomId, names: &[String], add: bool) -> Result<()> {
        let me = self.me();
        let roster = self.roster.borrow().clone();
        let Kind::Private {
            name,
            owner,
            nonce,
            epochs,
        } = self.room(id)?.kind.clone()
        else {
            bail!("only a private room has a list of members")
        };
        ensure!(
            owner == me,
            "only {}, who made that room, can change its members",
            roster.label(owner)
        );
        let named = names
            .iter()
            .map(|name| roster.find(name))
            .collect::<Result<BTreeSet<_>>>()?;
        let before: BTreeSet<_> = epochs
            .last()
            .into_iter()
            .flat_map(|epoch| epoch.members.clone())
            .chain(self.room(id)?.suspended.iter().copied())
            .chain([me])
            .collect();
        let are_other_members = named.is_subset(&before) && !named.contains(&me);
        ensure!(
            add || are_other_members,
            "only another member of that room can be removed"
        );
        if let Some(&revoked) = named.iter().find(|&&id| add && !roster.is_member(id)) {
            bail!("{} has been revoked", roster.label(revoked));
        }
        let wanted = if add {
            &before | &named
        } else {
            &before - &named
        };
        let (members, suspended): (Vec<_>, Vec<_>) = wanted
            .into_iter()
            .partition(|&id| id == me || roster.is_member(id));
        self.edit(id)?.suspended = suspended.into_iter().collect();
        ensure!(
            members.len() <= PRIVATE_MEMBERS,
            "a private room has at most {PRIVATE_MEMBERS} members"
        );
        let epoch = Epoch {
            number: epochs.last().map_or(1, |epoch| epoch.number + 1),
            members,
            key: Some(Secret::generate(&mut self.random)),
        };
        for &member in before
            .union(&named)
            .filter(|&&member| member != me && roster.is_member(member))
        {
            let theirs = if epoch.members.contains(&member) {
                epoch.clone()
            } else {
                Epoch {
                    number: epoch.number,
                    members: Vec::new(),
                    key: None,
                }
            };
            let direct = self.open_direct(member);
            self.write(
                direct,
                &Content::RoomKey {
                    nonce,
                    name: name.clone(),
                    epoch: theirs,
                }
                .into(),
            )?;
        }
        self.take_key(me, nonce, name, epoch)
    }

    pub(super) fn take_key(
        &mut self,
        owner: NodeId,
        nonce: [u8; 16],
        name: Name,
        epoch: Epoch,
    ) -> Result<()> {
        let id = RoomId::private(owner, nonce);
        let number = epoch.number;
        let owned = self
            .rooms
            .values()
            .filter(|room| matches!(room.kind, Kind::Private { owner: by, .. } if by == owner))
            .count();
        let has_room = self.rooms.contains_key(&id) || owned < ROOMS_PER_OWNER;
        if !has_room || epoch.members.len() > PRIVATE_MEMBERS {
            return Ok(());
        }
        self.add_room(
            id,
            Kind::Private {
                name,
                owner,
                nonce,
                epochs: Vec::new(),
            },
        );
        let Kind::Private { epochs, .. } = &mut self.edit(id)?.kind else {
            return Ok(());
        };
        let is_in = |epochs: &[Epoch]| epochs.last().is_some_and(|epoch| epoch.key.is_some());
        let (was_in, Err(position)) = (
            is_in(epochs),
            epochs.binary_search_by_key(&number, |epoch| epoch.number),
        ) else {
            return Ok(());
        };
        epochs.insert(position, epoch);
        epochs.drain(..epochs.len().saturating_sub(EPOCHS));
        if is_in(epochs) != was_in {
            // At the limit of rooms it stays listed, to be joined by hand.
            self.set_joined(id, !was_in).ok();
        }
        self.reveal(id)
    }
}
