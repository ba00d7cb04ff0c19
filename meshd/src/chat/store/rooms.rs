//! Joining, leaving, naming and listing rooms.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use data_encoding::HEXLOWER;
use meshcore::identity::{Name, NodeId};
use serde::{Deserialize, Serialize};

use super::Store;
use crate::chat::content::Body;
use crate::chat::message::{Message, RoomId, from_hex};
use crate::chat::received::ReceivedRanges;
use crate::chat::room::{DEFAULT_ROOM, Kind, Room, room_key, room_name};

/// Public and private rooms joined at once.
const JOINED_ROOMS: usize = 64;

/// An admin's host joins guests' rooms by itself only while it is in fewer rooms than this, which
/// leaves the rest to its users.
const JOINED_FOR_GUESTS: usize = 48;
/// As many rooms as one host can open to guests.
const GUEST_ROOMS: usize = 16;

/// Why this host cannot write in a private room. Part of the JSON interface.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Closure {
    Removed,
    /// Its owner has been revoked, and no other member has taken it over.
    Ownerless,
}

/// Part of the JSON interface.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RoomView {
    /// As commands take it: `crew`, `+private` or `@member`.
    pub name: String,
    /// Commands take this too. It stays the same when a namesake turns up, and never means another room.
    #[serde(default)]
    pub key: String,
    /// The `name` with a public room's or a member's name as it was typed.
    #[serde(default)]
    pub title: String,
    pub kind: String,
    pub joined: bool,
    pub unread: u32,
    /// Those of the unread that are meant for this host.
    #[serde(default)]
    pub alerts: u32,
    pub messages: u32,
    /// The hosts that have opened it to their guests.
    #[serde(default)]
    pub guest_hosts: Vec<String>,
    /// Empty for the default room, whose members do not announce themselves.
    pub members: Vec<String>,
    /// That of a private room.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// This host was put out of it, and has not left it since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub closed: Option<Closure>,
    /// Members whose removal has been undone unawares. Nothing can be written while there are any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub returned: Vec<String>,
    /// Absent for a room that this host has never been in.
    #[serde(skip)]
    pub id: Option<RoomId>,
}

