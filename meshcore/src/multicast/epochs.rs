//! Starting a group's epochs again when they run out.
//!
//! A rank only improves, so a forged rank that nothing can beat would hold a tree apart for ever.
//! An epoch that high is therefore never accepted, and a leader that would need one floods a notice
//! instead, much as OSPF flushes an LSA at its highest sequence number (RFC 2328, section 12.1.6).
//! Every node with an inflated rank then leaves the tree and forgets that rank, and the tree is
//! built anew from low epochs. Honest leaders never come near these numbers.

use std::net::IpAddr;
use std::time::Duration;

use super::{Multicast, flood_notice, send};
use crate::base::time::seconds;
use crate::link::Links;
use crate::shared::context::Context;
use crate::wire::{MulticastMessage, Notice, Term};

const FIRST_INFLATED: u32 = 1 << 30;
const FIRST_EXHAUSTED: u32 = 1 << 31;
/// How long inflated ranks are refused after a notice, so that nodes which it has not reached yet
/// cannot bring them back. It also keeps us from following a node that still follows us.
const HOLD_DOWN: Duration = seconds(5);

pub(super) fn is_inflated(epoch: u32) -> bool {
    epoch >= FIRST_INFLATED
}

pub(super) fn is_exhausted(epoch: u32) -> bool {
    epoch >= FIRST_EXHAUSTED
}

impl Multicast {
    /// Floods the notice if our own epoch has run out.
    pub(super) fn check_epoch(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let epoch = self
            .groups
            .get(&address)
            .map(|group| group.position.rank().term.epoch);
        if epoch.is_some_and(is_exhausted) {
            flood_notice(cx, links, Notice::EpochRestart(address));
            self.restart_epochs(cx, links, address);
        }
    }

    /// Acts on a notice. The caller reconciles the group afterwards.
    pub(super) fn restart_epochs(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        self.hellos.forget_inflated(address);
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        group.rival.take_if(|rival| is_inflated(rival.term.epoch));
        group
            .discovery
            .take_if(|discovery| discovery.target.is_some_and(|term| is_inflated(term.epoch)));
        if group.position.forget_inflated(cx.now + HOLD_DOWN) {
            group.announced = Term::default();
            group.discovery = None;
            group.retry_at = cx.now;
            self.cut_tree_links(cx, links, address);
        }
    }

    /// Ends all our links in the group's tree, and tells their other ends.
    pub(super) fn cut_tree_links(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let Some(group) = self.groups.get_mut(&address) else {
            return;
        };
        for child in std::mem::take(&mut group.downstream).into_keys() {
            send(
                cx,
                links,
                child,
                MulticastMessage::Refuse { group: address },
            );
        }
        if let Some(upstream) = group.upstream.take() {
            self.send_prune(cx, links, upstream.neighbor, address);
        }
    }
}
