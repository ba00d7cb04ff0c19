//! The long poll that keeps a chat page current. It survives any break, since each request says
//! all that the page has.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::Json;
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::line::{Line, cursor};
use super::{GUEST_TEXT_CHARS, GUEST_TEXT_LINES, Role, Viewer};
use crate::chat::message::{MAX_TEXT, from_hex};
use crate::chat::updates::{Known, RoomUpdate, Since};
use crate::chat::{Closure, Delivery, MAX_FILE, Notice, Unread, keep_last, order};
use crate::web::guard::Answer;
use crate::web::privilege::Privilege;

/// Shorter than phones and access points keep an idle connection.
const LONGEST_WAIT: Duration = Duration::from_secs(20);
/// The messages of which one poll may ask how far they have got.
const WATCHED: usize = 200;
/// The new messages of one room that an answer has in full. A page that is further behind reads the room afresh.
const NEWS: usize = 100;

/// What the page has.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Poll {
    version: String,
    /// Each room's `next`, or the `order` of the message from which on all are wanted.
    after: BTreeMap<String, String>,
    open: String,
    watched: BTreeMap<String, Delivery>,
}

/// Who the viewer is, and what it may do.
#[derive(Serialize)]
struct Me {
    name: String,
    is_guest: bool,
    /// It is a user of this host, and neither a guest nor a device.
    is_host: bool,
    is_admin: bool,
    is_muted: bool,
    /// For the crew, the first is in bytes.
    text_chars: usize,
    text_lines: usize,
    /// The largest file that it may send, which is 0 if it may send none.
    upload_bytes: u64,
}

#[derive(Serialize)]
struct Room {
    /// What never changes, and what commands take.
    name: String,
    title: String,
    kind: String,
    joined: bool,
    /// The counts are this host's, so a guest's page counts for itself and gets none of these.
    unread: Option<u32>,
    alerts: Option<u32>,
    members: Vec<String>,
    owner: Option<String>,
    returned: Vec<String>,
    closed: Option<Closure>,
    has_guests: bool,
    has_readers: bool,
    edition: String,
    confirmations: String,
    last: Option<Line>,
    /// All that others have newly written, and the last of all that is new.
    arrived: Vec<Unread>,
    news: Vec<Line>,
    has_gap: bool,
    next: String,
}

#[derive(Serialize)]
pub struct State {
    /// It is empty if there is more to ask for at once.
    version: String,
    host: String,
    me: Me,
    title: String,
    is_cut_off: bool,
    reaches_admin: bool,
    announcements: Vec<Notice>,
    rooms: Vec<Room>,
    deliveries: BTreeMap<String, Delivery>,
}

impl Viewer {
    fn me(&self) -> Me {
        let crew = Me {
            name: self.chat.label(),
            is_guest: false,
            is_host: true,
            is_admin: false,
            is_muted: false,
            text_chars: MAX_TEXT,
            text_lines: MAX_TEXT,
            upload_bytes: MAX_FILE,
        };
        match &self.role {
            Role::Crew(privilege) => Me {
                is_admin: *privilege == Privilege::Root && self.chat.is_admin(),
                ..crew
            },
            Role::Device(device) => Me {
                name: device.nickname.clone(),
                is_host: false,
                ..crew
            },
            Role::Guest(guest) => {
                let guests = &self.page.guests;
                guests.follow_mutes(self.chat.mutes());
                Me {
                    name: guest.nickname.clone(),
                    is_guest: true,
                    is_host: false,
                    is_admin: false,
                    is_muted: guests.is_muted(guest),
                    text_chars: GUEST_TEXT_CHARS,
                    text_lines: GUEST_TEXT_LINES,
                    upload_bytes: guests.upload_bytes(),
                }
            }
        }
    }

    fn known(&self, poll: Poll) -> Result<Known> {
        ensure!(
            poll.watched.len() <= WATCHED,
            "too many messages are watched"
        );
        let is_visible = self.check_room(&poll.open).is_ok();
        let watched = poll.watched.into_iter().filter(|_| is_visible);
        let watched = watched.map(|(id, delivery)| Ok((id.parse()?, delivery)));
        let after = poll.after.into_iter();
        let since = |next: &str| {
            let (order, arrival) = next.split_once('.').unwrap_or((next, ""));
            Some(Since {
                place: cursor(order)?,
                arrival: from_hex(arrival),
            })
        };
        Ok(Known {
            rooms: self.scope(),
            context: meshcore::wire::encode(&self.me()),
            version: from_hex(&poll.version),
            after: after.map(|(room, id)| (room, since(&id))).collect(),
            open: poll.open,
            watched: watched.collect::<Result<_>>()?,
        })
    }

    fn room(&self, update: RoomUpdate) -> Room {
        let view = update.view;
        let is_crew = self.person().is_none();
        let mut news = self.lines(update.news);
        let arrived = news.iter().filter_map(Line::unread).collect();
        let has_gap = keep_last(&mut news, NEWS);
        Room {
            name: view.key,
            owner: view.owner,
            returned: view.returned,
            closed: view.closed,
            title: view.title,
            kind: view.kind,
            joined: view.joined,
            unread: is_crew.then_some(view.unread),
            alerts: is_crew.then_some(view.alerts),
            members: view.members,
            has_guests: !view.guest_hosts.is_empty(),
            has_readers: update.has_readers,
            edition: HEXLOWER.encode(&update.edition),
            confirmations: HEXLOWER.encode(&update.confirmations),
            last: update.last.map(|entry| self.line(entry)),
            arrived,
            news,
            has_gap,
            next: update
                .next
                .map(|Since { place, arrival }| {
                    format!(
                        "{}.{}",
                        order(place),
                        HEXLOWER.encode(arrival.as_slice().as_flattened())
                    )
                })
                .unwrap_or_default(),
        }
    }
}

/// Answers with nothing if the viewer's rooms or rights may have changed, and the page asks again.
pub(super) async fn wait(viewer: Viewer, Json(poll): Json<Poll>) -> Answer<Option<State>> {
    let known = viewer.known(poll)?;
    let rights_changed = viewer.page.guests.changed();
    let updates = viewer
        .page
        .until_restart(viewer.chat.updates(known, LONGEST_WAIT));
    let updates = tokio::select! {
        biased;
        () = rights_changed => None,
        updates = updates => updates,
    };
    let Some(updates) = updates else {
        return Ok(Json(None));
    };
    let updates = updates.map_err(|error| viewer.refuse(error))?;
    let overview = updates.overview;
    let deliveries = updates.deliveries.into_iter();
    let has_more = updates.rooms.iter().any(|room| room.has_more);
    Ok(Json(Some(State {
        version: HEXLOWER.encode(if has_more { &[] } else { &updates.version }),
        host: viewer.chat.label(),
        me: viewer.me(),
        title: overview.title,
        is_cut_off: overview.is_cut_off,
        reaches_admin: overview.reaches_admin,
        announcements: overview.announcements,
        rooms: Vec::from_iter(updates.rooms.into_iter().map(|room| viewer.room(room))),
        deliveries: deliveries
            .map(|(id, state)| (id.to_string(), state))
            .collect(),
    })))
}
