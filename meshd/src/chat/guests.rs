//! The guests of the whole mesh, as an admin sees and mutes them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::StreamExt;
use meshcore::Refusal;
use meshcore::identity::{Name, NodeId};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::content::{GuestId, GuestRef, NICKNAME_CHARS};
pub use super::exchange::HostedGuest;
use super::moderation::Moderation;
use super::roster::GUEST_ROOMS_SLOT;
use super::{Chat, exchange};

/// As many guests as one host signs in. Any more in its answer are left out.
pub const GUESTS_OF_HOST: usize = 1024;
/// For how long other hosts' lists of their guests serve.
const FRESH: Duration = Duration::from_secs(5);

/// What this host offers to guests, and who they are.
#[derive(Default, PartialEq)]
pub struct Hosted {
    pub rooms: Vec<Name>,
    pub guests: Vec<HostedGuest>,
}

/// The last answers of the other hosts with guests.
pub(super) struct Census {
    taken: Instant,
    guests: Vec<(NodeId, Vec<HostedGuest>)>,
}

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct MeshGuest {
    pub nickname: String,
    pub host: String,
    pub host_title: String,
    /// Its host is in reach, and says that it is signed in.
    pub present: bool,
    /// By an admin, everywhere.
    pub muted: bool,
    /// By its host's operator.
    pub muted_by_host: bool,
}

/// Which of this host's guests the admins have muted.
#[derive(Clone)]
pub struct Mutes {
    host: NodeId,
    moderation: Arc<Moderation>,
}

impl Mutes {
    /// Whether nothing has changed between the two.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.moderation, &other.moderation)
    }

    pub fn covers(&self, nickname: &str, id: GuestId) -> bool {
        self.moderation.is_muted(&GuestRef {
            host: self.host,
            nickname: nickname.to_owned(),
            id: Some(id),
        })
    }
}

/// What is known of one nickname at one host.
struct Found {
    guest: GuestRef,
    hosted: Option<HostedGuest>,
}

impl Chat {
    pub fn mutes(&self) -> Mutes {
        Mutes {
            host: self.membership.id(),
            moderation: self.moderation.borrow().clone(),
        }
    }

    /// Stays in the guests' rooms, and tells admins of those and of the guests.
    pub async fn host_guests(&self, hosted: Hosted) -> Result<()> {
        let rooms = hosted.rooms.clone();
        self.hosted.send_replace(hosted);
        self.publish_rooms(GUEST_ROOMS_SLOT, rooms.clone()).await?;
        self.with(move |store| {
            for room in rooms {
                let known = store.find(room.as_str()).and_then(|id| store.room(id));
                if !known.is_ok_and(|known| known.joined && !known.is_automatic) {
                    store.join(room.as_str())?;
                }
            }
            Ok(())
        })
        .await
    }

    async fn signed_in(&self) -> Result<Vec<(NodeId, Vec<HostedGuest>)>> {
        let mut census = self.census.lock().await;
        let fresh = census.take().filter(|last| last.taken.elapsed() < FRESH);
        let fresh = match fresh {
            Some(fresh) => fresh,
            None => {
                let reach = self.reach().await?;
                let roster = self.roster();
                let hosts = (roster.members()).filter(|(id, host)| {
                    !host.guest_rooms.is_empty() && reach.members.contains(id)
                });
                let ask = |host| async move {
                    (host, exchange::guests(self, host).await.unwrap_or_default())
                };
                let hosts = Vec::from_iter(hosts.map(|(id, _)| id));
                let answers = futures_util::stream::iter(hosts).map(ask);
                Census {
                    guests: answers.buffer_unordered(exchange::QUERIES).collect().await,
                    taken: Instant::now(),
                }
            }
        };
        let mut guests = census.insert(fresh).guests.clone();
        guests.push((self.membership.id(), self.hosted.borrow().guests.clone()));
        Ok(guests)
    }

