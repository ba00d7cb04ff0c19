//! The host's own routes, and whether their routers answer.

use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::link::InfoKind;
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourState,
};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType,
};

use super::{Netdev, Netlink};

pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

/// A route of the main table.
#[derive(Clone, Copy, Debug, Default)]
pub struct Route {
    pub destination: IpNet,
    /// It is no `unreachable`, `prohibit` or `blackhole` route.
    pub is_unicast: bool,
    /// Absent also if it has several next hops.
    pub interface: Option<u32>,
    pub router: Option<IpAddr>,
    pub is_link_down: bool,
    pub metric: u32,
}

/// A network that the host reaches without the mesh.
pub struct LocalNetwork {
    pub net: IpNet,
    pub interface: String,
}

fn ip(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

impl Route {
    /// `None` for a route of another table or family, or one that the kernel passes over.
    fn read(
        RouteMessage {
            header, attributes, ..
        }: RouteMessage,
    ) -> Option<Self> {
        let is_main = attributes.contains(&RouteAttribute::Table(MAIN_TABLE));
        let mut route = Self {
            destination: match header.address_family {
                AddressFamily::Inet => Ipv4Net::default().into(),
                AddressFamily::Inet6 => Ipv6Net::default().into(),
                _ => return None,
            },
            is_unicast: header.kind == RouteType::Unicast,
            is_link_down: header.flags.contains(RouteFlags::Linkdown),
            ..Self::default()
        };
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(address) => {
                    route.destination =
                        IpNet::new(ip(address)?, header.destination_prefix_length).ok()?;
                }
                RouteAttribute::Oif(index) => route.interface = Some(index),
                RouteAttribute::Gateway(address) => route.router = ip(address),
                RouteAttribute::Priority(metric) => route.metric = metric,
                _ => {}
            }
        }
        (is_main && !header.flags.contains(RouteFlags::Dead)).then_some(route)
    }
}

/// The networks of the host's addresses and routes. The mesh's own `range` is left out, and so are
/// the halves into which VPNs split a default route.
pub fn local_networks(
    netdevs: &[Netdev],
    routes: &[Route],
    range: Option<IpNet>,
) -> Vec<LocalNetwork> {
    let mut networks = Vec::new();
    for netdev in netdevs {
        let own = routes
            .iter()
            .filter(|route| route.interface == Some(netdev.index));
        let nets = netdev.addresses.iter().map(|address| address.net.trunc());
        let mut nets: Vec<_> = nets.chain(own.map(|route| route.destination)).collect();
        if netdev.kind == Some(InfoKind::Tun) && range.is_some_and(|range| nets.contains(&range)) {
            continue;
        }
        nets.retain(|net| net.prefix_len() >= 8);
        nets.sort_unstable();
        nets.dedup();
        let interface = &netdev.name;
        networks.extend(nets.into_iter().map(|net| LocalNetwork {
            net,
            interface: interface.clone(),
        }));
    }
    networks
}

impl Netlink {
    /// The main table, in both families.
    pub async fn routes(&self) -> Result<Vec<Route>> {
        let _turn = self.1.lock().await;
        let messages = self.0.route().get(RouteMessage::default()).execute();
        let routes = messages.try_filter_map(async |message| Ok(Route::read(message)));
        routes.try_collect().await.context("cannot list the routes")
    }

    async fn neighbor_state(&self, index: u32, address: IpAddr) -> Option<NeighbourState> {
        let destination = NeighbourAttribute::Destination(match address {
            IpAddr::V4(address) => NeighbourAddress::Inet(address),
            IpAddr::V6(address) => NeighbourAddress::Inet6(address),
        });
        let _turn = self.1.lock().await;
        let entries: Vec<_> = self
            .0
            .neighbours()
            .get()
            .execute()
            .try_collect()
            .await
            .ok()?;
        let entry = (entries.into_iter())
            .find(|entry| entry.header.ifindex == index && entry.attributes.contains(&destination));
        entry.map(|entry| entry.header.state)
    }

    /// Whether a router has answered the last ARP request or neighbour solicitation. This has the
    /// kernel send another, which by itself it would do only after half a minute.
    pub async fn poll_router(&self, index: u32, router: IpAddr) -> bool {
        use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable, Stale};
        let request = self.0.neighbours().add(index, router).replace();
        let (request, has_answered) = match self.neighbor_state(index, router).await {
            Some(Permanent | Noarp) => return true,
            Some(Probe) => return false,
            Some(Reachable | Stale | Delay) => (request.state(Probe), true),
            _ => (
                request
                    .state(NeighbourState::None)
                    .flags(NeighbourFlags::Use),
                false,
            ),
        };
        request.execute().await.ok();
        has_answered
    }
}
