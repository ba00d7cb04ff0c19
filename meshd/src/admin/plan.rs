//! Carrying out an admin's request, after a rehearsal that shows it will be accepted.

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use meshcore::identity::NodeId;
use meshcore::{Command, InviteState, MembershipPolicy, Node, limits, wire};

use super::invites::{self, Replacement, invite_id};
use super::issued::IssuedInvite;
use super::orders::AdminRequest;
use crate::chat::{PURGED_SLOT, Roster, purged_by};
use crate::directory::names::{find_member, name_of};
use crate::linux::sys;

/// What an admin's request comes to. Making it changes nothing, and shows that it will be accepted.
#[derive(Default)]
pub struct Plan {
    commands: Vec<Command>,
    purged: Option<NodeId>,
    /// An admin that is going, and whose orders in chat are to stay.
    pub adopted: Option<NodeId>,
    pub replacement: Option<Replacement>,
    /// What to tell the admin afterwards.
    pub message: String,
}

impl Plan {
    fn of(commands: Vec<Command>, message: String) -> Self {
        Self {
            commands,
            message,
            ..Self::default()
        }
    }

    pub fn new(node: &Node, issued: Vec<IssuedInvite>, request: AdminRequest) -> Result<Self> {
        ensure!(node.is_admin(), meshcore::Refusal::NotAdmin);
        let plan = draft(node, issued, request)?;
        ensure_in_force(&node.rehearse(&plan.commands)?, &plan.commands)?;
        Ok(plan)
    }

    pub fn execute(&self, node: &mut Node) -> Result<()> {
        // The order may remove the only admin that has published some of them.
        crate::directory::site::copy_marks(node);
        node.commands(sys::now(), &self.commands)?;
        if let Some(author) = self.purged {
            purge(node, author);
        }
        Ok(())
    }
}

fn draft(node: &Node, issued: Vec<IssuedInvite>, request: AdminRequest) -> Result<Plan> {
    let member = |wanted: &str| find_member(node, wanted).map(|id| (id, name_of(node, id)));
    Ok(match request {
        AdminRequest::Revoke {
            member: wanted,
            undo,
            keep_invite,
            purge,
        } => {
            let (id, name) = member(&wanted)?;
            let mut plan = revocation(node, id, &name, undo)?;
            plan.purged = purge.then_some(id);
            plan.adopted = plan.adopted.filter(|_| !purge);
            let invite = node.member(id).context("it is no member")?.invite;
            let is_open = node.rehearse(&plan.commands)?.invite_state(invite) == InviteState::Open;
            let invite_id = invite_id(invite);
            if is_open && keep_invite {
                plan.message += &format!(
                    "\nIts invite {invite_id} stays open, so whoever has that can join again."
                );
            } else if is_open {
                plan.commands.push(Command::CloseInvite(invite));
                plan.replacement = Some(Replacement::new(node, issued, invite, id));
                plan.message += &format!(
                    "\nClosed its invite {invite_id}. The members that used it stay, and any that this host has not heard of will wait for `meshd admit`."
                );
            }
            plan
        }
        AdminRequest::Purge { author } => {
            let (id, name) = find_former_member(node, &author)?;
            Plan {
                purged: Some(id),
                ..Plan::of(Vec::new(), format!("Purged the chat messages of {name}."))
            }
        }
        AdminRequest::CloseInvite { invite } => {
            let (key, view) = invites::find(node, issued, &invite, Some(InviteState::Open))?;
            ensure!(
                view.state == InviteState::Open,
                "the invite {} is not open",
                view.id
            );
            let message = format!(
                "Closed the invite {}. Members that stay: {}.",
                view.id,
                view.members.len()
            );
            Plan::of(vec![Command::CloseInvite(key)], message)
        }
        AdminRequest::RevokeInvite { invite } => {
            let (key, view) = invites::find(node, issued, &invite, None)?;
            let message = format!(
                "Revoked the invite {}, and all who used it but admins.",
                view.id
            );
            Plan::of(vec![Command::RevokeInvite(key)], message)
        }
        AdminRequest::Admit { hosts } => {
            let hosts = hosts
                .iter()
                .map(|wanted| invites::find_waiting(node, wanted));
            let hosts: Vec<_> = hosts.collect::<Result<_>>()?;
            let names = Vec::from_iter(
                hosts
                    .iter()
                    .map(|host| format!("{} ({})", host.name, host.id)),
            );
            let commands = hosts.iter().map(|host| Command::Admit(host.id)).collect();
            Plan::of(commands, format!("Admitted {}.", names.join(", ")))
        }
        AdminRequest::Appoint { member: wanted } => {
            let (id, name) = member(&wanted)?;
            Plan::of(vec![Command::Appoint(id)], format!("{name} is an admin."))
        }
        AdminRequest::Dismiss {
            member: wanted,
            undo,
        } => {
            let (admin, name) = member(&wanted)?;
            ensure!(is_admin(node, admin), "{name} is not an admin");
            let dismissal = |undo| Command::Dismiss { admin, undo };
            node.rehearse(&[dismissal(true)])?;
            let undo = undo.with_context(|| unsaid(&name))?;
            let message = format!(
                "{name} is no longer an admin.{}",
                lasting_power(node, admin, &name)
            );
            Plan {
                adopted: (!undo).then_some(admin),
                ..Plan::of(vec![dismissal(undo)], message)
            }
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
            Plan::of(commands, format!("{name} {state}."))
        }
        AdminRequest::Approve {
            member: wanted,
            network,
            approved,
        } => {
            let (gateway, name) = member(&wanted)?;
            approval(node, gateway, &name, network, approved)?
        }
    })
}

