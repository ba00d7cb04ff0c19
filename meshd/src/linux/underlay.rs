//! Which interfaces carry the transport, and whether each is ready to.

use std::net::{IpAddr, Ipv6Addr};

use meshcore::{Interface, InterfaceId};
use rtnetlink::packet_route::address::AddressHeaderFlags;
use rtnetlink::packet_route::link::{InfoKind, LinkFlags};

use super::Netdev;

/// What container and virtual-machine managers call their bridges and ports.
const GUEST_PREFIXES: [&str; 17] = [
    "docker", "podman", "cni", "flannel", "cali", "cilium", "weave", "kube", "lxc", "lxd", "incus",
    "virbr", "vboxnet", "vmnet", "vnet", "ve-", "vz-",
];

/// The speed in Mb/s that a cable has negotiated, if its driver says.
pub fn cable_mbps(interface: InterfaceId, name: &str) -> Option<f32> {
    let read = |file| {
        std::fs::read_to_string(format!("/sys/class/net/{name}/{file}"))
            .ok()?
            .trim()
            .parse::<u32>()
            .ok()
    };
    // In a network namespace, /sys may show another namespace's interface of the same name.
    read("speed")
        .filter(|&mbps| mbps > 0 && read("ifindex") == Some(interface.0))
        .map(|mbps| mbps as f32)
}

impl Netdev {
    pub fn is_tunnel(&self) -> bool {
        use InfoKind::{ErSpan, Geneve, GreTap, GreTap6, Ip6ErSpan, Tun, Vxlan};
        !self.is_ethernet
            || matches!(
                self.kind,
                Some(Tun | Vxlan | Geneve | GreTap | GreTap6 | ErSpan | Ip6ErSpan)
            )
    }

    /// The host's end of a container's link. Inside a container, its own end is an ordinary
    /// interface.
    fn is_for_guests(&self) -> bool {
        let generated = |prefix, digits| {
            self.name.strip_prefix(prefix).is_some_and(|id: &str| {
                id.len() >= digits && id.bytes().all(|c| c.is_ascii_hexdigit())
            })
        };
        generated("veth", 6)
            || generated("br-", 12)
            || GUEST_PREFIXES
                .iter()
                .any(|prefix| self.name.starts_with(prefix))
    }

    /// Whether it is used when the operator names no interface.
    pub fn is_candidate(&self) -> bool {
        self.flags.contains(LinkFlags::Multicast)
            && !self.is_tunnel()
            && !self.is_enslaved
            && !self.is_for_guests()
    }

    pub(super) fn link_local_addresses(
        &self,
    ) -> impl Iterator<Item = (Ipv6Addr, AddressHeaderFlags)> {
        self.addresses
            .iter()
            .filter_map(|address| match address.net.addr() {
                IpAddr::V6(ip) if ip.is_unicast_link_local() => Some((ip, address.flags)),
                _ => None,
            })
    }

    /// The interface as the node needs it, or why it cannot be used yet.
    pub fn readiness(&self) -> Result<Interface, String> {
        self.readiness_with(None)
    }

    /// Like [`Self::readiness`], but keeps to the address `in_use` while the interface has it.
    pub fn readiness_with(&self, in_use: Option<Ipv6Addr>) -> Result<Interface, String> {
        let name = &self.name;
        let link_local = || self.link_local_addresses();
        let settled = link_local()
            .filter(|(_, flags)| !flags.contains(AddressHeaderFlags::Tentative))
            .map(|(ip, _)| ip)
            .min_by_key(|&ip| (Some(ip) != in_use, ip));
        Err(if !self.flags.contains(LinkFlags::Up) {
            format!("it is down; run `ip link set {name} up`")
        } else if !self.flags.contains(LinkFlags::LowerUp) {
            "it has no carrier; plug it in, or join it to a Wi-Fi cell".to_owned()
        } else if !self.flags.contains(LinkFlags::Multicast) {
            "it cannot multicast; choose another".to_owned()
        } else if self.is_enslaved && settled.is_none() {
            "it is a port of a bridge or bond; name that instead".to_owned()
        } else if self.mtu < 1280 {
            format!("its MTU is too small for IPv6; run `ip link set {name} mtu 1280`")
        } else if let Some(address) = settled {
            return Ok(Interface {
                id: InterfaceId(self.index),
                address,
                mtu: self.mtu as usize,
                mac: self.mac,
            });
        } else if link_local().any(|(_, flags)| flags.contains(AddressHeaderFlags::Dadfailed)) {
            "another host has its link-local address; give one of them another hardware address"
                .to_owned()
        } else if link_local().next().is_some() {
            "its link-local address is still tentative".to_owned()
        } else {
            format!(
                "it has no IPv6 link-local address; set disable_ipv6 and addr_gen_mode to 0 in /proc/sys/net/ipv6/conf/{name}"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_real_links_are_used_by_default() {
        let netdev = |name: &str, kind| Netdev {
            name: name.into(),
            kind,
            flags: LinkFlags::Multicast,
            is_ethernet: true,
            ..Netdev::default()
        };
        for (name, kind) in [
            ("wlan0", None),
            ("br-lan", Some(InfoKind::Bridge)),
            ("veth0", Some(InfoKind::Veth)),
        ] {
            assert!(netdev(name, kind).is_candidate(), "{name}");
        }
        for unwanted in [
            netdev("docker0", Some(InfoKind::Bridge)),
            netdev("br-0123456789ab", Some(InfoKind::Bridge)),
            netdev("veth3f2a9c1", Some(InfoKind::Veth)),
            netdev("tap0", Some(InfoKind::Tun)),
            netdev("overlay", Some(InfoKind::Vxlan)),
            Netdev {
                is_ethernet: false,
                ..netdev("wg0", Some(InfoKind::Wireguard))
            },
            Netdev {
                is_enslaved: true,
                ..netdev("eth0", None)
            },
            Netdev {
                flags: LinkFlags::Loopback,
                ..netdev("lo", None)
            },
        ] {
            assert!(!unwanted.is_candidate(), "{}", unwanted.name);
        }
    }
}
