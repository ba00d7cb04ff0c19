//! What each key does in the full-screen client.

use anyhow::Result;
use crossterm::event::{Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use tui_input::backend::crossterm::EventHandler;
use tui_input::{Input, InputRequest};

use super::app::App;
use super::completion::{Completion, Vocabulary};
use super::{ask, commands};
use crate::chat::{ChatRequest, Entry, RoomView};

impl App {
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
    pub(super) fn on_event(&mut self, event: &Event) -> Result<Option<bool>> {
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
}
