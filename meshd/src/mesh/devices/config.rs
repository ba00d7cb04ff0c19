//! The file that sets up a device's WireGuard app.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Result, anyhow, bail};
use data_encoding::BASE64;
use ipnet::{IpNet, Ipv6Net};
use meshcore::identity::{ExchangeKey, Secret};
use meshcore::{Device, Node};

use crate::mesh::Mesh;
use crate::net::Netlink;
use crate::settings::{Peer, Settings};
use crate::text;

/// So that members can reach a device that has nothing to say, also behind a NAT.
const KEEPALIVE_S: u32 = 25;

/// Where the device finds this host: where it is told, on this host's access point, or else at the
/// only address that the host has.
pub(super) async fn choose_endpoint(
    mesh: &Mesh,
    settings: &Settings,
    given: Option<String>,
) -> Result<Peer> {
    let port = settings.devices.port();
    if let Some(text) = given {
        return Peer::parse(&text, port).ok_or_else(|| {
            anyhow!("{text:?} is no endpoint; write this host's address or name, such as 192.168.1.5, [2001:db8::5]:{port} or vpn.example.org")
        });
    }
    let devices = Netlink::connect()?.devices().await?;
    let guests = settings
        .guests
        .interface
        .0
        .as_ref()
        .map(|name| name.as_str());
    let addresses_on = |is_chosen: &dyn Fn(&crate::net::Device) -> bool| {
        let addresses = devices
            .iter()
            .filter(|device| is_chosen(device))
            .flat_map(|device| &device.addresses);
        // An address with no subnet, such as the portal's, is no place on a network.
        let usable = addresses.filter(|address| match address.net {
            IpNet::V4(net) => meshcore::ip::is_forwardable(net.addr()) && net.prefix_len() < 32,
            IpNet::V6(_) => false,
        });
        Vec::from_iter(usable.map(|address| address.net.addr().to_string()))
    };
    let mut addresses = addresses_on(&|device| Some(device.name.as_str()) == guests);
    if addresses.is_empty() {
        let tunnel = mesh.host_state.borrow().tunnel_index;
        addresses = addresses_on(&|device| device.index != tunnel && device.is_candidate());
    }
    match &addresses[..] {
        [host] => Ok(Peer {
            host: host.clone(),
            port,
        }),
        [] => bail!(
            "this host has no address that a device could call; start an access point with `meshd guests start`, or give --endpoint"
        ),
        several => {
            let listed = text::enumerate(&Vec::from_iter(several.iter().map(String::as_str)));
            bail!(
                "this host has the addresses {listed}; give the one that the device reaches with --endpoint"
            )
        }
    }
}

/// What goes into one device's file.
pub(super) struct Profile<'a> {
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
        let approved = node.ip_offers().iter().filter(|offer| offer.approved);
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
