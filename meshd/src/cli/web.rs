//! `map` and `guests`.

use anyhow::{Context, Result};
use clap::{Args, Subcommand};

use meshcore::identity::Channel;

use super::{Format, listings};
use crate::chat::{ChatRequest, MeshGuest};
use crate::control::admin::{StartGuests, StartedGuests};
use crate::control::{self, Request};
use crate::map::Map;
use crate::settings::InterfaceName;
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

#[derive(Args)]
pub struct Start {
    /// A radio of its own, which becomes the access point
    #[arg(long, value_name = "IFACE", required_unless_present = "wired")]
    wifi: Option<InterfaceName>,
    /// In its place, a cable to access points of another make, with their DHCP turned off
    #[arg(long, value_name = "IFACE", conflicts_with_all = ["wifi", "ssid", "passphrase", "channel", "country"])]
    wired: Option<InterfaceName>,
    /// The Wi-Fi's name, the same on every host [default: the network's name]
    #[arg(long, value_name = "NAME")]
    ssid: Option<String>,
    /// A WPA2 passphrase [default: none]
    #[arg(long, value_name = "TEXT")]
    passphrase: Option<String>,
    /// The channel [default: whichever of 1, 6 and 11 the mesh does not use]
    #[arg(long, value_name = "NUMBER")]
    channel: Option<Channel>,
    /// The country whose rules apply, such as GB [default: this host's]
    #[arg(long, value_name = "CODE")]
    country: Option<String>,
    /// End a different network for guests that this host runs, and start this one in its place
    #[arg(long)]
    replace: bool,
}

#[derive(Subcommand)]
pub enum GuestCommand {
    /// Run an access point with the guests' page, from now on and after each boot
    Start(Start),
    /// End that, and give its interface back
    Stop,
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

fn start(state: &StateDir, options: Start) -> Result<()> {
    let request = StartGuests {
        is_radio: options.wifi.is_some(),
        interface: options
            .wifi
            .or(options.wired)
            .context("name an interface with --wifi")?,
        ssid: options.ssid,
        passphrase: options.passphrase,
        channel: options.channel,
        country: options.country,
        replace: options.replace,
    };
    let started: StartedGuests =
        serde_json::from_value(control::ask(state, &Request::StartGuests { request })?)?;
    for warning in &started.warnings {
        eprintln!("Warning: {warning}.");
    }
    if let Some((ssid, channel)) = started.ssid.zip(started.channel) {
        say(format_args!(
            "Guests can join the Wi-Fi \"{}\", on channel {channel}.",
            crate::text::printable(&ssid)
        ))?;
    }
    say(format_args!(
        "Their phones are led to {}. `meshd guests sheet` makes a sheet to print.",
        started.page
    ))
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
        GuestCommand::Start(options) => start(state, options),
        GuestCommand::Stop => control::ask(state, &Request::StopGuests).map(drop),
        GuestCommand::Mute(guest) => set_muted(state, guest, true),
        GuestCommand::Unmute(guest) => set_muted(state, guest, false),
        GuestCommand::Sheet => listings::show(
            state,
            Request::OpenSheet,
            Format { json: false },
            |opened: Opened| opened.url.replace("/#", "/sheet.html#"),
        ),
    }
}
