//! Announcements as readers are given them, and which hosts have them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use futures_util::StreamExt;
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};

use super::message::{Message, MessageId};
use super::store::Store;
use super::{Announcement, Chat, exchange};

pub(super) type Holders = BTreeMap<MessageId, BTreeSet<NodeId>>;

/// One announcement. Part of the JSON interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub id: String,
    pub author_title: String,
    pub text: String,
    /// Seconds since 1970 by the author's clock.
    pub time: i64,
    pub urgent: bool,
    pub pinned: bool,
    /// It is pinned, or is urgent and has not been taken down.
    pub stands: bool,
    /// Only for one that stands, and only an admin is told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hosts: Option<Spread>,
}

/// The titles of the members that have said they have an announcement, and of the others. Part of
/// the JSON interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub have: Vec<String>,
    pub lack: Vec<String>,
}

impl Store {
    /// Those that stand, or else all that are listed. Oldest first.
    pub fn announcements(&self, only_standing: bool) -> Result<Vec<Notice>> {
        let moderation = self.moderation.borrow().clone();
        let is_listed = |id: &&MessageId| moderation.announcements.contains(id);
        let older = moderation.alarms.iter().filter(|id| !is_listed(id));
        let mut notices = Vec::new();
        for &id in older.chain(&moderation.announcements) {
            let pinned = moderation.pinned == Some(id);
            let stands = pinned || moderation.alarms.contains(&id);
            if (stands || !only_standing)
                && let Some(entry) = self.entry_of(self.default_room(), id)?
            {
                notices.push(Notice {
                    urgent: entry.announcement == Some(Announcement::Urgent),
                    id: entry.id,
                    author_title: entry.author_title,
                    text: entry.text,
                    time: entry.time,
                    pinned,
                    stands,
                    hosts: None,
                });
            }
        }
        Ok(notices)
    }
}

impl Chat {
    /// Oldest first.
    pub async fn announcements(&self) -> Result<Vec<Notice>> {
        self.with(|store| store.announcements(false)).await
    }

    /// The same. An admin also asks the hosts in reach that have not yet said that they have those
    /// that stand.
    pub async fn announcements_with_hosts(&self) -> Result<Vec<Notice>> {
        let mut notices = self.announcements().await?;
        if !self.is_admin() {
            return Ok(notices);
        }
        let standing = notices.iter().filter(|notice| notice.stands);
        let ids = Vec::from_iter(standing.filter_map(|notice| notice.id.parse().ok()));
        let messages: Vec<Message> = self
            .with(move |store| {
                let found = ids
                    .iter()
                    .filter_map(|&id| store.visible(store.default_room(), id));
                Ok(found.map(|(message, _)| message).collect())
            })
            .await?;
        let mut holders = self.holders.lock().await;
        self.ask_for(&messages, &mut holders).await?;
        let roster = self.roster();
        for notice in &mut notices {
            notice.hosts = holders.get(&notice.id.parse()?).map(|holders| {
                let titles = |has| {
                    let hosts = roster
                        .members()
                        .filter(|(id, _)| holders.contains(id) == has);
                    Vec::from_iter(BTreeSet::from_iter(hosts.map(|(id, _)| roster.title(id))))
                };
                Spread {
                    have: titles(true),
                    lack: titles(false),
                }
            });
        }
        Ok(notices)
    }

    /// Leaves in `holders` the hosts that are known to have each of `messages`.
    async fn ask_for(&self, messages: &[Message], holders: &mut Holders) -> Result<()> {
        holders.retain(|id, _| messages.iter().any(|message| message.id() == *id));
        for message in messages {
            let known = [self.membership.id(), message.draft.stream.author];
            holders.entry(message.id()).or_default().extend(known);
        }
        let mut hosts = self.reach().await?.members.clone();
        hosts.retain(|host| holders.values().any(|known| !known.contains(host)));
        let streams = Vec::from_iter(messages.iter().map(|message| message.draft.stream));
        let room = self.with(|store| Ok(store.default_room())).await?;
        let ask = |host| {
            let receipt = exchange::receipt(self, host, room, streams.clone());
            async move { (host, receipt.await.unwrap_or_default()) }
        };
        let mut answers = futures_util::stream::iter(hosts)
            .map(ask)
            .buffer_unordered(exchange::QUERIES);
        while let Some((host, receipt)) = answers.next().await {
            for message @ Message { draft, .. } in messages {
                let of_stream = receipt.iter().filter(|(stream, _)| *stream == draft.stream);
                let mut ranges = of_stream.flat_map(|(_, ranges)| ranges);
                if ranges.any(|numbers| numbers.contains(&draft.number)) {
                    holders.entry(message.id()).or_default().insert(host);
                }
            }
        }
        Ok(())
    }
}
