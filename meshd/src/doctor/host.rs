//! What can be seen without a running daemon.

use ipnet::IpNet;
use meshcore::identity::Network;

use super::{Check, Finding};
use crate::net::routes::{LocalNetwork, local_networks};
use crate::net::{self, Device, Netlink, radio};
use crate::settings::Settings;

pub fn examine_host(settings: &Settings, devices: &[Device]) -> Vec<Finding> {
    let mut findings = Vec::new();
    let wanted: Vec<_> = devices
        .iter()
        .filter(|device| settings.uses(device))
        .collect();
    let any_ready = wanted.iter().any(|device| device.readiness().is_ok());
    for device in wanted {
        let name = &device.name;
        let is_named = settings
            .named_interfaces()
            .any(|named| named.as_str() == device.name);
        let sysctl = format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6");
        if let Some(message) = radio::kill_switch(name).filter(|_| is_named || !any_ready) {
            findings.push(Finding::from_message(
                Check::Rfkill,
                &format!("{name}: {message}"),
            ));
        } else if std::fs::read_to_string(&sysctl).is_ok_and(|value| value.trim() != "0") {
            let cure = format!(
                "run `echo 0 | sudo tee {sysctl}`, and remove that setting from /etc/sysctl.d"
            );
            findings.push(Finding::new(
                Check::Ipv6,
                format!("IPv6 is disabled on {name}, and the transport needs it"),
                cure,
            ));
        } else if let Some(message) = device.readiness().err().filter(|_| is_named || !any_ready) {
            // An unplugged Ethernet port beside a working radio is no fault.
            findings.push(Finding::from_message(
                Check::Interface,
                &format!("{name}: {message}"),
            ));
        }
    }
    for name in settings
        .named_interfaces()
        .filter(|name| devices.iter().all(|device| device.name != name.as_str()))
    {
        findings.push(Finding::new(
            Check::Interface,
            format!("there is no interface named {name}"),
            "`ip link` lists the names",
        ));
    }
    if !any_ready {
        let cure = "plug in Ethernet, join an access point, or give meshd a radio with `wifi.interface` in its settings";
        findings.push(Finding::new(
            Check::Interface,
            "there is no usable interface",
            cure,
        ));
    }
    findings
}

/// A message about each of the host's own networks that overlaps the mesh's IPv4 range.
pub fn overlaps(range: IpNet, networks: &[LocalNetwork]) -> Vec<String> {
    let describe = |LocalNetwork { net, interface }: &LocalNetwork| {
        let harm = if range.contains(net) {
            format!("members with an address in {net} cannot be reached over IPv4")
        } else if net.contains(&range) {
            format!("that network's hosts in {range} cannot be reached")
        } else {
            return None;
        };
        Some(format!(
            "the mesh's IPv4 range {range} overlaps {net} on {interface}, so {harm}; use IPv6 addresses, renumber that network, or create the mesh again with another --ipv4-range"
        ))
    };
    networks.iter().filter_map(describe).collect()
}

/// [`overlaps`], for a command.
pub fn overlaps_here(network: &Network) -> Vec<String> {
    let range = network.ipv4_range.net().into();
    let networks = net::blocking(async {
        let netlink = Netlink::connect()?;
        Ok(local_networks(
            &netlink.devices().await?,
            &netlink.routes().await?,
            Some(range),
        ))
    });
    overlaps(range, &networks.unwrap_or_default())
}
