//! The full-screen client's slash commands.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::app::{App, Panel};
use super::{ask, change_members, log, order, transfer};
use crate::chat::{AdminOrder, ChatRequest};
use crate::text;

/// Each command with its arguments, and what it does.
pub const COMMANDS: [(&str, &str); 21] = [
    ("/join ROOM", "join a room, or make it"),
    ("/leave", "leave this room"),
    ("/rooms", "list all rooms"),
    ("/msg NAME [TEXT]", "write to one member"),
    ("/private ROOM NAME…", "make a private room"),
    ("/add NAME…", "add members to this private room"),
    ("/remove NAME…", "remove members from it"),
    (
        "/hand-over [NAME]",
        "give it to a member, or take it if its owner is away",
    ),
    ("/read", "count all of this room as read"),
    ("/ok", "confirm the urgent announcement"),
    ("/announcements", "list them, and for admins who has them"),
    ("/share FILE", "offer a file, or drag one in"),
    ("/fetch ID", "save an offered file here"),
    ("/search WORDS", "search all rooms"),
    ("/announce TEXT", "admins: pin a text for everyone"),
    ("/urgent TEXT", "admins: the same, with an alarm"),
    ("/unpin [ID]", "admins: take one down"),
    ("/delete", "admins: remove the chosen message"),
    ("/mute", "admins: mute the guest who wrote it"),
    ("/help", "show this list"),
    ("/quit", "leave the client, as Ctrl-C does"),
];

pub const KEYS: [(&str, &str); 7] = [
    ("Tab", "complete a name; on an empty line, next room"),
    ("Ctrl-N, Ctrl-P", "next and previous room"),
    ("Ctrl-R", "choose a message to reply to; again for earlier"),
    ("Ctrl-G", "go to the first unread message"),
    ("PgUp, PgDn, ↑, ↓", "scroll"),
    ("Esc", "go back to the end of the room"),
    ("//text", "send a text that starts with a slash"),
];

const SEARCH_RESULTS: u32 = 200;

/// The commands' names, with their slashes.
pub fn names() -> impl Iterator<Item = &'static str> {
    COMMANDS
        .iter()
        .filter_map(|(usage, _)| usage.split(' ').next())
}

fn expand_home(path: &str, home: &Path) -> PathBuf {
    match path.strip_prefix('~') {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => {
            home.join(rest.trim_start_matches('/'))
        }
        _ => path.into(),
    }
}

/// The path in a `file:` address, as some desktops drop files.
fn from_uri(word: &str) -> Option<PathBuf> {
    let (_, path) = word.strip_prefix("file://")?.split_once('/')?;
    let path = percent_encoding::percent_decode_str(path)
        .decode_utf8()
        .ok()?;
    Some(Path::new("/").join(&*path))
}

/// The files that a line names: one as it is typed, or any number as a shell would quote them.
fn paths(line: &str, home: &Path) -> Vec<PathBuf> {
    let path = |word: &str| from_uri(word).unwrap_or_else(|| expand_home(word, home));
    let whole = path(line);
    let quoted = Vec::from_iter(shlex::split(line).iter().flatten().map(|word| path(word)));
    let is_quoted = quoted.len() == 1 || quoted.iter().any(|path| path.exists());
    if is_quoted && !whole.exists() {
        quoted
    } else {
        vec![whole]
    }
}

