//! The full-screen client's state, and what each key does to it.

use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use anyhow::{Result, bail};
use crossterm::event::{self, Event, KeyCode, KeyEventKind, KeyModifiers};
use crossterm::execute;
use tui_input::backend::crossterm::EventHandler;
use tui_input::{Input, InputRequest};

use super::{ask, history, screen, transfer};
use crate::chat::{ChatRequest, DEFAULT_ROOM, Entry, Person, RoomView};
use crate::control::{Conversation, Request};
use crate::state::StateDir;

pub const HELP: &str = "Tab: next room  PgUp/PgDn: scroll  /join /leave /msg /private /add /remove /share /fetch /quit";
const TICK: Duration = Duration::from_secs(2);

/// Entries loaded at first, and further ones each time that the top is reached, up to
/// [`SCROLLBACK`].
const PAGE: usize = 200;
const SCROLLBACK: usize = 20_000;

enum Stimulus {
    Terminal(Event),
    Changed,
    Notice(String),
}

pub struct App {
    state: StateDir,
    stimuli: SyncSender<Stimulus>,
    pub room: String,
    pub rooms: Vec<RoomView>,
    pub people: Vec<Person>,
    pub entries: Vec<Entry>,
    /// The entry at the bottom of the view, when that is not the newest, and how many of its lines
    /// are below the view.
    pub anchor: Option<(String, usize)>,
    /// Lines to scroll up by, or down if negative, at the next drawing.
    pub scroll: isize,
    pub page_lines: isize,
    /// The oldest loaded entry is in view.
    pub at_top: bool,
    pub input: Input,
    pub notice: String,
    wanted: usize,

    offline: bool,
}

pub fn run(state: &StateDir) -> Result<()> {
    let (stimuli, inbox) = mpsc::sync_channel(1024);
    let mut app = App {
        state: state.clone(),
        stimuli: stimuli.clone(),
        room: DEFAULT_ROOM.to_owned(),
        rooms: Vec::new(),
        people: Vec::new(),
        entries: Vec::new(),
        anchor: None,
        scroll: 0,
        page_lines: 1,
        at_top: false,
        input: Input::default(),
        notice: HELP.to_owned(),
        wanted: PAGE,

        offline: false,
    };
    app.refresh()?;
    let keys = stimuli.clone();
    let state = state.clone();
    let mut terminal = ratatui::try_init()?;
    execute!(std::io::stdout(), event::EnableBracketedPaste).ok();
    std::thread::spawn(move || {
        while event::read().is_ok_and(|event| keys.send(Stimulus::Terminal(event)).is_ok()) {}
    });
    std::thread::spawn(move || {
        loop {
            watch_daemon(&state, &stimuli).ok();
            std::thread::sleep(TICK);
        }
    });
    let result = loop {
        if let Err(error) = terminal.draw(|frame| screen::draw(frame, &mut app)) {
            break Err(error.into());
        }
        let first = inbox.recv_timeout(TICK).unwrap_or(Stimulus::Changed);
        if !app.react([first].into_iter().chain(inbox.try_iter().take(1024))) {
            break Ok(());
        }
    };
    execute!(std::io::stdout(), event::DisableBracketedPaste).ok();
    ratatui::restore();
    result
}

fn watch_daemon(state: &StateDir, stimuli: &SyncSender<Stimulus>) -> Result<()> {
    let mut conversation = Conversation::open(
        state,
        &Request::Chat {
            request: ChatRequest::Follow {
                room: None,
                after: None,
            },
        },
    )?
    .without_timeout()?;
    while conversation.item::<serde::de::IgnoredAny>()?.is_some() {
        stimuli.send(Stimulus::Changed).ok();
    }
    Ok(())
}

impl App {
    /// False to quit.
    fn react(&mut self, stimuli: impl Iterator<Item = Stimulus>) -> bool {
        let mut stale = false;
        for stimulus in stimuli {
            match stimulus {
                Stimulus::Changed => stale = true,
                Stimulus::Notice(notice) => self.notice = notice,
                Stimulus::Terminal(event) => match self.on_event(&event) {
                    Ok(None) => return false,
                    Ok(Some(changed)) => stale |= changed,
                    Err(error) => self.notice = format!("{error:#}"),
                },
            }
        }
        if self.at_top && self.entries.len() == self.wanted && self.wanted < SCROLLBACK {
            self.wanted += PAGE;
            stale = true;
        }
        match stale.then(|| self.refresh()) {
            Some(Err(error)) => {
                self.notice = format!("{error:#}");
                self.offline = true;
            }
            Some(Ok(())) if std::mem::take(&mut self.offline) => HELP.clone_into(&mut self.notice),
            _ => {}
        }
        true
    }

    fn refresh(&mut self) -> Result<()> {
        self.entries = history(&self.state, &self.room, self.wanted)?;
        if self.anchor.is_none() {
            ask::<()>(
                &self.state,
                ChatRequest::MarkRead {
                    room: self.room.clone(),
                },
            )?;
        }
        self.rooms = ask(&self.state, ChatRequest::Rooms)?;
        self.rooms
            .retain(|room| room.joined || room.name == self.room);
        self.people = ask(
            &self.state,
            ChatRequest::People {
                query_presence: false,
            },
        )?;
        Ok(())
    }

