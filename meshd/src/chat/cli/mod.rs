//! `meshd chat`: the full-screen client, and commands for scripts.

mod app;
mod commands;
mod completion;
mod event_loop;
mod keys;
mod log;
mod screen;
mod transfer;

use std::io::{BufRead, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use serde::de::DeserializeOwned;

use super::control::Request;
use super::message::MAX_TEXT;
use super::{AdminOrder, ChatRequest, Closure, Notice, Overview, Person, RoomView};
use crate::control;
use crate::control::listing::{self, Format};
use crate::state::StateDir;
use crate::text::printable;
use crate::text::table::table;
use crate::text::terminal::say;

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
        /// Start each line with the message's id, for `reply` and `delete`
        #[arg(long)]
        ids: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Answer a message, in its room
    Reply {
        /// The id that `log --ids` shows
        id: String,
        #[arg(required = true, allow_hyphen_values = true)]
        text: Vec<String>,
    },
    /// Print the newest messages that have all these words, in their text or their author's name
    Search {
        #[arg(required = true)]
        words: Vec<String>,
        /// Only in this room
        #[arg(long)]
        room: Option<String>,
        /// How many to print, up to 1000
        #[arg(long, value_name = "COUNT", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=1000))]
        last: u32,
        #[command(flatten)]
        format: Format,
    },
    /// Print the address of the chat page, for a browser on this host
    Web,
    /// Pin a text for every member and guest; this needs root on an admin's host
    Announce {
        #[arg(required = true)]
        text: Vec<String>,
        /// Also sound an alarm on every page and terminal, and stay there until it is confirmed
        #[arg(long)]
        urgent: bool,
    },
    /// List the announcements, and on an admin's host the hosts that have those that stand
    Announcements(Format),
    /// Take an announcement down; this needs root on an admin's host
    Unpin {
        /// The id that `announcements` shows [default: the latest that stands]
        id: Option<String>,
    },
    /// Erase a message from every host but the admins'; this needs root on an admin's host
    Delete {
        /// The id that `log --ids` shows
        id: String,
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
    /// Give a private room to another of its members, or take one whose owner is out of reach
    HandOver {
        room: String,
        /// The new owner [default: this host]
        member: Option<String>,
    },
    /// Remove a revoked member's messages from every host; this needs root on an admin's host
    Purge {
        /// Its name or id, as `meshd chat log` shows it
        author: String,
    },
    /// Offer a file of up to 256 MiB in a room
    Share {
        room: String,
        file: PathBuf,
        /// Send a photo or a video as it is, with where it was taken
        #[arg(long)]
        keep_location: bool,
    },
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

fn order(state: &StateDir, order: AdminOrder) -> Result<()> {
    ask(state, ChatRequest::Order(order))
}

/// Tells someone at a terminal that what was just sent has gone nowhere yet.
fn warn_if_cut_off(state: &StateDir) {
    let is_cut_off = |overview: Overview| overview.is_cut_off;
    if std::io::stderr().is_terminal() && ask(state, ChatRequest::Overview).is_ok_and(is_cut_off) {
        eprintln!(
            "This host is cut off. The message is stored, and goes when another is in reach."
        );
    }
}

fn send(state: &StateDir, room: String, words: &[String]) -> Result<()> {
    let text = if words.is_empty() || words == ["-"] {
        read_input()?
    } else {
        words.join(" ")
    };
    let texts = vec![text];
    ask::<Vec<String>>(state, ChatRequest::Send { room, texts })?;
    warn_if_cut_off(state);
    Ok(())
}

fn join(state: &StateDir, room: &str) -> Result<()> {
    ask::<()>(state, ChatRequest::Join { room: room.into() })?;
    let key = crate::chat::room_key(room);
    if key != room.trim_start_matches('#').to_lowercase() {
        say(format_args!("Joined {} ({key}).", printable(room)))?;
    }
    Ok(())
}

fn change_members(state: &StateDir, room: String, members: Vec<String>, add: bool) -> Result<()> {
    ask(state, ChatRequest::ChangeMembers { room, members, add })
}

/// `purge` gives the admin's order that removes an author's messages.
pub fn run(
    state: &StateDir,
    command: Option<Command>,
    purge: impl FnOnce(String) -> Result<()>,
) -> Result<()> {
    let Some(command) = command else {
        ensure!(
            std::io::stdout().is_terminal(),
            "the chat client needs a terminal; scripts can use `meshd chat send`, `log` and `follow`"
        );
        return event_loop::run(state);
    };
    match command {
        Command::Purge { author } => purge(author),
        Command::Rooms(format) => {
            let request = ChatRequest::Rooms;
            listing::show(state, Request::Chat { request }, format, rooms)
        }
        Command::Who(format) => {
            let request = ChatRequest::People;
            listing::show(state, Request::Chat { request }, format, people)
        }
        Command::Join { room } => join(state, &room),
        Command::Leave { room } => ask(state, ChatRequest::Leave { room }),
        Command::Send { room, lines, .. } if lines => send_lines(state, room),
        Command::Send { room, text, .. } => send(state, room, &text),
        Command::Reply { id, text } => {
            let text = text.join(" ");
            ask::<String>(state, ChatRequest::Reply { id, text }).map(|_| warn_if_cut_off(state))
        }
        Command::Log {
            room,
            last,
            ids,
            format,
        } => log::print(state, &room, last, ids, format),
        Command::Search {
            words,
            room,
            last,
            format,
        } => log::search(state, room, words.join(" "), last, format),
        Command::Follow { room, format } => log::follow(state, room, format),
        Command::Web => crate::web::cli::print_page(state, "chat.html"),
        Command::Announce { text, urgent } => {
            let text = text.join(" ");
            order(
                state,
                AdminOrder::Announce {
                    text,
                    urgent,
                    token: None,
                },
            )
            .map(|()| warn_if_cut_off(state))
        }
        Command::Announcements(format) => {
            let request = ChatRequest::Announcements;
            listing::show(
                state,
                Request::Chat { request },
                format,
                |notices: Vec<Notice>| {
                    let lines = Vec::from_iter(notices.iter().flat_map(log::announcement));
                    if lines.is_empty() {
                        "Nothing has been announced.".into()
                    } else {
                        lines.join("\n")
                    }
                },
            )
        }
        Command::Unpin { id } => order(state, AdminOrder::Unpin { id }),
        Command::HandOver { room, member } => ask(state, ChatRequest::HandOver { room, member }),
        Command::Delete { id } => order(state, AdminOrder::Remove { id }),
        Command::Private { name, members } => say(format_args!(
            "Made the private room {}.",
            ask::<String>(state, ChatRequest::CreatePrivate { name, members })?
        )),
        Command::Add { room, members } => change_members(state, room, members, true),
        Command::Remove { room, members } => change_members(state, room, members, false),
        Command::Share {
            room,
            file,
            keep_location,
        } => say(transfer::share(state, room, &file, keep_location)?),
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
            crate::text::named(&known_room.title, &known_room.name),
            known_room.kind,
            match known_room.closed {
                Some(Closure::Removed) => "removed",
                Some(Closure::Ownerless) => "no owner",
                None if known_room.joined => "yes",
                None => "no",
            }
            .into(),
            known_room.unread.to_string(),
            known_room.members.join(","),
            known_room.guest_hosts.join(","),
            known_room.owner.unwrap_or_default(),
        ]
    };
    table(
        [
            "ROOM",
            "KIND",
            "JOINED",
            "UNREAD",
            "MEMBERS",
            "GUESTS AT",
            "OWNER",
        ],
        rooms.into_iter().map(row),
        "",
    )
}

fn people(people: Vec<Person>) -> String {
    table(
        ["NAME", "REACHABLE"],
        people.into_iter().map(|person| {
            [
                crate::text::named(&person.title, &person.name),
                if person.reachable { "yes" } else { "no" }.into(),
            ]
        }),
        "",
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

/// A failure says how far the input got, so that a second try can begin there.
fn send_lines(state: &StateDir, room: String) -> Result<()> {
    let mut posted = 0;
    post_lines(state, room, &mut posted).map_err(|error| match posted {
        0 => error,
        _ => error.context(format!("only the input up to line {posted} was posted")),
    })
}

fn post_lines(state: &StateDir, room: String, posted: &mut usize) -> Result<()> {
    let mut lines = 0;
    let mut input = std::io::BufReader::new(std::io::stdin());
    let mut texts = Vec::<String>::new();
    loop {
        let mut line = String::new();
        let ended = (&mut input)
            .take(2 * MAX_TEXT as u64)
            .read_line(&mut line)
            .context("the input is not UTF-8 text")?
            == 0;
        lines += usize::from(line.ends_with('\n'));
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
            *posted = lines;
        }
        if ended {
            return Ok(());
        }
    }
}
