//! `create`, `invite`, `join` and `leave`. They work on the state directory, and then tell the
//! daemon if there is one.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use ipnet::{IpNet, Ipv4Net};
use meshcore::Random;
use meshcore::identity::{Cell, Channel, Invite, Ipv4Range, Membership, Name};

use super::{Enrolment, invite_input};
use crate::admin::cli::show_invite;
use crate::directory::site::Description;
use crate::linux::nl80211::{self, Radios};
use crate::linux::{self, Netlink, sys};
use crate::radio::Channels;
use crate::settings::{InterfaceName, Peer};
use crate::state::{LinkChoices, StateDir};
use crate::text::TypedName;
use crate::text::terminal::say;
use crate::{control, dns};

/// So that an invite still fits a QR code.
const INVITED_PEERS: usize = 4;
const NO_NETWORK: &str = "this host is in no network";

/// What a joiner has been told about the mesh, and about where to find it.
#[derive(Default)]
pub(super) struct Directions {
    /// The channel that the mesh is on, if that is not the network's first.
    moved_to: Option<Channel>,
    peers: Vec<Peer>,
    /// The network's name as it was typed.
    title: Option<TypedName>,
}

pub(super) fn create(
    state: &StateDir,
    network: TypedName,
    range: Option<Ipv4Range>,
    cell: Cell,
    host: Enrolment,
) -> Result<()> {
    let mut random = sys::random()?;
    let range =
        range.unwrap_or_else(|| free_range(&mut random, &local_networks().unwrap_or_default()));
    let membership = Membership::create(
        &mut random,
        network.name.clone(),
        range,
        cell,
        host_name(&host)?,
    );
    let directions = Directions {
        title: Some(network),
        ..Directions::default()
    };
    enrol(state, &membership, directions, host, "Created")?;
    say("Run `meshd invite` to let other hosts join.")
}

pub(super) fn join(
    state: &StateDir,
    invite: &str,
    moved_to: Option<Channel>,
    mut host: Enrolment,
) -> Result<()> {
    let invite = invite_input::read(invite)?;
    let membership = accept(&invite, &mut host)?;
    let peers = peers_of(&invite)?;
    enrol(
        state,
        &membership,
        Directions {
            moved_to,
            peers,
            title: title_in(&invite, &invite.network.name),
        },
        host,
        "Joined",
    )
}

/// The distant peers that an invite names.
pub(super) fn peers_of(invite: &Invite) -> Result<Vec<Peer>> {
    let peers = invite
        .peers()
        .iter()
        .take(INVITED_PEERS)
        .cloned()
        .map(Peer::try_from);
    (peers.collect::<Result<_, _>>().ok())
        .context("a peer's address in the invite is unusable; ask for a new invite")
}

/// A name in an invite as it was typed, if the invite says.
pub(super) fn title_in(invite: &Invite, name: &Name) -> Option<TypedName> {
    let mut typed = invite
        .titles()
        .iter()
        .filter_map(|title| title.parse::<TypedName>().ok());
    typed.find(|typed| typed.name == *name)
}

/// What a new member says of itself.
pub(super) fn describe(host: &Enrolment, network: Option<TypedName>) -> Description {
    Description {
        host: host.name.as_ref().and_then(TypedName::if_titled),
        network: network.and_then(|typed| typed.if_titled()),
        visitor: host.visitor,
        rooms: Vec::new(),
    }
}

/// A new membership on the terms of `invite`.
pub(super) fn accept(invite: &Invite, host: &mut Enrolment) -> Result<Membership> {
    if let Some(meant) = invite.terms().host {
        let meant = title_in(invite, &meant).unwrap_or(meant.into());
        if host.name.get_or_insert(meant.clone()).name != meant.name {
            bail!(
                "this invite is for the host {meant}; leave out --name, or ask for another invite"
            );
        }
    }
    Ok(Membership::join(
        &mut sys::random()?,
        invite,
        host_name(host)?,
    ))
}

