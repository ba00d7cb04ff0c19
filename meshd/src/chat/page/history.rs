//! Reading one room from a page.

use anyhow::{Context, Result};
use axum::Json;
use axum::extract::Query;
use serde::{Deserialize, Serialize};

use super::Viewer;
use super::guests::Counted;
use super::line::{Line, cursor};
use crate::chat::{Span, keep_last};
use crate::web::guard::Answer;

const PAGE: u32 = 50;
/// As many messages as a page keeps.
const LONGEST_PAGE: u32 = 400;

/// Without `before`, `from` or `around`, it asks for the newest messages.
#[derive(Deserialize)]
pub struct Range {
    room: String,
    /// These two take a message's `order`.
    before: Option<String>,
    from: Option<String>,
    /// A message's id.
    around: Option<String>,
    limit: Option<u32>,
}

impl Range {
    fn span(&self) -> Result<Span> {
        let place = |order| cursor(order).context("that is not a message's order");
        Ok(match (&self.around, &self.from) {
            (Some(id), _) => Span::Around(id.parse()?),
            (_, Some(order)) => Span::From(place(order)?),
            _ => Span::Before(self.before.as_deref().map(place).transpose()?),
        })
    }
}

#[derive(Serialize)]
pub struct Batch {
    messages: Vec<Line>,
    has_earlier: bool,
    has_later: bool,
}

impl Viewer {
    async fn window(&self, range: &Range) -> Result<Batch> {
        let limit = range.limit.unwrap_or(PAGE).min(LONGEST_PAGE);
        let window = (self.chat.window(range.room.clone(), range.span()?, limit)).await?;
        Ok(Batch {
            messages: self.lines(window.entries),
            has_earlier: window.has_earlier,
            has_later: window.has_later,
        })
    }
}

pub(super) async fn read(viewer: Viewer, Query(range): Query<Range>) -> Answer<Batch> {
    viewer.check_room(&range.room)?;
    let batch = viewer.window(&range).await;
    batch.map(Json).map_err(|error| viewer.refuse(error))
}

#[derive(Deserialize)]
pub struct Wanted {
    room: String,
    words: String,
    /// A message's `order`.
    before: Option<String>,
}

pub(super) async fn search(viewer: Viewer, Query(wanted): Query<Wanted>) -> Answer<Batch> {
    viewer.check_room(&wanted.room)?;
    if let Some(guest) = viewer.guest() {
        viewer.page.guests.count(guest, Counted::Search)?;
    }
    let before = wanted.before.as_deref().and_then(cursor);
    let found = viewer
        .chat
        .search(Some(wanted.room), &wanted.words, before, PAGE + 1)
        .await;
    let mut found = found.map_err(|error| viewer.refuse(error))?;
    let has_earlier = keep_last(&mut found, PAGE as usize);
    Ok(Json(Batch {
        messages: viewer.lines(found),
        has_earlier,
        has_later: false,
    }))
}