    fn open(&mut self, room: &str) {
        self.room = crate::chat::room_key(room);
        self.anchor = None;
        self.wanted = PAGE;
    }

    fn step_room(&mut self, step: isize) {
        let here = self
            .rooms
            .iter()
            .position(|room| room.name == self.room)
            .unwrap_or(0);
        if let Some(room) = (here as isize + step)
            .checked_rem_euclid(self.rooms.len() as isize)
            .map(|at| self.rooms[at as usize].name.clone())
        {
            self.open(&room);
        }
    }

    /// Whether what the daemon has to show may have changed; `None` to quit.
    fn on_event(&mut self, event: &Event) -> Result<Option<bool>> {
        match event {
            Event::Paste(text) => {
                for c in text.chars() {
                    self.input
                        .handle(InputRequest::InsertChar(if c.is_control() {
                            ' '
                        } else {
                            c
                        }));
                }
            }
            Event::Key(key) if key.kind != KeyEventKind::Release => {
                match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
                    (KeyCode::Char('c'), true) => return Ok(None),
                    (KeyCode::Char('d'), true) if self.input.value().is_empty() => return Ok(None),
                    (KeyCode::Enter, _) if self.input.value().trim() == "/quit" => return Ok(None),
                    (KeyCode::Enter, _) => self.submit()?,
                    (KeyCode::Tab, _) => self.step_room(1),
                    (KeyCode::BackTab, _) => self.step_room(-1),
                    (KeyCode::PageUp, _) => self.scroll += self.page_lines,
                    (KeyCode::PageDown, _) => self.scroll -= self.page_lines,
                    (KeyCode::Up, _) => self.scroll += 1,
                    (KeyCode::Down, _) => self.scroll -= 1,
                    (KeyCode::Esc, _) => {
                        self.anchor = None;
                        self.notice = HELP.to_owned();
                    }
                    _ => drop(self.input.handle_event(event)),
                }
                return Ok(Some(matches!(
                    key.code,
                    KeyCode::Enter | KeyCode::Tab | KeyCode::BackTab | KeyCode::Esc
                )));
            }
            _ => {}
        }
        Ok(Some(false))
    }

    /// The line stays in the editor if it fails.
    fn submit(&mut self) -> Result<()> {
        let line = self.input.value().to_owned();
        let room = self.room.clone();
        HELP.clone_into(&mut self.notice);
        match line.strip_prefix('/').filter(|rest| !rest.starts_with('/')) {
            Some(command) => self.command(command)?,
            None if line.trim().is_empty() => {}
            None => {
                ask::<Vec<String>>(
                    &self.state,
                    ChatRequest::Send {
                        room,
                        texts: vec![line.strip_prefix('/').unwrap_or(&line).to_owned()],
                    },
                )?;
                self.anchor = None;
            }
        }
        self.input.reset();
        Ok(())
    }

    fn command(&mut self, line: &str) -> Result<()> {
        let (verb, rest) = line
            .split_once(' ')
            .map_or((line, ""), |(verb, rest)| (verb, rest.trim()));
        let state = self.state.clone();
        let room = self.room.clone();
        let rest = rest.to_owned();
        let (first, others) = rest.split_once(' ').unwrap_or((&rest, ""));
        let words = |text: &str| text.split_whitespace().map(str::to_owned).collect();
        match (verb, rest.is_empty()) {
            ("join", false) => {
                ask(&state, ChatRequest::Join { room: rest.clone() }).map(|()| self.open(&rest))?
            }
            ("leave", true) => {
                ask(&state, ChatRequest::Leave { room }).map(|()| self.step_room(-1))?
            }
            ("msg", false) => {
                let room = format!("@{}", first.trim_start_matches('@'));
                ask::<Vec<String>>(
                    &state,
                    ChatRequest::Send {
                        room: room.clone(),
                        texts: Vec::from_iter((!others.is_empty()).then(|| others.to_owned())),
                    },
                )?;
                self.open(&room);
            }
            ("private", false) => self.open(&ask::<String>(
                &state,
                ChatRequest::CreatePrivate {
                    name: first.into(),
                    members: words(others),
                },
            )?),
            ("add" | "remove", false) => ask(
                &state,
                ChatRequest::ChangeMembers {
                    room,
                    members: words(&rest),
                    add: verb == "add",
                },
            )?,
            ("share", false) => self.in_background("Sharing…", move || {
                transfer::share(&state, room, rest.as_ref()).map(|_| "Shared.".into())
            }),
            ("fetch", false) => {
                self.in_background("Fetching…", move || {
                    transfer::fetch(&state, rest, None, false)
                        .map(|saved| format!("Saved as {}.", saved.display()))
                });
            }
            _ => bail!(
                "/join ROOM  /leave  /msg NAME [TEXT]  /private ROOM NAME…  /add NAME  /remove NAME  /share FILE  /fetch ID  //text"
            ),
        }
        Ok(())
    }

    fn in_background(
        &mut self,
        meanwhile: &str,
        work: impl FnOnce() -> Result<String> + Send + 'static,
    ) {
        let stimuli = self.stimuli.clone();
        meanwhile.clone_into(&mut self.notice);
        std::thread::spawn(move || {
            stimuli
                .send(Stimulus::Notice(
                    work().unwrap_or_else(|error| format!("{error:#}")),
                ))
                .ok()
        });
    }
}
