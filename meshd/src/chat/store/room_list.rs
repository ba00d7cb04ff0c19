//! A second copy of this host's rooms and their keys, in a file of its own. No other member could
//! say which rooms a host with a damaged history was in.

use std::collections::BTreeSet;
use std::io::Write;

use anyhow::Result;
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::chat::message::RoomId;
use crate::chat::room::Kind;

pub(super) const FILE: &str = "rooms.json";
const FORMAT: u32 = 1;

/// The fields have the names that they have in a `Room`, so a row of the database reads as one.
#[derive(Serialize, Deserialize)]
pub(super) struct ListedRoom {
    kind: Kind,
    joined: bool,
    #[serde(default)]
    is_automatic: bool,
    #[serde(default)]
    suspended: BTreeSet<NodeId>,
}

#[derive(Serialize, Deserialize)]
struct RoomList {
    format: u32,
    rooms: serde_json::Value,
    checksum: [u8; 8],
}

fn checksum(rooms: &serde_json::Value) -> [u8; 8] {
    meshcore::hash("meshd chat rooms", &[rooms.to_string().as_bytes()])
}

impl Store {
    /// `None` if the file is missing or damaged.
    pub(super) fn read_room_list(&self) -> Option<Vec<ListedRoom>> {
        let bytes = std::fs::read(self.directory.join(FILE)).ok()?;
        let list: RoomList = serde_json::from_slice(&bytes).ok()?;
        let is_whole = list.format == FORMAT && list.checksum == checksum(&list.rooms);
        serde_json::from_value(list.rooms).ok().filter(|_| is_whole)
    }

    pub(super) fn save_room_list(&mut self) -> Result<()> {
        let rooms = self.rooms.values().map(|room| ListedRoom {
            kind: room.kind.clone(),
            joined: room.joined,
            is_automatic: room.is_automatic,
            suspended: room.suspended.clone(),
        });
        let rooms = serde_json::to_value(Vec::from_iter(rooms))?;
        let bytes = serde_json::to_vec(&RoomList {
            format: FORMAT,
            checksum: checksum(&rooms),
            rooms,
        })?;
        let path = self.directory.join(FILE);
        if !std::fs::read(&path).is_ok_and(|saved| saved == bytes) {
            let mut file = tempfile::NamedTempFile::new_in(&self.directory)?;
            file.write_all(&bytes)?;
            file.as_file().sync_data()?;
            file.persist(path).map_err(|failure| failure.error)?;
        }
        self.care.is_room_list_stale = false;
        Ok(())
    }

    pub(super) fn id_of(&self, room: &ListedRoom) -> RoomId {
        match &room.kind {
            Kind::Public { name } => RoomId::public(&self.membership.network, name),
            Kind::Private { founder, nonce, .. } => RoomId::private(*founder, *nonce),
            Kind::Direct { peer } => RoomId::direct(self.me(), *peer),
        }
    }

    /// Adds the room, or those of its keys that the history lacks. Call within a transaction.
    pub(super) fn restore_room(&mut self, listed: ListedRoom) -> Result<()> {
        let id = self.id_of(&listed);
        if !self.rooms.contains_key(&id) {
            self.add_room(id, listed.kind);
            self.rooms_changed.send_replace(());
            let room = self.edit(id)?;
            room.joined = listed.joined;
            room.is_automatic = listed.is_automatic;
            room.suspended = listed.suspended;
            return Ok(());
        }
        if let Kind::Private { epochs, .. } = listed.kind {
            for grant in epochs {
                self.add_grant(id, grant)?;
            }
        }
        Ok(())
    }
}
