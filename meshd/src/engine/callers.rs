//! Which of this host's addresses each distant peer calls. A NAT or firewall at its end lets in only
//! answers from that address.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use meshcore::{BoundedMap, Instant, limits};

const CALLERS: usize = 4 * limits::LINKS;
/// An entry is renewed this often while datagrams come.
const RENEWAL: Duration = Duration::from_secs(1);
/// After this much silence the kernel chooses the address again, in case the old one has no way out.
const LIFETIME: Duration = Duration::from_secs(10);

struct Call {
    /// In the form that the socket for both families takes.
    local: Option<Ipv6Addr>,
    at: Instant,
}

#[derive(Default)]
pub struct Callers(BoundedMap<SocketAddr, Call, CALLERS>);

/// An address as the socket for both families reports it.
pub fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl Callers {
    /// Whether [`Self::note`] would change anything worth the work.
    pub fn is_news(&self, now: Instant, from: SocketAddr, local: Option<IpAddr>) -> bool {
        (self.0.get(&from))
            .is_none_or(|call| call.local != local.map(mapped) || now - call.at >= RENEWAL)
    }

    /// Call only for a datagram that the node has accepted, so that junk can change nothing.
    pub fn note(&mut self, now: Instant, from: SocketAddr, local: Option<IpAddr>) {
        let local = local.map(mapped);
        self.0.insert(now, from, Call { local, at: now });
    }

    /// The address to send from.
    pub fn source(&self, now: Instant, to: SocketAddr) -> Option<IpAddr> {
        let call = self.0.get(&to).filter(|call| now - call.at < LIFETIME)?;
        call.local.map(IpAddr::V6)
    }

    /// Those that have been heard lately.
    pub fn recent(&self, now: Instant) -> impl Iterator<Item = SocketAddr> {
        let recent = self
            .0
            .iter()
            .filter(move |(_, call)| now - call.at < LIFETIME / 2);
        recent.map(|(&from, _)| from)
    }

    /// Call when the host's network has changed. The kernel then chooses again for the peers that
    /// this host has `called`, and wherever an address is no longer `usable`.
    pub fn revise(&mut self, called: &[SocketAddr], usable: &[IpAddr]) {
        self.0.retain(|from, call| {
            let is_usable = |local| usable.iter().any(|&address| mapped(address) == local);
            call.local
                .take_if(|local| called.contains(from) || !is_usable(*local));
            true
        });
    }
}
