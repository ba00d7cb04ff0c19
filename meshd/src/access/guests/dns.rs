//! The answers that guests get. They learn no name of the mesh but those of the services that are
//! open to them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use simple_dns::rdata::RData;

use crate::access::PORTAL;
use crate::dns::zone::{self, DOMAIN, Lookup};

/// What guests may reach now.
#[derive(Clone, Default, PartialEq)]
pub struct GuestAccess {
    /// The members with services that are open to them, by name.
    pub services: BTreeMap<String, Ipv4Addr>,
    pub has_internet: bool,
    /// The phones of those who have picked a nickname.
    pub signed_in: BTreeSet<IpAddr>,
}

impl GuestAccess {
    /// A phone gets real names only after it has been to the page, or it would never find that.
    pub fn is_online(&self, phone: IpAddr) -> bool {
        self.has_internet && self.signed_in.contains(&phone)
    }

    pub fn look_up(&self, phone: IpAddr, query: &[u8]) -> Option<Lookup> {
        let at = |address: Ipv4Addr| Some(Some(vec![RData::A(address.into())]));
        zone::look_up_in(query, |labels| match *labels {
            [host, DOMAIN] if self.services.contains_key(host) => at(self.services[host]),
            // A gateway would answer these for the mesh.
            [.., "arpa"] => Some(None),
            [.., DOMAIN] => at(PORTAL),
            _ if self.is_online(phone) => None,
            _ => at(PORTAL),
        })
    }
}
