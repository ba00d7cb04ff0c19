//! Gateway selection: which gateway takes the packets for an address outside the mesh.
//!
//! Where several gateways lead there, all are probed. Of those that reply, the one with the longest
//! prefix is selected, and then the nearest. It is kept for as long as it replies and passes
//! traffic, since a change breaks every connection through its NAT. Nothing is probed while there
//! is no traffic.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::gateway_trial::Trial;
use super::outside::{covers, is_wanted};
use crate::base::time::{earliest, millis, seconds};
use crate::directory::{Offer, Store};
use crate::identity::NodeId;
use crate::session::{Plain, Sessions};
use crate::shared::context::Context;
use crate::wire::InBand;
use crate::{Instant, ip};

/// A gateway in use is probed after this much silence.
const QUIET: Duration = millis(400);
const PROBE_TIMEOUT: Duration = millis(1000);
/// How long after the first answer a nearer gateway's may still come.
const STRAGGLERS: Duration = millis(150);
/// While a gateway with a shorter prefix stands in, those with longer ones are probed this often.
const RETURN_PROBES: Duration = seconds(2);
/// They are not probed for this long after one has been left for passing nothing.
const HOLD_DOWN: Duration = seconds(60);

/// The choice for the addresses whose longest offered prefix is one network.
#[derive(Default)]
struct Selection {
    current: Option<NodeId>,
    heard: Instant,
    /// When to stop waiting for the current gateway's answer.
    probe_expires: Option<Instant>,
    /// When all were last asked, while none has been chosen since.
    all_probed: Option<Instant>,
    best: Option<Reply>,
    /// When to probe the gateways with longer prefixes than the current one's.
    return_at: Instant,
    /// They have been probed, so the first that is heard takes over.
    may_return: bool,
    trial: Trial,
}

/// The best gateway that has replied since all were probed.
#[derive(Clone, Copy)]
struct Reply {
    gateway: NodeId,
    prefix_len: u8,
    /// What was left of its reply's hop limit.
    hop_limit: u8,
    /// When to stop waiting for a better one.
    select_at: Instant,
}

#[derive(Default)]
pub(super) struct GatewaySelection(BTreeMap<IpNet, Selection>);

/// The offers that lead to the whole of one network.
#[derive(Clone, Copy)]
struct Candidates<'a> {
    offers: &'a [Offer],
    network: IpNet,
    me: NodeId,
    has_uplinks: bool,
}

impl<'a> Candidates<'a> {
    fn new(cx: &Context, store: &'a Store, network: IpNet) -> Self {
        Self {
            offers: &store.offers,
            network,
            me: cx.me,
            has_uplinks: cx.takes_uplinks() && !ip::is_private(network.addr()),
        }
    }

    fn iter(self) -> impl Iterator<Item = &'a Offer> {
        self.offers.iter().filter(move |offer| {
            offer.approved
                && offer.gateway != self.me
                && offer.network.contains(&self.network)
                && (offer.network.prefix_len() > 0 || self.has_uplinks)
        })
    }

    /// The length of the longest prefix that `gateway` offers, if it is a candidate.
    fn prefix_len(self, gateway: NodeId) -> Option<u8> {
        let own = self.iter().filter(|offer| offer.gateway == gateway);
        own.map(|offer| offer.network.prefix_len()).max()
    }

    /// Each gateway once. A gateway's offers are listed together.
    fn gateways(self) -> impl Iterator<Item = NodeId> {
        let mut last = None;
        let gateways = self.iter().map(|offer| offer.gateway);
        gateways.filter(move |&gateway| last.replace(gateway) != Some(gateway))
    }
}

/// Seals a control message for a member, after a handshake if need be.
pub(super) fn send_in_band(
    cx: &mut Context,
    store: &Store,
    sessions: &mut Sessions,
    to: NodeId,
    message: InBand,
) {
    if let Some(member) = store.members().get(&to) {
        sessions.send(cx, member, Plain::of(message));
    }
}

impl Selection {
    fn of(gateway: Option<NodeId>, now: Instant) -> Self {
        Self {
            current: gateway,
            heard: now,
            ..Self::default()
        }
    }

    fn probe_all(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        network: IpNet,
    ) {
        if (self.all_probed).is_none_or(|all_probed| cx.now - all_probed >= QUIET) {
            self.all_probed = Some(cx.now);
            for gateway in Candidates::new(cx, store, network).gateways() {
                send_in_band(cx, store, sessions, gateway, InBand::GatewayProbe);
            }
        }
    }

    fn on_heard(&mut self, now: Instant, candidates: Candidates, from: NodeId, hop_limit: u8) {
        if self.current == Some(from) {
            self.heard = now;
            self.probe_expires = None;
            self.all_probed = None;
            self.best = None;
            return;
        }
        let Some(prefix_len) = candidates.prefix_len(from) else {
            return;
        };
        let current_len = || candidates.prefix_len(self.current?);
        if self.may_return && Some(prefix_len) > current_len() {
            *self = Self::of(Some(from), now);
        } else if self.all_probed.is_some()
            && (self.best)
                .is_none_or(|best| (prefix_len, hop_limit) > (best.prefix_len, best.hop_limit))
        {
            self.best = Some(Reply {
                gateway: from,
                prefix_len,
                hop_limit,
                select_at: self.best.map_or(now + STRAGGLERS, |best| best.select_at),
            });
        }
    }
}

