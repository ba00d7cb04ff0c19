//! Private rooms: their owners and members, and handing out their keys.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use meshcore::identity::{NodeId, Secret};

use super::Store;
use crate::chat::content::{Content, RoomGrant};
use crate::chat::keyring::{self, Grant};
use crate::chat::message::{Epoch, RoomId};
use crate::chat::room::{Kind, Room, room_name};

/// Private rooms that one member can bring this host into.
const ROOMS_PER_OWNER: usize = 16;
const PRIVATE_MEMBERS: usize = 256;

impl Store {
    /// Returns the room's label.
    pub fn create_private(&mut self, name: &str, members: &[String]) -> Result<String> {
        self.transact(true, |store| {
            let name = room_name(name)?;
            let founder = store.me();
            let is_namesake = |room: &Room| {
                room.owner() == Some(founder)
                    && matches!(&room.kind, Kind::Private { name: its, .. } if *its == name)
            };
            ensure!(
                !store.rooms.values().any(is_namesake),
                "+{name} exists already; add members with `meshd chat add`"
            );
            ensure!(
                store.rooms_from(founder) < ROOMS_PER_OWNER,
                "this host has made {ROOMS_PER_OWNER} private rooms, which is the limit"
            );
            let nonce = store.random.bytes();
            let id = RoomId::private(founder, nonce);
            let epochs = Vec::new();
            store.add_room(
                id,
                Kind::Private {
                    name,
                    founder,
                    nonce,
                    epochs,
                },
            );
            store.set_joined(id, true)?;
            store.change_members(id, members, true)?;
            Ok(store.label(id))
        })
    }

    /// The private rooms that `member` has brought this host into.
    fn rooms_from(&self, member: NodeId) -> usize {
        let is_from = |room: &&Room| match &room.kind {
            Kind::Private {
                founder, epochs, ..
            } => {
                let first = epochs.iter().min_by_key(|grant| grant.number);
                first.and_then(|grant| grant.issuer).unwrap_or(*founder) == member
            }
            _ => false,
        };
        self.rooms.values().filter(is_from).count()
    }

