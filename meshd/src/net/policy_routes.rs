//! Policy routes to the networks behind gateways.
//!
//! They are in a table of their own. It is consulted only when the main table has no route but its
//! default one, and never for the transport to distant peers. So no offer can capture a network
//! that the host can already reach.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::Ipv4Net;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_route::IpProtocol;
use rtnetlink::packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteScope, RouteType,
};
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RulePortRange};

use super::Netlink;
use super::overlay::unless_present;

const MAIN: u32 = libc::RT_TABLE_MAIN as u32;
/// Just before the rule for the main table, so after those of other VPNs.
const PRIORITY: u32 = 32_700;

#[derive(Clone, Default, PartialEq)]
pub struct PolicyRoutes {
    pub networks: Vec<Ipv4Net>,
    pub tunnel_index: u32,
    pub peer_port: u16,
}

impl PolicyRoutes {
    fn table(&self) -> u32 {
        0x6d65_0000 | u32::from(self.peer_port)
    }

    fn routes(&self) -> Vec<RouteMessage> {
        let route = |net: &Ipv4Net| {
            RouteMessageBuilder::<Ipv4Addr>::new()
                .destination_prefix(net.addr(), net.prefix_len())
                .table_id(self.table())
        };
        let has_uplink = self.networks.contains(&Ipv4Net::default());
        let private = meshcore::ip::PRIVATE.iter().filter(|net| {
            has_uplink
                && !self
                    .networks
                    .iter()
                    .any(|subnet| subnet.prefix_len() > 0 && subnet.contains(*net))
        });
        let inward = self.networks.iter().map(|net| {
            route(net)
                .output_interface(self.tunnel_index)
                .scope(RouteScope::Link)
        });
        inward
            .chain(private.map(|net| route(net).kind(RouteType::Throw)))
            .map(RouteMessageBuilder::build)
            .collect()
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
        for route in routes {
            unless_present(self.0.route().add(route).execute().await)
                .context("cannot add a gateway's route")?;
        }
        let ports = RulePortRange {
            start: new.peer_port,
            end: new.peer_port,
        };
        let rules = [
            (
                MAIN,
                vec![
                    RuleAttribute::IpProtocol(IpProtocol::Udp),
                    RuleAttribute::SourcePortRange(ports),
                ],
            ),
            (MAIN, vec![RuleAttribute::SuppressPrefixLen(0)]),
            (new.table(), Vec::new()),
        ];
        for (priority, (table, attributes)) in (PRIORITY..).zip(rules) {
            let mut rule = self
                .0
                .rule()
                .add()
                .v4()
                .action(RuleAction::ToTable)
                .table_id(table)
                .priority(priority);
            rule.message_mut().attributes.extend(attributes);
            if !new.networks.is_empty() {
                unless_present(rule.execute().await)
                    .context("cannot add the rules for gateways' routes")?;
            } else if !old.networks.is_empty() {
                self.0
                    .rule()
                    .del(rule.message_mut().clone())
                    .execute()
                    .await
                    .ok();
            }
        }
        Ok(())
    }

    /// Whether the main table has a default route over a link that is up.
    pub async fn has_default_route(&self) -> Result<bool> {
        let mut routes = self
            .0
            .route()
            .get(RouteMessageBuilder::<Ipv4Addr>::new().build())
            .execute();
        let mut found = false;
        while let Some(RouteMessage {
            header, attributes, ..
        }) = routes.try_next().await?
        {
            found |= header.destination_prefix_length == 0
                && header.kind == RouteType::Unicast
                && !header
                    .flags
                    .intersects(RouteFlags::Linkdown | RouteFlags::Dead)
                && attributes.contains(&RouteAttribute::Table(MAIN));
        }
        Ok(found)
    }
}
