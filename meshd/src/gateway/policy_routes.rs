//! Policy routes to the networks behind gateways.
//!
//! They are in a table of their own. It is consulted only when the main table has no route but its
//! default one, so no offer can capture a network that the host can already reach. The transport to
//! distant peers, and replies on connections to the host's own addresses, never consult it.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv6Net};
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_route::route::{RouteMessage, RouteScope, RouteType};
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};
use rtnetlink::packet_route::{AddressFamily, IpProtocol};

use crate::linux::overlay::unless_present;
use crate::linux::routes::MAIN_TABLE;
use crate::linux::{BYPASS_MARK, Netlink};

/// Just before the rule for the main table, so after those of other VPNs.
const BYPASS_PRIORITY: u32 = 32_700;
const SPECIFIC_PRIORITY: u32 = 32_701;
const OWN_PRIORITY: u32 = 32_702;
/// The host's addresses that get a rule.
const OWN_ADDRESSES: usize = 256;
const UNIQUE_LOCAL: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0), 7);
const FAMILIES: [AddressFamily; 2] = [AddressFamily::Inet, AddressFamily::Inet6];

#[derive(Clone, Default, PartialEq)]
pub struct PolicyRoutes {
    pub networks: Vec<IpNet>,
    /// Devices' subnets, and members' addresses if their range has no route. These go into the main
    /// table, so that they hold for replies from any of the host's addresses.
    pub inside: std::collections::BTreeSet<IpNet>,
    /// The host's addresses outside the mesh.
    pub own_addresses: Vec<IpAddr>,
    pub tunnel_name: String,
    pub tunnel_index: u32,
    /// Without IPv6 on the mesh interface, the IPv6 networks are unreachable.
    pub has_ipv6: bool,
    pub peer_port: u16,
}

fn family(address: IpAddr) -> AddressFamily {
    FAMILIES[usize::from(address.is_ipv6())]
}

fn table(peer_port: u16) -> u32 {
    0x6d65_0000 | u32::from(peer_port)
}

fn rule(
    family: AddressFamily,
    priority: u32,
    table: u32,
    selectors: &[RuleAttribute],
) -> RuleMessage {
    let mut rule = RuleMessage::default();
    rule.header.family = family;
    rule.header.action = RuleAction::ToTable;
    rule.attributes = vec![
        RuleAttribute::Priority(priority),
        RuleAttribute::Table(table),
    ];
    rule.attributes.extend_from_slice(selectors);
    rule
}

impl PolicyRoutes {
    fn routes(&self) -> Vec<RouteMessage> {
        let route_in = |table, net: IpNet| {
            let builder = RouteMessageBuilder::<IpAddr>::new().table_id(table);
            (builder.destination_prefix(net.addr(), net.prefix_len())).expect("the prefix is valid")
        };
        let route = |net| route_in(table(self.peer_port), net);
        let inward = self.networks.iter().map(|&net| match net {
            IpNet::V6(_) if !self.has_ipv6 => route(net).kind(RouteType::Unreachable),
            _ => route(net)
                .output_interface(self.tunnel_index)
                .scope(RouteScope::Link),
        });
        // An uplink does not lead to private networks.
        let is_under_uplink_alone = |private: &IpNet| {
            let wider = self.networks.iter().filter(|net| net.contains(private));
            wider.map(IpNet::prefix_len).max() == Some(0)
        };
        let private = meshcore::ip::PRIVATE
            .map(IpNet::V4)
            .into_iter()
            .chain([UNIQUE_LOCAL.into()]);
        let thrown = private.filter(is_under_uplink_alone);
        let inside = self.inside.iter().map(|&net| {
            let to_mesh = route_in(MAIN_TABLE, net).output_interface(self.tunnel_index);
            to_mesh.scope(RouteScope::Link)
        });
        inward
            .chain(inside)
            .chain(thrown.map(|net| route(net).kind(RouteType::Throw)))
            .map(RouteMessageBuilder::build)
            .collect()
    }

