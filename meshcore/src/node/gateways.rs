//! Gateway selection: which gateway takes the packets for an address outside the mesh, and which
//! outside addresses a member may use.
//!
//! Where several gateways offer one network, all are probed and the nearest to reply is selected.
//! It is kept for as long as it replies, since a change breaks every connection through its NAT.
//! Nothing is probed while there is no traffic.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::Ipv4Net;

use crate::context::Context;
use crate::directory::{Offer, Store};
use crate::identity::NodeId;
use crate::session::{Plain, Sessions};
use crate::time::{earliest, millis};
use crate::wire::InBand;
use crate::{Instant, ip};

/// A gateway in use is probed after this much silence.
const QUIET: Duration = millis(400);
const PROBE_TIMEOUT: Duration = millis(1000);
/// How long after the first answer a nearer gateway's may still come.
const STRAGGLERS: Duration = millis(150);

#[derive(Default)]
struct Selection {
    current: Option<NodeId>,
    heard: Instant,
    /// When to stop waiting for the current gateway's answer.
    probe_expires: Option<Instant>,
    /// When all were last asked, while none has been chosen since.
    all_probed: Option<Instant>,
    nearest: Option<Nearest>,
}

/// The nearest gateway that has replied since all were probed.
#[derive(Clone, Copy)]
struct Nearest {
    gateway: NodeId,
    /// What was left of its reply's hop limit.
    hop_limit: u8,
    /// When to stop waiting for a nearer one.
    select_at: Instant,
}

#[derive(Default)]
pub(super) struct GatewaySelection(BTreeMap<Ipv4Net, Selection>);

/// An uplink leads to the internet only, not to the gateway's own LAN.
fn covers(cx: &Context, offer: &Offer, address: Ipv4Addr) -> bool {
    let is_outside =
        !cx.membership.network.ipv4_range.net().contains(&address) && ip::is_forwardable(address);
    offer.approved
        && is_outside
        && offer.network.contains(&address)
        && (offer.network.prefix_len() > 0
            || !ip::PRIVATE.iter().any(|private| private.contains(&address)))
}

/// Whether packets from or for `address` may pass through `gateway`, as far as this host is
/// concerned.
pub(super) fn leads_to(cx: &Context, store: &Store, gateway: NodeId, address: IpAddr) -> bool {
    let IpAddr::V4(address) = address else {
        return false;
    };
    let is_wanted =
        |offer: &Offer| gateway == cx.me || offer.network.prefix_len() > 0 || cx.config.use_uplink;
    store
        .offers
        .iter()
        .any(|offer| offer.gateway == gateway && is_wanted(offer) && covers(cx, offer, address))
}

fn gateways<'a>(
    cx: &Context,
    store: &'a Store,
    network: Ipv4Net,
) -> impl Iterator<Item = NodeId> + use<'a> {
    let me = cx.me;
    store
        .offers
        .iter()
        .filter(move |offer| offer.approved && offer.network == network && offer.gateway != me)
        .map(|offer| offer.gateway)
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
    fn probe_all(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        network: Ipv4Net,
    ) {
        if self
            .all_probed
            .is_none_or(|all_probed| cx.now - all_probed >= QUIET)
        {
            self.all_probed = Some(cx.now);
            for gateway in gateways(cx, store, network) {
                send_in_band(cx, store, sessions, gateway, InBand::GatewayProbe);
            }
        }
    }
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
        let IpAddr::V4(to) = to else { return None };
        let offers = store
            .offers
            .iter()
            .filter(|offer| offer.gateway != cx.me && covers(cx, offer, to));
        let network = offers
            .map(|offer| offer.network)
            .max_by_key(Ipv4Net::prefix_len)?;
        (network.prefix_len() > 0 || cx.config.use_uplink)
            .then(|| self.choose(cx, store, sessions, network))?
    }

    pub fn choose(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
        network: Ipv4Net,
    ) -> Option<NodeId> {
        if !self.0.contains_key(&network) {
            self.0
                .retain(|&network, _| gateways(cx, store, network).next().is_some());
        }
        let selection = self.0.entry(network).or_default();
        if gateways(cx, store, network).nth(1).is_none() {
            *selection = Selection {
                current: gateways(cx, store, network).next(),
                heard: cx.now,
                ..Selection::default()
            };
            return selection.current;
        }
        selection
            .current
            .take_if(|current| gateways(cx, store, network).all(|gateway| gateway != *current));
        match selection.current {
            Some(_) if cx.now - selection.heard < QUIET || selection.probe_expires.is_some() => {}
            Some(current) if selection.all_probed.is_none() => {
                selection.probe_expires = Some(cx.now + PROBE_TIMEOUT);
                send_in_band(cx, store, sessions, current, InBand::GatewayProbe);
            }
            _ => selection.probe_all(cx, store, sessions, network),
        }
        selection.current
    }

    pub fn current(&self, network: Ipv4Net) -> Option<NodeId> {
        self.0.get(&network)?.current
    }

    /// Call for everything that a member sends us.
    pub fn on_heard(&mut self, cx: &Context, store: &Store, from: NodeId, hop_limit: u8) {
        for (&network, selection) in &mut self.0 {
            if selection.current == Some(from) {
                *selection = Selection {
                    current: selection.current,
                    heard: cx.now,
                    ..Selection::default()
                };
            } else if selection.all_probed.is_some()
                && gateways(cx, store, network).any(|gateway| gateway == from)
            {
                let select_at = selection
                    .nearest
                    .map_or(cx.now + STRAGGLERS, |nearest| nearest.select_at);
                if selection
                    .nearest
                    .is_none_or(|nearest| hop_limit > nearest.hop_limit)
                {
                    selection.nearest = Some(Nearest {
                        gateway: from,
                        hop_limit,
                        select_at,
                    });
                }
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest(self.0.values().flat_map(|selection| {
            selection
                .probe_expires
                .into_iter()
                .chain(selection.nearest.map(|nearest| nearest.select_at))
        }))
    }

    /// Whether a gateway was chosen.
    pub fn handle_timeout(
        &mut self,
        cx: &mut Context,
        store: &Store,
        sessions: &mut Sessions,
    ) -> bool {
        let mut chosen = false;
        for (&network, selection) in &mut self.0 {
            if let Some(Nearest { gateway, .. }) = selection
                .nearest
                .filter(|nearest| nearest.select_at <= cx.now)
            {
                *selection = Selection {
                    current: Some(gateway),
                    heard: cx.now,
                    ..Selection::default()
                };
                chosen = true;
            } else if selection
                .probe_expires
                .take_if(|at| *at <= cx.now)
                .is_some()
            {
                selection.probe_all(cx, store, sessions, network);
            }
        }
        chosen
    }
}
