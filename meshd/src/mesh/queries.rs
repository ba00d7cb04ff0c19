//! Queries and admin requests, which the control socket and the web pages share.

use anyhow::{Context, Result, bail};
use meshcore::identity::NodeId;
use meshcore::{DropReason, Node};
use tokio::sync::broadcast;

use super::Mesh;
use super::admin::{self, Plan};
use super::invites;
use crate::control::admin::{AdminRequest, Done, InviteView};
use crate::control::views;
use crate::doctor::{self, CLONE_WARNING, Check, Finding};
use crate::net::Netlink;
use crate::net::radio::Radios;
use crate::settings::RadioSlot;

use crate::site::Site;
use crate::survey::Survey;
use crate::{sys, text};

async fn with_invites(mesh: Mesh) -> Result<(Mesh, Vec<crate::state::IssuedInvite>)> {
    let network = mesh
        .engine
        .call(|engine| engine.node.membership().network.clone())
        .await?;
    mesh.state.invites(&network).map(|issued| (mesh, issued))
}

pub async fn invites(mesh: Mesh) -> Result<Vec<InviteView>> {
    let (mesh, issued) = with_invites(mesh).await?;
    mesh.engine
        .call(|engine| invites::list(&engine.node, issued).into_values().collect())
        .await
}

pub async fn order(mesh: Mesh, request: AdminRequest) -> Result<Done> {
    let (mesh, issued) = with_invites(mesh).await?;
    let plan = mesh
        .engine
        .call(|engine| Plan::new(&engine.node, issued, request));
    let plan = plan.await??;
    // A full disk must not stand in the way of a revocation.
    if let Some((admin, chat)) = plan.adopted.zip(mesh.open_chat())
        && let Err(error) = chat.adopt_orders(admin).await
    {
        tracing::warn!("the orders that the admin gave in chat will lapse: {error:#}");
    }
    let executed = mesh
        .engine
        .call(|engine| plan.execute(&mut engine.node).map(|()| plan));
    let Plan {
        message,
        replacement,
        ..
    } = executed.await??;
    (mesh.save_directory().await)
        .context("the order is in force and spreading, but is not saved on this host")?;
    let issue = move || {
        replacement
            .map(|replacement| replacement.issue(&mesh.state))
            .transpose()
    };
    let invite = (tokio::task::spawn_blocking(issue).await?)
        .context("the order is in force, but no invite could be made in place of the closed one")?;
    Ok(Done { message, invite })
}

pub async fn status(mesh: Mesh, web_problems: Vec<String>) -> Result<views::Status> {
    let host_state = mesh.host_state.borrow().clone();
    let mut warnings = host_state.problems;
    let of_tasks = mesh.problems().into_iter().map(|(_, message)| message);
    warnings.extend(of_tasks.chain(web_problems));
    let settings = mesh.settings.borrow().clone();
    let mut cells = mesh.cells.borrow().clone();
    let uptime_s = (sys::now() - mesh.started).as_secs();
    let tunnel = Netlink::connect()?
        .device(settings.tunnel.name.as_str())
        .await?;
    let unread = tunnel
        .filter(|_| settings.tunnel.enabled)
        .map_or(0, |tunnel| tunnel.tx_dropped);
    let view = mesh.engine.call(move |engine| {
        let node = &engine.node;
        let tun = engine.tun.as_ref();
        anyhow::ensure!(
            tun.is_some() || !settings.tunnel.enabled,
            "the mesh interface is down; see the daemon's log"
        );
        let me = node.me();
        let network = &node.membership().network;
        warnings.extend(
            admin::notices(node)
                .into_iter()
                .chain(doctor::other_scheme(node))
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
            links: host_state.links,
            offloads: tun.map(|tun| tun.offloads()).unwrap_or_default(),
            cloned: node.is_cloned(),
            warnings,
            counters,
        })
    });
    view.await?
}

pub async fn neighbors(mesh: Mesh) -> Result<Vec<views::Neighbor>> {
    let names = mesh.host_state.borrow().names.clone();
    let radios = Radios::connect()?;
    let mut signals = std::collections::BTreeMap::new();
    for interface in names.keys() {
        let Some(role) = radios.role_of(interface.0).await else {
            continue;
        };
        let readings = radios
            .stations(interface.0, role)
            .await
            .into_iter()
            .map(|station| station.reading);
        signals.extend(readings.filter_map(|reading| Some((reading.mac.0, reading.signal?.0))));
    }
    mesh.engine
        .call(move |engine| views::neighbors(&engine.node, &names, &signals))
        .await
}

pub async fn members(mesh: &Mesh) -> Result<Vec<views::Member>> {
    (mesh.with_journal(|node, journal| views::members(node, journal, sys::now()))).await
}

pub async fn survey(mesh: Mesh) -> Result<Survey> {
    let title = mesh
        .engine
        .call(|engine| Site::of(&engine.node).title_of(engine.node.me().id));
    Ok(Survey::new(title.await?, neighbors(mesh).await?))
}

