//! The mesh interface's settings, addresses and routes. Each function reaches its result from any
//! earlier state.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use ipnet::IpNet;
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags};
use rtnetlink::packet_route::link::{In6AddrGenMode, LinkAttribute, LinkFlags};
use rtnetlink::packet_route::route::{RouteProtocol, RouteScope, RouteType};
use rtnetlink::{LinkUnspec, RouteMessageBuilder};

use super::{Netdev, Netlink};

/// As many full segments as one UDP send carries, so that a large packet from the kernel becomes
/// exactly one send.
const SEGMENTS: u32 = 45;
/// Packets that may wait to be read. Hundreds of TCP connections that each have a few there would
/// overflow the usual 500.
const QUEUE: u32 = 2048;
/// Above the metric of the kernel's own prefix routes, so that a LAN with the same prefix keeps
/// working.
const METRIC: u32 = 2048;

pub fn unless_present(result: Result<(), rtnetlink::Error>) -> Result<(), std::io::Error> {
    match result {
        Err(rtnetlink::Error::NetlinkError(error)) if error.raw_code() == -libc::EEXIST => Ok(()),
        Err(rtnetlink::Error::NetlinkError(error)) => Err(error.to_io()),
        other => other.map_err(std::io::Error::other),
    }
}

impl Netlink {
    pub async fn raise(&self, netdev: &Netdev, mtu: usize) -> Result<()> {
        if netdev.flags.contains(LinkFlags::Up) && netdev.mtu as usize == mtu {
            return Ok(());
        }
        // An address that the kernel made up would belong to no member.
        self.set_address_generation(netdev.index, In6AddrGenMode::None)
            .await;
        self.try_set(netdev.index, LinkAttribute::GsoMaxSegs(SEGMENTS))
            .await;
        self.try_set(netdev.index, LinkAttribute::TxQueueLen(QUEUE))
            .await;
        let up = self
            .0
            .link()
            .set(
                LinkUnspec::new_with_index(netdev.index)
                    .mtu(mtu as u32)
                    .up()
                    .build(),
            )
            .execute()
            .await;
        unless_present(up).with_context(|| format!("cannot bring {} up", netdev.name))
    }

    /// Gives the interface this address and no route, in place of any other address in its prefix.
    pub async fn add_address(&self, netdev: &Netdev, net: IpNet) -> Result<()> {
        let request = |net: IpNet| {
            self.0
                .address()
                .add(netdev.index, net.addr(), net.prefix_len())
        };
        for stale in netdev.addresses.iter().filter(|address| {
            net.addr().is_ipv4() && address.net != net && address.net.trunc() == net.trunc()
        }) {
            self.0
                .address()
                .del(request(stale.net).message_mut().clone())
                .execute()
                .await
                .ok();
        }
        if netdev.addresses.iter().all(|address| address.net != net) {
            let mut request = request(net);
            let flags = if net.addr().is_ipv6() {
                AddressFlags::Nodad
            } else {
                AddressFlags::empty()
            };
            request
                .message_mut()
                .attributes
                .push(AddressAttribute::Flags(flags | AddressFlags::Noprefixroute));
            let cure = if net.addr().is_ipv6() {
                " (is IPv6 disabled on it?)"
            } else {
                ""
            };
            unless_present(request.execute().await)
                .with_context(|| format!("cannot give {} the address {net}{cure}", netdev.name))?;
        }
        Ok(())
    }

    /// The same, with the route to its prefix.
    pub async fn assign(&self, netdev: &Netdev, net: IpNet) -> Result<()> {
        self.add_address(netdev, net).await?;
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(net.network(), net.prefix_len())?;
        let route = route
            .output_interface(netdev.index)
            .scope(RouteScope::Link)
            .priority(METRIC + netdev.index);
        unless_present(self.0.route().add(route.build()).execute().await)
            .with_context(|| format!("cannot add the route to {}", net.trunc()))
    }

    /// Takes away the route that [`Self::assign`] gave, if it is there.
    pub async fn remove_prefix_route(&self, netdev: &Netdev, net: IpNet) {
        if let Ok(route) =
            RouteMessageBuilder::<IpAddr>::new().destination_prefix(net.network(), net.prefix_len())
        {
            let route = route.output_interface(netdev.index).scope(RouteScope::Link);
            self.0.route().del(route.build()).execute().await.ok();
        }
    }

    /// Takes away an address that [`Self::assign`] gave, and its route, as far as they are there.
    pub async fn unassign(&self, netdev: &Netdev, net: IpNet) {
        self.remove_prefix_route(netdev, net).await;
        let mut request = self
            .0
            .address()
            .add(netdev.index, net.addr(), net.prefix_len());
        self.0
            .address()
            .del(request.message_mut().clone())
            .execute()
            .await
            .ok();
    }

    /// Makes the interface the host's first choice for multicast, or its last.
    ///
    /// The kernel gives every interface the same IPv6 multicast route, so the oldest would win,
    /// whichever that is.
    pub async fn route_multicast(&self, netdev: &Netdev, first: bool) -> Result<()> {
        const KERNELS: u32 = 256;
        const FIRST: u32 = 8;
        let route = |prefix: IpAddr, len, metric| {
            let route = RouteMessageBuilder::<IpAddr>::new()
                .destination_prefix(prefix, len)
                .expect("a valid prefix");
            route.output_interface(netdev.index).priority(metric)
        };
        let ipv6 = |metric| {
            let all = route(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0).into(), 8, metric);
            all.table_id(libc::RT_TABLE_LOCAL.into())
                .kind(RouteType::Multicast)
        };
        let ipv4 = route(Ipv4Addr::new(224, 0, 0, 0).into(), 4, FIRST)
            .scope(RouteScope::Link)
            .build();
        let (wanted, unwanted) = if first {
            (FIRST, METRIC + netdev.index)
        } else {
            (METRIC + netdev.index, FIRST)
        };
        // Without IPv6 on the interface there is no such route to mend, and `assign` has said so.
        if unless_present(self.0.route().add(ipv6(wanted).build()).execute().await).is_ok() {
            for metric in [KERNELS, unwanted] {
                self.0
                    .route()
                    .del(ipv6(metric).protocol(RouteProtocol::Unspec).build())
                    .execute()
                    .await
                    .ok();
            }
        }
        if first {
            return unless_present(self.0.route().add(ipv4).execute().await)
                .context("cannot add the multicast route");
        }
        self.0.route().del(ipv4).execute().await.ok();
        Ok(())
    }
}
