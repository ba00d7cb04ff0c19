//! `web`, `map` and `guests`.

use anyhow::Result;
use clap::{Args, Subcommand};

use super::{Format, listings};
use crate::chat::{ChatRequest, MeshGuest};
use crate::control::{self, Request};
use crate::map::Map;
use crate::state::StateDir;
use crate::terminal::say;
use crate::terminal::table::table;
use crate::web::{GuestView, Opened};

#[derive(Args)]
pub struct MapOptions {
    /// Mark the active and standby paths to this member
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
    /// Mark this room's tree
    #[arg(long)]
    room: Option<String>,
    /// Print a NetJSON NetworkGraph instead of a table
    #[arg(long, alias = "netjson")]
    json: bool,
    /// Print DOT, for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
}

#[derive(Args)]
pub struct Guest {
    nickname: String,
    /// The guest's host, if several have a guest with that nickname
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
}

#[derive(Subcommand)]
pub enum GuestCommand {
    /// List this host's guests
    List {
        /// List every host's; this host must be an admin
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Let a guest, and any other on the same phone, only read; with sudo on an admin's host, everywhere
    Mute(Guest),
    /// Let a muted guest write again
    Unmute(Guest),
    /// Print the address of a sheet with QR codes, to print from a browser
    Sheet,
}

pub(super) fn web(state: &StateDir, off: bool, format: Format) -> Result<()> {
    if off {
        return control::ask(state, &Request::CloseWeb).map(drop);
    }
    listings::show(state, Request::OpenWeb, format, |opened: Opened| opened.url)
}

fn lay_out(map: Map) -> String {
    let name = |id| {
        map.nodes
            .iter()
            .find(|node| node.id == id)
            .map_or("?", |node| &node.label)
    };
    let rows = map.nodes.iter().map(|node| {
        let own = map
            .links
            .iter()
            .filter(|link| [link.source, link.target].contains(&node.id));
        let mut links = Vec::from_iter(own.map(|link| {
            let other = if link.source == node.id {
                link.target
            } else {
                link.source
            };
            format!("{} {}", name(other), link.properties.summary())
        }));
        links.sort();
        let condition = &node.properties.condition;
        let state = match node.properties.dependents {
            _ if !condition.reachable => condition.summary(),
            0 => "ok".to_owned(),
            1 => "ok, the only way to 1 host".to_owned(),
            count => format!("ok, the only way to {count} hosts"),
        };
        let health = condition
            .host
            .as_ref()
            .map(listings::health)
            .unwrap_or_default();
        [
            listings::named(&condition.title, &node.label),
            state,
            links.join(", "),
            health,
        ]
    });
    table(["NAME", "STATE", "LINKS", "HEALTH"], rows, "")
}

pub(super) fn map(
    state: &StateDir,
    MapOptions {
        member,
        room,
        json,
        dot,
    }: MapOptions,
) -> Result<()> {
    listings::show(
        state,
        Request::Map { member, room },
        Format { json },
        |map: Map| if dot { map.dot() } else { lay_out(map) },
    )
}

fn mesh_guests(guests: Vec<MeshGuest>) -> String {
    let row = |guest: MeshGuest| {
        let muted = match (guest.muted, guest.muted_by_host) {
            (true, _) => "everywhere",
            (_, true) => "at its host",
            _ => "no",
        };
        [
            guest.nickname,
            listings::named(&guest.host_title, &guest.host),
            if guest.present { "yes" } else { "no" }.into(),
            muted.into(),
        ]
    };
    let headings = ["NICKNAME", "HOST", "SIGNED IN", "MUTED"];
    table(
        headings,
        guests.into_iter().map(row),
        "No host has a guest.",
    )
}

fn set_muted(state: &StateDir, Guest { nickname, host }: Guest, muted: bool) -> Result<()> {
    control::ask(
        state,
        &Request::Mute {
            nickname,
            host,
            muted,
        },
    )
    .map(drop)
}

/// Prints the address of one of the organiser's pages, with this user's token.
pub(super) fn print_page(state: &StateDir, page: &str) -> Result<()> {
    let opened: Opened = serde_json::from_value(control::ask(state, &Request::OpenWeb)?)?;
    say(opened.url.replace("/#", &format!("/{page}#")))
}

pub(super) fn guests(state: &StateDir, command: GuestCommand) -> Result<()> {
    let row = |guest: GuestView| {
        [
            guest.nickname,
            guest.address.to_string(),
            if guest.muted { "yes" } else { "no" }.into(),
        ]
    };
    match command {
        GuestCommand::List { all: true, format } => {
            let request = ChatRequest::Guests;
            listings::show(state, Request::Chat { request }, format, mesh_guests)
        }
        GuestCommand::List { format, .. } => {
            listings::show(state, Request::Guests, format, |all: Vec<_>| {
                table(
                    ["NICKNAME", "ADDRESS", "MUTED"],
                    all.into_iter().map(row),
                    "No guest has picked a nickname at this host. On an admin's, --all lists every host's.",
                )
            })
        }
        GuestCommand::Mute(guest) => set_muted(state, guest, true),
        GuestCommand::Unmute(guest) => set_muted(state, guest, false),
        GuestCommand::Sheet => print_page(state, "sheet.html"),
    }
}
