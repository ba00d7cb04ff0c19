//! The command line.

mod authority;
mod doctor;
mod invite_input;
mod manuals;
mod membership;
mod rename;
mod setup;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use meshcore::identity::{Cell, Channel, Ipv4Range, WifiMode};

use crate::access::{devices, guests};
use crate::admin::orders::AdminRequest;
use crate::control::listing::{self, Format};
use crate::control::reload::Reload;
use crate::daemon::settings::AllSettings;
use crate::lab::demo;
use crate::monitor::cli::{listings, map, survey};
use crate::monitor::control::Request;
use crate::settings::InterfaceName;
use crate::state::StateDir;
use crate::text::{self, TypedName};
use crate::{admin, chat, daemon, gateway, radio, web};

/// An encrypted mesh VPN for places with no infrastructure.
///
/// One host runs `create` and `invite`, the others `join`, and all of them `run`. To see it work
/// first, try `demo`.
#[derive(Parser)]
#[command(name = "meshd", version)]
struct Cli {
    /// Where this host's keys are kept [default: /var/lib/meshd]
    #[arg(long, global = true, value_name = "DIR", env = "MESHD_STATE_DIR")]
    state_dir: Option<PathBuf>,
    /// The settings file [default: /etc/meshd/meshd.toml]
    #[arg(long, global = true, value_name = "FILE", env = "MESHD_CONFIG")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a new network, with this host as its authority
    Create {
        /// The network's name, such as "Summer Fair"
        network: TypedName,
        /// The private range for members' IPv4 addresses [default: a free /12 in 10.0.0.0/8]
        #[arg(long, value_name = "CIDR")]
        ipv4_range: Option<Ipv4Range>,
        /// The kind of Wi-Fi cell that members form: ibss or 802.11s
        #[arg(long, value_name = "MODE", default_value = "ibss")]
        wifi_mode: WifiMode,
        /// The cell's channel [default: 1, 6 or 11]
        #[arg(long, value_name = "NUMBER")]
        wifi_channel: Option<Channel>,
        #[command(flatten)]
        host: Enrolment,
    },
    /// Print an invite that lets hosts join, or manage the invites
    Invite {
        /// What to call it in listings; members can see this
        #[arg(long)]
        label: Option<TypedName>,
        /// Let only one host join, under this name
        #[arg(long = "for", value_name = "HOST")]
        host: Option<TypedName>,
        /// A distant peer for joiners to call over the internet; give the flag once for each
        #[arg(long, value_name = "HOST[:PORT]", value_parser = |text: &str| crate::settings::Peer::try_from(text.to_owned()))]
        peer: Vec<crate::settings::Peer>,
        #[command(subcommand)]
        command: Option<admin::cli::InviteCommand>,
    },
    /// Put a member out of the network, and replace the invite that it used
    Revoke(admin::cli::Revoke),
    /// Let in hosts that are waiting because their invite is closed
    Admit {
        /// Their names or ids, as `meshd invite list` shows them
        #[arg(required = true, value_name = "NAME")]
        hosts: Vec<String>,
    },
    /// Appoint admins, and back up or restore the authority's key
    #[command(subcommand)]
    Admin(authority::AdminCommand),
    /// List and approve ways to other networks and to the internet
    #[command(subcommand)]
    Gateway(gateway::cli::GatewayCommand),
    /// Show the mesh's Wi-Fi channel, or move every host to another
    Channel(radio::cli::Options),
    /// Set up hosts that have no keyboard, from a file on their memory card
    #[command(subcommand)]
    Setup(setup::Command),
    /// Print the members' names and addresses as lines for /etc/hosts
    Hosts,
    /// Join a network
    Join {
        /// The line that `meshd invite` printed, a message or a file that holds it, or - to read
        /// it from standard input
        #[arg(required = true)]
        invite: Vec<String>,
        /// The channel that the mesh has moved to, if this radio may not use the invite's
        #[arg(long, value_name = "NUMBER", requires = "wifi")]
        wifi_channel: Option<Channel>,
        #[command(flatten)]
        host: Enrolment,
    },
    /// Give this host another name
    Rename(rename::Rename),
    /// Mark a member as a visitor's host, whose going raises no alarm
    Visitor(rename::Visitor),
    /// Leave the network and forget this host's keys
    Leave {
        /// Also erase the chat history and all else that would stay, but for an authority's key
        #[arg(long)]
        erase: bool,
    },
    /// Run the daemon in the foreground
    Run {
        /// An interface to find neighbours on; may be repeated [default: the configured ones, or
        /// every real link]
        #[arg(long = "interface", value_name = "NAME")]
        interfaces: Vec<InterfaceName>,
        /// Only relay for others, with no mesh interface and no need for privileges
        #[arg(long)]
        relay_only: bool,
        #[arg(long, hide = true)]
        until_stdin_closes: bool,
    },
    /// Show this host's addresses and health
    Status(Format),
    /// List the hosts in direct range
    #[command(alias = "neighbours")]
    Neighbors(Format),
    /// List every member of the network, and which are in reach
    Members(Format),
    /// List the hosts that were lost and came back, splits and failovers
    Timeline(Format),
    /// Show, as you walk, whether this is a good spot for a relay
    Survey(Format),
    /// Measure throughput, loss and delay to a member, in about eight seconds
    Speed {
        /// The member's name, id or address
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// List the current paths to other members
    Routes(Format),
    /// List the multicast trees that this host is on
    Groups(Format),
    /// Follow every path to a member, hop by hop
    Trace {
        /// The member's name, id or address
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// Chat with other members; without a subcommand, the full-screen client
    Chat {
        #[command(subcommand)]
        command: Option<chat::cli::Command>,
    },
    /// Turn the organiser's page on, and print its address
    Web(web::cli::Options),
    /// Ask every member for its links, and print the whole mesh
    Map(map::MapOptions),
    /// Put phones, Macs and Windows laptops on the mesh, by their WireGuard app
    #[command(subcommand)]
    Device(devices::cli::Command),
    /// Run an access point for guests' phones, and list and mute the guests
    #[command(subcommand)]
    Guests(guests::cli::GuestCommand),
    /// Say what is wrong with this host and the other members, and what to do
    Doctor(Format),
    /// Have the daemon read its settings again
    Reload,
    /// Write the man pages and shell completions
    #[command(hide = true)]
    GenerateManuals { directory: PathBuf },
    /// Try a layout or compare routing schemes on a simulated radio
    Sim(Box<crate::lab::sim::Options>),
    /// Run five daemons on a simulated field, cut a link, and show what happens
    Demo(demo::Options),
}

#[derive(Args)]
struct Enrolment {
    /// This host's name in the network [default: its host name]
    #[arg(long, value_name = "HOST")]
    name: Option<TypedName>,
    /// Say that this is a visitor's host, whose going raises no alarm
    #[arg(long)]
    visitor: bool,
    /// Take this radio from whatever manages it, and put it into the network's cell; give the flag
    /// twice for a second radio, on a second channel
    #[arg(long, value_name = "IFACE")]
    wifi: Vec<InterfaceName>,
    /// Replace an existing membership
    #[arg(long)]
    force: bool,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match execute(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let lines: Vec<_> = format!("{error:#}").lines().map(text::printable).collect();
            eprintln!("meshd: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
    }
}

fn execute(
    Cli {
        state_dir,
        config,
        command,
    }: Cli,
) -> Result<()> {
    let state = StateDir::new(state_dir);
    // A file that the operator names is always checked. The system's own must not stand in the way
    // of `status`.
    if config.is_some() && !matches!(command, Command::Doctor(_)) {
        AllSettings::load(config.as_deref())?;
    }
    match command {
        Command::Create {
            network,
            ipv4_range,
            wifi_mode,
            wifi_channel,
            host,
        } => {
            let channel =
                wifi_channel.unwrap_or(Cell::pick(&mut crate::linux::sys::random()?).channel);
            membership::create(
                &state,
                network,
                ipv4_range,
                Cell {
                    mode: wifi_mode,
                    channel,
                },
                host,
            )
        }
        Command::Invite {
            command: Some(command),
            ..
        } => admin::cli::invites(&state, command),
        Command::Invite {
            label, host, peer, ..
        } => membership::invite(&state, label, host, &peer),
        Command::Rename(arguments) => rename::rename(&state, arguments),
        Command::Visitor(arguments) => rename::visitor(&state, arguments),
        Command::Survey(format) => survey::run(&state, format),
        Command::Timeline(format) => {
            listing::show(&state, Request::Timeline, format, listings::timeline)
        }
        Command::Speed { name, format } => listing::show(
            &state,
            Request::Speed { member: name },
            format,
            listings::measured_speed,
        ),
        Command::Revoke(arguments) => admin::cli::revoke(&state, arguments),
        Command::Admit { hosts } => {
            admin::cli::order(&state, AdminRequest::Admit { hosts }).map(drop)
        }
        Command::Admin(command) => authority::admins(&state, command),
        Command::Gateway(command) => gateway::cli::gateways(&state, command),
        Command::Hosts => listing::show(
            &state,
            Request::Members,
            Format { json: false },
            listings::hosts,
        ),
        Command::Join {
            invite,
            wifi_channel,
            host,
        } => membership::join(&state, &invite.join(" "), wifi_channel, host),
        Command::Channel(options) => radio::cli::run(&state, options),
        Command::Setup(command) => setup::run(&state, config.as_deref(), command),
        Command::Leave { erase } => membership::leave(&state, erase),
        Command::Run {
            interfaces,
            relay_only,
            until_stdin_closes,
        } => daemon::run(
            state,
            daemon::Invocation {
                config,
                interfaces,
                relay_only,
                until_stdin_closes,
            },
        ),
        Command::Chat { command } => chat::cli::run(&state, command, |author| {
            admin::cli::order(&state, AdminRequest::Purge { author }).map(drop)
        }),
        Command::Web(options) => web::cli::run(&state, options),
        Command::Map(options) => map::map(&state, options),
        Command::Device(command) => devices::cli::run(&state, command),
        Command::Guests(command) => guests::cli::guests(&state, command),
        Command::Reload => crate::control::ask(&state, &Reload::Everything).map(drop),
        Command::Doctor(format) => doctor::doctor(&state, config.as_deref(), format),
        Command::GenerateManuals { directory } => manuals::generate(&directory),
        Command::Status(format) => listing::show(
            &state,
            crate::daemon::Request::Status,
            format,
            listings::status,
        ),
        Command::Neighbors(format) => {
            listing::show(&state, Request::Neighbors, format, listings::neighbors)
        }
        Command::Members(format) => {
            listing::show(&state, Request::Members, format, listings::members)
        }
        Command::Routes(format) => listing::show(&state, Request::Routes, format, listings::routes),
        Command::Groups(format) => listing::show(&state, Request::Groups, format, listings::groups),
        Command::Trace { name, format } => listing::show(
            &state,
            Request::Trace { member: name },
            format,
            listings::trace,
        ),
        Command::Sim(options) => crate::lab::sim::run(*options),
        Command::Demo(options) => demo::run(options),
    }
}