    /// Those who are signed in at a host in reach, have written, or are muted.
    async fn find_guests(&self) -> Result<Vec<Found>> {
        self.update_roster().await?;
        ensure!(self.is_admin(), Refusal::NotAdmin);
        let known = self.with(|store| store.known_guests()).await?.into_iter();
        let mut found = Vec::from_iter(known.map(|guest| Found {
            guest,
            hosted: None,
        }));
        for (host, guests) in self.signed_in().await? {
            found.extend(guests.into_iter().take(GUESTS_OF_HOST).map(|hosted| Found {
                guest: GuestRef {
                    host,
                    nickname: hosted.nickname.chars().take(NICKNAME_CHARS).collect(),
                    id: Some(hosted.id),
                },
                hosted: Some(hosted),
            }));
        }
        // Of several with one name, the last is the most recent. Those who are muted stay listed beside it.
        let moderation = self.moderation.borrow().clone();
        let name = |guest: &GuestRef| (guest.nickname.to_lowercase(), guest.host);
        let latest = BTreeMap::from_iter(found.iter().map(|it| (name(&it.guest), it.guest.id)));
        found
            .retain(|it| latest[&name(&it.guest)] == it.guest.id || moderation.is_muted(&it.guest));
        let person = |guest: &GuestRef| (name(guest), latest[&name(guest)] == guest.id, guest.id);
        let unique = found.into_iter().map(|found| (person(&found.guest), found));
        Ok(BTreeMap::from_iter(unique).into_values().collect())
    }

    /// Every guest in the mesh, for an admin.
    pub async fn guests(&self) -> Result<Vec<MeshGuest>> {
        let found = self.find_guests().await?;
        let roster = self.roster();
        let moderation = self.moderation.borrow().clone();
        let view = |Found { guest, hosted }| MeshGuest {
            host: roster.label(guest.host),
            host_title: roster.title(guest.host),
            present: hosted.is_some(),
            muted: moderation.is_muted(&guest),
            muted_by_host: hosted.is_some_and(|hosted| hosted.is_muted),
            nickname: guest.nickname,
        };
        Ok(found.into_iter().map(view).collect())
    }

    /// Mutes a guest on every host, or ends that. Its host must be named if several have one with
    /// that nickname.
    pub async fn set_muted(&self, nickname: &str, host: Option<&str>, muted: bool) -> Result<()> {
        let roster = self.roster();
        let host = host.map(|name| roster.find(name)).transpose()?;
        let wanted = nickname.trim().to_lowercase();
        let is_wanted = |guest: &GuestRef| {
            guest.nickname.to_lowercase() == wanted && host.is_none_or(|host| host == guest.host)
        };
        let found = self.find_guests().await?.into_iter();
        let mut guests = Vec::from_iter(found.map(|found| found.guest).filter(is_wanted));
        let moderation = self.moderation.borrow().clone();
        if guests
            .iter()
            .any(|guest| moderation.is_muted(guest) != muted)
        {
            guests.retain(|guest| moderation.is_muted(guest) != muted);
        }
        let Some(guest) = guests.last().cloned() else {
            bail!("no such guest is called {nickname:?}; `meshd guests list --all` lists them")
        };
        if !guests
            .iter()
            .all(|other| other.is_same(&guest) || other.host == guest.host)
        {
            let hosts = Vec::from_iter(guests.iter().map(|guest| roster.label(guest.host)));
            let hosts = crate::text::enumerate(&Vec::from_iter(hosts.iter().map(String::as_str)));
            bail!("{hosts} each have a guest called {nickname:?}; choose one with --host");
        }
        self.with(move |store| store.set_muted(guest, muted)).await
    }

    /// Mutes the guest who wrote the message whose id begins with `prefix`.
    pub async fn mute_writer(&self, prefix: String) -> Result<()> {
        self.with(move |store| {
            let draft = store.find_message(&prefix)?.draft;
            let body = store.room(draft.room)?.read(&draft);
            match body.and_then(|body| body.guest(draft.stream.author)) {
                Some(guest) => store.set_muted(guest, true),
                None => bail!("a member wrote that, and only guests can be muted"),
            }
        })
        .await
    }

    /// Gives as our own the orders of a member that this host is about to dismiss, if it is an
    /// admin. Done afterwards, what it has removed would be shown again for a moment.
    pub async fn adopt_orders(&self, admin: NodeId) -> Result<()> {
        self.update_roster().await?;
        let may_dismiss =
            self.membership.authority_secret.is_some() && admin != self.membership.id();
        if may_dismiss && self.roster().admins.contains(&admin) {
            self.with(move |store| store.adopt_orders(admin)).await?;
        }
        Ok(())
    }
}
