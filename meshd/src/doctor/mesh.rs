//! What only a running daemon can see.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use anyhow::Result;
use meshcore::wire::BEACON_GROUP;
use meshcore::{InterfaceId, Node};
use socket2::{Domain, Socket, Type};

use super::{Check, Finding};
use crate::control::views;
use crate::engine::{Handle, SELF_TEST};
use crate::sys;

pub const CLONE_WARNING: &str = "another running host has this host's key, as after cloning a disk image; run `meshd leave` and `meshd join` on one of them";
/// Longer than another network's beacons are apart.
const RECENT: Duration = Duration::from_secs(15);
const LOOP_TIME: Duration = Duration::from_millis(150);

/// Sends a datagram to the beacon group with a hop limit of 0. It never reaches the air, but the
/// kernel loops it back through the firewall as if it had come in on that interface.
fn send_self_test(interface: InterfaceId, port: u16) -> std::io::Result<()> {
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into())?;
    socket.set_multicast_hops_v6(0)?;
    socket
        .send_to(
            SELF_TEST,
            &SocketAddrV6::new(BEACON_GROUP, port, 0, interface.0).into(),
        )
        .map(drop)
}

pub async fn examine_mesh(
    engine: &Handle,
    port: u16,
    names: BTreeMap<InterfaceId, String>,
) -> Result<Vec<Finding>> {
    let started = sys::now();
    for interface in engine.call(|engine| engine.self_tests()).await?.into_keys() {
        send_self_test(interface, port).ok();
    }
    tokio::time::sleep(LOOP_TIME).await;
    let findings = engine.call(move |engine| {
        let name = |interface: InterfaceId| names.get(&interface).cloned().unwrap_or_default();
        let blocked = engine.self_tests().into_iter().filter(|(_, heard)| heard.is_none_or(|at| at < started));
        let firewall = blocked.map(|(interface, _)| {
            let cure = format!(
                "run `ufw allow meshd`, or `firewall-cmd --permanent --add-service=meshd; firewall-cmd --reload`, or allow UDP port {port} over IPv6"
            );
            Finding::new(Check::Firewall, format!("a firewall drops UDP port {port} on {}", name(interface)), cure)
        });
        firewall.chain(examine_node(&engine.node)).collect()
    });
    findings.await
}

/// A warning about a member that is set to another routing scheme, if one is in range.
pub fn other_scheme(node: &Node) -> Option<String> {
    let (_, id, scheme) = node
        .heard_other_scheme()
        .filter(|(at, ..)| sys::now() - *at < RECENT)?;
    Some(format!(
        "{} uses the routing scheme {scheme} and this host does not; give `routing.scheme` one value everywhere",
        views::name(node, id)
    ))
}

fn examine_node(node: &Node) -> Vec<Finding> {
    let mut findings = Vec::new();
    let links = node.links();
    if links.is_empty()
        && node
            .heard_foreign()
            .is_some_and(|at| sys::now() - at < RECENT)
    {
        let cure = "compare `meshd status` with a neighbour's; if that network is the right one, `meshd join --force` with its invite";
        findings.push(Finding::new(
            Check::ForeignNetwork,
            "the only beacons heard are from another meshd network",
            cure,
        ));
    }
    findings
        .extend(other_scheme(node).map(|message| Finding::from_message(Check::Scheme, &message)));
    let lopsided = links
        .iter()
        .filter(|link| link.inbound > 0.75 && link.outbound < 0.25)
        .map(|link| link.neighbor.node);
    for id in node.unanswering().into_iter().chain(lopsided) {
        let problem = format!(
            "this host hears {}, which does not hear this host",
            views::name(node, id)
        );
        findings.push(Finding::new(
            Check::OneWay,
            problem,
            "run `meshd doctor` there; then raise this host's antenna or move closer",
        ));
    }
    findings.extend(
        node.is_cloned()
            .then(|| Finding::from_message(Check::Clone, CLONE_WARNING)),
    );
    findings.extend(outdated_members(node));
    findings
}

fn outdated_members(node: &Node) -> Option<Finding> {
    let mut names: Vec<_> = node
        .members_to_upgrade()
        .map(|member| member.name.as_str())
        .collect();
    names.sort_unstable();
    let problem = format!(
        "these members last ran an older meshd, which does not carry out every revocation or change of name in full: {}",
        names.join(", ")
    );
    let cure = "upgrade meshd on them, or revoke those that are gone for good";
    (!names.is_empty()).then(|| Finding::new(Check::Upgrade, problem, cure))
}
