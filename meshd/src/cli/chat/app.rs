//! The full-screen client's state, and what each key does to it.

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
use crate::chat::{ChatRequest, DEFAULT_ROOM, Entry, Overview, Person, RoomView};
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
    Found(Vec<Entry>),
}

/// The entry at the bottom of the view, and how many of its lines are below the view.
pub struct Anchor {
    pub id: String,
    pub lines_below: usize,
}

pub struct App {
    pub(super) state: StateDir,
    stimuli: SyncSender<Stimulus>,
    pub room: String,
    pub rooms: Vec<RoomView>,
    pub people: Vec<Person>,
    pub overview: Overview,
    pub entries: Vec<Entry>,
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
        let has_alerts = self.rooms.iter().any(|room| room.alerts > 0);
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
        self.entries = log::history(&self.state, &self.room, self.wanted)?;
        if self.anchor.is_none() && self.panel.is_none() {
            let room = self.room.clone();
            ask::<()>(&self.state, ChatRequest::MarkRead { room })?;
        }
        self.rooms = ask(&self.state, ChatRequest::Rooms)?;
        self.rooms
            .retain(|room| room.joined || room.name == self.room);
        let query_presence = false;
        self.people = ask(&self.state, ChatRequest::People { query_presence })?;
        // A daemon of the first release has none.
        self.overview = ask(&self.state, ChatRequest::Overview).unwrap_or_default();
        Ok(())
    }

    /// Goes back to the end of the conversation.
    fn settle(&mut self) {
        self.anchor = None;
        self.panel = None;
        self.chosen = None;
    }

    pub(super) fn open(&mut self, room: &str) {
        self.room = crate::chat::room_key(room);
        self.wanted = PAGE;
        self.settle();
    }

    pub(super) fn show(&mut self, panel: Panel) {
        self.panel_top = if matches!(panel, Panel::Found(_)) {
            usize::MAX
        } else {
            0
        };
        self.panel = Some(panel);
    }

    pub(super) fn step_room(&mut self, step: isize) {
        let here = self.rooms.iter().position(|room| room.name == self.room);
        let next =
            (here.unwrap_or(0) as isize + step).checked_rem_euclid(self.rooms.len() as isize);
        if let Some(room) = next.map(|at| self.rooms[at as usize].name.clone()) {
            self.open(&room);
        }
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
            (KeyCode::Tab, _) | (KeyCode::Char('n'), true) => self.step_room(1),
            (KeyCode::BackTab, _) | (KeyCode::Char('p'), true) => self.step_room(-1),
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
        self.input.reset();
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
