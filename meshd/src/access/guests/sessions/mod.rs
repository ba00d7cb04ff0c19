//! Guest sessions: who the guests are, how much each may say, and who is muted.
//!
//! A nickname costs nothing to change, so limits and muting go by the browser and the phone's address.

mod saved;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::http::{HeaderMap, StatusCode, header};
use meshcore::limits::Rate;
use meshcore::{BoundedMap, Instant, Limiter};
use serde::{Deserialize, Serialize};

use super::state::Muted;
use crate::chat::content::NICKNAME_CHARS;
use crate::chat::page::guests::{Counted, Identity, too_fast};
use crate::chat::{HostedGuest, Mutes};
use crate::state::{Saver, StateDir};
use crate::text;
use crate::web::guard::{self, Refusal};

/// Guests signed in, in all and from one address, and addresses whose rates are kept. The one least
/// recently seen makes room.
const GUESTS: usize = crate::chat::GUESTS_OF_HOST;
const GUESTS_PER_ADDRESS: usize = 4;
const ADDRESSES: usize = 2048;
/// The latest messages whose writers can be muted, though they have since taken another nickname.
const SPEAKERS: usize = 1024;
/// Further guests cannot be muted.
const MUTED: usize = 1024;
/// A nickname is free again after its guest has been away this long.
const AWAY: Duration = Duration::from_secs(3600);
const REQUEST_RATE: Rate = Rate::per_second(20, 100);
/// The page has some thirty files, and stays blank if one is refused.
const ASSET_RATE: Rate = Rate::per_second(100, 600);
const MESSAGE_RATE: Rate = Rate::per_second(1, 5);
/// For all guests of this host together, since every message crosses the mesh.
const TOTAL_MESSAGE_RATE: Rate = Rate::per_second(10, 50);

/// Searches, and as many cancellations of a message, since both look through the history.
const SEARCHES: Rate = Rate {
    burst: 5,
    spacing: Duration::from_secs(3),
};

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct GuestView {
    pub nickname: String,
    pub address: IpAddr,
    pub muted: bool,
}

struct Guest {
    identity: Identity,
    likeness: String,
    seen: Instant,
}

#[derive(Default)]
pub struct Usage {
    requests: Limiter,
    assets: Limiter,
    messages: Limiter,
    searches: Limiter,
    withdrawals: Limiter,
    pub uploads: Limiter,
    pub fetches: Limiter,
}

pub struct GuestSessions {
    state: StateDir,
    /// By the ticket in the guest's cookie.
    guests: BoundedMap<String, Guest, GUESTS>,
    usage: BoundedMap<IpAddr, Usage, ADDRESSES>,
    /// Newest first.
    speakers: VecDeque<Identity>,
    /// By this host's operator, and by the admins.
    muted: Vec<Muted>,
    mesh_mutes: Option<Mutes>,
    /// The phones on which guests were whom the admins have muted.
    muted_phones: BoundedMap<IpAddr, Identity, MUTED>,
    messages: Limiter,
    /// For the network that this host is in, or was in last.
    pub saver: Option<Saver>,
    revision: u64,
    /// The guests who were present at the last save.
    saved_count: usize,
}

pub fn taken() -> Refusal {
    Refusal::coded(
        StatusCode::CONFLICT,
        "name_taken",
        "That name is taken. Try another.",
    )
}

