//! The file that sets up a device's WireGuard app.

use std::collections::BTreeSet;
use std::net::IpAddr;

use data_encoding::BASE64;
use ipnet::{IpNet, Ipv6Net};
use meshcore::identity::{ExchangeKey, Secret};
use meshcore::{Device, Node};

use crate::settings::Peer;

/// So that members can reach a device that has nothing to say, also behind a NAT.
const KEEPALIVE_S: u32 = 25;

/// What goes into one device's file.
pub struct Profile<'a> {
    pub device: &'a Device,
    pub secret: Secret,
    pub host_key: ExchangeKey,
    pub endpoint: Peer,
    pub mtu: usize,
    pub takes_uplink: bool,
    pub has_resolver: bool,
}

impl Profile<'_> {
    /// The mesh, all devices, and what gateways are approved for now. A subnet that has the
    /// endpoint in it is left out, or the tunnel's own packets would be sent into it.
    fn networks(&self, node: &Node) -> Vec<IpNet> {
        let network = &node.membership().network;
        let endpoint = self.endpoint.host.parse::<IpAddr>().ok();
        let is_wanted = |net: &IpNet| match net.prefix_len() {
            0 => self.takes_uplink,
            _ => endpoint.is_none_or(|endpoint| !net.contains(&endpoint)),
        };
        let approved = node.offers().iter().filter(|offer| offer.approved);
        let mut offered =
            BTreeSet::from_iter(approved.map(|offer| offer.network).filter(is_wanted));
        // As on a member, IPv6 must not go past an uplink that lacks it.
        if offered.contains(&IpNet::default()) {
            offered.insert(Ipv6Net::default().into());
        }
        let prefix = Ipv6Net::new_assert(self.device.ipv6, 64).trunc();
        let own = [
            network.ipv4_range.net().into(),
            network.device_range().into(),
            prefix.into(),
        ];
        own.into_iter().chain(offered).collect()
    }

    pub fn to_text(&self, node: &Node) -> String {
        let networks = Vec::from_iter(self.networks(node).iter().map(ToString::to_string));

        let resolver = self
            .has_resolver
            .then(|| format!("DNS = {}\n", node.me().ipv4));
        [
            "[Interface]".to_owned(),
            format!("PrivateKey = {}", BASE64.encode(&self.secret.0)),
            format!(
                "Address = {}/32, {}/128",
                self.device.ipv4, self.device.ipv6
            ),
            format!("{}MTU = {}", resolver.unwrap_or_default(), self.mtu),
            "\n[Peer]".to_owned(),
            format!("PublicKey = {}", BASE64.encode(&self.host_key.0)),
            format!("Endpoint = {}", self.endpoint),
            format!("AllowedIPs = {}", networks.join(", ")),
            format!("PersistentKeepalive = {KEEPALIVE_S}"),
        ]
        .join("\n")
    }
}