fn is_admin(node: &Node, id: NodeId) -> bool {
    (node.member(id)).is_some_and(|member| node.policy().is_admin(member.key))
}

/// Why an admin is not removed before its orders have been decided on.
fn unsaid(name: &str) -> String {
    format!(
        "{name} is an admin, and nothing was changed; add --undo to void its orders and invites, as for a stolen host, or --keep-orders to keep them for good"
    )
}

/// What no order can take from a member, as a further line.
fn lasting_power(node: &Node, id: NodeId, name: &str) -> String {
    if !node.holds_authority(id) {
        return String::new();
    }
    format!(
        "\n{name} holds the authority's key, which this does not end. Whoever has that key can come back as an authority, and its orders and other invites stay in force. If the host was stolen, create a new network."
    )
}

fn revocation(node: &Node, id: NodeId, name: &str, undo: Option<bool>) -> Result<Plan> {
    let mut plan = Plan::of(
        vec![Command::Revoke(id)],
        format!("Revoked {name}. Hosts that are away will learn of it when they return."),
    );
    match (is_admin(node, id), undo) {
        (false, Some(true)) => {
            bail!("{name} is not an admin, so it has no orders to undo; leave out --undo")
        }
        (false, _) => {}
        (true, None) => {
            node.rehearse(&plan.commands)?;
            bail!(unsaid(name))
        }
        (true, Some(false)) => {
            plan.adopted = Some(id);
            plan.message += " Its orders as an admin stay in force.";
        }
        (true, Some(true)) => {
            plan.commands.insert(
                0,
                Command::Dismiss {
                    admin: id,
                    undo: true,
                },
            );
            if !node.holds_authority(id) {
                plan.message += " Its orders and invites are void.";
            }
            let after = node.rehearse(&plan.commands)?;
            let is_back = |&(key, _): &(_, _)| after.revoked().all(|(still, _)| still != key);
            let back = Vec::from_iter(
                node.policy()
                    .revoked()
                    .filter(is_back)
                    .map(|(_, name)| name.as_str()),
            );
            if !back.is_empty() {
                plan.message += &format!(" These are no longer revoked: {}.", back.join(", "));
            }
        }
    }
    plan.message += &lasting_power(node, id, name);
    Ok(plan)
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
fn ensure_in_force(policy: &MembershipPolicy, commands: &[Command]) -> Result<()> {
    for &command in commands {
        if let Command::Approve {
            gateway,
            network,
            approved,
        } = command
        {
            let (_, is_approved) = policy.approval(gateway, network);
            ensure!(
                is_approved == approved,
                "a dishonest admin's decision overrides this one; remove that admin with `meshd admin remove NAME --undo`"
            );
        }
    }
    Ok(())
}

/// Approves or withdraws one `network` of a gateway, or else all that it offers now.
fn approval(
    node: &Node,
    gateway: NodeId,
    name: &str,
    network: Option<IpNet>,
    approved: bool,
) -> Result<Plan> {
    let offers = node
        .offers()
        .iter()
        .filter(|offer| offer.gateway == gateway);
    let offered = Vec::from_iter(offers.map(|offer| offer.network));
    let networks = network.map_or(offered.clone(), |network| vec![network.trunc()]);
    ensure!(
        !networks.is_empty(),
        "{name} offers nothing now; set `gateway.uplink` or `gateway.subnets` there, and if one is set run `meshd doctor` there"
    );
    let listed = Vec::from_iter(networks.iter().map(ToString::to_string)).join(", ");
    let commands = Vec::from_iter(
        networks
            .iter()
            .map(|&network| Command::approve(gateway, network, approved)),
    );
    let is_approved = |command: &Command| matches!(*command, Command::Approve { gateway, network, .. } if node.policy().approval(gateway, network).1);
    ensure!(
        approved || commands.iter().any(is_approved),
        "{name} has no approval for {listed}; `meshd gateway list` lists the offers"
    );
    let message = match (approved, offered.contains(&networks[0])) {
        (true, true) => format!("{name} is now a gateway to {listed}."),
        (true, false) => {
            format!("{name} does not offer {listed} now, and will be a gateway to it once it does.")
        }
        (false, _) => format!("{name} is no longer a gateway to {listed}."),
    };
    Ok(Plan::of(commands, message))
}
