//! What chat's clients ask of the daemon.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, to_value};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::time::Instant;

use super::content::{Body, Extras, GuestId, Token, parse_token};
use super::live::LiveCommand;
use super::message::{Message, RoomId};
use super::room::room_name;
use super::store::{Cursor, Entry};
use super::transfer::{Asker, Upload};
use super::{CONSENT, Chat, Consent};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChatRequest {
    Rooms,
    /// One room, which need not have a message yet.
    Room {
        room: String,
    },
    /// The names of all members' devices.
    Devices,
    People,
    Join {
        room: String,
    },
    Leave {
        room: String,
    },
    Send {
        room: String,
        texts: Vec<String>,
    },
    /// Sends a text that answers the message whose id begins with `id`, in that message's room.
    Reply {
        id: String,
        text: String,
    },
    Search {
        room: Option<String>,
        words: String,
        limit: u32,
    },
    Overview,
    Announcements,
    /// Every guest in the mesh. This host must be an admin.
    Guests,
    /// This needs root on an admin's host.
    Order(AdminOrder),
    Log {
        room: String,
        before: Option<Cursor>,
        limit: u32,
    },
    Unread {
        room: String,
    },
    /// Without `ids`, all of the room.
    MarkRead {
        room: String,
        ids: Option<Vec<String>>,
    },
    /// Items are lists of new entries. An empty one says that something else has changed.
    Follow {
        room: Option<String>,
        after: Option<i64>,
    },
    CreatePrivate {
        name: String,
        members: Vec<String>,
    },
    ChangeMembers {
        room: String,
        members: Vec<String>,
        add: bool,
    },
    /// Without a member, this host takes the room.
    HandOver {
        room: String,
        member: Option<String>,
    },
    /// After an item, the file's bytes follow.
    Share {
        room: String,
        name: String,
        size: u64,
        #[serde(default)]
        keep_location: bool,
    },
    /// Items are [`Progress`]. The file's bytes follow the one that is `ready`.
    Fetch {
        id: String,
    },
}

