//! Fetching what digests would not bring: rooms that this host knows it has lost messages of, and
//! on an admin's host the removed messages that only other admins have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use meshcore::identity::NodeId;
use tokio::time::Instant;

use super::Chat;
use super::exchange::{self, BATCH};
use super::message::RoomId;
use super::moderation::Moderation;
use super::room::Kind;
use super::store::Store;

/// How often to look at who is in reach, while something is missing.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const FETCHES: usize = 4;

/// The failures in a row of one fetch, and when the last was.
#[derive(Default)]
struct Backoff {
    failures: u32,
    last: Option<Instant>,
}

impl Backoff {
    fn is_due(&self) -> bool {
        let pause = POLL_INTERVAL * (1 << self.failures.min(6));
        (self.last).is_none_or(|last| last.elapsed() >= pause.min(LONGEST_PAUSE))
    }

    fn fail(&mut self) {
        self.failures += 1;
        self.last = Some(Instant::now());
    }
}

impl Store {
    /// The rooms to fetch afresh, each with the members that may have it.
    fn incomplete_rooms(&self) -> Result<Vec<(RoomId, Vec<NodeId>)>> {
        let mut rooms = Vec::new();
        for (&id, room) in self.rooms.iter().filter(|(_, room)| room.is_incomplete) {
            let sources = match room.kind {
                Kind::Direct { peer } => vec![peer],
                _ if room.is_live() => self.readers(id)?,
                _ => Vec::new(),
            };
            rooms.extend((!sources.is_empty()).then_some((id, sources)));
        }
        Ok(rooms)
    }
}

/// Fetches each incomplete room from one member, until that has no more for it.
pub async fn rooms(chat: &Chat) -> Result<()> {
    let mut unsettled = chat.unsettled.clone();
    let mut backoffs = BTreeMap::<RoomId, Backoff>::new();
    loop {
        unsettled.mark_unchanged();
        let rooms = chat.with(|store| store.incomplete_rooms()).await?;
        if rooms.is_empty() {
            backoffs.clear();
            unsettled.changed().await?;
            continue;
        }
        let (reach, roster) = (chat.reach().await?, chat.roster());
        let mut fetches = Vec::new();
        for (room, mut sources) in rooms {
            sources.retain(|source| reach.members.contains(source));
            // After an undo, only admins have the messages at first.
            sources.sort_by_key(|id| (!roster.admins.contains(id), !reach.neighbors.contains(id)));
            let backoff = backoffs.entry(room).or_default();
            if backoff.is_due() && !sources.is_empty() {
                fetches.push((room, sources[backoff.failures as usize % sources.len()]));
            }
        }
        let fetch = |(room, peer)| async move { (room, refill(chat, peer, room).await) };
        let mut results = futures_util::stream::iter(fetches)
            .map(fetch)
            .buffer_unordered(FETCHES);
        while let Some((room, result)) = results.next().await {
            if let Err(error) = result {
                tracing::debug!("cannot refill a room: {error:#}");
                backoffs.entry(room).or_default().fail();
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn refill(chat: &Chat, peer: NodeId, room: RoomId) -> Result<()> {
    if exchange::catch_up(chat, peer, room).await?.is_whole {
        let done = move |store: &mut Store| store.edit(room).map(|room| room.is_incomplete = false);
        chat.with(move |store| store.transact(false, done)).await?;
    }
    Ok(())
}

/// On an admin's host, asks each other admin for the removed messages that this one never had. An
/// undo could otherwise depend on the very host whose orders it undoes.
pub async fn record(chat: &Chat) -> Result<()> {
    let mut orders = chat.moderation.clone();
    let mut answered = BTreeMap::<NodeId, Arc<Moderation>>::new();
    let mut backoffs = BTreeMap::<NodeId, Backoff>::new();
    loop {
        let moderation = orders.borrow_and_update().clone();
        let mut admins = chat.roster().admins.clone();
        let is_admin = admins.remove(&chat.membership.id());
        answered.retain(|_, then| then.removed == moderation.removed);
        backoffs.retain(|admin, _| admins.contains(admin));
        admins.retain(|admin| !answered.contains_key(admin));
        if !is_admin || admins.is_empty() || moderation.removed.is_empty() {
            orders.changed().await?;
            continue;
        }
        for &admin in admins.intersection(&chat.reach().await?.members) {
            let backoff = backoffs.entry(admin).or_default();
            if !backoff.is_due() {
                continue;
            }
            match copy_record(chat, admin).await {
                Ok(()) => {
                    *backoff = Backoff::default();
                    answered.insert(admin, moderation.clone());
                }
                Err(error) => {
                    tracing::debug!("cannot copy the removed messages of {admin}: {error:#}");
                    backoff.fail();
                }
            }
        }
        tokio::time::timeout(POLL_INTERVAL, orders.changed())
            .await
            .ok();
    }
}

async fn copy_record(chat: &Chat, admin: NodeId) -> Result<()> {
    let missing = chat.with(|store| store.missing_from_record()).await?;
    for ids in missing.chunks(BATCH as usize) {
        let messages = exchange::removed(chat, admin, ids.to_vec()).await?;
        chat.with(move |store| store.take_record(&messages)).await?;
    }
    Ok(())
}
