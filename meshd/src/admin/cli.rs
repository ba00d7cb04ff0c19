//! `revoke`, and the subcommands of `invite`.

use std::io::IsTerminal;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};

use super::control::Request;
use super::orders::{AdminRequest, Done, InviteView};
use crate::control;
use crate::control::listing::{self, Format};
use crate::directory::names;
use crate::monitor;
use crate::monitor::views::Member;
use crate::state::StateDir;
use crate::text::table::table;
use crate::text::terminal::say;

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

pub fn order(state: &StateDir, request: AdminRequest) -> Result<Done> {
    let done: Done = serde_json::from_value(control::ask(state, &Request::Admin { request })?)?;
    for line in done.message.lines() {
        say(crate::text::printable(line))?;
    }
    if let Some(invite) = &done.invite {
        say("This invite replaces it:")?;
        show_invite(invite)?;
    }
    Ok(done)
}

/// Whether to undo the orders of `wanted`. If no flag says and it is an admin, a terminal is asked.
pub fn whether_to_undo(state: &StateDir, wanted: &str, orders: Orders) -> Result<Option<bool>> {
    if orders.undo || orders.keep_orders {
        return Ok(Some(orders.undo));
    } else if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    let members: Vec<Member> =
        serde_json::from_value(control::ask(state, &monitor::control::Request::Members)?)?;
    let meant = names::find(wanted, members.iter().map(Member::names)).ok();
    let Some(admin) = members
        .iter()
        .find(|member| member.admin && Some(member.id) == meant)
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

pub fn revoke(state: &StateDir, arguments: Revoke) -> Result<()> {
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

pub fn invites(state: &StateDir, command: InviteCommand) -> Result<()> {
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
            listing::show(state, Request::Invites, format, |all: Vec<_>| {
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

pub fn show_invite(invite: &str) -> Result<()> {
    if std::io::stdout().is_terminal() {
        // Capitals make a smaller code.
        crate::text::terminal::show_code(&invite.to_uppercase())?;
        eprintln!("Anyone who has this line can join with `meshd join`:");
    }
    say(invite)
}
