//! Running the full-screen client: the terminal's set-up, and its events with the daemon's.

use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use anyhow::Result;
use crossterm::terminal::SetTitle;
use crossterm::{event, execute};

use super::app::{App, Stimulus, advice, write_raw};
use super::{log, screen};
use crate::chat::Entry;
use crate::state::StateDir;

const TICK: Duration = Duration::from_secs(2);
/// Xterm's sequences that save the window's title, and bring it back.
const PUSH_TITLE: &str = "\x1b[22;0t";
const POP_TITLE: &str = "\x1b[23;0t";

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
                    self.caller = Some(entry.author_title);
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
        stale |= self.extend_scrollback();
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
}
