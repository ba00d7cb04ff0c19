//! Invites as admins see them: who used each, who waits behind a closed one, and what replaces it.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use meshcore::identity::{NodeId, PublicKey, Terms};
use meshcore::{InviteState, Node, WaitingHost};

use super::issued::IssuedInvite;
use super::orders::{InviteView, WaitingView};
use crate::directory::names::name_of;
use crate::state::StateDir;
use crate::text::{self, TypedName};

/// The waiting hosts that one finding names.
const NAMED: usize = 8;

pub fn invite_id(key: PublicKey) -> String {
    data_encoding::HEXLOWER.encode(&key.0[..5])
}

/// Those that this host made, and those that members used.
pub fn list(node: &Node, issued: Vec<IssuedInvite>) -> BTreeMap<PublicKey, InviteView> {
    let view = |key, terms: Terms| InviteView {
        id: invite_id(key),
        label: terms.label.map(|label| label.to_string()),
        title: None,
        host: terms.host.map(|name| name.to_string()),
        state: node.policy().invite_state(key),
        members: Vec::new(),
        waiting: Vec::new(),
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
    for (host, heard_by) in waiting(node) {
        let invite = invites
            .entry(host.invite)
            .or_insert_with(|| view(host.invite, Terms::default()));
        invite.waiting.push(WaitingView {
            id: host.id,
            name: host.name.to_string(),
            heard_by: name_of(node, heard_by),
        });
    }
    invites
}

/// The invite with this id or label. Of a closed one and its replacement, the label means the one
/// that is `preferred`, if any state is.
pub fn find(
    node: &Node,
    issued: Vec<IssuedInvite>,
    wanted: &str,
    preferred: Option<InviteState>,
) -> Result<(PublicKey, InviteView)> {
    let wanted = text::name(wanted).map_or(wanted.to_owned(), |name| name.to_string());
    let is_meant = |invite: &InviteView| {
        [
            Some(&invite.id),
            invite.label.as_ref(),
            invite.host.as_ref(),
        ]
        .contains(&Some(&wanted))
    };
    let mut found: Vec<_> = list(node, issued)
        .into_iter()
        .filter(|(_, invite)| is_meant(invite))
        .collect();
    if found
        .iter()
        .any(|(_, invite)| Some(invite.state) == preferred)
    {
        found.retain(|(_, invite)| Some(invite.state) == preferred);
    }
    ensure!(
        found.len() < 2,
        "several invites are called {wanted}; give an id from `meshd invite list`"
    );
    let Some(found) = found.pop() else {
        bail!("no invite has the id or label {wanted:?}; `meshd invite list` lists them")
    };
    Ok(found)
}

/// Each host that waits, with one member that has refused it.
fn waiting(node: &Node) -> Vec<(WaitingHost, NodeId)> {
    let mut hosts = Vec::from_iter(node.waiting());
    hosts.sort_by_key(|(host, _)| host.id);
    hosts.dedup_by_key(|(host, _)| host.id);
    hosts
}

/// The one waiting host with this id or name.
pub fn find_waiting(node: &Node, wanted: &str) -> Result<WaitingHost> {
    let name = text::name(wanted).ok();
    let hosts = Vec::from_iter(waiting(node).into_iter().map(|(host, _)| host));
    let by_id = hosts
        .iter()
        .find(|host| host.id.to_string() == text::lookup_key(wanted));
    let mut by_name = hosts
        .iter()
        .filter(|host| Some(&host.name) == name.as_ref());
    match (by_id, by_name.next(), by_name.next()) {
        (Some(host), ..) | (None, Some(host), None) => Ok(host.clone()),
        (None, Some(_), Some(_)) => bail!(
            "several waiting hosts are called {wanted:?}; give the id that `meshd status` shows on the right one"
        ),
        (None, None, _) => {
            bail!("no waiting host is called {wanted:?}; `meshd invite list` lists them")
        }
    }
}

/// What an admin should know of the hosts that wait.
pub fn waiting_notice(node: &Node) -> Option<String> {
    let hosts = waiting(node);
    let describe = |(host, heard_by): &(WaitingHost, NodeId)| {
        format!(
            "{} ({}, near {})",
            host.name,
            host.id,
            name_of(node, *heard_by)
        )
    };
    let named = Vec::from_iter(hosts.iter().take(NAMED).map(describe));
    (node.is_admin() && !hosts.is_empty()).then(|| format!(
        "hosts are waiting because their invite is closed: {}; run `sudo meshd admit NAME` for those that are yours, since whoever stole the invite waits too",
        named.join(", ")
    ))
}

/// The terms of an invite that is being closed, for the one that replaces it.
pub struct Replacement {
    label: Option<TypedName>,
    host: Option<TypedName>,
    peers: Vec<String>,
}

impl Replacement {
    /// For the invite with this `key`, which `member` used.
    pub fn new(node: &Node, issued: Vec<IssuedInvite>, key: PublicKey, member: NodeId) -> Self {
        let terms = node.invite_terms(member).unwrap_or_default();
        let ours = issued.into_iter().find(|invite| invite.key == key);
        let (title, peers) = ours
            .map(|ours| (ours.title, ours.peers))
            .unwrap_or_default();
        Self {
            label: title.or(terms.label.map(TypedName::from)),
            host: terms.host.map(TypedName::from),
            peers,
        }
    }

    pub fn issue(self, state: &StateDir) -> Result<String> {
        Ok(state
            .issue_invite(self.label, self.host, self.peers)?
            .to_string())
    }
}
