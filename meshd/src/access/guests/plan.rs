//! What guests may reach, by the settings and the directory.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use ipnet::{IpNet, Ipv4Net};
use meshcore::Node;

use super::nftables::{GuestInternet, GuestRules};
use super::settings::GuestSettings;
use crate::access::PORTAL;
use crate::settings::Settings;

/// Neither private nor the internet.
const SPECIAL: [Ipv4Net; 3] = [
    Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16),
    Ipv4Net::new_assert(Ipv4Addr::new(192, 0, 2, 0), 24),
    Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 3),
];

/// What guests may reach, and what of their settings cannot be had.
#[derive(Default)]
pub struct GuestPlan {
    pub rules: Option<GuestRules>,
    /// The members whose services are open, by name.
    pub names: BTreeMap<String, Ipv4Addr>,
    pub problems: Vec<String>,
}

/// The way to the internet, if there is an approved one. `lans` are the host's own networks.
fn guests_internet(
    node: &Node,
    settings: &Settings,
    guests: &GuestSettings,
    lans: &[IpNet],
) -> Result<GuestInternet, &'static str> {
    let uplinks = Vec::from_iter(
        node.uplinks()
            .filter(|offer| offer.network.addr().is_ipv4()),
    );
    let is_own = uplinks.iter().any(|offer| offer.gateway == node.me().id);
    if !settings.gateway.uplink && !settings.uses_uplink() {
        return Err("this host takes no uplink; set `gateway.use_uplink`");
    } else if uplinks.is_empty() || (settings.gateway.uplink && !is_own) {
        return Err("no approved uplink is on offer for this host; see `meshd gateway list`");
    }
    let approved = node.offers().iter().filter(|offer| offer.approved);
    let networks = approved
        .map(|offer| offer.network)
        .chain(lans.iter().copied());
    let subnets = networks.filter_map(|network| match network {
        IpNet::V4(network) => Some(network),
        IpNet::V6(_) => None,
    });
    let closed = subnets
        .filter(|subnet| subnet.prefix_len() > 0)
        .chain(meshcore::ip::PRIVATE)
        .chain(SPECIAL);
    Ok(GuestInternet {
        kbps: guests.internet_kbps.0,
        is_through_mesh: !is_own,
        closed: Ipv4Net::aggregate(&closed.collect()),
    })
}

pub fn guest_plan(
    node: &Node,
    settings: &Settings,
    guests: &GuestSettings,
    lans: &[IpNet],
) -> GuestPlan {
    let mut plan = GuestPlan::default();
    let wants_internet = guests.internet_kbps.0 > 0;
    let Some(access_point) = &guests.access_point else {
        if guests.interface.0.is_some() && (wants_internet || !guests.services.0.is_empty()) {
            let why = "`guests.services` and `guests.internet_kbps` count only on a network that `meshd guests start` has made";
            plan.problems.push(why.to_owned());
        }
        return plan;
    };
    let mut services = Vec::new();
    for service in &guests.services.0 {
        let name = &service.member;
        match node.addresses_of(name) {
            Some((address, _)) => {
                plan.names.insert(name.to_string(), address);
                services.push(SocketAddrV4::new(address, service.port));
            }
            None => plan.problems.push(format!("guests cannot reach {name}, since no member has that name; correct `guests.services`")),
        }
    }
    let internet = wants_internet
        .then(|| guests_internet(node, settings, guests, lans))
        .transpose();
    plan.problems.extend(
        (internet.as_ref().err()).map(|why| format!("guests have no internet, because {why}")),
    );
    plan.rules = Some(GuestRules {
        interface: access_point.interface.to_string(),
        gateway: crate::access::gateway(&node.membership().network),
        portal: PORTAL,
        dhcp_port: crate::access::dhcp::SERVER_PORT,
        page_port: guests.port(),
        device_port: settings.devices.port(),
        captures_web: !wants_internet,
        services,
        internet: internet.unwrap_or_default(),
    });
    plan
}
