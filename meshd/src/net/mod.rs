//! The kernel's view of the network, through rtnetlink.

pub mod overlay;
pub mod underlay;

use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt};
use ipnet::IpNet;
use meshcore::wire::MacAddress;
use rtnetlink::MulticastGroup;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage};
use rtnetlink::packet_route::neighbour::NeighbourState;
use tokio::sync::watch;

/// A network interface as the kernel has it now.
#[derive(Clone, Debug, Default)]
pub struct Device {
    pub index: u32,
    pub name: String,
    pub flags: LinkFlags,
    pub is_ethernet: bool,
    pub kind: Option<InfoKind>,
    /// A port of a bridge or bond, which takes its traffic.
    pub is_enslaved: bool,
    pub mtu: u32,
    pub mac: Option<MacAddress>,
    pub addresses: Vec<Address>,
}

#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub net: IpNet,
    pub flags: AddressHeaderFlags,
}

impl From<LinkMessage> for Device {
    fn from(link: LinkMessage) -> Self {
        let (index, flags, is_ethernet) =
            (link.header.index, link.header.flags, link.header.link_layer_type == LinkLayerType::Ether);
        let mut device = Self { index, flags, is_ethernet, ..Self::default() };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => device.name = name,
                LinkAttribute::Mtu(mtu) => device.mtu = mtu,
                LinkAttribute::Address(bytes) => device.mac = bytes.try_into().ok().map(MacAddress),
                LinkAttribute::Controller(_) => device.is_enslaved = true,
                LinkAttribute::LinkInfo(infos) => {
                    device.kind = infos
                        .into_iter()
                        .find_map(|info| if let LinkInfo::Kind(kind) = info { Some(kind) } else { None });
                }
                _ => {}
            }
        }
        device
    }
}

fn address(message: &AddressMessage) -> Option<Address> {
    // With a peer address, ours is the "local" one.
    let addresses = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(ip) => Some((0, *ip)),
        AddressAttribute::Address(ip) => Some((1, *ip)),
        _ => None,
    });
    Some(Address { net: IpNet::new(addresses.min()?.1, message.header.prefix_len).ok()?, flags: message.header.flags })
}

#[derive(Clone)]
pub struct Netlink(rtnetlink::Handle);

impl Netlink {
    pub fn connect() -> Result<Self> {
        let (connection, handle, _) = rtnetlink::new_connection().context("cannot open a netlink socket")?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    /// Changes whenever a link or address does, or a route is removed.
    pub fn watch() -> Result<watch::Receiver<()>> {
        use MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Link};
        let (connection, handle, mut messages) =
            rtnetlink::new_multicast_connection(&[Link, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route])
                .context("cannot open a netlink socket")?;
        let (changed, changes) = watch::channel(());
        tokio::spawn(connection);
        tokio::spawn(async move {
            let _keeps_the_connection = handle;
            while let Some((message, _)) = messages.next().await {
                if !matches!(message.payload, NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewRoute(_))) {
                    changed.send_replace(());
                }
            }
        });
        Ok(changes)
    }

    pub async fn devices(&self) -> Result<Vec<Device>> {
        let links = self.0.link().get().execute().map_ok(Device::from);
        let mut devices: Vec<Device> = links.try_collect().await.context("cannot list the network interfaces")?;
        let mut messages = self.0.address().get().execute();
        while let Some(message) = messages.try_next().await.context("cannot list the addresses")? {
            if let Some(device) = devices.iter_mut().find(|device| device.index == message.header.index) {
                device.addresses.extend(address(&message));
            }
        }
        Ok(devices)
    }

    /// The entry is an ordinary one that ages out, so nothing is left behind if we are killed.
    pub async fn confirm_neighbor(&self, index: u32, address: IpAddr, mac: MacAddress) -> Result<()> {
        let request =
            self.0.neighbours().add(index, address).link_layer_address(&mac.0).state(NeighbourState::Reachable);
        Ok(request.replace().execute().await?)
    }
}
