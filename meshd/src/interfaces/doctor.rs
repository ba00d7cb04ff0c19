//! What `meshd doctor` finds of this host's interfaces.

use crate::host::Underlay;
use crate::linux::{Netdev, nl80211};
use crate::problems::{Check, Finding};
use crate::settings::Settings;

/// What can be seen without a running daemon.
pub fn examine_host(settings: &Settings, netdevs: &[Netdev]) -> Vec<Finding> {
    let mut findings = Vec::new();
    let wanted: Vec<_> = netdevs
        .iter()
        .filter(|netdev| settings.uses(netdev))
        .collect();
    let any_ready = wanted.iter().any(|netdev| netdev.readiness().is_ok());
    for netdev in wanted {
        let name = &netdev.name;
        let is_named = settings
            .named_interfaces()
            .any(|named| named.as_str() == netdev.name);
        let sysctl = format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6");
        if let Some(message) = nl80211::kill_switch(name).filter(|_| is_named || !any_ready) {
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
        } else if let Some(message) = netdev.readiness().err().filter(|_| is_named || !any_ready) {
            // An unplugged Ethernet port beside a working radio is no fault.
            findings.push(Finding::from_message(
                Check::Interface,
                &format!("{name}: {message}"),
            ));
        }
    }
    for name in settings
        .named_interfaces()
        .filter(|name| netdevs.iter().all(|netdev| netdev.name != name.as_str()))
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

/// Adds to [`examine_host`] what the daemon ran into that a look at the interface does not show,
/// such as a radio that refused the cell.
pub fn examine_links(settings: &Settings, netdevs: &[Netdev], links: &[Underlay]) -> Vec<Finding> {
    let mut findings = examine_host(settings, netdevs);
    for link in links {
        let shown = netdevs
            .iter()
            .find(|netdev| netdev.name == link.name)
            .map(|netdev| netdev.readiness().err());
        if let (Some(problem), Some(shown)) = (&link.problem, shown)
            && Some(problem) != shown.as_ref()
            && findings
                .iter()
                .all(|finding| !matches!(finding.check, Check::Rfkill | Check::Ipv6))
        {
            let is_radio = settings.wifi.slot_of(&link.name).is_some();
            findings.push(Finding::from_message(
                if is_radio {
                    Check::Radio
                } else {
                    Check::Interface
                },
                &format!("{}: {problem}", link.name),
            ));
        }
    }
    findings
}
