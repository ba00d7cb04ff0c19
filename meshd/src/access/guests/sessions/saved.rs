//! What is kept of the guests across a restart: who is signed in, who can still be muted, the
//! phones that admins' mutes apply to, and the quotas for files.
//!
//! The file holds no time of day, since clocks may be wrong. Time stands still while the host is off.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use meshcore::{BoundedMap, Instant, Limiter};
use serde::{Deserialize, Serialize};

use super::{AWAY, Guest, GuestSessions, SPEAKERS};
use crate::chat::content::GuestId;
use crate::chat::page::guests::Identity;
use crate::text;

#[derive(Serialize, Deserialize)]
struct SavedIdentity {
    nickname: String,
    id: u64,
    address: IpAddr,
}

#[derive(Serialize, Deserialize)]
struct SavedGuest {
    ticket: String,
    identity: SavedIdentity,
}

/// The seconds until a phone's quotas are whole again.
#[derive(Serialize, Deserialize)]
struct SavedUsage {
    address: IpAddr,
    uploads_s: u16,
    fetches_s: u16,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Saved {
    guests: Vec<SavedGuest>,
    speakers: Vec<SavedIdentity>,
    muted_phones: Vec<SavedIdentity>,
    usage: Vec<SavedUsage>,
}

impl From<&Identity> for SavedIdentity {
    fn from(identity: &Identity) -> Self {
        Self {
            nickname: identity.nickname.clone(),
            id: u64::from_be_bytes(identity.id.0),
            address: identity.address,
        }
    }
}

impl From<SavedIdentity> for Identity {
    fn from(saved: SavedIdentity) -> Self {
        Self {
            nickname: saved.nickname,
            id: GuestId(saved.id.to_be_bytes()),
            address: saved.address,
        }
    }
}

impl GuestSessions {
    /// It rises whenever what is saved has changed.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Counts it as a change if guests have been away too long since the last save, or are back.
    pub fn note_absences(&mut self, now: Instant) {
        self.revision += u64::from(self.count(now) != self.saved_count);
    }

    pub fn snapshot(&mut self, now: Instant) -> Saved {
        self.saved_count = self.count(now);
        let present = (self.guests.iter()).filter(|(_, guest)| now - guest.seen < AWAY);
        let guests = present.map(|(ticket, guest)| SavedGuest {
            ticket: ticket.clone(),
            identity: (&guest.identity).into(),
        });
        let mut nicknames = BTreeSet::new();
        let speakers = (self.speakers.iter()).filter(|guest| nicknames.insert(&guest.nickname));
        let seconds = |used: Limiter| used.until_full(now).as_secs_f32().ceil() as u16;
        let usage = self.usage.iter().map(|(&address, usage)| SavedUsage {
            address,
            uploads_s: seconds(usage.uploads),
            fetches_s: seconds(usage.fetches),
        });
        Saved {
            guests: guests.collect(),
            speakers: speakers.map(SavedIdentity::from).collect(),
            muted_phones: self.muted_phones.values().map(Into::into).collect(),
            usage: Vec::from_iter(usage.filter(|used| used.uploads_s > 0 || used.fetches_s > 0)),
        }
    }

    /// Replaces all that is saved, which may have been another network's.
    pub fn restore(&mut self, now: Instant, saved: Saved) {
        self.guests = BoundedMap::default();
        for SavedGuest { ticket, identity } in saved.guests {
            let guest = Guest {
                likeness: text::likeness(&identity.nickname),
                identity: identity.into(),
                seen: now,
            };
            self.guests.insert(now, ticket, guest);
        }
        let speakers = saved.speakers.into_iter().take(SPEAKERS);
        self.speakers = speakers.map(Identity::from).collect();
        self.muted_phones = BoundedMap::default();
        self.mesh_mutes = None;
        for guest in saved.muted_phones {
            self.muted_phones.insert(now, guest.address, guest.into());
        }
        self.usage = BoundedMap::default();
        let full_in = |seconds: u16| Limiter::full_at(now + Duration::from_secs(seconds.into()));
        for used in saved.usage {
            let usage = self.rates(now, used.address);
            usage.uploads = full_in(used.uploads_s);
            usage.fetches = full_in(used.fetches_s);
        }
        self.revision = 0;
        self.saved_count = self.count(now);
    }
}