/// What an admin decides for every host. Ids may be cut short.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum AdminOrder {
    Announce {
        text: String,
        urgent: bool,
        token: Option<String>,
    },
    Unpin {
        id: Option<String>,
    },
    Remove {
        id: String,
    },
    MuteWriter {
        id: String,
    },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Person {
    pub id: NodeId,
    pub name: String,
    /// Its name as it was typed.
    #[serde(default)]
    pub title: String,
    pub reachable: bool,
    pub this_host: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Progress {
    pub name: String,
    pub size: u64,
    pub done: u64,
    pub ready: bool,
}

/// The connection on which a request came.
pub trait Requester: Send {
    /// Sends something ahead of the answer.
    fn item(&mut self, item: &(impl Serialize + Sync)) -> impl Future<Output = Result<()>> + Send;

    /// Returns when the client hangs up.
    fn gone(&mut self) -> impl Future<Output = ()> + Send;

    /// What the history asks just before it commits a change for this client.
    fn consent(&self) -> Result<Arc<Consent>>;

    /// The connection itself, for a file's bytes.
    fn stream(&mut self) -> &mut (impl AsyncRead + AsyncWrite + Send + Unpin);
}

impl Chat {
    /// Notes a sign of life, and says whether `peer` is a member.
    pub fn note_heard(&self, peer: NodeId) -> bool {
        let is_member = self.roster.borrow().is_member(peer);
        self.heard()
            .extend(is_member.then(|| (peer, Instant::now())));
        is_member
    }

    /// The multicast group of a private room of ours, or of any public room.
    pub async fn group(&self, room: String) -> Result<IpAddr> {
        ensure!(
            !room.starts_with('@'),
            "direct messages use no tree; choose a room"
        );
        let id = if room.starts_with('+') {
            self.find(room).await?
        } else {
            RoomId::public(&self.membership.network, &room_name(&room)?)
        };
        Ok(id.group().into())
    }

    pub fn resembles_member(&self, nickname: &str) -> bool {
        self.roster.borrow().has_one_like(nickname)
    }

    /// Returns once the messages are on disk.
    pub async fn post(&self, room: String, bodies: Vec<Body>) -> Result<Vec<Message>> {
        let messages = self.with(move |store| store.post(&room, &bodies)).await?;
        self.send(messages.clone());
        Ok(messages)
    }

    /// Has the message with this token refused. Returns false if it has been posted already.
    pub async fn withdraw(
        &self,
        room: String,
        token: Token,
        writer: Option<GuestId>,
    ) -> Result<bool> {
        let room = self.find(room).await?;
        self.with(move |store| store.withdraw(room, token, writer))
            .await
    }

    /// Sends messages that have been stored.
    pub(super) fn send(&self, mut messages: Vec<Message>) {
        messages.retain(|message| message.draft.stream.author == self.membership.id());
        self.commands.try_send(LiveCommand::Publish(messages)).ok();
        self.outbox.notify_one();
    }

    /// Waits until something changes, and returns the entries that have become readable since
    /// `shown`.
    pub async fn next_arrivals(
        &self,
        changed: &mut watch::Receiver<()>,
        shown: &mut i64,
    ) -> Result<Vec<Entry>> {
        changed.changed().await?;
        let after = *shown;
        let (entries, next) = self.with(move |store| store.arrivals(after)).await?;
        // There may be more than one page.
        if std::mem::replace(shown, next) != next
            && entries.len() >= crate::chat::store::PAGE as usize / 2
        {
            changed.mark_changed();
        }
        Ok(entries)
    }

    async fn reply(&self, id: String, text: String) -> Result<String> {
        let parent = self.with(move |store| {
            let parent = store.find_message(&id)?;
            Ok((store.label(parent.draft.room), parent.id()))
        });
        let (room, parent) = parent.await?;
        let extras = Extras {
            reply_to: Some(parent),
            ..Extras::default()
        };
        let posted = self.post(room, vec![Body::text(text, extras)]).await?;
        Ok(posted[0].id().to_string())
    }

    /// The caller checks that root asks for it.
    pub async fn order(&self, order: AdminOrder) -> Result<()> {
        match order {
            AdminOrder::Announce {
                text,
                urgent,
                token,
            } => {
                let token = token.as_deref().map(parse_token).transpose()?;
                self.with(move |store| store.announce(text, urgent, token))
                    .await
            }
            AdminOrder::Unpin { id } => self.with(move |store| store.unpin(id.as_deref())).await,
            AdminOrder::Remove { id } => self.with(move |store| store.remove(&id)).await,
            AdminOrder::MuteWriter { id } => self.mute_writer(id).await,
        }
    }

    /// Every request that is answered with one value.
    pub async fn ask(&self, request: ChatRequest) -> Result<Value> {
        Ok(match request {
            ChatRequest::Rooms => to_value(self.rooms().await?)?,
            ChatRequest::Room { room } => to_value(self.room(room).await?)?,
            ChatRequest::Devices => to_value(self.devices().await?)?,
            ChatRequest::Announcements => to_value(self.announcements_with_hosts().await?)?,
            ChatRequest::Overview => to_value(self.overview().await?)?,
            ChatRequest::Guests => to_value(self.guests().await?)?,
            ChatRequest::Order(order) => to_value(self.order(order).await?)?,
            ChatRequest::Reply { id, text } => to_value(self.reply(id, text).await?)?,
            ChatRequest::Search { room, words, limit } => {
                to_value(self.search(room, &words, None, limit).await?)?
            }
            ChatRequest::People => to_value(self.people().await?)?,
            ChatRequest::Join { room } => {
                to_value(self.with(move |store| store.join(&room)).await?)?
            }
            ChatRequest::Leave { room } => {
                to_value(self.with(move |store| store.leave(&room)).await?)?
            }
            ChatRequest::Send { room, texts } => {
                let body = |text| Body::text(text, Extras::default());
                let messages = self
                    .post(room, texts.into_iter().map(body).collect())
                    .await?;
                messages
                    .iter()
                    .map(|message| message.id().to_string())
                    .collect()
            }
            ChatRequest::Log {
                room,
                before,
                limit,
            } => to_value(self.page(room, before, limit).await?)?,
            ChatRequest::Unread { room } => {
                let room = self.find(room).await?;
                to_value(self.with(move |store| store.unread(room)).await?)?
            }
            ChatRequest::MarkRead { room, ids } => {
                let room = self.find(room).await?;
                let parse = |ids: Vec<String>| ids.iter().map(|id| id.parse()).collect();
                let ids: Option<Result<Vec<_>>> = ids.map(parse);
                let ids = ids.transpose()?;
                to_value(
                    self.with(move |store| store.mark_read(room, ids.as_deref()))
                        .await?,
                )?
            }
            ChatRequest::HandOver { room, member } => {
                let room = self.find(room).await?;
                // The asker has just seen that the owner is away, which an older look would deny.
                self.reach.lock().await.take();
                let reach = self.reach().await?;
                self.with(move |store| store.hand_over(room, member.as_deref(), &reach.members))
                    .await?;
                to_value(self.outbox.notify_one())?
            }
            ChatRequest::CreatePrivate { name, members } => to_value(
                self.with(move |store| store.create_private(&name, &members))
                    .await
                    .inspect(|_| self.outbox.notify_one())?,
            )?,
            ChatRequest::ChangeMembers { room, members, add } => {
                let room = self.find(room).await?;
                self.with(move |store| {
                    store.transact(true, |store| store.change_members(room, &members, add))
                })
                .await?;
                to_value(self.outbox.notify_one())?
            }
            ChatRequest::Follow { .. } | ChatRequest::Share { .. } | ChatRequest::Fetch { .. } => {
                anyhow::bail!("that needs the command line")
            }
        })
    }

    pub async fn converse(
        &self,
        request: ChatRequest,
        client: &mut impl Requester,
    ) -> Result<Value> {
        // A member that `meshd members` lists must be known here too, before the change is
        // announced.
        self.update_roster().await?;
        match request {
            ChatRequest::Follow { room, after } => self.follow(room, after, client).await,
            ChatRequest::Share {
                room,
                name,
                size,
                keep_location,
            } => {
                ensure!(
                    name.len() <= crate::chat::NAME_BYTES,
                    "the file's name is too long"
                );
                self.check_upload(&room, size, false).await?;
                let upload = Upload {
                    room,
                    name,
                    size,
                    guest: None,
                    extras: Extras::default(),
                    keep_location,
                };

                client.item(&()).await?;
                let shared = CONSENT.scope(client.consent()?, self.share(upload, client.stream()));
                Ok(json!(shared.await?.to_string()))
            }
            ChatRequest::Fetch { id } => self.fetch_for(id, client).await,
            other => CONSENT.scope(client.consent()?, self.ask(other)).await,
        }
    }

    async fn follow(
        &self,
        room: Option<String>,
        after: Option<i64>,
        client: &mut impl Requester,
    ) -> Result<Value> {
        let room = if let Some(room) = room {
            Some(self.find(room).await?)
        } else {
            None
        };
        let mut changed = self.changed.clone();
        let mut shown = after.unwrap_or(self.with(|store| Ok(store.shown)).await?);
        changed.mark_changed();
        loop {
            let mut entries = tokio::select! {
                entries = self.next_arrivals(&mut changed, &mut shown) => entries?,
                () = client.gone() => return Ok(Value::Null),
            };
            if let Some(room) = room {
                let label = self.with(move |store| Ok(store.label(room))).await?;
                entries.retain(|entry| entry.room == label);
            }
            client.item(&entries).await?;
        }
    }

    async fn fetch_for(&self, id: String, client: &mut impl Requester) -> Result<Value> {
        let offered = self.offered(id).await?;
        let offer = &offered.offer;
        let report = |done, ready| Progress {
            name: offer.name.clone(),
            size: offer.size,
            done,
            ready,
        };

        let mut ticks = tokio::time::interval(Duration::from_millis(100));
        let mut fetching = std::pin::pin!(self.fetch(&offered, Asker::Crew));
        let mut file = loop {
            tokio::select! {
                file = &mut fetching => break file?,
                _ = ticks.tick() => {
                    let done = self.fetched_bytes(&offered).await;
                    client.item(&report(done, false)).await?;
                }
            }
        };
        let size = file.metadata().await?.len();
        client
            .item(&Progress {
                size,
                ..report(size, true)
            })
            .await?;
        tokio::io::copy(&mut file, client.stream()).await?;
        Ok(Value::Null)
    }

    pub async fn rooms(&self) -> Result<Vec<crate::chat::RoomView>> {
        self.with(|store| store.list()).await
    }

    pub async fn room(&self, room: String) -> Result<crate::chat::RoomView> {
        let room = self.find(room).await?;
        self.with(move |store| store.view(room)).await
    }

    pub async fn devices(&self) -> Result<Vec<String>> {
        let names = |node: &meshcore::Node| {
            node.devices()
                .iter()
                .map(|device| device.name.to_string())
                .collect()
        };
        self.engine.call(move |engine| names(&engine.node)).await
    }

    async fn people(&self) -> Result<Vec<Person>> {
        let roster = self.roster.borrow().clone();
        let people = self.engine.call(move |engine| {
            let node = &engine.node;

            let person = |member: &meshcore::Member| Person {
                id: member.id,
                name: roster.label(member.id),
                title: roster.title(member.id),
                reachable: node.presence(crate::linux::sys::now(), member.id).reachable,
                this_host: member.id == node.me().id,
            };
            Vec::from_iter(node.members().map(person))
        });
        let mut people = people.await?;
        people.sort_by(|a, b| (!a.reachable, &a.name).cmp(&(!b.reachable, &b.name)));
        Ok(people)
    }
}
