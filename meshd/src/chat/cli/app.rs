//! The full-screen client's state, and how it follows the daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::sync::mpsc::SyncSender;

use anyhow::Result;
use crossterm::event::Event;
use tui_input::Input;

use super::completion::Completion;
use super::{ask, log};
use crate::chat::{ChatRequest, DEFAULT_ROOM, Entry, Notice, Overview, Person, RoomView, Unread};
use crate::state::StateDir;
use crate::text::printable;

/// Entries loaded at first, and further ones each time that the top is reached, up to
/// [`SCROLLBACK`].
const PAGE: usize = 200;
const SCROLLBACK: usize = 20_000;
/// A message came late if more than so many that follow it were here before it.
const LATE: usize = 3;

pub(super) enum Stimulus {
    Terminal(Event),
    Changed,
    /// A message has come that is meant for this host.
    Alert(Box<Entry>),
    Notice(String),
}

/// What is shown in place of the conversation, until Esc.
pub enum Panel {
    Help,
    Rooms(Vec<RoomView>),
    /// With whether earlier messages have the words too.
    Found(Vec<Entry>, bool),
    Announcements(Vec<Notice>),
}

/// The entry at the bottom of the view, and how many of its lines are below the view.
pub struct Anchor {
    pub id: String,
    pub lines_below: usize,
}

pub struct App {
    pub(super) state: StateDir,
    stimuli: SyncSender<Stimulus>,
    /// The open room's key.
    pub room: String,
    pub rooms: Vec<RoomView>,
    pub people: Vec<Person>,
    pub overview: Overview,
    pub entries: Vec<Entry>,
    /// What has not been seen of the open room, and the ids of the entries in view.
    pub unread: Vec<Unread>,
    pub in_view: BTreeSet<String>,
    /// The id of the entry above which "unread" stands, and whether it must be brought into view.
    pub first_unread: Option<String>,
    pub seeks_unread: bool,
    /// The ids of the urgent announcements that `/ok` has confirmed, and of those that have rung.
    pub(super) confirmed: BTreeSet<String>,
    rung: BTreeSet<String>,
    /// The lines that were left unsent in other rooms.
    pub(super) drafts: BTreeMap<String, Input>,
    /// Absent while the newest entry is in view.
    pub anchor: Option<Anchor>,
    /// Lines to scroll up by, or down if negative, at the next drawing.
    pub scroll: isize,
    pub page_lines: isize,
    /// The oldest loaded entry is in view.
    pub at_top: bool,
    pub panel: Option<Panel>,
    /// The panel's lines that are above the view.
    pub panel_top: usize,
    /// The id of the message that Ctrl-R has chosen, and whether it must be brought into view.
    pub chosen: Option<String>,
    pub has_new_choice: bool,
    pub input: Input,
    pub(super) completion: Option<Completion>,
    pub notice: Option<String>,
    /// Who wrote the last alert, until a key is pressed.
    pub(super) caller: Option<String>,
    wanted: usize,
    pub(super) offline: bool,
}

pub(super) fn write_raw(sequence: &str) {
    let mut out = std::io::stdout();
    out.write_all(sequence.as_bytes())
        .and_then(|()| out.flush())
        .ok();
}

/// The daemon's advice, with the commands that this client has in place of the command line's.
pub fn advice(error: &anyhow::Error) -> String {
    let replacements = [
        ("; write @", "; use /msg "),
        (
            "`meshd members` lists them",
            "the list on the left has them",
        ),
        ("; give another name with --output", "; move it away first"),
        ("run this with sudo", "start the client with sudo"),
        ("run `meshd chat ", "type `/"),
        ("`meshd chat ", "`/"),
    ];
    let replace = |text: String, (from, to)| text.replace(from, to);
    replacements.into_iter().fold(format!("{error:#}"), replace)
}

impl App {
    pub(super) fn new(state: StateDir, stimuli: SyncSender<Stimulus>) -> Self {
        Self {
            state,
            stimuli,
            room: DEFAULT_ROOM.to_owned(),
            rooms: Vec::new(),
            people: Vec::new(),
            overview: Overview::default(),
            entries: Vec::new(),
            unread: Vec::new(),
            in_view: BTreeSet::new(),
            first_unread: None,
            seeks_unread: true,
            confirmed: BTreeSet::new(),
            rung: BTreeSet::new(),
            drafts: BTreeMap::new(),
            anchor: None,
            scroll: 0,
            page_lines: 1,
            at_top: false,
            panel: None,
            panel_top: 0,
            chosen: None,
            has_new_choice: false,
            input: Input::default(),
            completion: None,
            notice: None,
            caller: None,
            wanted: PAGE,
            offline: false,
        }
    }

    /// The window's title, which is all that is seen of the client behind another window.
    pub(super) fn title(&self) -> String {
        let unread: u32 = self.rooms.iter().map(|room| room.unread).sum();
        let has_alerts =
            self.rooms.iter().any(|room| room.alerts > 0) || self.unconfirmed().next().is_some();
        let mut parts = Vec::new();
        parts.extend((has_alerts || self.caller.is_some()).then(|| "(!)".to_owned()));
        parts.extend((unread > 0).then(|| format!("({unread})")));
        parts.extend(self.caller.as_ref().map(|caller| format!("{caller} -")));
        parts.push(format!("{} chat", self.overview.title));
        printable(parts.join(" ").trim())
    }