    /// Our private rooms whose key is held by a host that is no member, or is withheld from one
    /// that is a member again.
    pub(super) fn rooms_to_rekey(&self) -> Vec<RoomId> {
        let roster = self.roster.borrow();
        let me = self.me();
        let is_outdated = |room: &Room| {
            (room.members().iter()).any(|&holder| holder != me && !roster.is_member(holder))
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

    /// Whether this is a private room whose owner is no member. That host knows its key, until
    /// another takes the room over.
    pub(super) fn is_ownerless(&self, room: &Room) -> bool {
        room.owner()
            .is_some_and(|owner| owner != self.me() && !self.roster.borrow().is_member(owner))
    }

    fn owner_of(&self, id: RoomId) -> Result<NodeId> {
        (self.room(id)?.owner()).context("only a private room has an owner and a list of members")
    }

    /// Hosts that are no members of the network get no key. Call within a transaction.
    pub fn change_members(&mut self, id: RoomId, names: &[String], add: bool) -> Result<()> {
        let me = self.me();
        let roster = self.roster.borrow().clone();
        let owner = self.owner_of(id)?;
        ensure!(
            owner == me,
            "only {}, who owns that room, can change its members",
            roster.label(owner)
        );
        let named = names.iter().map(|name| roster.find(name));
        let named = named.collect::<Result<BTreeSet<_>>>()?;
        let room = self.room(id)?;
        let before = BTreeSet::from_iter(
            room.members()
                .iter()
                .chain(&room.suspended)
                .copied()
                .chain([me]),
        );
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
        self.begin_epoch(id, members, me)
    }

    /// Makes a member of the room its owner, by default this host. One that does not own the room
    /// may do so only while the owner is not among those `in_reach`.
    pub fn hand_over(
        &mut self,
        id: RoomId,
        heir: Option<&str>,
        in_reach: &BTreeSet<NodeId>,
    ) -> Result<()> {
        self.transact(true, |store| {
            let me = store.me();
            let roster = store.roster.borrow().clone();
            let owner = store.owner_of(id)?;
            let heir = heir.map_or(Ok(me), |name| roster.find(name))?;
            let members = store.room(id)?.members().to_vec();
            ensure!(
                members.contains(&me),
                "this host was removed from that room"
            );
            ensure!(
                members.contains(&heir) && roster.is_member(heir),
                "{} is not in that room",
                roster.label(heir)
            );
            ensure!(
                heir != owner,
                "{} owns that room already",
                roster.label(owner)
            );
            if owner != me {
                ensure!(
                    !in_reach.contains(&owner),
                    "{} owns that room and is in reach, so only it can hand the room over",
                    roster.label(owner)
                );
                store.begin_epoch(id, members, me)?;
            }
            if store.rooms_to_rekey().contains(&id) {
                store.change_members(id, &[], true)?;
            }
            if heir != me {
                store.begin_epoch(id, store.room(id)?.members().to_vec(), heir)?;
            }
            Ok(())
        })
    }

    /// Makes a new key, and tells everyone concerned in a direct message.
    fn begin_epoch(&mut self, id: RoomId, members: Vec<NodeId>, owner: NodeId) -> Result<()> {
        let me = self.me();
        let roster = self.roster.borrow().clone();
        let room = self.room(id)?;
        let Kind::Private {
            name,
            founder,
            nonce,
            epochs,
        } = room.kind.clone()
        else {
            bail!("that is no private room")
        };
        let told = BTreeSet::from_iter(room.members().iter().chain(&members).copied());
        let number = epochs
            .last()
            .map_or(Some(1), |epoch| epoch.number.checked_add(1));
        let number = number.context("that room can have no further key; make a new one")?;
        let key = Some(Secret::generate(&mut self.random));
        let epoch = Epoch {
            number,
            members,
            key,
        };
        let grant = RoomGrant {
            founder,
            nonce,
            name,
            owner,
            epoch,
        };
        for member in told
            .into_iter()
            .filter(|&member| member != me && roster.is_member(member))
        {
            let mut theirs = grant.clone();
            if !theirs.epoch.members.contains(&member) {
                theirs.epoch.members.clear();
                theirs.epoch.key = None;
            }
            let direct = self.open_direct(member);
            self.write(direct, &Content::RoomGrant(theirs).into())?;
        }
        self.take_grant(me, grant)
    }

    pub(super) fn take_grant(&mut self, issuer: NodeId, grant: RoomGrant) -> Result<()> {
        let RoomGrant {
            founder,
            nonce,
            name,
            owner,
            epoch,
        } = grant;
        let id = RoomId::private(founder, nonce);
        let has_room = self.rooms.contains_key(&id) || self.rooms_from(issuer) < ROOMS_PER_OWNER;
        // Whoever knows the key is shown among the members.
        let hides_issuer = epoch.key.is_some() && !epoch.members.contains(&issuer);
        if !has_room || hides_issuer || epoch.members.len() > PRIVATE_MEMBERS {
            return Ok(());
        }
        let epochs = Vec::new();
        self.add_room(
            id,
            Kind::Private {
                name,
                founder,
                nonce,
                epochs,
            },
        );
        let grant = Grant {
            epoch,
            issuer: Some(issuer),
            owner: Some(owner),
            is_invitation: false,
        };
        self.add_grant(id, grant)
    }

    /// Joins the room or closes it, as the key in force says.
    pub(super) fn add_grant(&mut self, id: RoomId, grant: Grant) -> Result<()> {
        let was_usable =
            self.closure(self.room(id)?).is_none() && !self.room(id)?.epochs().is_empty();
        let room = self.edit(id)?;
        if let Kind::Private {
            founder, epochs, ..
        } = &mut room.kind
        {
            room.returned.extend(keyring::add(epochs, grant, *founder));
            room.returned.retain(|member| {
                epochs
                    .last()
                    .is_some_and(|last| last.members.contains(member))
            });
        }
        self.care.is_room_list_stale = true;
        match (was_usable, self.closure(self.room(id)?)) {
            // At the limit of rooms it stays listed, to be joined by hand.
            (false, None) => drop(self.set_joined(id, true)),
            (true, Some(_)) => self.close(id)?,
            _ => {}
        }
        self.reveal(id)
    }
}