pub async fn findings(mesh: Mesh, web_problems: Vec<String>) -> Result<Vec<Finding>> {
    let settings = mesh.settings.borrow().clone();
    let host_state = mesh.host_state.borrow().clone();
    let devices = Netlink::connect()?.devices().await?;
    let mut findings = doctor::examine_host(&settings, &devices);
    // What the daemon ran into that a look at the interface does not show, such as a radio that
    // refused the cell.
    for link in &host_state.links {
        let shown = devices
            .iter()
            .find(|device| device.name == link.name)
            .map(|device| device.readiness().err());
        if let (Some(problem), Some(shown)) = (&link.problem, shown)
            && Some(problem) != shown.as_ref()
            && findings
                .iter()
                .all(|finding| !matches!(finding.check, Check::Rfkill | Check::Ipv6))
        {
            let is_radio = settings.wifi.slot_of(&link.name).is_some();
            findings.push(Finding::from_message(
                if is_radio {
                    Check::Radio
                } else {
                    Check::Interface
                },
                &format!("{}: {problem}", link.name),
            ));
        }
    }
    let cells: Vec<_> = mesh.cells.borrow().values().cloned().collect();
    findings.extend(doctor::examine_radios(&settings, &devices, &cells).await?);
    let problems = host_state
        .problems
        .iter()
        .filter(|_| !host_state.links.is_empty())
        .map(|problem| (Check::MeshInterface, problem.clone()))
        .chain(mesh.problems());
    let out = mesh
        .engine
        .call(|engine| {
            engine
                .node
                .revocation()
                .and_then(|_| admin::notices(&engine.node).into_iter().next())
        })
        .await?;
    findings.extend(out.map(|notice| Finding::from_message(Check::Membership, &notice)));
    let waiting = mesh
        .engine
        .call(|engine| invites::waiting_notice(&engine.node));
    findings.extend((waiting.await?).map(|notice| Finding::from_message(Check::Waiting, &notice)));
    findings.extend(problems.map(|(check, problem)| Finding::from_message(check, &problem)));
    findings.extend(
        web_problems
            .into_iter()
            .map(|problem| Finding::from_message(Check::Web, &problem)),
    );
    findings.extend(doctor::examine_mesh(&mesh.engine, settings.port(), host_state.names).await?);
    findings.extend(
        mesh.with_journal(|node, journal| doctor::examine_members(node, journal, sys::now()))
            .await?,
    );
    doctor::sort(&mut findings);
    Ok(findings)
}

/// The one member with this name, title, id or address.
pub fn find_member(node: &Node, wanted: &str) -> Result<NodeId> {
    let wanted = text::lookup_key(wanted);
    let is_meant = |member: &&meshcore::Member| {
        [
            member.name.to_string(),
            member.id.to_string(),
            member.ipv4.to_string(),
            member.ipv6.to_string(),
        ]
        .contains(&wanted)
    };
    // A name that looks like an id must not stand in for the member with that id.
    match node
        .members()
        .filter(is_meant)
        .min_by_key(|member| member.name.as_str() == wanted)
    {
        Some(member) => Ok(member.id),
        None => {
            let mut hosts = Site::of(node).hosts.into_iter();
            if let Some((id, _)) = hosts.find(|(_, host)| text::lookup_key(&host.title) == wanted) {
                return Ok(id);
            }
            let nearest = text::nearest(&wanted, node.members().map(|member| member.name.as_str()))
                .unwrap_or_default();
            bail!(
                "no member is called {wanted:?}; did you mean {nearest}? `meshd members` lists them"
            )
        }
    }
}

pub async fn trace(mesh: Mesh, member: String) -> Result<views::Trace> {
    anyhow::ensure!(
        mesh.settings.borrow().scheme() == meshcore::Scheme::Default,
        "only the default routing scheme can trace; see `meshd routes`"
    );
    let mut results = mesh.traces.subscribe();
    let start = mesh.engine.call(move |engine| {
        let destination = find_member(&engine.node, &member)?;
        if destination == engine.node.me().id {
            bail!("that is this host; name another member");
        }
        Ok((
            destination,
            engine
                .node
                .trace(sys::now(), destination)
                .context("too many traces are running; try again")?,
        ))
    });
    let (destination, wanted) = start.await??;
    let result = async {
        loop {
            match results.recv().await {
                Ok((id, paths)) if id == wanted => break paths,
                Err(broadcast::error::RecvError::Closed) => break Vec::new(),
                _ => {}
            }
        }
    };
    let paths = tokio::time::timeout(std::time::Duration::from_secs(12), result)
        .await
        .unwrap_or_default();
    let trace = mesh
        .engine
        .call(move |engine| views::trace(&engine.node, wanted, destination, paths))
        .await?;
    if trace.paths.is_empty() {
        bail!(
            "no path to {} was found; it is off or out of range",
            trace.destination
        );
    }
    Ok(trace)
}
