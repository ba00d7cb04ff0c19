//! Messages as lines of text, for `log`, `search` and `follow`.

use std::io::{IsTerminal, Write};

use anyhow::Result;
use chrono::{DateTime, Local};

use super::ask;
use crate::chat::control::Request;
use crate::chat::{Announcement, ChatRequest, Delivery, Entry, Notice, Page, SHORT_ID, keep_last};
use crate::control::Conversation;
use crate::control::listing::Format;
use crate::state::StateDir;
use crate::text::terminal::{self, say};
use crate::text::{printable, printable_prose};

pub const BELL: &str = "\x07";

pub fn clock(entry: &Entry, pattern: &str) -> String {
    format_time(entry.time, pattern)
}

fn format_time(seconds: i64, pattern: &str) -> String {
    DateTime::from_timestamp(seconds, 0).map_or("?".to_owned(), |time| {
        time.with_timezone(&Local).format(pattern).to_string()
    })
}

/// What stands between an author and the colon. It is never part of a nickname, which
/// `(guest via …)` ends.
pub fn tags(entry: &Entry) -> String {
    let announcement = entry.announcement.map(|kind| match kind {
        Announcement::Ordinary => "announcement",
        Announcement::Urgent => "URGENT",
    });
    let delivery = match (entry.state.as_deref(), entry.delivery) {
        (_, Some(Delivery::Offered)) => Some("not fetched yet"),
        (Some(_), Some(Delivery::ThisHost)) => Some("waiting on this host"),
        (Some(_), Some(Delivery::Others)) => Some("waiting at other hosts"),
        (None, Some(Delivery::ThisHost)) => Some("on this host only"),
        (state, _) => state,
    };
    let tags = announcement.into_iter().chain(delivery);
    tags.map(|tag| format!(" [{tag}]")).collect()
}

/// The start of what a reply answers, on one line.
pub fn quote(entry: &Entry) -> Option<String> {
    let quote = entry.reply_to.as_ref()?;
    let first_line = quote.text.lines().next().unwrap_or_default();
    Some(printable_prose(&format!(
        "↱ {}: {first_line}",
        quote.author_title
    )))
}

/// The lines that list one announcement.
pub fn announcement(notice: &Notice) -> Vec<String> {
    let kind = match (notice.urgent, notice.stands) {
        (true, true) => "URGENT",
        (true, false) => "urgent, ended",
        (false, true) => "pinned",
        (false, false) => "ended",
    };
    let id = notice.id.get(..SHORT_ID).unwrap_or_default();
    let time = format_time(notice.time, "%Y-%m-%d %H:%M");
    let text = notice.text.replace('\n', " ");
    let mut lines = vec![format!(
        "{id} {time} {} [{kind}]: {text}",
        notice.author_title
    )];
    if let Some(hosts) = &notice.hosts {
        lines.push(format!(
            "    These hosts have it: {}.",
            hosts.have.join(", ")
        ));
        if !hosts.lack.is_empty() {
            lines.push(format!(
                "    Not known to have it: {}.",
                hosts.lack.join(", ")
            ));
        }
    }
    lines.iter().map(|line| printable_prose(line)).collect()
}

/// What a line has besides the time, the author and the text.
#[derive(Clone, Copy)]
struct Columns {
    id: bool,
    room: bool,
    /// Tags and quotes. Scripts get plain lines.
    for_people: bool,
}

impl Columns {
    fn with(id: bool, room: bool) -> Self {
        let for_people = std::io::stdout().is_terminal();
        Self {
            id,
            room,
            for_people,
        }
    }

    /// Further lines are indented, so that no text can pass for another message.
    fn line(self, entry: &Entry) -> String {
        let mut head = Vec::new();
        head.extend(self.id.then(|| entry.short_id().to_owned()));
        head.extend(self.room.then(|| printable(&entry.room)));
        head.push(clock(entry, "%Y-%m-%d %H:%M"));
        head.push(printable_prose(&entry.author_title));
        let tags = match &entry.state {
            _ if self.for_people => tags(entry),
            Some(state) => format!(" [{state}]"),
            None => String::new(),
        };
        let quote = quote(entry).filter(|_| self.for_people).into_iter();
        let text = Vec::from_iter(quote.chain(entry.text.lines().map(printable_prose)));
        format!("{}{tags}: {}", head.join(" "), text.join("\n    "))
    }

    fn print(self, entries: &[Entry], format: Format) -> Result<()> {
        if format.json {
            return say(terminal::json(&entries, true)?);
        }
        entries.iter().try_for_each(|entry| say(self.line(entry)))
    }
}

/// The newest `count` entries, in display order.
pub fn history(state: &StateDir, room: &str, count: usize) -> Result<Vec<Entry>> {
    let mut newest_first = Vec::new();
    let mut before = None;
    loop {
        let limit = u32::try_from(count - newest_first.len()).unwrap_or(u32::MAX);
        let room = room.to_owned();
        let page: Page = ask(
            state,
            ChatRequest::Log {
                room,
                before,
                limit,
            },
        )?;
        newest_first.extend(page.entries.into_iter().rev());
        before = page.earlier;
        if before.is_none() || newest_first.len() >= count {
            return Ok(newest_first.into_iter().rev().collect());
        }
    }
}

pub(super) fn print(
    state: &StateDir,
    room: &str,
    last: Option<usize>,
    ids: bool,
    format: Format,
) -> Result<()> {
    let entries = history(state, room, last.unwrap_or(usize::MAX))?;
    Columns::with(ids, false).print(&entries, format)
}

/// The newest `limit` entries that have the `words`, and whether earlier ones have them too.
pub fn find(
    state: &StateDir,
    room: Option<String>,
    words: String,
    limit: u32,
) -> Result<(Vec<Entry>, bool)> {
    let mut found: Vec<Entry> = ask(
        state,
        ChatRequest::Search {
            room,
            words,
            limit: limit + 1,
        },
    )?;
    let has_more = keep_last(&mut found, limit as usize);
    Ok((found, has_more))
}

pub(super) fn search(
    state: &StateDir,
    room: Option<String>,
    words: String,
    limit: u32,
    format: Format,
) -> Result<()> {
    let columns = Columns::with(true, room.is_none());
    let (found, has_more) = find(state, room, words, limit)?;
    if found.is_empty() && !format.json {
        eprintln!("No message has those words.");
    } else if has_more && !format.json {
        eprintln!("Earlier messages have those words too; add a word, or raise --last.");
    }
    columns.print(&found, format)
}

/// Entries as they come. An empty list says that something else has changed.
pub fn arrivals(state: &StateDir, room: Option<String>) -> Result<Conversation> {
    let request = ChatRequest::Follow { room, after: None };
    Conversation::open(state, &Request::Chat { request })?.without_timeout()
}

pub(super) fn follow(state: &StateDir, room: Option<String>, format: Format) -> Result<()> {
    let columns = Columns::with(false, room.is_none());
    let mut conversation = arrivals(state, room)?;
    while let Some(entries) = conversation.item::<Vec<Entry>>()? {
        for mut entry in entries {
            let text = if format.json {
                terminal::json(&entry, false)?
            } else {
                // Each of our messages is on this host only at first, and its line is never redrawn.
                entry.delivery = None;
                let rings = entry.alert && columns.for_people;
                columns.line(&entry) + if rings { BELL } else { "" }
            };
            if writeln!(std::io::stdout(), "{text}").is_err() {
                return Ok(());
            }
        }
    }
    Ok(())
}
