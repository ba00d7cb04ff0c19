//! `revoke`, `admin`, `gateway`, and the subcommands of `invite`.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use ipnet::IpNet;
use meshcore::identity::Membership;

use super::{Enrolment, Format, listings, membership};
use crate::control::admin::{AdminRequest, Done, GatewayView, InviteView};
use crate::control::views::Member;
use crate::control::{self, Request};
use crate::state::{Backup, StateDir};
use crate::terminal::say;
use crate::terminal::table::table;

#[derive(Args)]
pub struct Revoke {
    /// The member's name, id or address
    name: String,
    /// Also close the invite that it used
    #[arg(long)]
    close_invite: bool,
    /// Also remove its chat messages from every host
    #[arg(long)]
    purge: bool,
    /// For an admin: undo its revocations and approvals, and put out those that it invited
    #[arg(long)]
    undo: bool,
    /// For an admin: keep those in force for good, without asking
    #[arg(long, conflicts_with = "undo")]
    keep_orders: bool,
}

#[derive(Subcommand)]
pub enum InviteCommand {
    /// List the invites, and who used each
    List(Format),
    /// Let nobody else join with an invite; those already in stay
    Close {
        /// Its label or id
        invite: String,
    },
    /// Close an invite, and put out everyone who used it
    Revoke {
        /// Its label or id
        invite: String,
    },
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Let a member invite, revoke and approve gateways
    Add { name: String },
    /// Make an admin an ordinary member, for good; its invites are closed
    Remove {
        name: String,
        /// Also undo its revocations and approvals, and put out those that it invited
        #[arg(long)]
        undo: bool,
    },
    /// Write the authority's key to a new file; whoever has that file rules the network
    Backup { file: PathBuf },
    /// Make this host the authority from a backup, joining the network if need be
    Restore {
        file: PathBuf,
        #[command(flatten)]
        host: Enrolment,
    },
}

#[derive(Subcommand)]
pub enum GatewayCommand {
    /// List what members offer a way to
    List(Format),
    /// Let members use a gateway
    Approve {
        name: String,
        /// One network, or 0.0.0.0/0 or ::/0 for the internet [default: all that it offers now]
        network: Option<IpNet>,
    },
    /// Take an approval back
    Withdraw {
        name: String,
        network: Option<IpNet>,
    },
}

pub(super) fn order(state: &StateDir, request: AdminRequest) -> Result<Done> {
    let done: Done = serde_json::from_value(control::ask(state, &Request::Admin { request })?)?;
    say(crate::text::printable(&done.message)).map(|()| done)
}

/// Asks on the terminal. Without one, or at the end of its input, the answer is empty.
fn ask(question: &str) -> Result<String> {
    let stdin = std::io::stdin();
    let mut answer = String::new();
    if stdin.is_terminal() {
        eprint!("{question} ");
        stdin.read_line(&mut answer)?;
    }
    Ok(answer.trim().to_lowercase())
}

/// Whether to undo the orders of `wanted`, if it is an admin. A script that does not say keeps
/// them.
fn ask_whether_to_undo(state: &StateDir, wanted: &str) -> Result<bool> {
    if !std::io::stdin().is_terminal() {
        return Ok(false);
    }
    let members: Vec<Member> = serde_json::from_value(control::ask(state, &Request::Members)?)?;
    let Some(admin) = members
        .iter()
        .find(|member| member.admin && member.is_called(wanted))
    else {
        return Ok(false);
    };
    eprintln!(
        "{} is an admin. If it was stolen or dishonest, undo its revocations, approvals and invites. Orders that are kept cannot be undone later.",
        admin.name
    );
    match ask("Undo or keep its orders? [undo/keep]")?.as_str() {
        "undo" | "u" => Ok(true),
        "keep" | "k" => Ok(false),
        _ => bail!("nothing was changed; answer `undo` or `keep`, or add --undo or --keep-orders"),
    }
}

pub(super) fn revoke(state: &StateDir, arguments: Revoke) -> Result<()> {
    let Revoke {
        name: member,
        close_invite,
        purge,
        undo,
        keep_orders,
    } = arguments;
    let undo = undo || !keep_orders && ask_whether_to_undo(state, &member)?;
    let Some(invite) = order(
        state,
        AdminRequest::Revoke {
            member,
            undo,
            purge,
        },
    )?
    .open_invite
    else {
        return Ok(());
    };
    if !close_invite {
        eprintln!(
            "Warning: the invite that it used is still open, so it could join again with a new key."
        );
        let answer = ask("Close that invite? Those already in will stay. [y/N]")?;
        if !matches!(answer.as_str(), "y" | "yes") {
            eprintln!("To close it, run `meshd invite close {invite}`.");
            return Ok(());
        }
    }
    order(state, AdminRequest::CloseInvite { invite }).map(drop)
}

