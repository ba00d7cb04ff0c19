//! Which of the networks in a gateway's settings it can deliver to, and why it cannot to the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ipnet::{IpNet, Ipv6Net};
use meshcore::{Instant, Node};
use rtnetlink::packet_route::link::LinkFlags;

use super::probe::{ForwardingProbe, Target};
use crate::directory::names::name_of;
use crate::engine::Handle;
use crate::linux::routes::Route;
use crate::linux::{Netdev, Netlink, sys};
use crate::settings::Settings;

/// Long enough for one lost SYN to be sent again.
const CHECK_TIMEOUT: Duration = Duration::from_millis(1500);
const ROUTER_POLL: Duration = Duration::from_secs(1);
/// The kernel's three probes take three seconds.
const ROUTER_SILENCE: Duration = Duration::from_secs(5);
/// Stand for any public address in the forwarding probe, whose packets never leave the host.
const PUBLIC: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(11, 0, 0, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 1)),
];

/// The kernel's state at one pass.
pub struct HostView {
    pub netdevs: Vec<Netdev>,
    pub routes: Vec<Route>,
    /// The mesh's IPv4 range and IPv6 prefix.
    pub ranges: [IpNet; 2],
    /// Whether the mesh interface has IPv6.
    pub has_ipv6: bool,
}

/// An interface's index, and a router's address on it.
type Router = (u32, IpAddr);

struct RouterState {
    polled: Instant,
    answered: Instant,
}

#[derive(Default)]
pub struct Offers {
    pub probe: ForwardingProbe,
    routers: BTreeMap<Router, RouterState>,
    /// The subnets that have had a route of their own. The default route does not lead to those.
    once_routed: BTreeSet<IpNet>,
}

/// A network, and the reason with its cure if it cannot be offered.
pub type Verdict = (IpNet, Result<(), String>);

/// What the settings offer. The IPv6 internet counts only on a host that has a route to it.
pub fn configured(settings: &Settings, host: &HostView) -> Vec<IpNet> {
    let ipv6_internet = IpNet::from(Ipv6Net::default());
    let has_route =
        (host.routes.iter()).any(|route| route.destination == ipv6_internet && route.is_unicast);
    let uplinks = [IpNet::default()]
        .into_iter()
        .chain(has_route.then_some(ipv6_internet));
    (uplinks.filter(|_| settings.gateway.uplink))
        .chain(settings.gateway.subnets.0.iter().map(|subnet| subnet.0))
        .collect()
}

/// What a member has found wrong beyond this gateway. It withdraws nothing, since it may be a lie.
pub fn departure(node: &Node) -> Option<String> {
    let (member, address) = node.left_by(sys::now()).next()?;
    Some(format!(
        "{} has left this gateway, because {address} answered only through another; check the way from here with `ping {address}`, and that no two gateways offer different networks under overlapping prefixes",
        name_of(node, member)
    ))
}

/// The routes that packets for `network` take: the best that holds all of it, and for a subnet
/// those to its parts.
fn routes_to(network: IpNet, routes: &[Route], may_use_default: bool) -> Vec<Route> {
    let is_part = |route: &&Route| {
        network.prefix_len() > 0
            && network.contains(&route.destination)
            && network != route.destination
    };
    let holds_all = |route: &&Route| {
        route.destination.contains(&network)
            && (may_use_default || route.destination.prefix_len() > 0)
    };
    let rank = |route: &Route| (route.destination.prefix_len(), u32::MAX - route.metric);
    let best = routes.iter().filter(holds_all).map(rank).max();
    let whole = routes
        .iter()
        .filter(holds_all)
        .filter(|route| Some(rank(route)) == best);
    routes
        .iter()
        .filter(is_part)
        .chain(whole)
        .copied()
        .collect()
}

async fn accepts_or_refuses(address: SocketAddr) -> bool {
    match tokio::time::timeout(CHECK_TIMEOUT, tokio::net::TcpStream::connect(address)).await {
        Ok(Err(error)) => error.kind() == std::io::ErrorKind::ConnectionRefused,
        attempt => attempt.is_ok(),
    }
}

/// Tries the addresses of `gateway.check` in the uplink's family. IPv4 falls back on the others.
async fn check_uplink(uplink: IpNet, all: &[SocketAddr]) -> Result<(), String> {
    let mut addresses: Vec<_> = all
        .iter()
        .copied()
        .filter(|check| uplink.contains(&check.ip()))
        .collect();
    if addresses.is_empty() && uplink.addr().is_ipv4() {
        addresses = all.to_vec();
    }
    let attempts: FuturesUnordered<_> = addresses.iter().copied().map(accepts_or_refuses).collect();
    if addresses.is_empty() || attempts.any(std::future::ready).await {
        return Ok(());
    }
    let listed: Vec<_> = addresses.iter().map(ToString::to_string).collect();
    Err(format!(
        "no answer comes from {}, of `gateway.check`; mend the connection beyond the router, or log in to its portal",
        listed.join(" or ")
    ))
}

impl HostView {
    fn netdev(&self, route: &Route) -> Option<&Netdev> {
        self.netdevs
            .iter()
            .find(|netdev| Some(netdev.index) == route.interface)
    }

    /// An address in both `network` and the route that is not the host's own.
    fn address_beyond(&self, network: IpNet, route: &Route) -> Option<IpAddr> {
        let narrower = std::cmp::max_by_key(network, route.destination, IpNet::prefix_len);
        if narrower.prefix_len() == 0 {
            return Some(PUBLIC[usize::from(network.addr().is_ipv6())]);
        }
        let is_own = |address| {
            (self.netdevs.iter().flat_map(|netdev| &netdev.addresses))
                .any(|own| own.net.addr() == address)
        };
        // IPv6 routers answer to a network's first address themselves.
        let skipped = usize::from(network.addr().is_ipv6() && narrower.prefix_len() < 127);
        narrower
            .hosts()
            .skip(skipped)
            .find(|&address| !is_own(address))
    }
}