    fn rules(&self) -> Vec<RuleMessage> {
        let is_used =
            |&used: &AddressFamily| self.networks.iter().any(|net| family(net.addr()) == used);
        (FAMILIES.into_iter().filter(is_used))
            .flat_map(|family| self.rules_of(family))
            .collect()
    }

    fn rules_of(&self, wanted: AddressFamily) -> Vec<RuleMessage> {
        use RuleAttribute::{FwMark, FwMask, Iifname, Source, SourcePortRange, SuppressPrefixLen};
        let bypass = |selectors: &[_]| rule(wanted, BYPASS_PRIORITY, MAIN_TABLE, selectors);
        let ports = RulePortRange {
            start: self.peer_port,
            end: self.peer_port,
        };
        let mut rules = vec![
            bypass(&[
                RuleAttribute::IpProtocol(IpProtocol::Udp),
                SourcePortRange(ports),
            ]),
            bypass(&[FwMark(BYPASS_MARK), FwMask(BYPASS_MARK)]),
            // What this host forwards as a gateway must not go back into the mesh.
            bypass(&[Iifname(self.tunnel_name.clone())]),
        ];
        // Linux answers an unreachable IPv6 route by trying again with one of these as the source.
        let is_usable =
            |&&address: &&IpAddr| family(address) == wanted && (address.is_ipv4() || self.has_ipv6);
        for &address in self
            .own_addresses
            .iter()
            .filter(is_usable)
            .take(OWN_ADDRESSES)
        {
            let mut own = bypass(&[Source(address)]);
            own.header.src_len = IpNet::from(address).prefix_len();
            rules.push(own);
        }
        rules.push(rule(
            wanted,
            SPECIFIC_PRIORITY,
            MAIN_TABLE,
            &[SuppressPrefixLen(0)],
        ));
        rules.push(rule(wanted, OWN_PRIORITY, table(self.peer_port), &[]));
        rules
    }
}

impl Netlink {
    /// Replaces `old` with `new`. What is missing of `new` is added even if they are the same.
    pub async fn set_policy_routes(&self, old: &PolicyRoutes, new: &PolicyRoutes) -> Result<()> {
        let routes = new.routes();
        for route in old
            .routes()
            .into_iter()
            .filter(|route| !routes.contains(route))
        {
            self.0.route().del(route).execute().await.ok();
        }
        let rules = new.rules();
        for rule in old
            .rules()
            .into_iter()
            .rev()
            .filter(|rule| !rules.contains(rule))
        {
            self.0.rule().del(rule).execute().await.ok();
        }
        for route in routes {
            unless_present(self.0.route().add(route).execute().await)
                .context("cannot add a gateway's route")?;
        }
        for rule in rules {
            let mut request = self.0.rule().add();
            *request.message_mut() = rule;
            unless_present(request.execute().await)
                .context("cannot add the rules for gateways' routes")?;
        }
        Ok(())
    }

    /// Removes what a daemon that was killed has left. Its routes through the mesh interface went
    /// with that interface.
    pub async fn clear_policy_routes(&self, peer_port: u16) {
        let uplinks = PolicyRoutes {
            networks: vec![IpNet::default(), Ipv6Net::default().into()],
            peer_port,
            ..PolicyRoutes::default()
        };
        for route in uplinks.routes() {
            self.0.route().del(route).execute().await.ok();
        }
        let kinds = [
            (OWN_PRIORITY, table(peer_port)),
            (SPECIFIC_PRIORITY, MAIN_TABLE),
            (BYPASS_PRIORITY, MAIN_TABLE),
        ];
        for family in FAMILIES {
            for (priority, table) in kinds {
                let any = || rule(family, priority, table, &[]);
                while self.0.rule().del(any()).execute().await.is_ok() {}
            }
        }
    }
}
