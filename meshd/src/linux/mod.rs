//! The kernel: its view of the network through rtnetlink, and below that nftables, nl80211 and the
//! system calls that no safe wrapper offers.

mod link_local;
pub mod nftables;
pub mod nl80211;
pub mod overlay;
pub mod routes;
pub mod sys;
pub mod underlay;

use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt};
use ipnet::IpNet;
use meshcore::wire::MacAddress;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage::{NewRoute, NewRule};
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoKind, LinkAttribute, LinkFlags, LinkInfo,
    LinkLayerType, LinkMessage,
};
use rtnetlink::packet_route::neighbour::NeighbourState;
use rtnetlink::{LinkUnspec, MulticastGroup};
use tokio::sync::watch;

/// A network interface as the kernel has it now.
#[derive(Clone, Debug, Default)]
pub struct Netdev {
    pub index: u32,
    pub name: String,
    pub flags: LinkFlags,
    pub is_ethernet: bool,
    pub kind: Option<InfoKind>,
    /// A port of a bridge or bond, which takes its traffic.
    pub is_enslaved: bool,
    pub mtu: u32,
    pub mac: Option<MacAddress>,
    /// The packets that found no room in its queue.
    pub tx_dropped: u64,
    pub addresses: Vec<Address>,
}

#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub net: IpNet,
    pub flags: AddressHeaderFlags,
}

impl From<LinkMessage> for Netdev {
    fn from(link: LinkMessage) -> Self {
        let index = link.header.index;
        let flags = link.header.flags;
        let is_ethernet = link.header.link_layer_type == LinkLayerType::Ether;
        let mut netdev = Self {
            index,
            flags,
            is_ethernet,
            ..Self::default()
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => netdev.name = name,
                LinkAttribute::Mtu(mtu) => netdev.mtu = mtu,
                LinkAttribute::Address(bytes) => netdev.mac = bytes.try_into().ok().map(MacAddress),
                LinkAttribute::Stats64(stats) => netdev.tx_dropped = stats.tx_dropped,
                LinkAttribute::Controller(_) => netdev.is_enslaved = true,
                LinkAttribute::LinkInfo(infos) => {
                    netdev.kind = infos.into_iter().find_map(|info| {
                        if let LinkInfo::Kind(kind) = info {
                            Some(kind)
                        } else {
                            None
                        }
                    });
                }
                _ => {}
            }
        }
        netdev
    }
}

fn address(message: &AddressMessage) -> Option<Address> {
    // With a peer address, ours is the "local" one.
    let addresses = message
        .attributes
        .iter()
        .filter_map(|attribute| match attribute {
            AddressAttribute::Local(ip) => Some((0, *ip)),
            AddressAttribute::Address(ip) => Some((1, *ip)),
            _ => None,
        });
    Some(Address {
        net: IpNet::new(
            addresses.min().map(|(_, ip)| ip)?,
            message.header.prefix_len,
        )
        .ok()?,
        flags: message.header.flags,
    })
}

/// Runs netlink requests for a command, which has no runtime of its own.
pub fn blocking<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}

#[derive(Clone)]
pub struct Netlink(pub rtnetlink::Handle, DumpTurn);

/// Held during a dump. The kernel refuses a second dump on a socket while one is under way.
type DumpTurn = std::sync::Arc<tokio::sync::Mutex<()>>;

impl Netlink {
    pub fn connect() -> Result<Self> {
        let (connection, handle, _) =
            rtnetlink::new_connection().context("cannot open a netlink socket")?;
        tokio::spawn(connection);
        Ok(Self(handle, DumpTurn::default()))
    }

    /// Changes whenever a link or address does, or a route or rule is removed.
    pub fn watch() -> Result<watch::Receiver<()>> {
        use MulticastGroup::{
            Ipv4Ifaddr, Ipv4Route, Ipv4Rule, Ipv6Ifaddr, Ipv6Route, Ipv6Rule, Link,
        };
        let (connection, handle, mut messages) = rtnetlink::new_multicast_connection(&[
            Link, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route, Ipv4Rule, Ipv6Rule,
        ])
        .context("cannot open a netlink socket")?;
        let (changed, changes) = watch::channel(());
        tokio::spawn(connection);
        tokio::spawn(async move {
            let _keeps_the_connection = handle;
            while let Some((message, _)) = messages.next().await {
                if !matches!(
                    message.payload,
                    NetlinkPayload::InnerMessage(NewRoute(_) | NewRule(_))
                ) {
                    changed.send_replace(());
                }
            }
        });
        Ok(changes)
    }

    pub async fn netdevs(&self) -> Result<Vec<Netdev>> {
        let _turn = self.1.lock().await;
        let links = self.0.link().get().execute().map_ok(Netdev::from);
        let mut netdevs: Vec<Netdev> = links
            .try_collect()
            .await
            .context("cannot list the network interfaces")?;
        let mut messages = self.0.address().get().execute();
        while let Some(message) = messages
            .try_next()
            .await
            .context("cannot list the addresses")?
        {
            if let Some(netdev) = netdevs
                .iter_mut()
                .find(|netdev| netdev.index == message.header.index)
            {
                netdev.addresses.extend(address(&message));
            }
        }
        Ok(netdevs)
    }

    pub async fn netdev(&self, name: &str) -> Result<Option<Netdev>> {
        let mut netdevs = self.netdevs().await?.into_iter();
        Ok(netdevs.find(|netdev| netdev.name == name))
    }

    pub async fn set_up(&self, index: u32, up: bool) -> Result<()> {
        let link = LinkUnspec::new_with_index(index);
        let request = self
            .0
            .link()
            .set(if up { link.up() } else { link.down() }.build());
        request
            .execute()
            .await
            .with_context(|| format!("it cannot be brought {}", if up { "up" } else { "down" }))
    }

    /// Best effort: a kernel may not know the attribute.
    async fn try_set(&self, index: u32, attribute: LinkAttribute) {
        self.0
            .link()
            .set(
                LinkUnspec::new_with_index(index)
                    .append_extra_attribute(attribute)
                    .build(),
            )
            .execute()
            .await
            .ok();
    }

    async fn set_address_generation(&self, index: u32, mode: In6AddrGenMode) {
        self.try_set(
            index,
            LinkAttribute::AfSpecUnspec(vec![AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(
                mode,
            )])]),
        )
        .await;
    }

    /// The entry is an ordinary one that ages out, so nothing is left behind if we are killed.
    pub async fn confirm_neighbor(
        &self,
        index: u32,
        address: IpAddr,
        mac: MacAddress,
    ) -> Result<()> {
        let request = self
            .0
            .neighbours()
            .add(index, address)
            .link_layer_address(&mac.0)
            .state(NeighbourState::Reachable);
        Ok(request.replace().execute().await?)
    }
}

/// The bit of a packet's mark that keeps it to the main table.
pub const BYPASS_MARK: u32 = 1 << 25;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_that_share_a_connection_can_list_at_the_same_time() {
        let listed = blocking(async {
            let netlink = Netlink::connect()?;
            let list = async |_| tokio::try_join!(netlink.netdevs(), netlink.routes());
            futures_util::future::try_join_all((0..200).map(list)).await
        });
        assert_eq!(listed.unwrap().len(), 200);
    }
}