impl App {
    /// Carries out a line that began with a slash.
    pub(super) fn command(&mut self, line: &str) -> Result<()> {
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        let rest = rest.trim();
        let (first, others) = rest.split_once(' ').unwrap_or((rest, ""));
        let words = |text: &str| text.split_whitespace().map(str::to_owned).collect();
        let state = self.state.clone();
        let room = self.room.clone();
        let chosen = || {
            self.chosen
                .clone()
                .context("choose a message with Ctrl-R first")
        };
        match (verb, rest.is_empty()) {
            ("help" | "?", _) => self.show(Panel::Help),
            ("rooms", _) => self.show(Panel::Rooms(ask(&state, ChatRequest::Rooms)?)),
            ("join", false) => {
                ask::<()>(&state, ChatRequest::Join { room: rest.into() })?;
                self.open(rest)?;
            }
            ("leave", true) => {
                ask(&state, ChatRequest::Leave { room }).and_then(|()| self.step_room(-1))?
            }
            ("msg", false) => {
                let room = format!("@{}", first.trim_start_matches('@'));
                let texts = Vec::from_iter((!others.is_empty()).then(|| others.to_owned()));
                ask::<Vec<String>>(
                    &state,
                    ChatRequest::Send {
                        room: room.clone(),
                        texts,
                    },
                )?;
                self.open(&room)?;
            }
            ("private", false) => {
                let request = ChatRequest::CreatePrivate {
                    name: first.into(),
                    members: words(others),
                };
                self.open(&ask::<String>(&state, request)?)?;
            }
            ("add" | "remove", false) => change_members(&state, room, words(rest), verb == "add")?,
            ("hand-over", _) => {
                // The daemon's advice names the room.
                let member = (!rest.is_empty() && !rest.starts_with('+')).then(|| rest.to_owned());
                let room = if rest.starts_with('+') {
                    rest.to_owned()
                } else {
                    room
                };
                ask(&state, ChatRequest::HandOver { room, member })?
            }
            ("read", true) => ask(&state, ChatRequest::MarkRead { room, ids: None })?,
            ("ok", true) => {
                let id = self.unconfirmed().next().map(|notice| notice.id.clone());
                self.confirmed
                    .insert(id.context("no urgent announcement waits to be confirmed")?);
            }
            ("announcements", true) => self.show(Panel::Announcements(ask(
                &state,
                ChatRequest::Announcements,
            )?)),
            ("share", false) => self.share(rest)?,
            ("fetch", false) => {
                let id = rest.to_owned();
                self.in_background("Fetching…", move || {
                    let saved = transfer::fetch(&state, id, None, false)?;
                    Ok(format!("Saved as {}.", saved.display()))
                });
            }
            ("search", false) => {
                let (found, has_more) = log::find(&state, None, rest.into(), SEARCH_RESULTS)?;
                self.show(Panel::Found(found, has_more));
            }
            ("announce" | "urgent", false) => {
                let urgent = verb == "urgent";
                order(
                    &state,
                    AdminOrder::Announce {
                        text: rest.into(),
                        urgent,
                        token: None,
                    },
                )?;
            }
            ("unpin", _) => order(
                &state,
                AdminOrder::Unpin {
                    id: (!rest.is_empty()).then(|| rest.into()),
                },
            )?,
            ("delete", true) => order(&state, AdminOrder::Remove { id: chosen()? })?,
            ("mute", true) => {
                order(&state, AdminOrder::MuteWriter { id: chosen()? })?;
                self.notice = Some("Muted on every host. `meshd guests unmute` ends that.".into());
            }
            _ => return Err(misuse(verb)),
        }
        self.chosen = None;
        Ok(())
    }

    fn share(&mut self, line: &str) -> Result<()> {
        let paths = paths(line, &std::env::home_dir().unwrap_or_default());
        ensure!(!paths.is_empty(), misuse("share"));
        // A mistake is found now, while the line is still in the editor.
        for path in &paths {
            if let Err(error) = std::fs::File::open(path) {
                bail!("cannot read {}: {error}", path.display());
            }
        }
        let state = self.state.clone();
        let room = self.room.clone();
        self.in_background("Sharing…", move || {
            for path in paths {
                transfer::share(&state, room.clone(), &path, false)?;
            }
            Ok("Shared.".into())
        });
        Ok(())
    }
}

fn misuse(verb: &str) -> anyhow::Error {
    let typed = format!("/{verb}");
    match names().position(|name| name == typed) {
        Some(at) => anyhow::anyhow!("write it as {}", COMMANDS[at].0),
        None => anyhow::anyhow!(
            "there is no {typed}; did you mean {}? /help lists the commands",
            text::nearest(&typed, names()).unwrap_or_default()
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::super::app::advice;
    use super::*;

    #[test]
    fn share_takes_paths_as_people_type_them_and_as_terminals_drop_them() {
        let directory = tempfile::tempdir().unwrap();
        let home = directory.path();
        let plan = home.join("Tom's plan ü.pdf");
        std::fs::write(&plan, "").unwrap();
        let place = home.display();
        for line in [
            "~/Tom's plan ü.pdf".to_owned(),
            "\"~/Tom's plan ü.pdf\"".to_owned(),
            format!("{place}/Tom's plan ü.pdf"),
            format!("'{place}/Tom'\\''s plan ü.pdf'"),
            format!("{place}/Tom\\'s\\ plan\\ ü.pdf"),
            format!("file://{place}/Tom%27s%20plan%20%C3%BC.pdf"),
        ] {
            assert_eq!(paths(&line, home), std::slice::from_ref(&plan), "{line}");
        }
        assert_eq!(
            paths("\"~/Tom's plan ü.pdf\" '~/b'", home),
            [plan, home.join("b")]
        );
        assert_eq!(paths("~/no such", home), [home.join("no such")]);
    }

    #[test]
    fn advice_names_the_clients_own_commands() {
        let told = |text: &'static str| advice(&anyhow::anyhow!(text));
        assert_eq!(told("run `meshd chat join crew`"), "type `/join crew`");
        assert_eq!(
            told("`meshd chat rooms` lists the rooms"),
            "`/rooms` lists the rooms"
        );
        assert!(
            misuse("serach")
                .to_string()
                .contains("did you mean /search?")
        );
        assert_eq!(misuse("join").to_string(), "write it as /join ROOM");
    }
}
