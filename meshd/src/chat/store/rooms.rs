//! Joining, leaving, naming and listing rooms.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use data_encoding::HEXLOWER;
use meshcore::identity::{Name, NodeId};
use serde::{Deserialize, Serialize};

use super::Store;
use crate::chat::message::{Content, Message, RoomId};
use crate::chat::received::ReceivedRanges;
use crate::chat::room::{DEFAULT_ROOM, Kind, Room, room_key, room_name};

/// Public and private rooms joined at once.
const JOINED_ROOMS: usize = 64;

/// Part of the JSON interface.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RoomView {
    /// As commands take it: `crew`, `+private` or `@member`.
    pub name: String,
    /// A public room's name as it was typed, and for any other its `name`.
    #[serde(default)]
    pub title: String,
    pub kind: String,
    pub joined: bool,
    pub unread: u32,
    pub messages: u32,
    /// Empty for the default room, whose members do not announce themselves.
    pub members: Vec<String>,
}

impl Store {
    pub(super) fn add_room(&mut self, id: RoomId, kind: Kind) {
        let key = self.rooms.values().map(|room| room.key).max().unwrap_or(0) + 1;
        self.rooms.entry(id).or_insert(Room {
            kind,
            joined: false,
            clock: 0,
            count: 0,
            unread: 0,
            suspended: Default::default(),
            key,
            received: ReceivedRanges::default(),
        });
        self.dirty_rooms.insert(id);
    }

    pub(super) fn set_joined(&mut self, id: RoomId, joined: bool) -> Result<()> {
        let others = self
            .rooms
            .iter()
            .filter(|(other, room)| **other != id && room.is_live())
            .count();
        ensure!(
            !joined || others < JOINED_ROOMS,
            "this host is in {JOINED_ROOMS} rooms, which is the limit; leave one"
        );
        self.edit(id)?.joined = joined;
        self.rooms_changed.send_replace(());
        Ok(())
    }

    pub fn default_room(&self) -> RoomId {
        RoomId::public(
            &self.membership.network,
            &DEFAULT_ROOM.parse().expect("a valid name"),
        )
    }

    pub(super) fn ensure_default_room(&mut self) -> Result<()> {
        if self.rooms.contains_key(&self.default_room()) {
            Ok(())
        } else {
            self.join(DEFAULT_ROOM)
        }
    }

    pub(super) fn open_direct(&mut self, peer: NodeId) -> RoomId {
        let id = RoomId::direct(self.me(), peer);
        self.add_room(id, Kind::Direct { peer });
        self.rooms.entry(id).and_modify(|room| room.joined = true);
        id
    }

    pub fn join(&mut self, room: &str) -> Result<()> {
        self.transact(true, |store| {
            if room.starts_with(['+', '@']) {
                let id = store.find(room)?;
                let is_removed = store
                    .room(id)?
                    .epochs()
                    .last()
                    .is_some_and(|epoch| epoch.key.is_none());
                ensure!(
                    !is_removed,
                    "this host was removed from {room}; only its owner can add it again"
                );
                return store.set_joined(id, true);
            }
            let name = room_name(room)?;
            let id = RoomId::public(&store.membership.network, &name);
            store.add_room(id, Kind::Public { name });
            store.set_joined(id, true)
        })
    }

    /// The history stays.
    pub fn leave(&mut self, room: &str) -> Result<()> {
        self.transact(true, |store| {
            store.find(room).and_then(|id| store.set_joined(id, false))
        })
    }

    /// The room as commands name it.
    pub fn label(&self, id: RoomId) -> String {
        // A former member's room does not spoil the name of a member's.
        let is_ownerless = self
            .rooms
            .get(&id)
            .is_some_and(|room| self.is_ownerless(room));
        let is_namesake = |room: &Room, wanted: &Name| {
            matches!(&room.kind, Kind::Private { name, .. } if name == wanted)
                && (is_ownerless || !self.is_ownerless(room))
        };
        match self.rooms.get(&id).map(|room| &room.kind) {
            Some(Kind::Public { name }) => name.to_string(),
            Some(Kind::Private { name, .. })
                if self
                    .rooms
                    .values()
                    .filter(|known_room| is_namesake(known_room, name))
                    .count()
                    == 1 =>
            {
                format!("+{name}")
            }
            Some(Kind::Private { name, .. }) => format!("+{name}#{}", HEXLOWER.encode(&id.0[..6])),
            Some(Kind::Direct { peer }) => format!("@{}", self.roster.borrow().label(*peer)),
            None => String::new(),
        }
    }

