//! The full-screen client's state, and what each key does to it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use anyhow::Result;
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use crossterm::execute;
use crossterm::terminal::SetTitle;
use tui_input::backend::crossterm::EventHandler;
use tui_input::{Input, InputRequest};

use super::commands::{self, advice};
use super::completion::{Completion, Vocabulary};
use super::{ask, log, screen};
use crate::chat::{ChatRequest, DEFAULT_ROOM, Entry, Notice, Overview, Person, RoomView, Unread};
use crate::state::StateDir;
use crate::text::printable;

const TICK: Duration = Duration::from_secs(2);
/// Xterm's sequences that save the window's title, and bring it back.
const PUSH_TITLE: &str = "\x1b[22;0t";
const POP_TITLE: &str = "\x1b[23;0t";

/// Entries loaded at first, and further ones each time that the top is reached, up to
/// [`SCROLLBACK`].
const PAGE: usize = 200;
const SCROLLBACK: usize = 20_000;
/// A message came late if more than so many that follow it were here before it.
const LATE: usize = 3;

enum Stimulus {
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
    drafts: BTreeMap<String, Input>,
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
    completion: Option<Completion>,
    pub notice: Option<String>,
    /// Who wrote the last alert, until a key is pressed.
    caller: Option<String>,
    wanted: usize,
    offline: bool,
}

fn write_raw(sequence: &str) {
    let mut out = std::io::stdout();
    out.write_all(sequence.as_bytes())
        .and_then(|()| out.flush())
        .ok();
}

pub fn run(state: &StateDir) -> Result<()> {
    let (stimuli, inbox) = mpsc::sync_channel(1024);
    let mut app = App::new(state.clone(), stimuli.clone());
    app.refresh()?;
    let keys = stimuli.clone();
    let state = state.clone();
    let mut terminal = ratatui::try_init()?;
    execute!(std::io::stdout(), event::EnableBracketedPaste).ok();
    write_raw(PUSH_TITLE);
    std::thread::spawn(move || {
        while event::read().is_ok_and(|event| keys.send(Stimulus::Terminal(event)).is_ok()) {}
    });
    std::thread::spawn(move || {
        loop {
            watch_daemon(&state, &stimuli).ok();
            std::thread::sleep(TICK);
        }
    });
    let mut title = String::new();
    let result = loop {
        if let Err(error) = terminal.draw(|frame| screen::draw(frame, &mut app)) {
            break Err(error.into());
        }
        if app.mark_seen() {
            continue;
        }
        if std::mem::replace(&mut title, app.title()) != title {
            execute!(std::io::stdout(), SetTitle(&title)).ok();
        }
        let first = inbox.recv_timeout(TICK).unwrap_or(Stimulus::Changed);
        if !app.react([first].into_iter().chain(inbox.try_iter().take(1024))) {
            break Ok(());
        }
    };
    execute!(
        std::io::stdout(),
        event::DisableBracketedPaste,
        SetTitle("")
    )
    .ok();
    write_raw(POP_TITLE);
    ratatui::restore();
    result
}

fn watch_daemon(state: &StateDir, stimuli: &SyncSender<Stimulus>) -> Result<()> {
    let mut conversation = log::arrivals(state, None)?;
    while let Some(entries) = conversation.item::<Vec<Entry>>()? {
        let alert = entries.into_iter().rfind(|entry| entry.alert);
        let stimulus = alert.map_or(Stimulus::Changed, |entry| Stimulus::Alert(entry.into()));
        stimuli.send(stimulus).ok();
    }
    Ok(())
}