    /// Loads a further page if the top is in view, and says whether the entries must be read again.
    pub(super) fn extend_scrollback(&mut self) -> bool {
        let extends = self.at_top && self.entries.len() == self.wanted && self.wanted < SCROLLBACK;
        self.wanted += PAGE * usize::from(extends);
        extends
    }

    pub(super) fn refresh(&mut self) -> Result<()> {
        let room = self.room.clone();
        let known = std::mem::replace(
            &mut self.unread,
            ask(&self.state, ChatRequest::Unread { room })?,
        );
        let newest = self.entries.last().map(|entry| entry.id.clone());
        self.entries = log::history(&self.state, &self.room, self.wanted)?;
        if !self.seeks_unread && self.has_late_arrival(&known, newest) {
            write_raw(log::BELL);
        }
        if self.seeks_unread {
            self.first_unread = self.unread.first().map(|first| first.id().to_owned());
            while let Some(first) = &self.first_unread
                && self.entries.len() == self.wanted
                && self.wanted < SCROLLBACK
                && !self.entries.iter().any(|entry| entry.id == *first)
            {
                self.wanted = (2 * self.wanted).min(SCROLLBACK);
                self.entries = log::history(&self.state, &self.room, self.wanted)?;
            }
        }
        self.rooms = ask(&self.state, ChatRequest::Rooms)?;
        self.rooms
            .retain(|room| room.joined || room.closed.is_some() || room.key == self.room);
        if !self.rooms.iter().any(|room| room.key == self.room) {
            let room = self.room.clone();
            self.rooms
                .push(ask(&self.state, ChatRequest::Room { room })?);
        }
        self.people = ask(&self.state, ChatRequest::People)?;
        self.overview = ask(&self.state, ChatRequest::Overview)?;
        let alarms = BTreeSet::from_iter(self.unconfirmed().map(|notice| notice.id.clone()));
        if !alarms.is_subset(&self.rung) {
            write_raw(log::BELL);
        }
        self.rung = alarms;
        Ok(())
    }

    /// Whether a message that was not `known` has been filed well above the one that was the `newest`.
    fn has_late_arrival(&self, known: &[Unread], newest: Option<String>) -> bool {
        let end = self
            .entries
            .iter()
            .position(|entry| Some(&entry.id) == newest.as_ref());
        let Some(start) = end.and_then(|end| end.checked_sub(LATE)) else {
            return false;
        };
        let recent =
            BTreeSet::from_iter(self.entries[start..].iter().map(|entry| entry.id.as_str()));
        let known = BTreeSet::from_iter(known.iter().map(Unread::id));
        // A long list may be cut short, and then takes in older ones as others are read.
        known.len() < PAGE
            && (self.unread.iter()).any(|it| !known.contains(it.id()) && !recent.contains(it.id()))
    }

    pub fn open_room(&self) -> Option<&RoomView> {
        self.rooms.iter().find(|room| room.key == self.room)
    }

    /// The urgent announcements that wait for `/ok`, the latest first.
    pub fn unconfirmed(&self) -> impl Iterator<Item = &Notice> {
        let standing = self.overview.announcements.iter().rev();
        standing.filter(|notice| notice.urgent && !self.confirmed.contains(&notice.id))
    }

    /// Tells the daemon of the unread entries that have been drawn. Returns whether there were any.
    pub(super) fn mark_seen(&mut self) -> bool {
        let in_view = std::mem::take(&mut self.in_view);
        let seen = self
            .unread
            .extract_if(.., |unread| in_view.contains(unread.id()));
        let ids = Vec::from_iter(seen.map(|seen| seen.id().to_owned()));
        let room = self.room.clone();
        // If this fails, the next refresh brings them back.
        !ids.is_empty()
            && ask::<()>(
                &self.state,
                ChatRequest::MarkRead {
                    room,
                    ids: Some(ids),
                },
            )
            .is_ok()
    }

    /// Goes back to the end of the conversation.
    pub(super) fn settle(&mut self) {
        self.anchor = None;
        self.panel = None;
        self.chosen = None;
    }

    pub(super) fn open(&mut self, room: &str) -> Result<()> {
        let room = room.to_owned();
        self.room = ask::<RoomView>(&self.state, ChatRequest::Room { room })?.key;
        self.seeks_unread = true;
        self.wanted = PAGE;
        self.settle();
        Ok(())
    }

    pub(super) fn show(&mut self, panel: Panel) {
        self.panel_top = if matches!(panel, Panel::Found(..) | Panel::Announcements(_)) {
            usize::MAX
        } else {
            0
        };
        self.panel = Some(panel);
    }

    pub(super) fn step_room(&mut self, step: isize) -> Result<()> {
        let here = self.rooms.iter().position(|room| room.key == self.room);
        let next =
            (here.unwrap_or(0) as isize + step).checked_rem_euclid(self.rooms.len() as isize);
        let next = next.map(|at| self.rooms[at as usize].key.clone());
        next.map_or(Ok(()), |room| self.open(&room))
    }

    pub(super) fn in_background(
        &mut self,
        meanwhile: &str,
        work: impl FnOnce() -> Result<String> + Send + 'static,
    ) {
        let stimuli = self.stimuli.clone();
        self.notice = Some(meanwhile.to_owned());
        std::thread::spawn(move || {
            let outcome = work().unwrap_or_else(|error| advice(&error));
            stimuli.send(Stimulus::Notice(outcome)).ok()
        });
    }
}
