//! The part of a node's interface that is about running the network: orders, clashes and gateways.

use ipnet::Ipv4Net;

use super::Node;
use crate::directory::{self, Charter, Clash, Command, Expulsion, OFFERS_SLOT, Offer, Refusal};
use crate::identity::{Name, NodeId, Terms};
use crate::{Instant, Member, wire};

impl Node {
    pub fn command(&mut self, now: Instant, command: Command) -> Result<(), Refusal> {
        self.step(now, |node| node.directory.command(&mut node.cx, &mut node.links, command))
    }

    pub fn charter(&self) -> &Charter {
        &self.directory.store.charter
    }

    pub fn is_admin(&self) -> bool {
        directory::is_admin(&self.cx, &self.directory.store)
    }

    /// Why the other members refuse this host, if they do.
    pub fn expulsion(&self) -> Option<Expulsion> {
        let (me, certificate) = (self.cx.me, &self.cx.membership.certificate);
        // A host that is refused is shown only one part of a long list of those who stay.
        let is_shut_out = self.links.count() == 0 && self.charter().may_exclude(me, certificate);
        self.charter().expulsion(me, certificate).or(is_shut_out.then_some(Expulsion::InviteClosed))
    }

    pub fn invite_terms(&self, member: NodeId) -> Option<Terms> {
        self.directory.store.certificate(member)?.grant.read_terms()
    }

    pub fn member_named(&self, name: &Name) -> Option<&Member> {
        self.member(*self.directory.store.register.names.get(name)?)
    }

    pub fn member_at(&self, address: std::net::IpAddr) -> Option<&Member> {
        self.directory.store.member_at(address)
    }

    /// Those that this host won or lost.
    pub fn clashes(&self) -> Vec<Clash> {
        let mut clashes = self.directory.store.register.clashes(&self.cx.membership.network);
        clashes.retain(|clash| [clash.winner, clash.loser].contains(&self.cx.me));
        clashes
    }

    /// Replaces the networks that this host offers a way to.
    pub fn offer(&mut self, now: Instant, networks: &[Ipv4Net]) {
        self.publish(now, OFFERS_SLOT, if networks.is_empty() { Vec::new() } else { wire::encode(&networks) });
    }

    pub fn offers(&self) -> &[Offer] {
        &self.directory.store.offers
    }

    /// The gateway that traffic for `network` last took.
    pub fn gateway(&self, network: Ipv4Net) -> Option<NodeId> {
        self.host.exits.current(network)
    }

    /// The gateway for the internet, as if a packet were about to go there.
    pub fn choose_uplink(&mut self, now: Instant) -> Option<NodeId> {
        self.step(now, |Self { cx, directory, sessions, host, .. }| {
            cx.config.use_uplink.then(|| host.exits.choose(cx, &directory.store, sessions, Ipv4Net::default()))?
        })
    }

    /// Ends all dealings with those who have been put out, and replaces the broadcast keys that they knew.
    pub(super) fn expel(&mut self) {
        let members = self.directory.store.members();
        self.sessions.keep_only(|peer| members.contains_key(&peer));
        self.links.keep_only(&mut self.cx, |node| members.contains_key(&node));
    }
}
