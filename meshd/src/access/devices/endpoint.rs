//! The address at which a device calls this host. Its file is given out once, so an address that
//! can never work is refused.

use std::net::IpAddr;

use anyhow::{Result, anyhow, bail, ensure};
use ipnet::IpNet;
use meshcore::identity::Network;
use rtnetlink::packet_route::link::LinkFlags;

use crate::access::guests::network::GuestNetwork;
use crate::host::Host;
use crate::linux::{Netdev, Netlink};
use crate::settings::{Peer, Settings};
use crate::text;

/// Why no device could ever reach this host at `host`, if none could.
fn flaw(host: &str, network: &Network) -> Option<&'static str> {
    const INSIDE: &str = "it is inside the mesh, which a device reaches only through its tunnel";
    const NOT_OURS: &str = "no other machine reaches this host there";
    let Ok(address) = host.parse::<IpAddr>() else {
        return match host.trim_end_matches('.').rsplit('.').next()? {
            crate::dns::DOMAIN => Some(INSIDE),
            "localhost" => Some(NOT_OURS),
            last if last.bytes().all(|byte| byte.is_ascii_digit()) => {
                Some("it is neither an address nor a name")
            }
            _ => None,
        };
    };
    let (is_inside, is_reachable) = match address.to_canonical() {
        IpAddr::V4(address) => (
            network.ipv4_range.net().contains(&address)
                || network.device_range().contains(&address),
            meshcore::ip::is_forwardable(address) || address.is_link_local(),
        ),
        // A link-local address would need the name of the device's own interface.
        IpAddr::V6(address) => (
            address.octets()[..8] == network.ipv6_prefix(),
            (1..0xfe00).contains(&address.segments()[0]),
        ),
    };
    (is_inside.then_some(INSIDE)).or((!is_reachable).then_some(NOT_OURS))
}

/// Why nothing comes in on the `netdev` just now, with the cure.
fn outage(Netdev { name, flags, .. }: &Netdev) -> Option<String> {
    if !flags.contains(LinkFlags::Up) {
        Some(format!("{name} is down; run `sudo ip link set {name} up`"))
    } else if !flags.contains(LinkFlags::LowerUp) {
        Some(format!("{name} has no carrier; connect it"))
    } else {
        None
    }
}

/// Any address that is not this host's own may be a router's, which passes the port on.
fn check_given(
    text: &str,
    port: u16,
    network: &Network,
    netdevs: &[Netdev],
) -> Result<(Peer, Option<String>)> {
    let endpoint = Peer::parse(text, port).ok_or_else(|| {
        anyhow!("{text:?} is no endpoint; write this host's address or name, such as 192.168.1.5, [2001:db8::5]:{port} or vpn.example.org")
    })?;
    let host = &endpoint.host;
    if let Some(flaw) = flaw(host, network) {
        bail!(
            "{host} cannot be the endpoint, because {flaw}; give this host's address on the device's own network"
        );
    }
    let has_it = |netdev: &&Netdev| {
        (netdev.addresses.iter()).any(|address| host.parse() == Ok(address.net.addr()))
    };
    let own = netdevs.iter().find(has_it);
    ensure!(
        own.is_none() || endpoint.port == port,
        "{host} is this host, which listens for devices on port {port}; leave the port out, or change `devices.port`"
    );
    let warning = own.and_then(outage);
    let warning = warning.map(|why| format!("the device cannot call {host} yet, because {why}"));
    Ok((endpoint, warning))
}

/// The `netdev`'s IPv4 addresses. One with no subnet, such as the portal's, is no place on a network.
fn addresses(netdev: &Netdev) -> impl Iterator<Item = String> {
    netdev
        .addresses
        .iter()
        .filter_map(|address| match address.net {
            IpNet::V4(net) if meshcore::ip::is_forwardable(net.addr()) && net.prefix_len() < 32 => {
                Some(net.addr().to_string())
            }
            _ => None,
        })
}

/// Where the device finds this host: where it is told, on this host's access point, or else at the
/// only working address that the host has. With it comes a warning if that is out of order for now.
pub async fn choose(
    host: &Host,
    guests: &GuestNetwork,
    settings: &Settings,
    given: Option<String>,
) -> Result<(Peer, Option<String>)> {
    let port = settings.devices.port();
    let netdevs = Netlink::connect()?.netdevs().await?;
    if let Some(text) = given {
        return check_given(&text, port, &host.network, &netdevs);
    }
    if let Some((_, Err(why))) = &*guests.outcome.borrow() {
        bail!(
            "the device would call this host's access point, unless --endpoint names another address, but {why}"
        );
    }
    let guests = guests.settings.borrow().interface.0.clone();
    let tunnel = host.interfaces.borrow().tunnel_index;
    let addressed = || (netdevs.iter()).filter(|netdev| addresses(netdev).next().is_some());
    let access_point = addressed().find(|netdev| {
        guests
            .as_ref()
            .is_some_and(|name| name.as_str() == netdev.name)
    });
    let candidates = match access_point {
        Some(netdev) => vec![netdev],
        None => Vec::from_iter(
            addressed().filter(|netdev| netdev.index != tunnel && netdev.is_candidate()),
        ),
    };
    let working = candidates.iter().filter(|netdev| outage(netdev).is_none());
    let working = Vec::from_iter(working.flat_map(|netdev| addresses(netdev)));
    match &working[..] {
        [host] => Ok((
            Peer {
                host: host.clone(),
                port,
            },
            None,
        )),
        [] => match candidates.into_iter().find_map(outage) {
            Some(why) => {
                bail!("a device could not call this host, because {why}, or give --endpoint")
            }
            None => bail!(
                "this host has no IPv4 address that a device could call; start an access point with `meshd guests start`, or give --endpoint"
            ),
        },
        several => {
            let listed = text::enumerate(&Vec::from_iter(several.iter().map(String::as_str)));
            bail!(
                "this host has the addresses {listed}; give the one that the device reaches with --endpoint"
            )
        }
    }
}