impl App {
    fn new(state: StateDir, stimuli: SyncSender<Stimulus>) -> Self {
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
    fn title(&self) -> String {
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

    /// False to quit.
    fn react(&mut self, stimuli: impl Iterator<Item = Stimulus>) -> bool {
        let mut stale = false;
        let mut rings = false;
        for stimulus in stimuli {
            match stimulus {
                Stimulus::Changed => stale = true,
                Stimulus::Alert(entry) => {
                    stale = true;
                    rings = true;
                    self.caller = Some(entry.shown_author().to_owned());
                }
                Stimulus::Notice(notice) => self.notice = Some(notice),
                Stimulus::Terminal(event) => match self.on_event(&event) {
                    Ok(None) => return false,
                    Ok(Some(changed)) => stale |= changed,
                    Err(error) => self.notice = Some(advice(&error)),
                },
            }
        }
        if rings {
            write_raw(log::BELL);
        }
        if self.at_top && self.entries.len() == self.wanted && self.wanted < SCROLLBACK {
            self.wanted += PAGE;
            stale = true;
        }
        match stale.then(|| self.refresh()) {
            Some(Err(error)) => {
                self.notice = Some(advice(&error));
                self.offline = true;
            }
            Some(Ok(())) if std::mem::take(&mut self.offline) => self.notice = None,
            _ => {}
        }
        true
    }

    fn refresh(&mut self) -> Result<()> {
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
        let query_presence = false;
        self.people = ask(&self.state, ChatRequest::People { query_presence })?;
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
    fn mark_seen(&mut self) -> bool {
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
    fn settle(&mut self) {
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

    /// Steps to another room, and leaves what has been typed in this one.
    fn switch_room(&mut self, step: isize) -> Result<()> {
        let left = self.room.clone();
        self.step_room(step)?;
        let typed = std::mem::take(&mut self.input);
        if !typed.value().is_empty() {
            self.drafts.insert(left, typed);
        }
        self.take_draft();
        Ok(())
    }

    fn take_draft(&mut self) {
        self.input = self.drafts.remove(&self.room).unwrap_or_default();
    }

    /// Chooses the newest message, or the one before the chosen one.
    fn choose_earlier(&mut self) {
        let is_chosen = |entry: &Entry| Some(&entry.id) == self.chosen.as_ref();
        let at = self.entries.iter().position(is_chosen);
        let earlier = at.unwrap_or(self.entries.len()).saturating_sub(1);
        self.chosen = self.entries.get(earlier).map(|entry| entry.id.clone());
        self.has_new_choice = true;
        self.panel = None;
    }

    fn vocabulary(&self) -> Vocabulary {
        let members = self.people.iter().filter(|person| !person.this_host);
        let mut names = Vec::from_iter(members.map(|person| person.name.clone()));
        names.extend(ask::<Vec<String>>(&self.state, ChatRequest::Devices).unwrap_or_default());
        for guest in self
            .entries
            .iter()
            .rev()
            .filter_map(|entry| entry.guest.as_ref().or(entry.device.as_ref()))
        {
            if !names.contains(guest) {
                names.push(guest.clone());
            }
        }
        let rooms: Vec<RoomView> = ask(&self.state, ChatRequest::Rooms).unwrap_or_default();
        Vocabulary {
            commands: commands::names().map(str::to_owned).collect(),
            rooms: rooms.into_iter().map(|room| room.name).collect(),
            names,
        }
    }

    fn complete(&mut self, earlier: Option<Completion>) {
        let start =
            || Completion::start(self.input.value(), self.input.cursor(), self.vocabulary());
        let mut completion = earlier.unwrap_or_else(start);
        if let Some((line, cursor)) = completion.advance() {
            self.input = Input::new(line).with_cursor(cursor);
            self.completion = Some(completion);
        }
    }

    /// Whether what the daemon has to show may have changed; `None` to quit.
    fn on_event(&mut self, event: &Event) -> Result<Option<bool>> {
        match event {
            Event::Paste(text) => {
                self.completion = None;
                for c in text.chars().map(|c| if c.is_control() { ' ' } else { c }) {
                    self.input.handle(InputRequest::InsertChar(c));
                }
                Ok(Some(false))
            }
            Event::Key(key) if key.kind != KeyEventKind::Release => self.on_key(*key),
            _ => Ok(Some(false)),
        }
    }

    fn on_key(&mut self, key: KeyEvent) -> Result<Option<bool>> {
        let completion = self.completion.take();
        let is_empty = self.input.value().is_empty();
        let mut stale = true;
        self.caller = None;
        match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
            (KeyCode::Char('c'), true) => return Ok(None),
            (KeyCode::Char('d'), true) if is_empty => return Ok(None),
            (KeyCode::Enter, _) if self.input.value().trim() == "/quit" => return Ok(None),
            (KeyCode::Enter, _) => self.submit()?,
            (KeyCode::Tab, _) if !is_empty => self.complete(completion),
            (KeyCode::Tab, _) | (KeyCode::Char('n'), true) => self.switch_room(1)?,
            (KeyCode::BackTab, _) | (KeyCode::Char('p'), true) => self.switch_room(-1)?,
            (KeyCode::Char('g'), true) => {
                self.panel = None;
                self.seeks_unread = true;
            }
            (KeyCode::Char('r'), true) => self.choose_earlier(),
            (KeyCode::Esc, _) => {
                self.settle();
                self.notice = None;
            }
            (code, _) => {
                stale = false;
                match code {
                    KeyCode::PageUp => self.scroll += self.page_lines,
                    KeyCode::PageDown => self.scroll -= self.page_lines,
                    KeyCode::Up => self.scroll += 1,
                    KeyCode::Down => self.scroll -= 1,
                    _ => drop(self.input.handle_event(&Event::Key(key))),
                }
            }
        }
        Ok(Some(stale))
    }

    /// The line stays in the editor if it fails.
    fn submit(&mut self) -> Result<()> {
        let line = self.input.value().to_owned();
        self.notice = None;
        self.panel = None;
        match line.strip_prefix('/').filter(|rest| !rest.starts_with('/')) {
            Some(command) => self.command(command)?,
            None if line.trim().is_empty() => {}
            None => {
                let text = line.strip_prefix('/').unwrap_or(&line).to_owned();
                let request = match self.chosen.clone() {
                    Some(id) => ChatRequest::Reply { id, text },
                    None => ChatRequest::Send {
                        room: self.room.clone(),
                        texts: vec![text],
                    },
                };
                ask::<serde::de::IgnoredAny>(&self.state, request)?;
                self.settle();
            }
        }
        self.take_draft();
        Ok(())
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
