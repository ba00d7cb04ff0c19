//! `meshd chat`: the full-screen client, and commands for scripts.

mod app;
mod screen;
mod transfer;

use std::io::{BufRead, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use chrono::{DateTime, Local};
use clap::Subcommand;
use serde::de::DeserializeOwned;

use super::{Format, listings};
use crate::chat::message::MAX_TEXT;
use crate::chat::{ChatRequest, Entry, Page, Person, RoomView};
use crate::control::admin::AdminRequest;
use crate::control::{self, Conversation, Request};
use crate::state::StateDir;
use crate::terminal::say;
use crate::terminal::table::table;
use crate::text::printable;

/// Bytes of text in one request, which escaping may multiply by six.
const BATCH_BYTES: usize = 32_768;

/// A room is written NAME if it is public, +NAME if it is private, and @MEMBER for direct messages.
#[derive(Subcommand)]
pub enum Command {
    /// List this host's rooms, and the public rooms that others are in
    Rooms(Format),
    /// List the members, and which of them can be reached
    Who(Format),
    /// Join a public room, which makes it if nobody has
    Join { room: String },
    /// Leave a room; its history stays
    Leave { room: String },
    /// Send a message to ROOM, +PRIVATE or @MEMBER
    Send {
        room: String,
        /// The text; without it, or with -, standard input
        #[arg(allow_hyphen_values = true)]
        text: Vec<String>,
        /// Send each line of standard input as a message of its own
        #[arg(long, conflicts_with = "text")]
        lines: bool,
    },
    /// Print a room's history
    Log {
        room: String,
        /// Only the newest messages
        #[arg(long, value_name = "COUNT")]
        last: Option<usize>,
        #[command(flatten)]
        format: Format,
    },
    /// Print messages as they come; with --json, one object a line
    Follow {
        /// Only this room
        room: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Make a private room with these members
    Private { name: String, members: Vec<String> },
    /// Add members to a private room of this host's
    Add {
        room: String,
        #[arg(required = true)]
        members: Vec<String>,
    },
    /// Remove members from a private room of this host's
    Remove {
        room: String,
        #[arg(required = true)]
        members: Vec<String>,
    },
    /// Remove a revoked member's messages from every host; this needs root on an admin's host
    Purge {
        /// Its name or id, as `meshd chat log` shows it
        author: String,
    },
    /// Offer a file of up to 256 MiB in a room
    Share { room: String, file: PathBuf },
    /// Fetch an offered file
    Fetch {
        /// The id shown with the offer
        id: String,
        /// Where to put it [default: its own name, made safe, in this directory]
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
}

fn ask<T: DeserializeOwned>(state: &StateDir, request: ChatRequest) -> Result<T> {
    Ok(serde_json::from_value(control::ask(
        state,
        &Request::Chat { request },
    )?)?)
}

pub(super) fn run(state: &StateDir, command: Option<Command>) -> Result<()> {
    let Some(command) = command else {
        ensure!(
            std::io::stdout().is_terminal(),
            "the chat client needs a terminal; scripts can use `meshd chat send`, `log` and `follow`"
        );
        return app::run(state);
    };
    match command {
        Command::Purge { author } => {
            super::admin::order(state, AdminRequest::Purge { author }).map(drop)
        }
        Command::Rooms(format) => listings::show(
            state,
            Request::Chat {
                request: ChatRequest::Rooms,
            },
            format,
            rooms,
        ),
        Command::Who(format) => listings::show(
            state,
            Request::Chat {
                request: ChatRequest::People {
                    query_presence: true,
                },
            },
            format,
            people,
        ),
        Command::Join { room } => {
            ask::<()>(state, ChatRequest::Join { room: room.clone() })?;
            let key = crate::chat::room_key(&room);
            if key != room.trim_start_matches('#').to_lowercase() {
                say(format_args!("Joined {} ({key}).", printable(&room)))?;
            }
            Ok(())
        }
        Command::Leave { room } => ask(state, ChatRequest::Leave { room }),
        Command::Send {
            room, lines: true, ..
        } => send_lines(state, room),
        Command::Send { room, text, .. } => {
            let text = if text.is_empty() || text == ["-"] {
                read_input()?
            } else {
                text.join(" ")
            };
            ask::<Vec<String>>(
                state,
                ChatRequest::Send {
                    room,
                    texts: vec![text],
                },
            )
            .map(drop)
        }
        Command::Log { room, last, format } => {
            let entries = history(state, &room, last.unwrap_or(usize::MAX))?;
            if format.json {
                say(crate::terminal::json(&entries, true)?)
            } else {
                entries.iter().try_for_each(|entry| say(line(entry)))
            }
        }
        Command::Follow { room, format } => follow(state, room, format),
        Command::Private { name, members } => say(format_args!(
            "Made the private room {}.",
            ask::<String>(state, ChatRequest::CreatePrivate { name, members })?
        )),
        Command::Add { room, members } => ask(
            state,
            ChatRequest::ChangeMembers {
                room,
                members,
                add: true,
            },
        ),
        Command::Remove { room, members } => ask(
            state,
            ChatRequest::ChangeMembers {
                room,
                members,
                add: false,
            },
        ),
        Command::Share { room, file } => say(transfer::share(state, room, &file)?),
        Command::Fetch { id, output } => say(printable(
            &transfer::fetch(state, id, output, true)?
                .display()
                .to_string(),
        )),
    }
}

fn rooms(rooms: Vec<RoomView>) -> String {
    let row = |known_room: RoomView| {
        [
            listings::named(&known_room.title, &known_room.name),
            known_room.kind,
            if known_room.joined { "yes" } else { "no" }.into(),
            known_room.unread.to_string(),
            known_room.members.join(","),
        ]
    };
    table(
        ["ROOM", "KIND", "JOINED", "UNREAD", "MEMBERS"],
        rooms.into_iter().map(row),
        "",
    )
}

fn people(people: Vec<Person>) -> String {
    table(
        ["NAME", "REACHABLE"],
        people.into_iter().map(|person| {
            [
                listings::named(&person.title, &person.name),
                if person.reachable { "yes" } else { "no" }.into(),
            ]
        }),
        "",
    )
}

fn clock(entry: &Entry, pattern: &str) -> String {
    DateTime::from_timestamp(entry.time, 0).map_or("?".to_owned(), |time| {
        time.with_timezone(&Local).format(pattern).to_string()
    })
}

/// Further lines are indented, so that no text can pass for another message.
fn line(entry: &Entry) -> String {
    let text: Vec<_> = entry.text.lines().map(printable).collect();
    let state = entry
        .state
        .as_ref()
        .map_or(String::new(), |state| format!(" [{state}]"));
    format!(
        "{} {}{state}: {}",
        clock(entry, "%Y-%m-%d %H:%M"),
        printable(entry.shown_author()),
        text.join("\n    ")
    )
}

fn read_input() -> Result<String> {
    let mut bytes = Vec::new();
    std::io::stdin()
        .take(2 * MAX_TEXT as u64)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() <= MAX_TEXT + 2,
        "the message is over the limit of {MAX_TEXT} bytes; send it with `meshd chat share`"
    );
    Ok(String::from_utf8(bytes)
        .context("the message is not UTF-8 text")?
        .trim_end_matches(['\r', '\n'])
        .to_owned())
}

fn send_lines(state: &StateDir, room: String) -> Result<()> {
    let mut input = std::io::BufReader::new(std::io::stdin());
    let mut texts = Vec::<String>::new();
    loop {
        let mut line = String::new();
        let ended = (&mut input)
            .take(2 * MAX_TEXT as u64)
            .read_line(&mut line)
            .context("the input is not UTF-8 text")?
            == 0;
        texts.extend(
            Some(line.trim_end_matches(['\r', '\n']).to_owned())
                .filter(|line| !line.trim().is_empty()),
        );
        // Lines that are already here go together; none waits for the next to be typed.
        if !texts.is_empty()
            && (!input.buffer().contains(&b'\n')
                || texts.iter().map(String::len).sum::<usize>() > BATCH_BYTES)
        {
            ask::<Vec<String>>(
                state,
                ChatRequest::Send {
                    room: room.clone(),
                    texts: std::mem::take(&mut texts),
                },
            )?;
        }
        if ended {
            return Ok(());
        }
    }
}

/// The newest `count` entries, in display order.
fn history(state: &StateDir, room: &str, count: usize) -> Result<Vec<Entry>> {
    let mut newest_first = Vec::new();
    let mut before = None;
    loop {
        let limit = u32::try_from(count - newest_first.len()).unwrap_or(u32::MAX);
        let page: Page = ask(
            state,
            ChatRequest::Log {
                room: room.to_owned(),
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

fn follow(state: &StateDir, room: Option<String>, format: Format) -> Result<()> {
    use std::io::Write;
    let all_rooms = room.is_none();
    let mut conversation = Conversation::open(
        state,
        &Request::Chat {
            request: ChatRequest::Follow { room, after: None },
        },
    )?
    .without_timeout()?;
    while let Some(entries) = conversation.item::<Vec<Entry>>()? {
        for entry in entries {
            let text = if format.json {
                crate::terminal::json(&entry, false)?
            } else if all_rooms {
                format!("{} {}", entry.room, line(&entry))
            } else {
                line(&entry)
            };
            if writeln!(std::io::stdout(), "{text}").is_err() {
                return Ok(());
            }
        }
    }
    Ok(())
}
