//! `revoke`, `admin`, `gateway`, and the subcommands of `invite`.

use std::io::IsTerminal;
use std::path::PathBuf;

use age::secrecy::SecretString;
use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use ipnet::IpNet;
use meshcore::identity::Membership;
use zeroize::Zeroizing;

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
    /// Leave open the invite that it used, with which it can then join again
    #[arg(long)]
    keep_invite: bool,
    /// What happens anyway
    #[arg(long, hide = true, conflicts_with = "keep_invite")]
    close_invite: bool,
    /// Also remove its chat messages from every host
    #[arg(long)]
    purge: bool,
    #[command(flatten)]
    orders: Orders,
}

/// What becomes of the orders of an admin that goes.
#[derive(Args)]
pub struct Orders {
    /// For an admin: undo its revocations and approvals, and put out those that it invited
    #[arg(long)]
    undo: bool,
    /// For an admin: keep those in force for good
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
        #[command(flatten)]
        orders: Orders,
    },
    /// Write the authority's key to a new file, encrypted with a passphrase from the terminal or
    /// from standard input
    Backup {
        file: PathBuf,
        /// Use no passphrase, so that whoever has the file rules the network
        #[arg(long)]
        unencrypted: bool,
    },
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
    for line in done.message.lines() {
        say(crate::text::printable(line))?;
    }
    if let Some(invite) = &done.invite {
        say("This invite replaces it:")?;
        membership::show_invite(invite)?;
    }
    Ok(done)
}

/// Whether to undo the orders of `wanted`. If no flag says and it is an admin, a terminal is asked.
fn whether_to_undo(state: &StateDir, wanted: &str, orders: Orders) -> Result<Option<bool>> {
    if orders.undo || orders.keep_orders {
        return Ok(Some(orders.undo));
    } else if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    let members: Vec<Member> = serde_json::from_value(control::ask(state, &Request::Members)?)?;
    let Some(admin) = members
        .iter()
        .find(|member| member.admin && member.is_called(wanted))
    else {
        return Ok(None);
    };
    eprintln!(
        "{} is an admin. If it was stolen or dishonest, undo its revocations, approvals and invites. Orders that are kept cannot be undone later.",
        admin.name
    );
    eprint!("Undo or keep its orders? [undo/keep] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "undo" | "u" => Ok(Some(true)),
        "keep" | "k" => Ok(Some(false)),
        _ => bail!("nothing was changed; answer `undo` or `keep`, or add --undo or --keep-orders"),
    }
}

pub(super) fn revoke(state: &StateDir, arguments: Revoke) -> Result<()> {
    let Revoke {
        name: member,
        keep_invite,
        close_invite: _,
        purge,
        orders,
    } = arguments;
    let undo = whether_to_undo(state, &member, orders)?;
    order(
        state,
        AdminRequest::Revoke {
            member,
            undo,
            keep_invite,
            purge,
        },
    )
    .map(drop)
}

/// From the terminal, or else the first line of standard input.
fn passphrase(is_new: bool) -> Result<SecretString> {
    let mut typed = Zeroizing::new(String::new());
    if std::io::stdin().is_terminal() {
        *typed = rpassword::prompt_password("The backup's passphrase: ")?;
        let again = || rpassword::prompt_password("Once more: ").map(Zeroizing::new);
        ensure!(!is_new || typed == again()?, "the two passphrases differ");
    } else {
        (std::io::stdin().read_line(&mut typed)).context("cannot read the passphrase")?;
    }
    let passphrase = typed
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n']);
    ensure!(
        !passphrase.is_empty(),
        "the backup needs a passphrase; type it on a terminal, or give it on standard input{}",
        if is_new { ", or add --unencrypted" } else { "" }
    );
    Ok(passphrase.into())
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
            Vec::from_iter(
                (invite.waiting.iter()).map(|host| format!("{} ({})", host.name, host.id)),
            )
            .join(", "),
        ]
    };
    match command {
        InviteCommand::List(format) => {
            listings::show(state, Request::Invites, format, |all: Vec<_>| {
                table(
                    ["ID", "LABEL", "FOR", "STATE", "MEMBERS", "WAITING"],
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
        AdminCommand::Remove { name, orders } => {
            let undo = whether_to_undo(state, &name, orders)?;
            order(state, AdminRequest::Dismiss { member: name, undo }).map(drop)
        }
        AdminCommand::Backup { file, unencrypted } => {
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
            .write(&file, || {
                (!unencrypted).then(|| passphrase(true)).transpose()
            })?;
            let secret = if unencrypted {
                "and secret"
            } else {
                "and apart from its passphrase"
            };
            say(format_args!(
                "Wrote {}. Keep it away from this host, {secret}.",
                file.display()
            ))
        }
        AdminCommand::Restore { file, host } => {
            let Backup {
                network,
                authority_secret,
            } = Backup::read(&file, || passphrase(false))?;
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
