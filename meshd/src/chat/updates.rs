//! What is new for a page. One long poll follows all its rooms, so a phone needs one connection.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::Name;
use tokio::time::Instant;

use super::message::{MessageId, RoomId};
use super::reach::Reach;
use super::room::Revision;
use super::store::Store;
use super::{Chat, Delivery, Entry, Overview, RoomView};

/// The new entries of one room in one answer. A page that is further behind reads the room afresh.
const NEWS: u32 = 100;
/// How often a poll looks at who is in reach, of which no event tells.
const TICK: Duration = Duration::from_secs(2);

/// The rooms that a page may see.
pub enum Scope {
    All,
    Public,
    /// These public ones.
    Named(Vec<Name>),
}

/// What a page has, and what it may see.
pub struct Known {
    pub rooms: Scope,
    /// Anything else that the answer depends on, such as the settings.
    pub context: Vec<u8>,
    pub version: Option<Revision>,
    /// For each room, the `next` of the last answer. It is `None` for a room that was empty.
    pub after: BTreeMap<String, Option<MessageId>>,
    /// The room that is open, and those of its messages that may get further.
    pub open: String,
    pub watched: BTreeMap<MessageId, Delivery>,
}

/// One room as it is now.
pub struct RoomUpdate {
    pub view: RoomView,
    /// Changes when messages that were shown are no longer.
    pub edition: Revision,
    /// Changes when messages have got further.
    pub confirmations: Revision,
    /// Whether another host that is in the room is in reach.
    pub has_readers: bool,
    pub last: Option<Entry>,
    /// In the order of their coming.
    pub news: Vec<Entry>,
    /// The `news` are not all that is new.
    pub has_gap: bool,
    pub next: Option<MessageId>,
}

/// Everything that a page shows but the history.
pub struct Updates {
    pub version: Revision,
    pub overview: Overview,
    pub rooms: Vec<RoomUpdate>,
    /// Those of the watched messages that have got further.
    pub deliveries: BTreeMap<MessageId, Delivery>,
}

/// A poll's looks at the history. Between the first and the last, only a new version is news.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    First,
    Later,
    Last,
}

impl Store {
    fn public_room(&self, name: &Name) -> RoomId {
        RoomId::public(&self.membership.network, name)
    }

    /// Changes with anything that the page could be told. It reads no disk, since every guest's
    /// poll asks for it at every change.
    fn version(&self, known: &Known, reach: &Reach) -> Revision {
        let ids = match &known.rooms {
            Scope::Named(names) => Vec::from_iter(names.iter().map(|name| self.public_room(name))),
            Scope::All | Scope::Public => Vec::from_iter(self.rooms.keys().copied()),
        };
        let revision = |id| self.rooms.get(id).map(|room| room.revision);
        let moderation = self.moderation.borrow();
        let state = (
            Vec::from_iter(ids.iter().map(revision)),
            (self.rooms.get(&self.default_room())).map(|room| room.edition),
            (moderation.pinned, moderation.mutes.len()),
            self.roster.borrow().directory,
            &reach.members,
        );
        meshcore::hash(
            "meshd chat page",
            &[&meshcore::wire::encode(&state), &known.context],
        )
    }

    fn deliveries(&mut self, known: &Known) -> Result<BTreeMap<MessageId, Delivery>> {
        let mut further = BTreeMap::new();
        let open = (!known.watched.is_empty())
            .then(|| self.transact(false, |store| store.find(&known.open)));
        if let Some(Ok(room)) = open {
            for (&id, &before) in &known.watched {
                let now = self.delivery_of(room, id)?;
                further.extend(now.filter(|&now| now != before).map(|now| (id, now)));
            }
        }
        Ok(further)
    }

    fn room_update(&self, view: RoomView, known: &Known, reach: &Reach) -> Result<RoomUpdate> {
        let mut update = RoomUpdate {
            edition: Revision::default(),
            confirmations: Revision::default(),
            has_readers: false,
            last: None,
            news: Vec::new(),
            has_gap: false,
            next: None,
            view,
        };
        let Some(id) = update.view.id.filter(|_| update.view.joined) else {
            return Ok(update);
        };
        // All of a room is new if it has begun since the last answer, as with a first direct
        // message.
        let begun = (!known.after.is_empty()).then_some(None);
        let after = known.after.get(&update.view.name).copied().or(begun);
        let news = after
            .map(|after| self.arrivals_in(id, after, NEWS))
            .transpose()?
            .flatten();
        update.has_gap = news.as_ref().is_none_or(|news| news.len() == NEWS as usize);
        update.news = match (news, after) {
            (None, Some(Some(hidden))) => self.entries_after(id, hidden, NEWS)?,
            (news, _) => news.unwrap_or_default(),
        };
        update.confirmations = self.room(id)?.confirmations;
        update.next = self.last_arrival(id)?;
        update.last = self.page(id, None, 1)?.entries.pop();
        update.edition = self.room(id)?.edition;
        update.has_readers = (self.readers(id)?.iter()).any(|id| reach.members.contains(id));
        Ok(update)
    }

    /// `None` if the page is up to date and can wait.
    fn updates(&mut self, known: &Known, reach: &Reach, pass: Pass) -> Result<Option<Updates>> {
        let version = self.version(known, reach);
        let is_current = pass != Pass::Last && known.version == Some(version);
        if is_current && pass == Pass::Later {
            return Ok(None);
        }
        let deliveries = self.deliveries(known)?;
        if is_current && deliveries.is_empty() {
            return Ok(None);
        }
        let views = match &known.rooms {
            Scope::Named(names) => (names.iter())
                .filter_map(|name| self.view(self.public_room(name)).ok())
                .collect(),
            Scope::Public => Vec::from_iter(self.list()?.into_iter().filter(RoomView::is_public)),
            Scope::All => self.list()?,
        };
        let update = |view| self.room_update(view, known, reach);
        Ok(Some(Updates {
            version,
            overview: self.overview(reach)?,
            rooms: views.into_iter().map(update).collect::<Result<_>>()?,
            deliveries,
        }))
    }
}

impl Chat {
    /// Answers as soon as anything is not as the page knows it, and otherwise after `timeout`.
    pub async fn updates(&self, known: Known, timeout: Duration) -> Result<Updates> {
        let known = std::sync::Arc::new(known);
        let deadline = Instant::now() + timeout;
        let mut changed = self.changed.clone();
        let mut pass = Pass::First;
        loop {
            changed.mark_unchanged();
            let reach = self.reach().await?;

            let known = known.clone();
            let updates = self.with(move |store| store.updates(&known, &reach, pass));
            if let Some(updates) = updates.await? {
                return Ok(updates);
            }
            if let Ok(change) = tokio::time::timeout(TICK, changed.changed()).await {
                change?;
            }
            pass = if Instant::now() < deadline {
                Pass::Later
            } else {
                Pass::Last
            };
        }
    }
}