fn is_same(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// Checks a nickname and normalises its spaces. It may have no colon, since that ends the author's
/// name in `meshd chat log`.
fn tidy(nickname: &str) -> Result<String, Refusal> {
    let nickname = nickname.split_whitespace().collect::<Vec<_>>().join(" ");
    if nickname.chars().count() > NICKNAME_CHARS
        || text::likeness(&nickname).is_empty()
        || nickname
            .chars()
            .any(|c| c == ':' || (text::is_hidden(c) && !text::is_direction_mark(c)))
    {
        let why = format!(
            "A nickname has up to {NICKNAME_CHARS} characters, with a letter or digit and no colon."
        );
        return Err(Refusal::coded(
            StatusCode::UNPROCESSABLE_ENTITY,
            "name_invalid",
            &why,
        ));
    }
    if text::poses_as_staff(&nickname) {
        let why = "That name could be taken for the event's staff. Try another.";
        return Err(Refusal::coded(StatusCode::CONFLICT, "name_staff", why));
    }
    Ok(nickname)
}

impl GuestSessions {
    pub fn open(state: StateDir) -> Result<Self> {
        let muted = state.muted()?;
        Ok(Self {
            state,
            guests: BoundedMap::default(),
            usage: BoundedMap::default(),
            speakers: VecDeque::new(),
            muted,
            mesh_mutes: None,
            muted_phones: BoundedMap::default(),
            messages: Limiter::default(),
            saver: None,
            revision: 0,
            saved_count: 0,
        })
    }

    /// For charging a phone's quotas, which are saved.
    pub fn usage(&mut self, now: Instant, address: IpAddr) -> &mut Usage {
        self.revision += 1;
        self.rates(now, address)
    }

    fn rates(&mut self, now: Instant, address: IpAddr) -> &mut Usage {
        self.usage
            .touch_or_insert_with(now, address, Usage::default)
    }

    pub fn charge(&mut self, now: Instant, address: IpAddr, what: Counted) -> Result<(), Refusal> {
        let usage = self.rates(now, address);
        let is_allowed = match what {
            Counted::Request => usage.requests.allow(now, REQUEST_RATE),
            Counted::Asset => usage.assets.allow(now, ASSET_RATE),
            Counted::Search => usage.searches.take(now, SEARCHES, 1).is_ok(),
            Counted::Withdrawal => usage.withdrawals.take(now, SEARCHES, 1).is_ok(),
        };
        is_allowed.then_some(()).ok_or_else(too_fast)
    }

    /// The same phone may take its nickname again, as when it moves from the sign-in window to a
    /// browser, and so may the same browser at a new address. Returns the nickname as it is kept.
    pub fn sign_in(
        &mut self,
        now: Instant,
        old: &str,
        ticket: String,
        mut identity: Identity,
    ) -> Result<String, Refusal> {
        let nickname = tidy(&identity.nickname)?;
        let likeness = text::likeness(&nickname);
        self.guests.retain(|_, guest| now - guest.seen < AWAY);
        let is_other =
            |other: &Identity| other.address != identity.address && other.id != identity.id;
        if self.guests.iter().any(|(ticket, guest)| {
            guest.likeness == likeness && is_other(&guest.identity) && ticket != old
        }) {
            return Err(taken());
        }
        self.guests
            .retain(|ticket, guest| ticket != old && guest.likeness != likeness);
        self.make_room_for(identity.address);
        identity.nickname.clone_from(&nickname);
        if self.is_muted_by_admin(&identity) {
            self.muted_phones
                .insert(now, identity.address, identity.clone());
        }
        let guest = Guest {
            identity,
            likeness,
            seen: now,
        };
        self.guests.insert(now, ticket, guest);
        self.revision += 1;
        Ok(nickname)
    }

    /// Signs out the idlest guest of an address that has as many as one address may.
    fn make_room_for(&mut self, address: IpAddr) {
        let same_address = || {
            self.guests
                .iter()
                .filter(move |(_, guest)| guest.identity.address == address)
        };
        if same_address().count() < GUESTS_PER_ADDRESS {
            return;
        }
        let idlest = same_address()
            .min_by_key(|(_, guest)| guest.seen)
            .map(|(ticket, _)| ticket.clone());
        if let Some(ticket) = idlest {
            self.guests.remove(&ticket);
        }
    }

    /// The guest with this ticket, who is at `address` now.
    pub fn identify(
        &mut self,
        now: Instant,
        address: IpAddr,
        ticket: &str,
    ) -> Result<Identity, Refusal> {
        let unknown = || Refusal::new(StatusCode::UNAUTHORIZED, "Pick a nickname first.".into());
        let guest = self.guests.touch(now, ticket).ok_or_else(unknown)?;
        guest.seen = now;
        self.revision += u64::from(guest.identity.address != address);
        guest.identity.address = address;
        Ok(guest.identity.clone())
    }

    fn is_muted_here(&self, guest: &Identity) -> bool {
        (self.muted.iter())
            .any(|muted| muted.id == Some(guest.id.0) || muted.address == guest.address)
    }

    /// Takes up the admins' mutes, and notes the phones that they apply to.
    pub fn follow_mutes(&mut self, now: Instant, mutes: Mutes) {
        if self
            .mesh_mutes
            .as_ref()
            .is_some_and(|known| known.is_same(&mutes))
        {
            return;
        }
        let is_covered = |guest: &Identity| mutes.covers(&guest.nickname, guest.id);
        let phones =
            |sessions: &Self| Vec::from_iter(sessions.muted_phones.iter().map(|(&phone, _)| phone));
        let before = phones(self);
        self.muted_phones.retain(|_, guest| is_covered(guest));
        let signed_in = self.guests.values().map(|guest| &guest.identity);
        for guest in signed_in
            .chain(&self.speakers)
            .filter(|guest| is_covered(guest))
        {
            self.muted_phones.insert(now, guest.address, guest.clone());
        }
        self.revision += u64::from(phones(self) != before);
        self.mesh_mutes = Some(mutes);
    }

    fn is_muted_by_admin(&self, guest: &Identity) -> bool {
        (self.mesh_mutes.as_ref()).is_some_and(|mutes| mutes.covers(&guest.nickname, guest.id))
    }

    /// Whether the operator or an admin has muted this guest, or another on the same phone.
    pub fn is_muted(&self, guest: &Identity) -> bool {
        self.is_muted_here(guest)
            || self.muted_phones.get(&guest.address).is_some()
            || self.is_muted_by_admin(guest)
    }

    pub fn check_unmuted(&self, guest: &Identity) -> Result<(), Refusal> {
        if self.is_muted(guest) {
            let why = "The organiser has muted you. You can still read.";
            return Err(Refusal::coded(StatusCode::FORBIDDEN, "muted", why));
        }
        Ok(())
    }

    /// Counts one message of a guest's.
    pub fn may_speak(&mut self, now: Instant, guest: &Identity) -> Result<(), Refusal> {
        self.check_unmuted(guest)?;
        let allowed = (self.rates(now, guest.address).messages).allow(now, MESSAGE_RATE)
            && self.messages.allow(now, TOTAL_MESSAGE_RATE);
        if !allowed {
            return Err(too_fast());
        }
        self.speakers.truncate(SPEAKERS - 1);
        self.speakers.push_front(guest.clone());
        Ok(())
    }

    fn present(&self, now: Instant) -> impl Iterator<Item = &Identity> {
        let guests = self.guests.values();
        let present = guests.filter(move |guest| now - guest.seen < AWAY);
        present.map(|guest| &guest.identity)
    }

    /// Those signed in, as admins are told of them.
    pub fn hosted(&self, now: Instant) -> Vec<HostedGuest> {
        let hosted = |guest: &Identity| HostedGuest {
            nickname: guest.nickname.clone(),
            id: guest.id,
            is_muted: self.is_muted_here(guest),
        };
        self.present(now).map(hosted).collect()
    }

    pub fn phones(&self, now: Instant) -> std::collections::BTreeSet<IpAddr> {
        self.present(now).map(|guest| guest.address).collect()
    }

    pub fn count(&self, now: Instant) -> usize {
        self.present(now).count()
    }

    /// Those signed in, and those muted.
    pub fn list(&self, now: Instant) -> Vec<GuestView> {
        let view = |nickname: &String, address, muted| {
            let nickname = nickname.clone();
            (
                (nickname.clone(), muted),
                GuestView {
                    nickname,
                    address,
                    muted,
                },
            )
        };
        let muted = (self.muted.iter()).map(|guest| view(&guest.nickname, guest.address, true));
        let present = self.present(now);
        let present =
            present.map(|guest| view(&guest.nickname, guest.address, self.is_muted(guest)));
        BTreeMap::from_iter(muted.chain(present))
            .into_values()
            .collect()
    }

    /// The guest of this host who has or lately had a nickname.
    fn find(&self, nickname: &str, among_muted: bool) -> Option<Muted> {
        let signed_in = self.guests.values().map(|guest| &guest.identity);
        let seen = self.speakers.iter().chain(signed_in).map(|guest| Muted {
            nickname: guest.nickname.clone(),
            address: guest.address,
            id: Some(guest.id.0),
        });
        let muted = self.muted.iter().filter(|_| among_muted).cloned();
        (muted.chain(seen)).find(|known| is_same(&known.nickname, nickname.trim()))
    }

    pub fn knows(&self, nickname: &str) -> bool {
        self.find(nickname, true).is_some()
    }

    /// Fails, with the reason, if a guest who is signed in under this nickname can still only read.
    pub fn check_free(&self, now: Instant, nickname: &str) -> Result<()> {
        let mut present = self.present(now);
        let Some(guest) = present.find(|guest| is_same(&guest.nickname, nickname.trim())) else {
            return Ok(());
        };
        ensure!(
            !self.is_muted_by_admin(guest),
            "an admin has muted {nickname:?} on every host, and only root on an admin's host can end that"
        );
        let here = (self.muted.iter()).find(|other| other.address == guest.address);
        let everywhere = self.muted_phones.get(&guest.address);
        match (here.map(|other| &other.nickname)).or(everywhere.map(|other| &other.nickname)) {
            Some(other) => anyhow::bail!(
                "{nickname:?} can still only read, because {other:?} was muted on the same phone; unmute that nickname"
            ),
            None => Ok(()),
        }
    }

    /// Mutes a guest at this host only, or ends that.
    pub fn set_muted(&mut self, nickname: &str, muted: bool) -> Result<()> {
        let Some(found) = self.find(nickname, !muted) else {
            anyhow::bail!(
                "no guest of this host is called {nickname:?}; `meshd guests list` lists them, and root on an admin's host can mute any host's"
            )
        };
        let mut list = self.muted.clone();
        list.retain(|guest| {
            let is_them = guest
                .id
                .map_or(guest.nickname == found.nickname, |id| Some(id) == found.id);
            !is_them && (muted || guest.address != found.address)
        });
        ensure!(
            !muted || list.len() < MUTED,
            "{MUTED} guests are muted, which is the limit; unmute one"
        );
        list.extend(muted.then_some(found));
        self.state.save_muted(&list).map(|()| self.muted = list)
    }
}

#[cfg(test)]
mod tests;

pub const COOKIE: &str = "meshd-guest=";

/// The ticket in a guest's cookie.
pub fn ticket(headers: &HeaderMap) -> &str {
    let mut cookies = guard::text(headers, header::COOKIE)
        .unwrap_or_default()
        .split(';');
    cookies
        .find_map(|cookie| cookie.trim().strip_prefix(COOKIE))
        .unwrap_or_default()
}

/// The sessions, for the page's requests and its tasks. Nobody holds them while waiting.
#[derive(Clone)]
pub struct SharedSessions(Arc<Mutex<GuestSessions>>);

impl From<GuestSessions> for SharedSessions {
    fn from(sessions: GuestSessions) -> Self {
        Self(Arc::new(sessions.into()))
    }
}

impl SharedSessions {
    pub fn lock(&self) -> MutexGuard<'_, GuestSessions> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
