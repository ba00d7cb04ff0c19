//! A host whose own networks overlap the mesh's IPv4 range. It routes each member's address into
//! the mesh, and leaves the rest of the range to those networks.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use meshcore::Node;

use crate::linux::Netdev;
use crate::linux::routes::{Route, local_networks};

pub struct Overlap {
    /// The host's own addresses and its routers, which no member may displace.
    needed: BTreeSet<IpAddr>,
}

impl Overlap {
    /// `None` if nothing outside the mesh is known to use `range`. A name server in it shows a
    /// network behind the default route, unless it is a member's.
    pub fn find(
        node: &Node,
        netdevs: &[Netdev],
        routes: &[Route],
        name_servers: &[IpAddr],
    ) -> Option<Self> {
        let range = IpNet::from(node.membership().network.ipv4_range.net());
        let local = local_networks(netdevs, routes, Some(range));
        let is_outside =
            |netdev: &&Netdev| local.iter().any(|local| local.interface == netdev.name);
        let outside = Vec::from_iter(netdevs.iter().filter(is_outside));
        let addresses = outside.iter().flat_map(|netdev| &netdev.addresses);
        let own_routes = routes.iter().filter(|route| {
            outside
                .iter()
                .any(|netdev| route.interface == Some(netdev.index))
        });
        let needed: BTreeSet<_> = (addresses.map(|address| address.net.addr()))
            .chain(own_routes.filter_map(|route| route.router))
            .chain(
                name_servers
                    .iter()
                    .copied()
                    .filter(|&server| node.member_at(server).is_none()),
            )
            .filter(|address| range.contains(address))
            .collect();
        let overlaps = |net: IpNet| range.contains(&net) || net.contains(&range);
        (!needed.is_empty() || local.iter().any(|local| overlaps(local.net)))
            .then_some(Self { needed })
    }

    /// The members' addresses to route into the mesh, and a message about each that cannot be.
    pub fn member_routes(&self, node: &Node) -> (BTreeSet<IpNet>, Vec<String>) {
        let (clashing, free): (Vec<_>, Vec<_>) = node
            .members()
            .partition(|member| self.needed.contains(&member.ipv4.into()));
        let describe = |member: &meshcore::Member| {
            format!(
                "{} has the address {}, which this host needs on an overlapping network of its own; reach that member over IPv6, or have it join again for another address",
                member.name, member.ipv4
            )
        };
        let routes = free.iter().map(|member| IpAddr::from(member.ipv4).into());
        (
            routes.collect(),
            clashing.into_iter().map(describe).collect(),
        )
    }
}
