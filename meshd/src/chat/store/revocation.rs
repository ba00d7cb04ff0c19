//! What a revocation or a purge does to the history and to private rooms.

use std::collections::BTreeSet;

use anyhow::Result;
use meshcore::identity::NodeId;
use rusqlite::params;

use super::Store;
use crate::chat::message::{MAX_CLOCK, RoomId};
use crate::chat::room::CLOCK_HORIZON;
use crate::chat::roster::Standing;

/// A message's place in its room's order. A former member's clock from beyond the horizon would
/// keep its message below all later ones, so such messages go to the start.
pub(super) fn place(clock: u64, standing: Standing) -> i64 {
    let is_moved = standing != Standing::Ordinary && clock > CLOCK_HORIZON;
    clock as i64 - if is_moved { MAX_CLOCK as i64 } else { 0 }
}

impl Store {
    /// Call when the roster has changed. Returns whether there may be new keys to deliver.
    pub fn follow_roster(&mut self) -> Result<bool> {
        let roster = self.roster.borrow().clone();
        let mut authors = BTreeSet::from_iter(self.applied.keys().copied());
        authors.extend(
            roster
                .known
                .iter()
                .filter(|(_, known)| !known.is_member)
                .map(|(&id, _)| id),
        );
        if !roster.purged.is_empty() {
            authors.extend(self.rooms.values().flat_map(|room| room.received.authors()));
        }
        authors.retain(|&author| self.applied_standing(author) != roster.standing(author) as u8);
        let outdated = self.rooms_to_rekey();
        let has_new_admins = self.admins != roster.admins;
        if authors.is_empty() && outdated.is_empty() && !has_new_admins {
            return Ok(false);
        }
        self.transact(true, |store| {
            store.pending.has_orders |= has_new_admins;
            for &author in &authors {
                store.apply_standing(author, roster.standing(author))?;
            }
            outdated
                .iter()
                .try_for_each(|&id| store.change_members(id, &[], true))
        })?;
        Ok(!outdated.is_empty())
    }

    fn applied_standing(&self, author: NodeId) -> u8 {
        self.applied
            .get(&author)
            .copied()
            .unwrap_or(Standing::Ordinary as u8)
    }

    pub(super) fn is_hidden(&self, author: NodeId) -> bool {
        self.applied_standing(author) == Standing::Hidden as u8
    }

    fn apply_standing(&mut self, author: NodeId, standing: Standing) -> Result<()> {
        let was_hidden = self.is_hidden(author);
        self.applied.insert(author, standing as u8);
        let sql = "INSERT OR REPLACE INTO former_members VALUES (?, ?)";
        self.db
            .execute(sql, params![author.to_bytes(), standing as u8])?;
        if matches!(standing, Standing::Hidden | Standing::Erased) {
            let sql = "DELETE FROM guests WHERE author = ?";
            self.db.execute(sql, [author.to_bytes()])?;
        }
        if standing == Standing::Erased {
            self.erase_author(author)?;
        }
        // Marking a room has the store loaded again if the transaction fails.
        self.edit(self.default_room())?;
        for id in Vec::from_iter(self.rooms.keys().copied()) {
            let room = self.room(id)?;
            let is_its_room = room.owner() == Some(author);
            if is_its_room && room.joined && standing != Standing::Ordinary {
                self.close(id)?;
            } else if is_its_room && room.is_closed && self.closure(room).is_none() {
                self.set_joined(id, true).ok();
            }
            if !self.room(id)?.received.streams_of(author).is_empty() {
                self.apply_in_room(id, author, standing)?;
                if was_hidden {
                    self.reveal(id)?;
                }
            }
        }
        Ok(())
    }

    fn apply_in_room(&mut self, id: RoomId, author: NodeId, standing: Standing) -> Result<()> {
        let key = self.edit_shown(id)?.key;
        let update = |change: &str, condition: &str| {
            let sql = format!(
                "UPDATE messages SET {change} WHERE room = ? AND substr(stream, 1, 8) = ? AND {condition}"
            );
            self.db.execute(&sql, params![key, author.to_bytes()])
        };
        if standing == Standing::Ordinary {
            update(&format!("clock = clock + {MAX_CLOCK}"), "clock < 0")?;
        } else {
            update(
                &format!("clock = clock - {MAX_CLOCK}"),
                &format!("clock > {CLOCK_HORIZON}"),
            )?;
        }
        if matches!(standing, Standing::Hidden | Standing::Erased) {
            update("shown = NULL, unread = 0", "+shown IS NOT NULL")?;
            self.recount(id)?;
        }
        if standing == Standing::Erased {
            let sql = "SELECT signed, id FROM messages INDEXED BY by_author
                WHERE room = ? AND substr(stream, 1, 8) = ?";
            let files = self.files_offered(sql, params![key, author.to_bytes()])?;
            self.pending.discarded_files.extend(files);
            for stream in self.room(id)?.received.streams_of(author) {
                self.forget_stream(id, stream)?;
            }
        }
        Ok(())
    }
}
