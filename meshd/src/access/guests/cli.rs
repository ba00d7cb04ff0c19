//! `meshd guests`.

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use meshcore::identity::Channel;

use super::control::Request;
use super::sessions::GuestView;
use super::start::{StartGuests, StartedGuests};
use crate::chat::{ChatRequest, MeshGuest};
use crate::control;
use crate::control::listing::{self, Format};
use crate::settings::InterfaceName;
use crate::state::StateDir;
use crate::text::table::table;
use crate::text::terminal::say;
use crate::web::organiser::Opened;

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

fn mesh_guests(guests: Vec<MeshGuest>) -> String {
    let row = |guest: MeshGuest| {
        let muted = match (guest.muted, guest.muted_by_host) {
            (true, _) => "everywhere",
            (_, true) => "at its host",
            _ => "no",
        };
        [
            guest.nickname,
            crate::text::named(&guest.host_title, &guest.host),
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

pub fn guests(state: &StateDir, command: GuestCommand) -> Result<()> {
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
            listing::show(
                state,
                crate::chat::control::Request::Chat { request },
                format,
                mesh_guests,
            )
        }
        GuestCommand::List { format, .. } => {
            listing::show(state, Request::Guests, format, |all: Vec<_>| {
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
        GuestCommand::Sheet => listing::show(
            state,
            Request::OpenSheet,
            Format { json: false },
            |opened: Opened| opened.url.replace("/#", "/sheet.html#"),
        ),
    }
}
