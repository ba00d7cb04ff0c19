//! Which gateway takes the packets for an address outside the mesh, and which outside addresses a member may use.
//!
//! Where several gateways offer one network, all are asked, the nearest to answer is chosen, and it is kept for as long
//! as it answers: a change breaks every connection through its NAT. Nothing is asked while there is no traffic.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::Ipv4Net;

use crate::context::Context;
use crate::directory::{Offer, Store};
use crate::identity::NodeId;
use crate::session::{Plain, Sessions};
use crate::time::{earliest, millis};
use crate::{Instant, ip};

/// Payloads that no IP packet can be.
pub(super) const ASK: &[u8] = &[0];
pub(super) const ANSWER: &[u8] = &[1];
/// A gateway in use is asked after this much silence, and given this long to answer.
const QUIET: Duration = millis(400);
const PATIENCE: Duration = millis(1000);
/// How long after the first answer a nearer gateway's may still come.
const STRAGGLERS: Duration = millis(150);

#[derive(Default)]
struct Exit {
    current: Option<NodeId>,
    heard: Instant,
    /// When to stop waiting for the current gateway's answer.
    doubt_at: Option<Instant>,
    /// When all were last asked, while none has been chosen since.
    polled: Option<Instant>,
    /// The best answer by the hop limit that it had left, and when to settle for it.
    best: Option<(u8, NodeId, Instant)>,
}

#[derive(Default)]
pub(super) struct Exits(BTreeMap<Ipv4Net, Exit>);

/// An uplink leads to the internet only, not to the gateway's own LAN.
fn covers(cx: &Context, offer: &Offer, address: Ipv4Addr) -> bool {
    let is_outside = !cx.membership.network.ipv4_range.net().contains(&address) && ip::is_forwardable(address);
    offer.approved
        && is_outside
        && offer.network.contains(&address)
        && (offer.network.prefix_len() > 0 || !ip::PRIVATE.iter().any(|it| it.contains(&address)))
}

/// Whether packets from or for `address` may pass through `gateway`, as far as this host is concerned.
pub(super) fn leads_to(cx: &Context, store: &Store, gateway: NodeId, address: IpAddr) -> bool {
    let IpAddr::V4(address) = address else { return false };
    let is_wanted = |it: &Offer| gateway == cx.me || it.network.prefix_len() > 0 || cx.config.use_uplink;
    store.offers.iter().any(|it| it.gateway == gateway && is_wanted(it) && covers(cx, it, address))
}

fn gateways<'a>(cx: &Context, store: &'a Store, network: Ipv4Net) -> impl Iterator<Item = NodeId> + use<'a> {
    let me = cx.me;
    store.offers.iter().filter(move |it| it.approved && it.network == network && it.gateway != me).map(|it| it.gateway)
}

pub(super) fn say(cx: &mut Context, store: &Store, sessions: &mut Sessions, to: NodeId, word: &[u8]) {
    if let Some(member) = store.members().get(&to) {
        sessions.send(cx, member, Plain { bytes: word.to_vec(), ..Plain::default() });
    }
}

impl Exit {
    fn poll(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions, network: Ipv4Net) {
        if self.polled.is_none_or(|polled| cx.now - polled >= QUIET) {
            self.polled = Some(cx.now);
            gateways(cx, store, network).for_each(|gateway| say(cx, store, sessions, gateway, ASK));
        }
    }
}

impl Exits {
    /// `None` if no gateway offers a way, or none has answered yet.
    pub fn pick(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions, to: IpAddr) -> Option<NodeId> {
        let IpAddr::V4(to) = to else { return None };
        let offers = store.offers.iter().filter(|it| it.gateway != cx.me && covers(cx, it, to));
        let network = offers.map(|it| it.network).max_by_key(Ipv4Net::prefix_len)?;
        (network.prefix_len() > 0 || cx.config.use_uplink).then(|| self.choose(cx, store, sessions, network))?
    }

    pub fn choose(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        network: Ipv4Net,
    ) -> Option<NodeId> {
        if !self.0.contains_key(&network) {
            self.0.retain(|&network, _| gateways(cx, store, network).next().is_some());
        }
        let exit = self.0.entry(network).or_default();
        if gateways(cx, store, network).nth(1).is_none() {
            *exit = Exit { current: gateways(cx, store, network).next(), heard: cx.now, ..Exit::default() };
            return exit.current;
        }
        exit.current.take_if(|current| gateways(cx, store, network).all(|it| it != *current));
        match exit.current {
            Some(_) if cx.now - exit.heard < QUIET || exit.doubt_at.is_some() => {}
            Some(current) if exit.polled.is_none() => {
                exit.doubt_at = Some(cx.now + PATIENCE);
                say(cx, store, sessions, current, ASK);
            }
            _ => exit.poll(cx, store, sessions, network),
        }
        exit.current
    }

    pub fn current(&self, network: Ipv4Net) -> Option<NodeId> {
        self.0.get(&network)?.current
    }

    /// Call for everything that a member sends us.
    pub fn on_heard(&mut self, cx: &Context, store: &Store, from: NodeId, hop_limit: u8) {
        for (&network, exit) in &mut self.0 {
            if exit.current == Some(from) {
                *exit = Exit { current: exit.current, heard: cx.now, ..Exit::default() };
            } else if exit.polled.is_some() && gateways(cx, store, network).any(|it| it == from) {
                let best = exit.best.get_or_insert((hop_limit, from, cx.now + STRAGGLERS));
                *best = if hop_limit > best.0 { (hop_limit, from, best.2) } else { *best };
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest(self.0.values().flat_map(|exit| exit.doubt_at.into_iter().chain(exit.best.map(|best| best.2))))
    }

    /// Whether a gateway was chosen.
    pub fn handle_timeout(&mut self, cx: &mut Context, store: &Store, sessions: &mut Sessions) -> bool {
        let mut chosen = false;
        for (&network, exit) in &mut self.0 {
            if let Some((_, gateway, _)) = exit.best.filter(|best| best.2 <= cx.now) {
                (*exit, chosen) = (Exit { current: Some(gateway), heard: cx.now, ..Exit::default() }, true);
            } else if exit.doubt_at.take_if(|at| *at <= cx.now).is_some() {
                exit.poll(cx, store, sessions, network);
            }
        }
        chosen
    }
}
