//! What only a running daemon can see.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use anyhow::Result;
use meshcore::wire::BEACON_GROUP;
use meshcore::{InterfaceId, Node};
use socket2::{Domain, Socket, Type};

use crate::directory::names::name_of;
use crate::engine::{Handle, SELF_TEST};
use crate::linux::{nftables, sys};
use crate::problems::{Check, Finding};

pub const CLONE_WARNING: &str = "another running host has this host's key, as after cloning a disk image; run `meshd leave` and `meshd join` on one of them";
/// Longer than another network's beacons are apart.
const RECENT: Duration = Duration::from_secs(15);
/// A busy host may drop a test datagram or be slow to read it, so each is tried so often, this far
/// apart.
const SELF_TESTS: usize = 6;
const LOOP_TIME: Duration = Duration::from_millis(100);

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

/// The interfaces on which no test datagram arrives, each with the error in sending the last.
async fn failed_self_tests(
    engine: &Handle,
    port: u16,
) -> Result<Vec<(InterfaceId, Option<std::io::Error>)>> {
    let started = sys::now();
    let mut errors = BTreeMap::new();
    let unheard = async || {
        let tests = engine.call(|engine| engine.self_tests()).await?.into_iter();
        anyhow::Ok(Vec::from_iter(tests.filter_map(|(id, heard)| {
            heard.is_none_or(|at| at < started).then_some(id)
        })))
    };
    let mut failed = unheard().await?;
    for _ in 0..SELF_TESTS {
        if !failed.is_empty() {
            errors.extend(
                failed
                    .iter()
                    .map(|&id| (id, send_self_test(id, port).err())),
            );
            tokio::time::sleep(LOOP_TIME).await;
            failed = unheard().await?;
        }
    }
    Ok(failed
        .into_iter()
        .map(|id| (id, errors.remove(&id).flatten()))
        .collect())
}

/// Says no more of a failed self-test than has been seen. `has_filter` is whether the host has a
/// firewall, if that is known.
fn explain_self_test(
    name: &str,
    port: u16,
    error: Option<std::io::Error>,
    has_filter: Option<bool>,
) -> Finding {
    let open = format!(
        "run `ufw allow meshd`, or `firewall-cmd --permanent --add-service=meshd; firewall-cmd --reload`, or allow UDP port {port} over IPv6"
    );
    let lost = format!("a test datagram to UDP port {port} on {name} does not arrive");
    match (error, has_filter) {
        (Some(error), _) if error.raw_os_error() == Some(libc::EPERM) => Finding::new(
            Check::Firewall,
            format!("a firewall keeps this host from sending to UDP port {port} on {name}"),
            format!("allow outgoing UDP to port {port} over IPv6"),
        ),
        (Some(error), _) => Finding::new(
            Check::Interface,
            format!("nothing can be sent on {name}: {error}"),
            format!("see `ip -6 address show dev {name}` and `ip -6 route show table all`"),
        ),
        (None, Some(true)) => Finding::new(
            Check::Firewall,
            format!("a firewall drops UDP port {port} on {name}"),
            open,
        ),
        (None, Some(false)) => Finding::new(
            Check::Interface,
            format!("{lost}, though this host has no firewall"),
            format!(
                "see whether the host is overloaded, and what `tc filter show dev {name} ingress` lists"
            ),
        ),
        (None, None) => Finding::new(
            Check::Firewall,
            format!("{lost}, and this host's firewall cannot be read"),
            format!("if it has one, {open}"),
        ),
    }
}

pub async fn examine_mesh(
    engine: &Handle,
    port: u16,
    names: BTreeMap<InterfaceId, String>,
) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for (interface, error) in failed_self_tests(engine, port).await? {
        let has_filter = tokio::task::spawn_blocking(nftables::has_foreign_filter).await?;
        let name = names.get(&interface).map_or("", String::as_str);
        findings.push(explain_self_test(name, port, error, has_filter));
    }
    findings.extend(engine.call(|engine| examine_node(&engine.node)).await?);
    Ok(findings)
}

/// A warning about a member that is set to another routing scheme, if one is in range.
pub fn other_scheme(node: &Node) -> Option<String> {
    let (_, id, scheme) = node
        .heard_other_scheme()
        .filter(|(at, ..)| sys::now() - *at < RECENT)?;
    Some(format!(
        "{} uses the routing scheme {scheme} and this host does not; give `routing.scheme` one value everywhere",
        name_of(node, id)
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
            name_of(node, id)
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
    findings
}
