//! A room's messages for a page: its history a page at a time, and news by long polling, which
//! survives any break.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::Web;
use crate::chat::message::MessageId;
use crate::chat::{Cursor, Entry};

const HISTORY_PAGE: u32 = 50;
/// Shorter than phones and access points keep an idle connection.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

#[derive(Deserialize)]
pub struct FeedQuery {
    pub room: String,
    /// A message's `order`, for those before it.
    before: Option<String>,
    /// The `next` of the last answer, to wait for what is new since.
    after: Option<String>,
}

#[derive(Deserialize)]
pub struct Post {
    pub room: String,
    pub text: String,
}

#[derive(Serialize)]
pub struct Batch {
    messages: Vec<Line>,
    next: String,
    has_earlier: bool,
}

/// No more than a guest may know.
#[derive(Serialize)]
struct Line {
    /// Sorts as the room does.
    order: String,
    /// The member who wrote it, or through whom a guest did.
    member: String,
    guest: Option<String>,
    text: String,
    time: i64,
    waiting: bool,
}

fn message_id(hex: &str) -> Option<MessageId> {
    data_encoding::HEXLOWER
        .decode(hex.as_bytes())
        .ok()?
        .try_into()
        .ok()
        .map(MessageId)
}

fn cursor(order: &str) -> Option<Cursor> {
    let (clock, id) = order.split_at_checked(16)?;
    Some((i64::from_str_radix(clock, 16).ok()?, message_id(id)?))
}

impl From<Entry> for Line {
    fn from(entry: Entry) -> Self {
        Self {
            order: format!("{:016x}{}", entry.clock, entry.id),
            member: entry.member,
            guest: entry.guest,
            text: entry.text,
            time: entry.time,
            waiting: entry.state.is_some_and(|state| state == "waiting"),
        }
    }
}

pub async fn read(
    web: &Web,
    FeedQuery {
        room,
        before,
        after,
    }: FeedQuery,
) -> Result<Batch> {
    let mut restarts = web.mesh.clone();
    restarts.mark_unchanged();
    let chat = web.mesh()?.chat().await?;
    let batch = |entries: Vec<Entry>, next: Option<MessageId>, has_earlier| Batch {
        messages: entries.into_iter().map(Line::from).collect(),
        next: next.map(|id| id.to_string()).unwrap_or_default(),
        has_earlier,
    };
    let Some(after) = after else {
        let before = before
            .map(|order| cursor(&order).context("`before` is not a message's order"))
            .transpose()?;
        // In this order, what arrives between the two comes twice instead of never.
        let next = chat.last_arrival(room.clone()).await?;
        let page = chat.page(room, before, HISTORY_PAGE).await?;
        return Ok(batch(page.entries, next, page.earlier.is_some()));
    };
    let mut next = message_id(&after);
    ensure!(
        next.is_some() || after.is_empty(),
        "`after` is not the `next` of an answer"
    );
    let entries = tokio::select! {
        entries = chat.news(room, &mut next) => entries?,
        _ = restarts.changed() => Vec::new(),
        () = tokio::time::sleep(LONGEST_WAIT) => Vec::new(),
    };
    Ok(batch(entries, next, false))
}
