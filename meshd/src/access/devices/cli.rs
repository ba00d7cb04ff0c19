//! `meshd device`: phones and laptops that reach the mesh through this host, by WireGuard.

use std::io::IsTerminal;

use anyhow::Result;
use clap::Subcommand;

use super::control::Request;
use super::views::{AddedDevice, DeviceView, NewDevice};
use crate::admin::cli::order;
use crate::admin::orders::AdminRequest;
use crate::control;
use crate::control::listing::{self, Format};
use crate::state::StateDir;
use crate::text;
use crate::text::table::table;
use crate::text::terminal::{self, say};

#[derive(Subcommand)]
pub enum Command {
    /// Add a device, and print the file for its WireGuard app
    Add {
        /// It is reached as NAME.mesh, and members' firewalls know it by this name
        name: String,
        /// Where the device reaches this host [default: this host's access point, or its only address]
        #[arg(long, value_name = "HOST[:PORT]")]
        endpoint: Option<String>,
        /// Leave its internet traffic to its own connection, even if a gateway offers an uplink
        #[arg(long)]
        no_uplink: bool,
    },
    /// List every host's devices, and when this host's were last seen
    List(Format),
    /// Cut off one of this host's devices, for good
    Remove { name: String },
    /// Let a member add devices; this needs an admin's host
    Allow { member: String },
    /// End that, which cuts off its devices
    Deny { member: String },
}

fn lay_out(devices: Vec<DeviceView>) -> String {
    let row = |device: DeviceView| {
        let last_seen = match device.last_seen_s {
            Some(seconds) => format!("{} ago", text::span(seconds)),
            None if !device.this_host => format!("ask {}", device.host),
            None if device.endpoint.is_some() => "unknown".to_owned(),
            None => "never".to_owned(),
        };
        let address = device
            .ipv4
            .map_or("none".to_owned(), |address| address.to_string());
        [device.name, device.host, address, last_seen]
    };
    let empty = "No host has a device; `meshd device add NAME` adds one.";
    table(
        ["NAME", "HOST", "IPV4", "LAST SEEN"],
        devices.into_iter().map(row),
        empty,
    )
}

fn add(state: &StateDir, device: NewDevice) -> Result<()> {
    let added: AddedDevice =
        serde_json::from_value(control::ask(state, &Request::AddDevice { device })?)?;
    say(&added.config)?;
    for warning in &added.warnings {
        eprintln!("Warning: {warning}.");
    }
    if std::io::stdout().is_terminal() {
        eprintln!();
        terminal::show_code(&added.config)?;
        eprintln!(
            "Scan this in the WireGuard app, or import the text above. It is shown only now."
        );
    }
    if std::io::stderr().is_terminal() {
        eprintln!(
            "Once its tunnel is on, {} finds the crew's chat at {}",
            added.name, added.page
        );
    }
    Ok(())
}

pub fn run(state: &StateDir, command: Command) -> Result<()> {
    let allow =
        |member, allowed| order(state, AdminRequest::AllowDevices { member, allowed }).map(drop);
    match command {
        Command::Add {
            name,
            endpoint,
            no_uplink,
        } => add(
            state,
            NewDevice {
                name,
                endpoint,
                no_uplink,
            },
        ),
        Command::List(format) => listing::show(state, Request::Devices, format, lay_out),
        Command::Remove { name } => control::ask(state, &Request::RemoveDevice { name }).map(drop),
        Command::Allow { member } => allow(member, true),
        Command::Deny { member } => allow(member, false),
    }
}