pub(super) fn invite(
    state: &StateDir,
    label: Option<TypedName>,
    host: Option<TypedName>,
    peers: &[Peer],
) -> Result<()> {
    ensure!(
        peers.len() <= INVITED_PEERS,
        "an invite can name {INVITED_PEERS} peers"
    );
    let peers = peers.iter().map(Peer::to_string).collect();
    let invite = state
        .issue_invite(label.clone(), host.clone(), peers)?
        .to_string();
    for (what, typed) in [("label", label), ("host", host)] {
        if let Some(typed) = typed.filter(|typed| typed.in_full() != typed.title) {
            eprintln!("The invite's {what} is {}.", typed.in_full());
        }
    }
    show_invite(&invite)
}

/// With `erase`, a host that is in no network erases what earlier ones have left.
pub(super) fn leave(state: &StateDir, erase: bool) -> Result<()> {
    let membership = state.membership();
    let is_member = !matches!(membership, Ok(None));
    ensure!(
        is_member || erase,
        "{NO_NETWORK}, so there is nothing to leave"
    );
    if is_member {
        state.leave()?;
    }
    control::notify(state)?;
    if is_member {
        say("This host has left the network.")?;
    }
    if erase {
        let membership = membership.ok().flatten();
        state.erase(membership.as_ref().map(|membership| &membership.network))?;
        say("Erased the chat history, the muted guests and the list of invites.")?;
    }
    let remains = state.remains();
    if !remains.is_empty() {
        say("These stay until `meshd leave --erase`:")?;
    }
    for (path, what) in remains {
        say(format_args!("  {}: {what}", path.display()))?;
    }
    (state.old_memberships().into_iter()).try_for_each(|path| report_kept(Some(path)))
}

pub(super) fn enrol(
    state: &StateDir,
    membership: &Membership,
    Directions {
        moved_to,
        peers,
        title,
    }: Directions,
    host: Enrolment,
    verb: &str,
) -> Result<()> {
    let radios = describe_radios(membership, moved_to, &host.wifi)?;
    let description = describe(&host, title);
    let links = LinkChoices {
        radios: host.wifi,
        peers,
    };
    report_kept(state.enrol(membership, &links, host.force)?)?;
    state.save_description(&membership.network, &description)?;
    radios.into_iter().try_for_each(say)?;
    for peer in &links.peers {
        say(format_args!("This host will call the distant peer {peer}."))?;
    }

    let in_full = |typed: Option<TypedName>, name: &Name| {
        typed.map_or(name.to_string(), |typed| typed.in_full())
    };
    say(format_args!(
        "{verb} the network {} as {}.",
        in_full(description.network, &membership.network.name),
        in_full(description.host, &membership.name)
    ))?;
    if !control::notify(state).context("the membership is saved, but the daemon reports")? {
        say(format_args!(
            "Start the daemon with {}.",
            state.start_hint()
        ))?;
    }
    Ok(())
}

pub(super) fn check_radio_count(names: &[InterfaceName]) -> Result<()> {
    ensure!(
        names.len() < 2 || matches!(names, [first, second] if first != second),
        "meshd runs one radio, or two different ones"
    );
    Ok(())
}

/// A line about each radio. Fails if one cannot join its cell.
pub(super) fn describe_radios(
    membership: &Membership,
    moved_to: Option<Channel>,
    names: &[InterfaceName],
) -> Result<Vec<String>> {
    check_radio_count(names)?;
    let cell = membership.network.cell;
    let channels = Channels::around(moved_to.unwrap_or(cell.channel));
    let may_have_moved = membership.authority_secret.is_none() && moved_to.is_none();
    let describe = |(name, channel): (&InterfaceName, Channel)| {
        let cell = Cell { channel, ..cell };
        linux::blocking(describe_radio(name.as_str(), cell, may_have_moved))
    };
    (names.iter().zip([channels.first, channels.second]))
        .map(describe)
        .collect()
}

