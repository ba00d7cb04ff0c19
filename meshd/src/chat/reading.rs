//! Reading a room: a page at a time, or by search.

use anyhow::Result;

use super::message::{MessageId, RoomId};
use super::store::PAGE;
use super::{Chat, Cursor, Entry, Page};
use crate::text::Search;

/// Which part of a room to read.
#[derive(Clone, Copy)]
pub enum Span {
    /// Without a cursor, the newest.
    Before(Option<Cursor>),
    From(Cursor),
    Around(MessageId),
}

/// Neighbouring entries of a room, in display order.
pub struct Window {
    pub entries: Vec<Entry>,
    pub has_earlier: bool,
    /// It is false for [`Span::Before`], whose asker knows.
    pub has_later: bool,
}

impl Chat {
    pub(super) async fn find(&self, room: String) -> Result<RoomId> {
        self.with(move |store| store.transact(false, |store| store.find(&room)))
            .await
    }

    pub async fn page(&self, room: String, before: Option<Cursor>, limit: u32) -> Result<Page> {
        let room = self.find(room).await?;
        self.with(move |store| store.page(room, before, limit))
            .await
    }

    /// Up to `limit` entries, or that many on each side of a message.
    pub async fn window(&self, room: String, span: Span, limit: u32) -> Result<Window> {
        let room = self.find(room).await?;
        let limit = limit.clamp(1, PAGE - 1);
        self.with(move |store| {
            let (before, taken, from) = match span {
                Span::Before(cursor) => (cursor, limit, None),
                Span::From(cursor) => (Some(cursor), 0, Some(cursor)),
                Span::Around(id) => {
                    let cursor = Some(store.cursor_of(room, id)?);
                    (cursor, limit, cursor)
                }
            };
            // One entry too many at each end shows whether there are more.
            let mut entries = store.page(room, before, taken + 1)?.entries;
            let has_earlier = entries.len() > taken as usize;
            entries.drain(..usize::from(has_earlier));
            let later = from.map(|cursor| store.page_from(room, cursor, limit + 1));
            let later = later.transpose()?.unwrap_or_default();
            let has_later = later.len() > limit as usize;
            entries.extend(later.into_iter().take(limit as usize));
            Ok(Window {
                entries,
                has_earlier,
                has_later,
            })
        })
        .await
    }

    /// The newest `limit` entries before a cursor that have all the `words`, in display order. Without a room, it
    /// looks through all that this host has.
    pub async fn search(
        &self,
        room: Option<String>,
        words: &str,
        before: Option<Cursor>,
        limit: u32,
    ) -> Result<Vec<Entry>> {
        let search = Search::new(words)?;
        // One more than a page shows that there are more.
        let limit = limit.min(PAGE + 1) as usize;
        let rooms = match room {
            Some(room) => vec![self.find(room).await?],
            None => (self.with(|store| Ok(store.rooms.keys().copied().collect()))).await?,
        };
        let mut found = Vec::new();
        for room in rooms {
            let mut before = before;
            let mut wanted = limit;
            while wanted > 0 {
                let search = search.clone();
                let _turn = self.search_turn.lock().await;
                let slice = self.with(move |store| store.search(room, &search, before, wanted));
                let slice = slice.await?;
                before = slice.earlier;
                wanted = before.map_or(0, |_| wanted - slice.entries.len());
                found.extend(slice.entries);
            }
            found.sort_by_key(|entry| entry.details.place);
            super::keep_last(&mut found, limit);
        }
        Ok(found)
    }
}
