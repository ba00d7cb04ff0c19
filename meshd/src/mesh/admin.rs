//! Carrying out an admin's requests, and saying what the network has decided about this host.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use meshcore::identity::{NodeId, PublicKey, Terms};
use meshcore::{Clash, Command, Contested, InviteState, Node, limits, wire};

use super::queries::find_member;
use crate::chat::{PURGED_SLOT, Roster, purged_by};
use crate::control::admin::{AdminRequest, Done, GatewayView, InviteView};
use crate::control::views;
use crate::state::IssuedInvite;
use crate::sys;

fn invite_id(key: PublicKey) -> String {
    data_encoding::HEXLOWER.encode(&key.0[..5])
}

/// Those that this host made, and those that members used.
pub fn invites(node: &Node, issued: Vec<IssuedInvite>) -> BTreeMap<PublicKey, InviteView> {
    let view = |key, terms: Terms| InviteView {
        id: invite_id(key),
        label: terms.label.map(|label| label.to_string()),
        title: None,
        host: terms.host.map(|name| name.to_string()),
        state: node.policy().invite_state(key),
        members: Vec::new(),
    };
    let mut invites: BTreeMap<_, _> = issued
        .into_iter()
        .map(|invite| {
            let title = invite.title.map(String::from);
            (
                invite.key,
                InviteView {
                    title,
                    ..view(invite.key, invite.terms)
                },
            )
        })
        .collect();
    // The authority signed itself in with an invite that nobody kept.
    for member in node
        .members()
        .filter(|member| member.id != node.me().id || node.membership().authority_secret.is_none())
    {
        let terms = || {
            view(
                member.invite,
                node.invite_terms(member.id).unwrap_or_default(),
            )
        };
        invites
            .entry(member.invite)
            .or_insert_with(terms)
            .members
            .push(member.name.to_string());
    }
    invites
}

fn find_invite(
    node: &Node,
    issued: Vec<IssuedInvite>,
    wanted: &str,
) -> Result<(PublicKey, InviteView)> {
    let wanted = crate::text::name(wanted).map_or(wanted.to_owned(), |name| name.to_string());
    let is_meant = |invite: &InviteView| {
        [
            Some(&invite.id),
            invite.label.as_ref(),
            invite.host.as_ref(),
        ]
        .contains(&Some(&wanted))
    };
    let mut found: Vec<_> = invites(node, issued)
        .into_iter()
        .filter(|(_, invite)| is_meant(invite))
        .collect();
    ensure!(
        found.len() < 2,
        "several invites are called {wanted}; give an id from `meshd invite list`"
    );
    let Some(found) = found.pop() else {
        bail!("no invite has the id or label {wanted:?}; `meshd invite list` lists them")
    };
    Ok(found)
}

pub fn gateways(node: &Node) -> Vec<GatewayView> {
    let offers = node.ip_offers();
    // An offer may also be standing in for a narrower one of another gateway's.
    let is_in_use = |offer: &meshcore::IpOffer| {
        let is_own = |network| {
            offers
                .iter()
                .any(|own| (own.gateway, own.network) == (offer.gateway, network))
        };
        let narrower = (offers.iter().map(|other| other.network))
            .filter(|&network| offer.network.contains(&network) && !is_own(network));
        narrower
            .chain([offer.network])
            .any(|network| node.gateway_to(network) == Some(offer.gateway))
    };
    let view = |offer: &meshcore::IpOffer| GatewayView {
        name: views::name(node, offer.gateway),
        network: offer.network,
        approved: offer.approved,
        in_use: offer.approved && is_in_use(offer),
    };
    offers.iter().map(view).collect()
}

pub fn execute(node: &mut Node, issued: Vec<IssuedInvite>, request: AdminRequest) -> Result<Done> {
    ensure!(node.is_admin(), meshcore::Refusal::NotAdmin);
    let member = |wanted: &str| find_member(node, wanted).map(|id| (id, views::name(node, id)));
    let mut invite_used = None;
    let mut purged = None;
    let (commands, message) = match request {
        AdminRequest::Revoke {
            member: wanted,
            undo,
            purge,
        } => {
            let (id, name) = member(&wanted)?;
            invite_used = node.member(id).map(|member| member.invite);
            purged = purge.then_some(id);
            revocation(node, id, &name, undo)?
        }
        AdminRequest::Purge { author } => {
            let (id, name) = find_former_member(node, &author)?;
            purged = Some(id);
            (Vec::new(), format!("Purged the chat messages of {name}."))
        }
        AdminRequest::CloseInvite { invite } => {
            let (key, view) = find_invite(node, issued, &invite)?;
            ensure!(
                view.state == InviteState::Open,
                "the invite {} is not open",
                view.id
            );
            (
                vec![Command::CloseInvite(key)],
                format!(
                    "Closed the invite {}. Members that stay: {}.",
                    view.id,
                    view.members.len()
                ),
            )
        }
        AdminRequest::RevokeInvite { invite } => {
            let (key, view) = find_invite(node, issued, &invite)?;
            (
                vec![Command::RevokeInvite(key)],
                format!(
                    "Revoked the invite {}, and all who used it but admins.",
                    view.id
                ),
            )
        }
        AdminRequest::Appoint { member: wanted } => member(&wanted)
            .map(|(id, name)| (vec![Command::Appoint(id)], format!("{name} is an admin.")))?,
        AdminRequest::Dismiss {
            member: wanted,
            undo,
        } => {
            let (admin, name) = member(&wanted)?;
            ensure!(
                node.member(admin)
                    .is_some_and(|member| node.policy().is_admin(member.key)),
                "{name} is not an admin"
            );
            (
                vec![Command::Dismiss { admin, undo }],
                format!("{name} is no longer an admin."),
            )
        }
        AdminRequest::AllowDevices {
            member: wanted,
            allowed,
        } => {
            let (host, name) = member(&wanted)?;
            let commands = node.device_commands(host, allowed);
            ensure!(
                !allowed || !commands.is_empty(),
                "no more hosts can have devices; deny one"
            );
            ensure!(!commands.is_empty(), "{name} has not been allowed devices");
            let state = if allowed {
                "may now add devices"
            } else {
                "may have no devices, and those that it had are cut off"
            };
            (commands, format!("{name} {state}."))
        }
        AdminRequest::Approve {
            member: wanted,
            network,
            approved,
        } => {
            let (gateway, name) = member(&wanted)?;
            approval(node, gateway, &name, network, approved)?
        }
    };
    node.commands(sys::now(), &commands)?;
    ensure_in_force(node, &commands)?;
    if let Some(author) = purged {
        purge(node, author);
    }
    let open_invite = invite_used
        .filter(|&key| node.policy().invite_state(key) == InviteState::Open)
        .map(invite_id);
    Ok(Done {
        message,
        open_invite,
    })
}

