//! The routes by which this host reaches what gateways offer, and members' devices.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Result;
use ipnet::{IpNet, Ipv6Net};
use meshcore::{Node, Offer};

use super::Gateway;
use super::offers::HostView;
use super::policy_routes::PolicyRoutes;
use crate::dns::own_servers::own_servers;
use crate::interfaces::overlap::Overlap;
use crate::problems::Check;
use crate::settings::Settings;

/// The networks that this host routes into the mesh: the approved ones that others offer, and the
/// internet if it is not to go the host's own way. The node refuses what it cannot carry.
pub fn reachable(node: &Node, settings: &Settings) -> Vec<IpNet> {
    let is_wanted = |net: &IpNet| match net.prefix_len() {
        0 => settings.uses_uplink(),
        _ => settings.gateway.subnets.0.iter().all(|own| own.0 != *net),
    };
    let theirs =
        (node.offers().iter()).filter(|offer| offer.approved && offer.gateway != node.me().id);
    let mut networks: BTreeSet<_> = theirs
        .map(|offer| offer.network)
        .filter(is_wanted)
        .collect();

    if settings.uses_uplink() && !settings.gateway.fall_back {
        networks.insert(IpNet::default());
    }
    // IPv6 must not go past an uplink that lacks it.
    if networks.contains(&IpNet::default()) {
        networks.insert(Ipv6Net::default().into());
    }
    networks.into_iter().collect()
}

/// A message if this host is set to use an uplink and none is on offer.
pub fn missing_uplink(node: &Node, settings: &Settings) -> Option<String> {
    let is_uplink =
        |offer: &Offer| offer.gateway != node.me().id && offer.network == IpNet::default();
    let fate = if settings.gateway.fall_back {
        "goes this host's own way"
    } else {
        "is refused"
    };
    (settings.uses_uplink() && !node.uplinks().any(is_uplink)).then(|| format!(
        "`gateway.use_uplink` is set and no approved gateway offers the IPv4 internet, so that traffic {fate}; see `meshd gateway list`, and run `meshd doctor` on the gateway"
    ))
}

/// The subnets that have devices.
fn device_subnets(node: &Node) -> BTreeSet<IpNet> {
    let hosts = node.devices().iter().map(|device| device.host);
    let subnets = hosts.filter_map(|host| node.device_subnet(host));
    subnets.map(IpNet::V4).collect()
}

impl Gateway {
    pub async fn set_routes(
        &mut self,
        settings: &Settings,
        view: &HostView,
        mut networks: Vec<IpNet>,
    ) -> Result<()> {
        let tunnel_index = self.host.interfaces.borrow().tunnel_index;
        let others = view
            .netdevs
            .iter()
            .filter(|netdev| netdev.index != tunnel_index);
        let addresses = others
            .flat_map(|netdev| &netdev.addresses)
            .map(|address| address.net.addr());
        let is_routable = |address: &IpAddr| match address {
            IpAddr::V4(address) => meshcore::ip::is_forwardable(*address),
            IpAddr::V6(address) => !address.is_loopback() && !address.is_unicast_link_local(),
        };
        let own_addresses: Vec<_> = addresses.filter(is_routable).collect();
        let has_any_ipv6 = view.has_ipv6 || own_addresses.iter().any(IpAddr::is_ipv6);
        networks.retain(|network| network.addr().is_ipv4() || has_any_ipv6);
        let (netdevs, routes, name_servers) =
            (view.netdevs.clone(), view.routes.clone(), own_servers());
        let inside = self.host.node(move |node| {
            let overlap = Overlap::find(node, &netdevs, &routes, &name_servers);
            let (mut networks, clashes) = overlap
                .map(|overlap| overlap.member_routes(node))
                .unwrap_or_default();
            networks.extend(device_subnets(node));
            (networks, clashes)
        });
        let (inside, clashes) = inside.await?;
        self.host.problems.report(Check::AddressOverlap, clashes);
        let policy_routes = PolicyRoutes {
            networks,
            inside,
            own_addresses,
            tunnel_name: settings.tunnel.name.to_string(),
            tunnel_index,
            has_ipv6: view.has_ipv6,
            peer_port: settings.peer_port(),
        };
        let old = std::mem::replace(&mut self.policy_routes, policy_routes);
        self.netlink
            .set_policy_routes(&old, &self.policy_routes)
            .await
    }
}
