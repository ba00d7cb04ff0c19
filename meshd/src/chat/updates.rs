//! What is new for a page. One long poll follows all its rooms, so a phone needs one connection.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::Name;
use tokio::time::Instant;

use super::message::{MessageId, RoomId};
use super::reach::Reach;
use super::room::Revision;
use super::store::{Cursor, PAGE, Store};
use super::{Chat, Delivery, Entry, Overview, RoomView};

/// How often a poll looks at who is in reach, of which no event tells.
const TICK: Duration = Duration::from_secs(2);

/// The rooms that a page may see.
pub enum Scope {
    All,
    Public,
    /// These public ones.
    Named(Vec<Name>),
}

/// The last message of a room that a page has been given.
#[derive(Clone, Copy)]
pub struct Since {
    pub place: Cursor,
    /// Its arrival number, which outlasts it. That is masked, since it would tell guests how busy
    /// other rooms are. A page that comes from another host has none, and wants all from `place` on.
    pub arrival: Option<[u8; 8]>,
}

/// What a page has, and what it may see.
pub struct Known {
    pub rooms: Scope,
    /// Anything else that the answer depends on, such as the settings.
    pub context: Vec<u8>,
    pub version: Option<Revision>,
    /// For each room, the `next` of the last answer. It is `None` for a room that was empty.
    pub after: BTreeMap<String, Option<Since>>,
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
    /// There is further news after `next`.
    pub has_more: bool,
    pub next: Option<Since>,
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
            (
                moderation.pinned,
                &moderation.alarms,
                moderation.mutes.len(),
            ),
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

    /// Masks a message's arrival number, or unmasks it.
    fn mask(&self, message: MessageId, number: i64) -> i64 {
        let secret = &self.membership.exchange_secret.0;
        number ^ i64::from_be_bytes(meshcore::hash("meshd chat arrival", &[secret, &message.0]))
    }

    fn since(&self, last: &Entry) -> Since {
        let place = last.details.place;
        let arrival = Some(self.mask(place.1, last.details.arrival).to_be_bytes());
        Since { place, arrival }
    }

    /// What is new for a page, and whether there is more.
    fn news(&self, id: RoomId, since: Option<Since>, limit: u32) -> Result<(Vec<Entry>, bool)> {
        let after = |arrival| {
            let news = self.arrivals_since(id, arrival, limit)?;
            let has_more = news.len() == limit as usize;
            anyhow::Ok((news, has_more))
        };
        let Some(Since { place, arrival }) = since else {
            return after(0);
        };
        if arrival.is_some()
            && let Some(last) = self.entry_of(id, place.1)?
        {
            return after(last.details.arrival);
        }
        // A power cut or a rebuilt history may have taken that message and given its number to
        // another. So the number only adds what was filed before its place.
        let mut later = self.page_from(id, place, limit)?;
        if later.len() == limit as usize {
            later = self.page(id, None, limit)?.entries;
        }
        let mut late = Vec::new();
        // Another host's mask gives a number that is far too high, or negative.
        if let Some(arrival @ 0..) =
            arrival.map(|masked| self.mask(place.1, i64::from_be_bytes(masked)))
        {
            late = after(arrival)?.0;
            late.retain(|entry| entry.details.place < place);
        }
        Ok(([late, later].concat(), false))
    }

    fn room_update(
        &self,
        view: RoomView,
        known: &Known,
        reach: &Reach,
        limit: u32,
    ) -> Result<RoomUpdate> {
        let mut update = RoomUpdate {
            edition: Revision::default(),
            confirmations: Revision::default(),
            has_readers: false,
            last: None,
            news: Vec::new(),
            has_more: false,
            next: None,
            view,
        };
        let Some(id) = update
            .view
            .id
            .filter(|_| update.view.joined || update.view.closed.is_some())
        else {
            return Ok(update);
        };
        // All of a room is new if it has begun since the last answer, as with a first direct
        // message.
        let begun = (!known.after.is_empty()).then_some(None);
        if let Some(since) = known.after.get(&update.view.key).copied().or(begun) {
            (update.news, update.has_more) = self.news(id, since, limit)?;
        }
        update.next = match update.news.last() {
            Some(last) if update.has_more => Some(self.since(last)),
            _ => self.last_arrival(id)?.map(|last| self.since(&last)),
        };
        update.confirmations = self.room(id)?.confirmations;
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
            Scope::All => {
                let mut views = self.list()?;
                // A direct room is not listed until something is said in it.
                let is_listed = views.iter().any(|view| view.key == known.open);
                let open = (!is_listed && known.open.starts_with('@'))
                    .then(|| self.transact(false, |store| store.find(&known.open)));
                views.extend(open.and_then(|id| self.view(id.ok()?).ok()));
                views
            }
        };
        // Guests are many, so each answer to one has about as much news as one room's to the crew.
        let limit = match &known.rooms {
            Scope::Named(names) => PAGE / names.len().clamp(1, 10) as u32,
            _ => PAGE,
        };
        let update = |view| self.room_update(view, known, reach, limit);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chat::store::tests::Crew;

    #[test]
    fn a_late_message_is_news_for_a_page_whose_last_message_has_been_removed() {
        let mut crew = Crew::with_admin();
        let room = crew.stores[0].default_room();
        let late = crew.say(1, "general", "medic needed");
        crew.hear(2, &late);
        let spam = crew.say(2, "general", "spam");
        crew.hear(0, &spam);
        let store = &mut crew.stores[0];
        let since = store.since(&store.last_arrival(room).unwrap().unwrap());
        store.remove(&since.place.1.to_string()).unwrap();
        crew.hear(0, &late);
        let (news, _) = crew.stores[0].news(room, Some(since), PAGE).unwrap();
        assert_eq!(
            Vec::from_iter(news.iter().map(|entry| &entry.text)),
            ["medic needed"]
        );
    }
}
