//! The part of a node's interface for running the network: admin commands, clashes and gateways.

use std::num::NonZeroU32;

use ipnet::{IpNet, Ipv4Net};

use super::Node;
use crate::directory::{
    self, Clash, Command, MembershipPolicy, OFFERS_SLOT, Offer, Refusal, Revocation, WaitingHost,
};
use crate::identity::{Name, NodeId, Terms};
use crate::{Instant, Member};

impl Node {
    /// Carries out an admin's command, and publishes its admin records.
    pub fn command(&mut self, now: Instant, command: Command) -> Result<(), Refusal> {
        self.commands(now, &[command])
    }

    /// Carries out several commands in order. If one is refused, none takes effect.
    pub fn commands(&mut self, now: Instant, commands: &[Command]) -> Result<(), Refusal> {
        self.step(now, |node| {
            node.directory
                .execute(&mut node.cx, &mut node.links, commands)
        })
    }

    /// The policy that would be in force after these commands. Nothing changes.
    pub fn rehearse(&self, commands: &[Command]) -> Result<MembershipPolicy, Refusal> {
        directory::execute_all(&self.cx, &self.directory.store, commands).map(|store| store.policy)
    }

    /// The hosts that are kept out by a closed invite, once for each member that has refused them
    /// lately.
    pub fn waiting(&self) -> impl Iterator<Item = (WaitingHost, NodeId)> {
        self.directory.store.waiting()
    }

    /// Whether a member has shown that it holds the authority's key.
    pub fn holds_authority(&self, member: NodeId) -> bool {
        (self.directory.store.extension_of(member))
            .is_some_and(|extension| extension.appointment.is_some())
    }

    /// The combined effect of the admin records that this node holds.
    pub fn policy(&self) -> &MembershipPolicy {
        &self.directory.store.policy
    }

    /// Whether this host is the authority or an admin.
    pub fn is_admin(&self) -> bool {
        directory::is_admin(&self.cx, &self.directory.store)
    }

    /// Why the other members refuse this host, if they do.
    pub fn revocation(&self) -> Option<Revocation> {
        let me = self.cx.me;
        let certificate = &self.cx.membership.certificate;
        // A closed invite's list of members may span several records, and a refused host is sent
        // only one of them.
        let is_shut_out =
            self.links.table.count() == 0 && self.policy().may_exclude(me, certificate);
        self.policy()
            .revocation(me, certificate)
            .or(is_shut_out.then_some(Revocation::InviteClosed))
    }

    /// The terms of the invite that `member` joined with.
    pub fn invite_terms(&self, member: NodeId) -> Option<Terms> {
        self.directory.store.certificate(member)?.grant.read_terms()
    }

    /// The member that holds `name`.
    pub fn member_named(&self, name: &Name) -> Option<&Member> {
        self.member(*self.directory.store.registry.names.get(name)?)
    }

    /// The member that holds `address`, or whose device does.
    pub fn member_at(&self, address: std::net::IpAddr) -> Option<&Member> {
        self.directory.store.member_at(address)
    }

    /// The clashes that this host won or lost.
    pub fn clashes(&self) -> Vec<Clash> {
        let mut clashes = self
            .directory
            .store
            .registry
            .clashes(&self.cx.membership.network);
        clashes.retain(|clash| [clash.winner, clash.loser].contains(&self.cx.me));
        clashes
    }

    /// Replaces the networks that this host offers a way to.
    pub fn offer_networks(&mut self, now: Instant, networks: &[IpNet]) {
        self.publish(now, OFFERS_SLOT, directory::encode_offers(networks));
    }

    /// Every gateway's offers, approved or not.
    pub fn offers(&self) -> &[Offer] {
        &self.directory.store.offers
    }

    /// The approved offers of the internet, in either family.
    pub fn uplinks(&self) -> impl Iterator<Item = &Offer> {
        (self.offers().iter()).filter(|offer| offer.approved && offer.network.prefix_len() == 0)
    }

    /// The gateway that traffic for `network` last took.
    pub fn gateway_to(&self, network: IpNet) -> Option<NodeId> {
        self.host.gateways.current(network)
    }

    /// The members that have lately left this gateway because an address answered them only through
    /// another, each with that address.
    pub fn left_by(&self, now: Instant) -> impl Iterator<Item = (NodeId, std::net::IpAddr)> {
        const MEMORY: std::time::Duration = crate::base::time::seconds(120);
        let recent = (self.host.left_by.iter()).filter(move |(_, (_, at))| now - *at < MEMORY);
        recent.map(|(&member, &(address, _))| (member, address))
    }

    /// Sets the speed of this gateway's uplink in each direction, which members then share equally.
    /// `None` sets no limit.
    pub fn set_uplink_kbps(&mut self, down: Option<NonZeroU32>, up: Option<NonZeroU32>) {
        self.host.downloads.kbps = down;
        self.host.uploads.kbps = up;
    }

    /// The gateway for the IPv4 internet, as if a packet were about to go there.
    pub fn choose_uplink(&mut self, now: Instant) -> Option<NodeId> {
        self.step(
            now,
            |Self {
                 cx,
                 directory,
                 sessions,
                 host,
                 ..
             }| {
                cx.takes_uplinks().then(|| {
                    host.gateways
                        .choose(cx, &directory.store, sessions, Ipv4Net::default().into())
                })?
            },
        )
    }

    /// Drops the links and sessions of revoked hosts, and replaces the broadcast keys that they
    /// knew. A host that was refused may be admitted by now, so it is tried again.
    pub(super) fn enforce_revocations(&mut self) {
        self.links.retry_handshakes();
        let members = self.directory.store.members();
        self.sessions.keep_only(|peer| members.contains_key(&peer));
        self.links
            .keep_only(&mut self.cx, |node| members.contains_key(&node));
    }

    /// Routing and multicast messages are not signed, so a host that has just been removed may have
    /// forged what we know from them. This drops whatever would not correct itself within seconds.
    pub(super) fn forget_forgeable_state(&mut self) {
        let members = self.directory.store.members();
        self.router
            .keep_only(&|destination| members.contains_key(&destination));
        self.router.forget_forgeable_state(&self.cx);
        self.multicast
            .forget_forgeable_state(&mut self.cx, &mut self.links);
        self.topology
            .keep_only(|address| self.directory.store.member_with(address).is_some());
    }
}