impl RoomView {
    pub fn is_public(&self) -> bool {
        self.kind == "public"
    }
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
            alerts: 0,
            is_automatic: false,
            is_closed: false,
            is_incomplete: false,
            confirmations: Default::default(),
            unconfirmed: Default::default(),
            revision: Default::default(),
            edition: Default::default(),
            suspended: Default::default(),
            returned: Default::default(),
            key,
            received: ReceivedRanges::default(),
        });
        self.pending.rooms.insert(id);
        self.care.is_room_list_stale = true;
    }

    fn joined_rooms(&self) -> usize {
        let joined = self.rooms.values().filter(|room| room.joined);
        joined.filter(|room| !room.is_direct()).count()
    }

    pub(super) fn set_joined(&mut self, id: RoomId, joined: bool) -> Result<()> {
        ensure!(
            !joined || self.room(id)?.joined || self.joined_rooms() < JOINED_ROOMS,
            "this host is in {JOINED_ROOMS} rooms, which is the limit; leave one"
        );
        let room = self.edit(id)?;
        room.joined = joined;
        room.is_automatic = false;
        room.is_closed = false;
        self.care.is_room_list_stale = true;
        self.rooms_changed.send_replace(());
        Ok(())
    }

    pub(super) fn closure(&self, room: &Room) -> Option<Closure> {
        if room
            .epochs()
            .last()
            .is_some_and(|epoch| epoch.key.is_none())
        {
            Some(Closure::Removed)
        } else {
            self.is_ownerless(room).then_some(Closure::Ownerless)
        }
    }

    /// Takes this host out of a room, which stays in its users' sight until they leave it.
    pub(super) fn close(&mut self, id: RoomId) -> Result<()> {
        let was_joined = self.room(id)?.joined;
        self.set_joined(id, false)?;
        self.edit(id).map(|room| room.is_closed = was_joined)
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
        // A mere look at the room must not count as a change, which every client would answer
        // with another look.
        if !self.rooms.get(&id).is_some_and(|room| room.joined) {
            self.add_room(id, Kind::Direct { peer });
            self.rooms.entry(id).and_modify(|room| room.joined = true);
        }
        id
    }

    pub fn join(&mut self, room: &str) -> Result<()> {
        self.transact(true, |store| {
            if room.starts_with(['+', '@']) {
                let id = store.find(room)?;
                let is_removed = store.closure(store.room(id)?) == Some(Closure::Removed);
                ensure!(
                    !is_removed,
                    "this host was removed from {room}; only its owner can add it again"
                );
                store.edit(id)?.returned.clear();
                return store.set_joined(id, true);
            }
            let name = room_name(room)?;
            let id = RoomId::public(&store.membership.network, &name);
            store.add_room(id, Kind::Public { name });
            store.set_joined(id, true)?;
            store.reveal(id)
        })
    }

    /// On an admin's host, joins the rooms that hosts have opened to guests, unless it has left
    /// them. Hosts take turns, so that one with many rooms keeps no other's out, and a room that
    /// was joined this way makes room for one whose turn comes before.
    pub fn join_guest_rooms(&mut self) -> Result<()> {
        let roster = self.roster.borrow().clone();
        if !roster.admins.contains(&self.me()) {
            return Ok(());
        }
        let mut wanted = BTreeSet::new();
        for (_, host) in roster.members() {
            wanted.extend(host.guest_rooms.iter().take(GUEST_ROOMS).enumerate());
        }
        let is_automatic = |id| self.rooms.get(&id).is_none_or(|room| room.is_automatic);
        let held = self
            .rooms
            .iter()
            .filter(|(_, room)| room.joined && room.is_automatic);
        let held = Vec::from_iter(held.map(|(&id, _)| id));
        let places = JOINED_FOR_GUESTS.saturating_sub(self.joined_rooms() - held.len());
        let mut chosen = BTreeMap::new();
        for (_, name) in wanted {
            let id = RoomId::public(&self.membership.network, name);
            if is_automatic(id) && chosen.len() < places {
                chosen.insert(id, name.clone());
            }
        }
        let mut spare = Vec::from_iter(held.iter().copied().filter(|id| !chosen.contains_key(id)));
        chosen.retain(|id, _| !held.contains(id));
        if chosen.is_empty() {
            return Ok(());
        }
        spare.truncate((held.len() + chosen.len()).saturating_sub(places));
        self.transact(true, |store| {
            let left = spare.into_iter().map(|id| (id, false));
            for (&id, name) in &chosen {
                store.add_room(id, Kind::Public { name: name.clone() });
            }
            for (id, joined) in left.chain(chosen.into_keys().map(|id| (id, true))) {
                store.set_joined(id, joined)?;
                store.edit(id)?.is_automatic = true;
            }
            Ok(())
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

    /// See [`RoomView::key`].
    pub fn key(&self, id: RoomId) -> String {
        match self.rooms.get(&id).map(|room| &room.kind) {
            Some(Kind::Private { name, .. }) => format!("+{name}#{}", HEXLOWER.encode(&id.0)),
            Some(Kind::Direct { peer }) => format!("@{peer}"),
            _ => self.label(id),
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
        let id = room
            .rsplit_once('#')
            .and_then(|(_, hex)| from_hex(hex))
            .map(RoomId);
        if let Some(id) = id.filter(|&id| self.key(id) == room) {
            return Ok(id);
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
        let name = room_name(room)?;
        let roster = self.roster.borrow();
        if let Ok(member) = roster.find(room)
            && member != self.me()
        {
            bail!(
                "this host is not in a room called {name}; write @{} for that member, or run `meshd chat join {name}`",
                roster.label(member)
            );
        }
        bail!("this host is not in a room called {name}; run `meshd chat join {name}`")
    }

    /// Writes in a room. A body whose token has been used gives the earlier message.
    pub fn post(&mut self, room: &str, bodies: &[Body]) -> Result<Vec<Message>> {
        self.follow_roster()?;
        self.transact(true, |store| {
            let id = store.find(room)?;
            let label = store.label(id);
            let room = store.room(id)?;
            match store.closure(room) {
Some(Closure::Removed) => bail!("this host was removed from {label}"),
Some(Closure::Ownerless) => bail!(
"the owner of {label} is no longer a member, and knows its key; run `meshd chat hand-over {label}` to take the room over"
),
None => ensure!(room.joined, "this host has left {label}; run `meshd chat join {label}`"),
}
let returned = store.labels(&room.returned).join(", ");
ensure!(returned.is_empty(), "{returned} was removed from {label}, and is back because two hosts changed its members while apart; have its owner remove them again, or run `meshd chat join {label}` to accept them");
let write_once = |body| match store.repeated(id, body)? {
                Some(earlier) => Ok(earlier),
                None => store.write(id, body),
            };
            bodies.iter().map(write_once).collect()
        })
    }

    fn labels(&self, members: &BTreeSet<NodeId>) -> Vec<String> {
        members
            .iter()
            .map(|&id| self.roster.borrow().label(id))
            .collect()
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

    /// One of our rooms, without the members of a public one.
    pub fn view(&self, id: RoomId) -> Result<RoomView> {
        let room = self.room(id)?;
        let roster = self.roster.borrow().clone();
        let (kind, members) = match &room.kind {
            Kind::Public { .. } => ("public", Vec::new()),
            Kind::Private { .. } => ("private", room.members().to_vec()),
            Kind::Direct { peer } => ("direct", vec![self.me(), *peer]),
        };
        let mut hidden = 0;
        if kind == "public" {
            let sql = "SELECT count(*) FROM messages INDEXED BY by_arrival_in_room
                WHERE room = ? AND shown IS NULL";
            hidden = (self.db.prepare_cached(sql)?).query_row([room.key], |row| row.get(0))?;
        }
        let name = self.label(id);
        Ok(RoomView {
            title: roster.room_title(&name),
            name,
            key: self.key(id),
            owner: room.owner().map(|owner| roster.label(owner)),
            returned: self.labels(&room.returned),
            closed: self.closure(room).filter(|_| room.is_closed || room.joined),
            kind: kind.into(),
            joined: room.joined,
            unread: room.unread,
            alerts: room.alerts,
            messages: room.count.saturating_sub(hidden),
            members: members.into_iter().map(|id| roster.label(id)).collect(),
            guest_hosts: Vec::new(),
            id: Some(id),
        })
    }

    /// Our rooms, and the public ones that others are in.
    pub fn list(&self) -> Result<Vec<RoomView>> {
        let roster = self.roster.borrow().clone();
        let mut views = BTreeMap::new();
        for (&id, room) in &self.rooms {
            if room.count > 0 || room.is_closed || !(room.is_direct() || self.is_ownerless(room)) {
                let view = self.view(id)?;
                views.insert(view.name.clone(), view);
            }
        }
        for member in roster.known.values() {
            for name in &member.rooms {
                let view = views.entry(name.to_string()).or_insert_with(|| RoomView {
                    name: name.to_string(),
                    key: name.to_string(),
                    title: roster.room_title(name.as_str()),
                    kind: "public".into(),
                    ..RoomView::default()
                });
                view.members.push(member.label.clone());
                if member.guest_rooms.contains(name) {
                    view.guest_hosts.push(member.label.clone());
                }
            }
        }
        let mut views = Vec::from_iter(views.into_values());
        views.sort_by_key(|view| {
            let kind = ["public", "private", "direct"].iter();
            let kind = kind.take_while(|kind| **kind != view.kind).count();
            (kind, view.name != DEFAULT_ROOM)
        });
        Ok(views)
    }
}