impl Offers {
    /// Judges each of the `networks`, which are in the order of the gateway's rules.
    pub async fn review(
        &mut self,
        engine: &Handle,
        netlink: &Netlink,
        settings: &Settings,
        host: &HostView,
        networks: &[IpNet],
    ) -> Result<Vec<Verdict>> {
        let tunnel = settings.tunnel.name.as_str();
        self.once_routed
            .retain(|network| networks.contains(network));
        self.routers
            .retain(|_, state| sys::now() - state.polled < 2 * ROUTER_SILENCE);
        let mut verdicts = Vec::new();
        let mut targets = Vec::new();
        for (number, &network) in networks.iter().enumerate() {
            let range = host.ranges[usize::from(network.addr().is_ipv6())];
            let mut verdict = if range.contains(&network) {
                Err(format!(
                    "it overlaps the mesh's own range {range}; renumber that network"
                ))
            } else if network.addr().is_ipv6() && !host.has_ipv6 {
                Err(format!("IPv6 is turned off on {tunnel}; turn it on there"))
            } else {
                let route = self.working_route(netlink, host, network).await;
                let address = route
                    .as_ref()
                    .ok()
                    .and_then(|route| host.address_beyond(network, route));
                targets.extend(address.map(|address| Target {
                    number,
                    network,
                    address,
                    range,
                    port: None,
                }));
                route.map(drop)
            };
            if verdict.is_ok() && network.prefix_len() == 0 {
                verdict = check_uplink(network, &settings.gateway.check.0).await;
            }
            verdicts.push((network, verdict));
        }
        if settings.gateway.uplink && settings.dns.enabled {
            let address = IpAddr::from(engine.call(|engine| engine.node.me().ipv4).await?);
            targets.push(Target {
                number: networks.len(),
                network: address.into(),
                address,
                range: host.ranges[0],
                port: Some(crate::dns::PORT),
            });
        }
        self.probe.update(engine, tunnel, targets).await?;
        for (network, verdict) in verdicts.iter_mut().filter(|(_, verdict)| verdict.is_ok()) {
            *verdict = self.probe.verdict(*network, tunnel);
        }
        Ok(verdicts)
    }

    async fn working_route(
        &mut self,
        netlink: &Netlink,
        host: &HostView,
        network: IpNet,
    ) -> Result<Route, String> {
        let is_on_network = |netdev: &&Netdev| {
            let mut addresses = netdev.addresses.iter().map(|address| address.net);
            network.prefix_len() > 0 && addresses.any(|own| own.contains(&network))
        };
        let attached = host.netdevs.iter().find(is_on_network);
        if attached.is_some_and(|netdev| {
            netdev
                .addresses
                .iter()
                .any(|own| IpNet::from(own.net.addr()) == network)
        }) {
            // The host offers one of its own addresses.
            return Ok(Route {
                destination: network,
                ..Route::default()
            });
        }
        let may_use_default = attached.is_none() && !self.once_routed.contains(&network);
        let routes = routes_to(network, &host.routes, may_use_default);
        if routes
            .iter()
            .any(|route| route.destination.prefix_len() > 0 && route.destination.contains(&network))
        {
            self.once_routed.insert(network);
        }
        let mut reason = match attached.filter(|netdev| !netdev.flags.contains(LinkFlags::Up)) {
            Some(Netdev { name, .. }) => {
                format!("{name} is down; run `sudo ip link set {name} up`")
            }
            None => "this host has no route to it; connect that network, or add a route".to_owned(),
        };
        for route in routes.into_iter().filter(|route| route.is_unicast) {
            let netdev = host.netdev(&route);
            let name = netdev.map_or("its interface", |netdev| &netdev.name);
            // A link without ARP, such as a modem's, cannot be asked.
            let asked = netdev.filter(|netdev| {
                !netdev
                    .flags
                    .intersects(LinkFlags::Noarp | LinkFlags::Pointopoint)
            });
            let only_host =
                (network.prefix_len() == network.max_prefix_len()).then(|| network.addr());
            if route.is_link_down {
                reason = format!(
                    "{name} has no carrier; plug its cable in, and switch on what is at the other end"
                );
            } else if let Some((netdev, router)) = asked.zip(route.router.or(only_host))
                && !self.is_answering(netlink, (netdev.index, router)).await
            {
                reason = format!(
                    "the {} {router} on {name} does not answer; switch it on, or correct the route",
                    if route.router.is_some() {
                        "router"
                    } else {
                        "host"
                    }
                );
            } else {
                return Ok(route);
            }
        }
        Err(reason)
    }

    async fn is_answering(&mut self, netlink: &Netlink, router: Router) -> bool {
        let now = sys::now();
        let state = self.routers.entry(router).or_insert(RouterState {
            polled: Instant::default(),
            answered: now,
        });
        if now - state.polled >= ROUTER_POLL {
            state.polled = now;
            if netlink.poll_router(router.0, router.1).await {
                state.answered = now;
            }
        }
        now - state.answered < ROUTER_SILENCE
    }
}

/// The mesh's IPv4 range and IPv6 prefix.
pub fn ranges(node: &Node) -> [IpNet; 2] {
    let ipv6 = Ipv6Net::new_assert(node.me().ipv6, 64).trunc();
    [
        node.membership().network.ipv4_range.net().into(),
        ipv6.into(),
    ]
}