/// The commands that revoke a member, and what to tell the admin.
fn revocation(node: &Node, id: NodeId, name: &str, undo: bool) -> Result<(Vec<Command>, String)> {
    let is_admin = node
        .member(id)
        .is_some_and(|member| node.policy().is_admin(member.key));
    ensure!(
        is_admin || !undo,
        "{name} is not an admin, so it has no orders to undo; leave out --undo"
    );
    let (dismissal, its_orders) = match (is_admin, undo) {
        (false, _) => (None, ""),
        (true, false) => (None, " Its orders as an admin stay in force."),
        (true, true) => (
            Some(Command::Dismiss { admin: id, undo }),
            " Its orders and invites are void.",
        ),
    };
    Ok((
        dismissal.into_iter().chain([Command::Revoke(id)]).collect(),
        format!(
            "Revoked {name}. Hosts that are away will learn of it when they return.{its_orders}"
        ),
    ))
}

/// The id and the label of an author that is no member. One that was never revoked by name is known
/// only by its id.
fn find_former_member(node: &Node, wanted: &str) -> Result<(NodeId, String)> {
    let roster = Roster::of(node);
    let as_id = data_encoding::HEXLOWER_PERMISSIVE
        .decode(wanted.as_bytes())
        .ok();
    let as_id = as_id
        .and_then(|bytes| bytes.try_into().ok())
        .map(NodeId::from_bytes);
    let id = as_id.map_or_else(|| roster.find(wanted), Ok)?;
    let label = roster.label(id);
    ensure!(
        !roster.is_member(id),
        "{label} is a member; run `meshd revoke --purge {label}`"
    );
    Ok((id, label))
}

/// Adds `author` to the list that this host publishes. The oldest entry makes room.
fn purge(node: &mut Node, author: NodeId) {
    let mut purged = purged_by(node, node.me().id);
    purged.retain(|&known| known != author.into());
    purged.push(author.into());
    while wire::encode(&purged).len() > limits::RECORD_BODY {
        purged.remove(0);
    }
    node.publish(sys::now(), PURGED_SLOT, wire::encode(&purged));
}

/// Fails if an admin's decision with a forged serial number outranks one of these.
fn ensure_in_force(node: &Node, commands: &[Command]) -> Result<()> {
    for &command in commands {
        if let Command::Approve {
            gateway,
            network,
            approved,
        } = command
        {
            let (_, is_approved) = node.policy().approval(gateway, network);
            ensure!(
                is_approved == approved,
                "a dishonest admin's decision overrides this one; remove that admin with `meshd admin remove NAME --undo`"
            );
        }
    }
    Ok(())
}

/// The commands that approve or withdraw one `network` of a gateway, or else all that it offers
/// now, and what to tell the admin.
fn approval(
    node: &Node,
    gateway: NodeId,
    name: &str,
    network: Option<IpNet>,
    approved: bool,
) -> Result<(Vec<Command>, String)> {
    let offers = node
        .ip_offers()
        .iter()
        .filter(|offer| offer.gateway == gateway);
    let networks = match network {
        Some(network) => vec![network.trunc()],
        None => offers.map(|offer| offer.network).collect(),
    };
    ensure!(
        !networks.is_empty(),
        "{name} offers nothing now; set `gateway.uplink` or `gateway.subnets` there, and if one is set run `meshd doctor` there"
    );
    let listed: Vec<_> = networks.iter().map(ToString::to_string).collect();
    let state = if approved { "now" } else { "no longer" };
    let message = format!("{name} is {state} a gateway to {}.", listed.join(", "));
    let command = |network| Command::approve(gateway, network, approved);
    Ok((networks.into_iter().map(command).collect(), message))
}

/// What the operator of this host should know.
pub fn notices(node: &Node) -> Vec<String> {
    let tell = |Clash {
                    over,
                    winner,
                    loser,
                }| {
        let what = match &over {
            Contested::Name(name) => format!("the name {name}"),
            Contested::Address(address) => format!("the address {address}"),
        };
        match over {
            _ if winner == node.me().id => {
                format!(
                    "{} also wanted {what}, which this host keeps",
                    views::name(node, loser)
                )
            }
            Contested::Name(_) => format!(
                "another member has {what}, so this host is called {}",
                node.me().name
            ),
            Contested::Address(_) => {
                format!(
                    "{} has {what}, so this host has {}",
                    views::name(node, winner),
                    node.me().ipv4
                )
            }
        }
    };
    let out = node.revocation().map(|why| {
        format!("this host is out of the network: {why}; ask an admin for a new invite")
    });
    out.into_iter()
        .chain(node.clashes().into_iter().take(8).map(tell))
        .collect()
}