    /// A direct room need not exist yet. A private room is never taken for a public one, nor the
    /// other way round.
    pub fn find(&mut self, room: &str) -> Result<RoomId> {
        if room.starts_with('@') {
            let peer = self.roster.borrow().find(room)?;
            ensure!(peer != self.me(), "that is this host; name another member");
            return Ok(self.open_direct(peer));
        }
        let wanted = room_key(room);
        let labels: Vec<_> = self.rooms.keys().map(|&id| (id, self.label(id))).collect();
        if let Some((id, _)) = labels.iter().find(|(_, label)| *label == wanted) {
            return Ok(*id);
        }
        let stem = format!("+{}", wanted.trim_start_matches('+'));
        let private: Vec<_> = labels
            .iter()
            .map(|(_, label)| label.as_str())
            .filter(|label| label.split('#').next() == Some(&stem))
            .collect();
        ensure!(
            private.is_empty(),
            "{room:?} is not a room's whole name; write {}",
            private.join(" or ")
        );
        ensure!(
            !wanted.starts_with('+'),
            "there is no private room {room}; `meshd chat rooms` lists the rooms"
        );
        bail!(
            "this host is not in a room called {}; run `meshd chat join {0}`",
            room_name(room)?
        )
    }

    pub fn post(&mut self, room: &str, contents: &[Content]) -> Result<Vec<Message>> {
        self.follow_roster()?;
        self.transact(true, |store| {
            let id = store.find(room)?;
            let label = store.label(id);
            let room = store.room(id)?;
            ensure!(!store.is_ownerless(room), "the maker of {label} is no longer a member, and knows its key; make a new room with `meshd chat private`");
            ensure!(
                room.joined
                    || room
                        .epochs()
                        .last()
                        .is_some_and(|epoch| epoch.key.is_none()),
                "this host has left {label}; run `meshd chat join {label}`"
            );
            ensure!(room.joined, "this host was removed from {label}");
            contents
                .iter()
                .map(|content| store.write(id, content))
                .collect()
        })
    }

    /// The public rooms to announce in the directory.
    pub fn announced(&self) -> Vec<Name> {
        let public = self
            .rooms
            .values()
            .filter(|room| room.joined)
            .filter_map(|room| {
                if let Kind::Public { name } = &room.kind {
                    Some(name)
                } else {
                    None
                }
            });
        public
            .filter(|name| name.as_str() != DEFAULT_ROOM)
            .cloned()
            .collect()
    }

    /// Our rooms, and the public ones that others are in.
    pub fn list(&self) -> Vec<RoomView> {
        let roster = self.roster.borrow().clone();
        let mut views = BTreeMap::new();
        for (&id, room) in &self.rooms {
            let (order, kind, members) = match &room.kind {
                Kind::Public { name } => (
                    u8::from(name.as_str() != DEFAULT_ROOM),
                    "public",
                    Vec::new(),
                ),
                Kind::Private { .. } if room.count == 0 && self.is_ownerless(room) => continue,
                Kind::Private { epochs, .. } => (
                    2,
                    "private",
                    epochs
                        .last()
                        .map_or(Vec::new(), |epoch| epoch.members.clone()),
                ),
                Kind::Direct { .. } if room.count == 0 => continue,
                Kind::Direct { peer } => (3, "direct", vec![self.me(), *peer]),
            };
            let name = self.label(id);
            let members = members.into_iter().map(|id| roster.label(id)).collect();
            views.insert(
                (order, name.clone()),
                RoomView {
                    name,
                    title: String::new(),
                    kind: kind.into(),
                    joined: room.joined,
                    unread: room.unread,
                    messages: room.count,
                    members,
                },
            );
        }
        for (member, name) in roster.known.values().flat_map(|member| {
            member
                .rooms
                .iter()
                .map(move |room| (member, room.to_string()))
        }) {
            let unjoined = RoomView {
                name: name.clone(),
                title: String::new(),
                kind: "public".into(),
                joined: false,
                unread: 0,
                messages: 0,
                members: Vec::new(),
            };
            views
                .entry((u8::from(name != DEFAULT_ROOM), name))
                .or_insert(unjoined)
                .members
                .push(member.label.clone());
        }
        views.into_values().collect()
    }
}