/// The longest prefix that another member offers for `address`.
fn offered_network(cx: &Context, store: &Store, address: IpAddr) -> Option<IpNet> {
    let offers = (store.offers.iter()).filter(|offer| {
        offer.gateway != cx.me && is_wanted(cx, offer) && covers(cx, offer, address)
    });
    offers
        .map(|offer| offer.network)
        .max_by_key(IpNet::prefix_len)
}

impl GatewaySelection {
    /// `None` if no gateway offers a way, or none has answered yet.
    pub fn pick(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        to: IpAddr,
    ) -> Option<NodeId> {
        let network = offered_network(cx, store, to)?;
        self.choose(cx, store, sessions, network)
    }

    pub fn choose(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        network: IpNet,
    ) -> Option<NodeId> {
        if !self.0.contains_key(&network) {
            let is_offered = |network| store.offers.iter().any(|offer| offer.network == network);
            self.0.retain(|&network, _| is_offered(network));
        }
        let candidates = Candidates::new(cx, store, network);
        let selection = self.0.entry(network).or_default();
        if candidates.gateways().nth(1).is_none() {
            *selection = Selection::of(candidates.gateways().next(), cx.now);
            return selection.current;
        }
        let current_len = (selection.current).and_then(|current| candidates.prefix_len(current));
        selection.current.take_if(|_| current_len.is_none());
        match selection.current {
            Some(_) if cx.now - selection.heard < QUIET || selection.probe_expires.is_some() => {}
            Some(current) if selection.all_probed.is_none() => {
                selection.probe_expires = Some(cx.now + PROBE_TIMEOUT);
                send_in_band(cx, store, sessions, current, InBand::GatewayProbe);
            }
            _ => selection.probe_all(cx, store, sessions, network),
        }
        let is_standing_in = current_len.is_some_and(|len| len < network.prefix_len());
        if is_standing_in && cx.now >= selection.return_at {
            selection.return_at = cx.now + RETURN_PROBES;
            selection.may_return = true;
            let is_better = |&gateway: &NodeId| candidates.prefix_len(gateway) > current_len;
            for gateway in candidates.gateways().filter(is_better) {
                send_in_band(cx, store, sessions, gateway, InBand::GatewayProbe);
            }
        }
        selection.current
    }

    /// Call when a packet that expects an answer goes to a gateway. Returns another gateway that
    /// should get a copy of it.
    pub fn on_opening(&mut self, cx: &Context, store: &Store, to: IpAddr) -> Option<NodeId> {
        let network = offered_network(cx, store, to)?;
        let selection = self.0.get_mut(&network)?;
        let gateways = Candidates::new(cx, store, network).gateways();
        let others = gateways.filter(|&gateway| Some(gateway) != selection.current);
        selection.trial.on_opening(cx.now, to, others)
    }

    /// Call when `gateway` brings a packet from `source` that is no ICMP error. Returns whether the
    /// host should get it.
    pub fn on_answer(
        &mut self,
        cx: &Context,
        store: &Store,
        gateway: NodeId,
        source: IpAddr,
    ) -> bool {
        let selection = offered_network(cx, store, source).and_then(|net| self.0.get_mut(&net));
        match selection {
            Some(selection) if selection.current == Some(gateway) => {
                selection.trial.on_current_answer();
                true
            }
            Some(selection) => !selection.trial.take_answer(cx.now, gateway, source),
            None => true,
        }
    }

    pub fn current(&self, network: IpNet) -> Option<NodeId> {
        self.0.get(&network)?.current
    }

    /// Call for everything that a member sends us.
    pub fn on_heard(&mut self, cx: &Context, store: &Store, from: NodeId, hop_limit: u8) {
        for (&network, selection) in &mut self.0 {
            selection.on_heard(cx.now, Candidates::new(cx, store, network), from, hop_limit);
        }
    }

    pub fn deadline(&self) -> Instant {
        let timers = self.0.values().flat_map(|selection| {
            [
                selection.probe_expires,
                selection.best.map(|best| best.select_at),
                selection.trial.deadline(),
            ]
        });
        earliest(timers.flatten())
    }

    /// Whether a gateway was chosen.
    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
    ) -> bool {
        let now = cx.now;
        let mut chosen = false;
        for (&network, selection) in &mut self.0 {
            if let Some(answered) = selection.trial.winner(now) {
                let left = std::mem::replace(selection, Selection::of(Some(answered.gateway), now));
                let answers_probes = now - left.heard < PROBE_TIMEOUT;
                if let Some(gateway) = left.current.filter(|_| answers_probes) {
                    selection.return_at = now + HOLD_DOWN;
                    send_in_band(
                        cx,
                        store,
                        sessions,
                        gateway,
                        InBand::GatewayLeft(answered.destination),
                    );
                }
                chosen = true;
            } else if let Some(best) = selection.best.filter(|best| best.select_at <= now) {
                *selection = Selection::of(Some(best.gateway), now);
                chosen = true;
            } else if selection.probe_expires.take_if(|at| *at <= now).is_some() {
                selection.probe_all(cx, store, sessions, network);
            }
        }
        chosen
    }
}
