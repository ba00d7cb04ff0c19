//! What the network has decided about this host, for `status` and `doctor`.

use meshcore::{Clash, Contested, Node};

use super::invites::waiting_notice;
use crate::directory::names::name_of;
use crate::problems::{Check, Finding};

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
                    name_of(node, loser)
                )
            }
            Contested::Name(_) => format!(
                "another member has {what}, so this host is called {}",
                node.me().name
            ),
            Contested::Address(_) => {
                format!(
                    "{} has {what}, so this host has {}",
                    name_of(node, winner),
                    node.me().ipv4
                )
            }
        }
    };
    let out = node.revocation().map(|why| {
        let cure = match why {
            meshcore::Revocation::InviteClosed => format!(
                "ask an admin to run `meshd admit {}`, or for a new invite",
                node.me().id
            ),
            _ => "ask an admin for a new invite".to_owned(),
        };
        format!("this host is out of the network: {why}; {cure}")
    });
    out.into_iter()
        .chain(node.clashes().into_iter().take(8).map(tell))
        .collect()
}

/// Whether this host is out of the network, and whether others wait to be let in.
pub fn examine_membership(node: &Node) -> Vec<Finding> {
    let out = node
        .revocation()
        .and_then(|_| notices(node).into_iter().next());
    let out = out.map(|notice| Finding::from_message(Check::Membership, &notice));
    let waiting = waiting_notice(node).map(|notice| Finding::from_message(Check::Waiting, &notice));
    out.into_iter().chain(waiting).collect()
}
