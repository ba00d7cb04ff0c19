//! `status` and `doctor`, which gather what every feature has to say.

use anyhow::Result;
use meshcore::DropReason;

use super::mesh::Mesh;
use crate::access::guests::doctor::examine_guests;
use crate::admin::invites;
use crate::admin::notices::{examine_membership, notices};
use crate::directory::site::Site;
use crate::interfaces::doctor::examine_links;
use crate::linux::{Netlink, sys};
use crate::monitor::doctor::members::examine_members;
use crate::monitor::doctor::mesh::{CLONE_WARNING, examine_mesh, other_scheme};
use crate::monitor::views;
use crate::problems::{self, Check, Finding};
use crate::radio::doctor::examine_radios;
use crate::settings::RadioSlot;

pub async fn status(mesh: Mesh, web_problems: Vec<String>) -> Result<views::Status> {
    let interface_state = mesh.host.interfaces.borrow().clone();
    let mut warnings = interface_state.problems;
    let of_tasks = mesh.problems().into_iter().map(|(_, message)| message);
    warnings.extend(of_tasks.chain(web_problems));
    let settings = mesh.host.settings.borrow().clone();
    let mut cells = mesh.cells.borrow().clone();
    let uptime_s = (sys::now() - mesh.started).as_secs();
    let tunnel = Netlink::connect()?
        .netdev(settings.tunnel.name.as_str())
        .await?;
    let unread = tunnel
        .filter(|_| settings.tunnel.enabled)
        .map_or(0, |tunnel| tunnel.tx_dropped);
    let view = mesh.host.engine.call(move |engine| {
        let node = &engine.node;
        let tun = engine.tun.as_ref();
        anyhow::ensure!(
            tun.is_some() || !settings.tunnel.enabled,
            "the mesh interface is down; see the daemon's log"
        );
        let me = node.me();
        let network = &node.membership().network;
        warnings.extend(
            notices(node)
                .into_iter()
                .chain(other_scheme(node))
                .chain(invites::waiting_notice(node)),
        );
        warnings.extend(node.is_cloned().then(|| CLONE_WARNING.to_owned()));
        let site = Site::of(node);
        let now = sys::now();
        let mut counters = node.counters().clone();
        (counters.dropped).extend((unread > 0).then_some((DropReason::InterfaceFull, unread)));
        Ok(views::Status {
            title: site.title_of(me.id),
            network_title: site.title,
            reachable: node
                .members()
                .filter(|member| node.presence(now, member.id).reachable)
                .count(),
            host: Some(views::HostReport::new(
                node.host_report(now),
                std::time::Duration::ZERO,
            )),
            name: me.name.to_string(),
            network: network.name.to_string(),
            interface: tun.map_or("none".to_owned(), |_| settings.tunnel.name.to_string()),
            cell: cells.remove(&RadioSlot::First),
            second_cell: cells.remove(&RadioSlot::Second),
            ipv4: me.ipv4,
            ipv6: me.ipv6,
            id: me.id,
            ipv4_range: network.ipv4_range.to_string(),
            authority: node.membership().authority_secret.is_some(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_s,
            neighbors: node
                .links()
                .chunk_by(|a, b| a.neighbor == b.neighbor)
                .count(),
            members: node.members().count(),
            links: interface_state.links,
            offloads: tun.map(|tun| tun.offloads()).unwrap_or_default(),
            cloned: node.is_cloned(),
            warnings,
            counters,
        })
    });
    view.await?
}

pub async fn findings(mesh: Mesh, web_problems: Vec<String>) -> Result<Vec<Finding>> {
    let settings = mesh.host.settings.borrow().clone();
    let interface_state = mesh.host.interfaces.borrow().clone();
    let netdevs = Netlink::connect()?.netdevs().await?;
    let mut findings = examine_links(&settings, &netdevs, &interface_state.links);
    let cells: Vec<_> = mesh.cells.borrow().values().cloned().collect();
    findings.extend(examine_guests(&mesh.guests.settings.borrow(), &cells));
    findings.extend(examine_radios(&settings, &netdevs, &cells).await?);
    let problems = interface_state
        .problems
        .iter()
        .filter(|_| !interface_state.links.is_empty())
        .map(|problem| (Check::MeshInterface, problem.clone()))
        .chain(mesh.problems());
    findings.extend(mesh.host.node(|node| examine_membership(node)).await?);
    findings.extend(problems.map(|(check, problem)| Finding::from_message(check, &problem)));
    findings.extend(
        web_problems
            .into_iter()
            .map(|problem| Finding::from_message(Check::Web, &problem)),
    );
    findings.extend(examine_mesh(&mesh.host.engine, settings.port(), interface_state.names).await?);
    findings.extend(
        mesh.monitor
            .with_journal(|node, journal| examine_members(node, journal, sys::now()))
            .await?,
    );
    problems::sort(&mut findings);
    Ok(findings)
}