pub(super) fn invites(state: &StateDir, command: InviteCommand) -> Result<()> {
    let row = |invite: InviteView| {
        let [label, host] =
            [invite.title.or(invite.label), invite.host].map(|text| text.unwrap_or("-".into()));
        [
            invite.id,
            label,
            host,
            format!("{:?}", invite.state).to_lowercase(),
            invite.members.join(", "),
        ]
    };
    match command {
        InviteCommand::List(format) => {
            listings::show(state, Request::Invites, format, |all: Vec<_>| {
                table(
                    ["ID", "LABEL", "FOR", "STATE", "MEMBERS"],
                    all.into_iter().map(row),
                    "No invite has been made.",
                )
            })
        }
        InviteCommand::Close { invite } => {
            order(state, AdminRequest::CloseInvite { invite }).map(drop)
        }
        InviteCommand::Revoke { invite } => {
            order(state, AdminRequest::RevokeInvite { invite }).map(drop)
        }
    }
}

pub(super) fn admins(state: &StateDir, command: AdminCommand) -> Result<()> {
    match command {
        AdminCommand::Add { name } => {
            order(state, AdminRequest::Appoint { member: name }).map(drop)
        }
        AdminCommand::Remove { name, undo } => {
            order(state, AdminRequest::Dismiss { member: name, undo }).map(drop)
        }
        AdminCommand::Backup { file } => {
            let Membership {
                network,
                authority_secret,
                ..
            } = state.membership()?.context("this host is in no network")?;
            let authority_secret = authority_secret.context(
                "this host is not the authority; run this on the host that created the network",
            )?;
            Backup {
                network,
                authority_secret,
            }
            .write(&file)?;
            say(format_args!(
                "Wrote {}. Keep it away from this host, and secret.",
                file.display()
            ))
        }
        AdminCommand::Restore { file, host } => {
            let Backup {
                network,
                authority_secret,
            } = Backup::read(&file)?;
            if let Some(old) = state
                .membership()
                .ok()
                .flatten()
                .filter(|old| old.network == network && !host.force)
            {
                ensure!(
                    host.name.is_none() && host.wifi.is_empty(),
                    "this host is a member already; leave out --name and --wifi, or add --force"
                );
                state.amend(&Membership {
                    authority_secret: Some(authority_secret),
                    ..old
                })?;
                control::notify(state)?;
                return say(format_args!(
                    "This host is now the authority of {}.",
                    network.name
                ));
            }
            let restored = Membership::restore(
                &mut crate::sys::random()?,
                &network,
                authority_secret,
                membership::host_name(&host)?,
            );
            membership::enrol(
                state,
                &restored.context("the backup is damaged")?,
                membership::Directions::default(),
                host,
                "Restored",
            )
        }
    }
}

pub(super) fn gateways(state: &StateDir, command: GatewayCommand) -> Result<()> {
    let row = |offer: GatewayView| {
        let network = match offer.network {
            IpNet::V4(net) if net.prefix_len() == 0 => "internet".into(),
            IpNet::V6(net) if net.prefix_len() == 0 => "IPv6 internet".into(),
            subnet => subnet.to_string(),
        };
        let state = if offer.in_use {
            "in use"
        } else if offer.approved {
            "approved"
        } else {
            "waiting for approval"
        };
        [offer.name, network, state.to_owned()]
    };
    let (member, network, approved) = match command {
        GatewayCommand::List(format) => {
            return listings::show(state, Request::Gateways, format, |all: Vec<_>| {
                table(
                    ["NAME", "NETWORK", "STATE"],
                    all.into_iter().map(row),
                    "No member offers a way out.",
                )
            });
        }
        GatewayCommand::Approve { name, network } => (name, network, true),
        GatewayCommand::Withdraw { name, network } => (name, network, false),
    };
    order(
        state,
        AdminRequest::Approve {
            member,
            network,
            approved,
        },
    )
    .map(drop)
}

/// Lines for /etc/hosts.
pub(super) fn hosts(members: Vec<Member>) -> String {
    let lines = |member: Member| {
        [member.ipv4.to_string(), member.ipv6.to_string()]
            .map(|address| format!("{address} {}.{}", member.name, crate::dns::DOMAIN))
    };
    members
        .into_iter()
        .flat_map(lines)
        .collect::<Vec<_>>()
        .join("\n")
}
