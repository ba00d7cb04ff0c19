//! Keeping an IPv6 link-local address on an interface whose network manager takes it away.

use std::net::Ipv6Addr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use meshcore::wire::MacAddress;
use rtnetlink::packet_route::address::AddressHeaderFlags;
use rtnetlink::packet_route::link::{In6AddrGenMode, LinkAttribute, LinkFlags, LinkMode, State};

use super::{Address, Netdev, Netlink, overlay};

/// The address of RFC 4291, appendix A.
fn eui64_link_local(MacAddress([a, b, c, d, e, f]): MacAddress) -> Ipv6Addr {
    let id = u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
    Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(id))
}

fn sysctl(interface: &str, name: &str) -> String {
    format!("/proc/sys/net/ipv6/conf/{interface}/{name}")
}

fn is_set(interface: &str, name: &str) -> bool {
    std::fs::read_to_string(sysctl(interface, name)).is_ok_and(|value| value.trim() == "1")
}

impl Netdev {
    /// Whether the kernel has IPv6, and it is not turned off for this device.
    pub fn has_ipv6(&self) -> bool {
        std::fs::read_to_string(sysctl(&self.name, "disable_ipv6"))
            .is_ok_and(|value| value.trim() == "0")
    }

    /// Whether it is plugged in, and NetworkManager makes its addresses in the kernel's place.
    /// NetworkManager turns IPv6 off on it whenever DHCP times out, and after four attempts leaves
    /// it so for five minutes.
    pub fn depends_on_network_manager(&self) -> bool {
        let state = std::fs::read_to_string(format!("/run/NetworkManager/devices/{}", self.index));
        self.flags.contains(LinkFlags::LowerUp)
            && !self.is_enslaved
            && state.is_ok_and(|state| state.lines().any(|line| line == "managed=true"))
            && is_set(&self.name, "addr_gen_mode")
            // That is the operator's choice for the whole host.
            && !is_set("all", "disable_ipv6")
    }
}

impl Netlink {
    /// Undoes what network managers do to keep the kernel from giving a device a link-local
    /// address.
    pub async fn allow_link_local(&self, netdev: &Netdev) {
        self.set_address_generation(netdev.index, In6AddrGenMode::Eui64)
            .await;
        std::fs::write(sysctl(&netdev.name, "disable_ipv6"), "0").ok();
    }

    /// iwd leaves a radio waiting to be told that it is authenticated, and until then the kernel
    /// sets up no IPv6 on it.
    pub async fn end_dormancy(&self, index: u32) {
        self.try_set(index, LinkAttribute::Mode(LinkMode::Default))
            .await;
        self.try_set(index, LinkAttribute::OperState(State::Up))
            .await;
    }

    /// Gives a device that is up the link-local address that the kernel would, if it has none. The
    /// kernel makes one only as the interface comes up, and a network manager may remove it after
    /// that.
    pub async fn restore_link_local(&self, netdev: &Netdev) -> Result<()> {
        let is_missing =
            netdev.flags.contains(LinkFlags::Up) && netdev.link_local_addresses().next().is_none();
        match netdev.mac.filter(|_| is_missing) {
            Some(mac) => {
                let flags = AddressHeaderFlags::empty();
                self.add_link_local(netdev, eui64_link_local(mac), flags)
                    .await
            }
            None => Ok(()),
        }
    }

    /// Puts back an address that is in use, if it has been removed or is being checked for
    /// duplicates again. It has passed that check, so the links on it go on at once.
    pub async fn keep_link_local(&self, netdev: &mut Netdev, in_use: Ipv6Addr) -> Result<()> {
        let held = netdev
            .link_local_addresses()
            .find(|&(address, _)| address == in_use);
        if let Some((_, flags)) = held {
            if !flags.contains(AddressHeaderFlags::Tentative) {
                return Ok(());
            }
            let mut tentative = self.0.address().add(netdev.index, in_use.into(), 64);
            let removal = self.0.address().del(tentative.message_mut().clone());
            removal.execute().await.ok();
        }
        // This counts even if the manager removes it again at once, which brings another pass.
        let flags = AddressHeaderFlags::Nodad;
        let net = IpNet::new(in_use.into(), 64)?;
        netdev.addresses.push(Address { net, flags });
        self.add_link_local(netdev, in_use, flags).await
    }

    async fn add_link_local(
        &self,
        netdev: &Netdev,
        address: Ipv6Addr,
        flags: AddressHeaderFlags,
    ) -> Result<()> {
        std::fs::write(sysctl(&netdev.name, "disable_ipv6"), "0").ok();
        let mut request = self.0.address().add(netdev.index, address.into(), 64);
        request.message_mut().header.flags |= flags;
        overlay::unless_present(request.execute().await)
            .context("it cannot be given an IPv6 link-local address")
    }
}