async fn describe_radio(name: &str, cell: Cell, may_have_moved: bool) -> Result<String> {
    let netdev = Netlink::connect()?
        .netdevs()
        .await?
        .into_iter()
        .find(|netdev| netdev.name == name);
    let netdev = netdev
        .with_context(|| format!("there is no interface named {name}; `ip link` lists them"))?;
    let capabilities = Radios::connect()?.capabilities(&netdev).await?;
    capabilities.check_mode(cell.mode)?;
    match capabilities.check_channel(cell.channel) {
        Err(error) if may_have_moved => bail!(
            "{error}: an admin moves the mesh with `meshd channel NUMBER`, and then this host joins with --wifi-channel NUMBER"
        ),
        checked => checked?,
    }
    let modes: Vec<_> = capabilities.modes.iter().map(ToString::to_string).collect();
    let blocked = nl80211::kill_switch(name).map_or(String::new(), |cure| format!(" But {cure}."));
    Ok(format!(
        "{name} can do {}, and will use {} on channel {}.{blocked}",
        modes.join(" and "),
        cell.mode,
        cell.channel.number()
    ))
}

fn report_kept(kept: Option<PathBuf>) -> Result<()> {
    let note = |path: PathBuf| {
        format!(
            "The old membership may hold a network's only authority key, so it is kept as {}.",
            path.display()
        )
    };
    kept.map(note).map_or(Ok(()), say)
}

pub(super) fn host_name(host: &Enrolment) -> Result<Name> {
    let from_system = || {
        crate::text::name(
            rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .split('.')
                .next()?,
        )
        .ok()
    };
    host.name
        .clone()
        .map(|typed| typed.name)
        .or_else(from_system)
        .context("this machine's host name cannot serve as a name; give one with --name")
}

/// The networks of this host's addresses and routes, and its name servers and routers.
fn local_networks() -> Result<Vec<IpNet>> {
    let (netdevs, routes) = linux::blocking(async {
        let netlink = Netlink::connect()?;
        Ok((netlink.netdevs().await?, netlink.routes().await?))
    })?;
    let networks = linux::routes::local_networks(&netdevs, &routes, None);
    let name_servers = dns::system_servers().into_iter().map(|server| server.ip());
    let hosts = name_servers.chain(routes.iter().filter_map(|route| route.router));
    Ok((networks.iter().map(|local| local.net))
        .chain(hosts.map(IpNet::from))
        .collect())
}

/// A /12 in 10.0.0.0/8 that this host does not use, and that routers, NetworkManager and Kubernetes
/// do not favour. Failing that, the first of some other private ranges that is free.
fn free_range(random: &mut Random, in_use: &[IpNet]) -> Ipv4Range {
    let all = [16, 48, 64, 112, 144, 160, 176, 208, 224]
        .map(|second| Ipv4Net::new_assert(Ipv4Addr::new(10, second, 0, 0), 12));
    let overlaps = |range: IpNet| {
        in_use
            .iter()
            .any(|net| range.contains(net) || net.contains(&range))
    };
    let free: Vec<_> = all
        .into_iter()
        .filter(|&range| !overlaps(range.into()))
        .collect();
    let fallbacks = [
        "172.24.0.0/13",
        "172.20.0.0/14",
        "100.80.0.0/12",
        "100.96.0.0/12",
        "192.168.0.0/16",
    ]
    .map(|range| range.parse::<Ipv4Net>().expect("these are ranges"));
    let fallback = fallbacks
        .into_iter()
        .find(|&range| !overlaps(range.into()))
        .unwrap_or(fallbacks[0]);
    free.get(random.below(free.len()))
        .copied()
        .unwrap_or(fallback)
        .try_into()
        .expect("these ranges are private")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_range_avoids_the_hosts_own_networks() {
        let mut random = Random::insecure(1);
        let mut range = |in_use: &[&str]| {
            free_range(
                &mut random,
                &in_use
                    .iter()
                    .map(|net| net.parse().unwrap())
                    .collect::<Vec<_>>(),
            )
            .to_string()
        };
        assert_eq!(
            range(&["10.128.0.1/9", "10.0.0.1/10", "10.70.1.1/24"]),
            "10.112.0.0/12"
        );
        assert_eq!(range(&["10.1.2.3/8"]), "172.24.0.0/13");
        assert_eq!(range(&["10.1.2.3/8", "172.30.0.1/16"]), "172.20.0.0/14");
        assert_eq!(range(&["10.1.2.3/8", "172.16.0.0/12"]), "100.80.0.0/12");
        assert_eq!(
            range(&["10.1.2.3/8", "172.16.0.0/12", "100.64.0.0/10"]),
            "192.168.0.0/16"
        );
    }
}
