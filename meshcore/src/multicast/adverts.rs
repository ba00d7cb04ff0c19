//! Choosing an upstream neighbour by air time, from the tree adverts in beacons.
//!
//! On a radio, each node on or near a tree says what a branch through it would cost. A node that
//! finds one clearly cheaper than its own sends that neighbour a join request, which goes toward
//! the leader until some node's rank allows it to answer. So an advert that is old or wrong can
//! waste a request, and cannot make a cycle.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::group::Group;
use super::{Multicast, send};
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::tuning::multicast::*;
use crate::wire::{GroupTag, LogScale, MulticastMessage, RequestId, TreeAdvert};
use crate::{Instant, limits};

type ShortId = [u8; 2];

fn short(node: NodeId) -> ShortId {
    node.short().to_be_bytes()
}

/// Each neighbour's latest adverts, and when they came.
#[derive(Default)]
pub(super) struct Adverts {
    by_neighbor: BTreeMap<Neighbor, Heard>,
}

struct Heard {
    at: Instant,
    adverts: Vec<TreeAdvert>,
}

/// How the first link of a branch is priced.
#[derive(Clone, Copy)]
enum Pricing {
    /// By its air time. A receiver overhears or asks for what a fade takes.
    Tree,
    /// As for a unicast route, which keeps clear of fades. What a sender's branch delays, it delays
    /// for the whole group.
    Route,
}

impl Pricing {
    fn of(group: &Group) -> Self {
        let leads_to_sender =
            group.sending_until.is_some() || group.downstream.values().any(|link| !link.receives);
        if group.is_busy() && leads_to_sender {
            Self::Route
        } else {
            Self::Tree
        }
    }

    /// `None` if the link is stalled.
    fn link(self, cx: &Context, links: &Links, neighbor: Neighbor) -> Option<f32> {
        let tree_cost = links.table.tree_cost(cx, neighbor)?;
        let cost = match self {
            Self::Tree => tree_cost,
            Self::Route => links.table.reach(neighbor)?.cost,
        };
        Some(cost.0 as f32)
    }
}

/// A possible branch to the leader through one neighbour. Costs are in microseconds of air.
struct Branch<'a> {
    neighbor: Neighbor,
    advert: Option<&'a TreeAdvert>,
    /// Of the whole path.
    distance: f32,
    /// Of the links that the tree would have only for our sake.
    branch: f32,
}

impl<'a> Branch<'a> {
    /// `None` if the link is stalled, or the way leads back through us.
    fn through(
        cx: &Context,
        links: &Links,
        neighbor: Neighbor,
        advert: &'a TreeAdvert,
        is_upstream: bool,
        pricing: Pricing,
    ) -> Option<Self> {
        let link = pricing.link(cx, links, neighbor)?;
        let is_shared = advert.downstream > u8::from(is_upstream);
        let discount = if is_shared && links.could_share_broadcast(neighbor) {
            SHARED_RELAY_DISCOUNT
        } else {
            1.0
        };
        let branch = link * discount
            + if is_shared {
                0.0
            } else {
                advert.branch.value() as f32
            };
        let distance = link + advert.distance.value() as f32;
        let candidate = Self {
            neighbor,
            advert: Some(advert),
            distance,
            branch,
        };
        (is_upstream || !advert.path.contains(&short(cx.me))).then_some(candidate)
    }

    /// The branch through an upstream neighbour that sends no adverts. Each of its hops is taken to
    /// cost twice as much as a good one.
    fn unadvertised(
        cx: &Context,
        links: &Links,
        neighbor: Neighbor,
        hops: u8,
        pricing: Pricing,
    ) -> Option<Self> {
        let link = pricing.link(cx, links, neighbor)?;
        let beyond =
            2.0 * f32::from(hops.saturating_sub(1)) * links.table.good_cost(neighbor).0 as f32;
        Some(Self {
            neighbor,
            advert: None,
            distance: link + beyond,
            branch: link,
        })
    }

    fn cost(&self) -> f32 {
        self.branch + LEADER_DISTANCE_WEIGHT * self.distance
    }

    /// The part of our own advert that follows from this way.
    fn pass_on(&self) -> TreeAdvert {
        let further = self
            .advert
            .into_iter()
            .flat_map(|advert| advert.path.iter().copied());
        TreeAdvert {
            distance: LogScale::nearest(self.distance as u32),
            branch: LogScale::nearest(self.branch as u32),
            path: [short(self.neighbor.node)]
                .into_iter()
                .chain(further)
                .take(TreeAdvert::LONGEST_PATH)
                .collect(),
            ..self.advert.cloned().unwrap_or_default()
        }
    }
}

impl Adverts {
    /// Returns whether it had advertised anything.
    pub fn forget(&mut self, neighbor: Neighbor) -> bool {
        self.by_neighbor.remove(&neighbor).is_some()
    }

    fn all(&self, now: Instant) -> impl Iterator<Item = (Neighbor, &TreeAdvert)> {
        let fresh = self
            .by_neighbor
            .iter()
            .filter(move |(_, heard)| now - heard.at < ADVERT_LIFETIME);
        fresh.flat_map(|(&neighbor, heard)| {
            heard.adverts.iter().map(move |advert| (neighbor, advert))
        })
    }

    fn of(&self, now: Instant, neighbor: Neighbor, group: GroupTag) -> Option<&TreeAdvert> {
        let heard = self
            .by_neighbor
            .get(&neighbor)
            .filter(|heard| now - heard.at < ADVERT_LIFETIME)?;
        heard.adverts.iter().find(|advert| advert.group == group)
    }

    fn cheapest(
        &self,
        cx: &Context,
        links: &Links,
        group: GroupTag,
        pricing: Pricing,
        is_eligible: impl Fn(Neighbor, &TreeAdvert) -> bool,
    ) -> Option<Branch<'_>> {
        let eligible = self
            .all(cx.now)
            .filter(|&(neighbor, advert)| advert.group == group && is_eligible(neighbor, advert));
        let candidates = eligible.filter_map(|(neighbor, advert)| {
            Branch::through(cx, links, neighbor, advert, false, pricing)
        });
        candidates.min_by(|a, b| a.cost().total_cmp(&b.cost()))
    }

    /// The way that a node off the tree advertises.
    fn toward_tree(
        &self,
        cx: &Context,
        links: &Links,
        group: GroupTag,
        except: Option<Neighbor>,
    ) -> Option<Branch<'_>> {
        self.cheapest(cx, links, group, Pricing::Tree, |neighbor, advert| {
            advert.is_busy
                && advert.hops_to_tree < ADVERT_HOPS_FROM_TREE
                && Some(neighbor) != except
        })
    }

    /// Where a node off the tree passes on a request that came `from` a neighbour which took up its
    /// advert.
    pub fn next_hop(
        &self,
        cx: &Context,
        links: &Links,
        address: IpAddr,
        from: Neighbor,
    ) -> Option<Neighbor> {
        self.toward_tree(cx, links, GroupTag::of(address), Some(from))
            .map(|candidate| candidate.neighbor)
    }

    fn current(
        &self,
        cx: &Context,
        links: &Links,
        group: &Group,
        pricing: Pricing,
    ) -> Option<Branch<'_>> {
        let upstream = group
            .upstream
            .filter(|upstream| upstream.unconfirmed.is_none())?
            .neighbor;
        match self.of(cx.now, upstream, group.tag) {
            Some(advert) => Branch::through(cx, links, upstream, advert, true, pricing),
            None => Branch::unadvertised(cx, links, upstream, group.position.rank().hops, pricing),
        }
    }

    /// The cheapest way but the present one. A node with a leader looks only at that leader's tree.
    fn alternative(&self, cx: &Context, links: &Links, group: &Group) -> Option<Branch<'_>> {
        let term = group.position.rank().term;
        self.cheapest(
            cx,
            links,
            group.tag,
            Pricing::of(group),
            |neighbor, advert| {
                !group.is_linked_to(neighbor)
                    && (term.epoch == 0 || advert.leader == short(term.leader))
            },
        )
    }

    /// The neighbour to ask for a way to the tree. It is not given again until its next beacon.
    pub fn take_alternative(
        &mut self,
        cx: &Context,
        links: &Links,
        group: &Group,
    ) -> Option<Neighbor> {
        let neighbor = self.alternative(cx, links, group)?.neighbor;
        self.by_neighbor
            .get_mut(&neighbor)?
            .adverts
            .retain(|advert| advert.group != group.tag);
        Some(neighbor)
    }

    /// Our advert for a tree that we are on, if anyone has use for it.
    fn describe(&self, cx: &Context, links: &Links, group: &Group) -> Option<TreeAdvert> {
        let candidate = if group.is_leader() {
            None
        } else {
            Some(self.current(cx, links, group, Pricing::Tree)?)
        };
        let mut below = group
            .downstream
            .keys()
            .filter_map(|&neighbor| self.of(cx.now, neighbor, group.tag));
        let serves_radio = links.interfaces.has_radio() || below.any(|advert| advert.serves_radio);
        let inherited = candidate.as_ref().map(Branch::pass_on).unwrap_or_default();
        let stays_anyway = group.member || group.sending_until.is_some();
        let advert = TreeAdvert {
            group: group.tag,
            leader: short(group.position.rank().term.leader),
            branch: if stays_anyway {
                LogScale::default()
            } else {
                inherited.branch
            },
            downstream: group.downstream.len().min(u8::MAX.into()) as u8,
            hops_to_tree: 0,
            is_busy: group.is_busy(),
            serves_radio,
            ..inherited
        };
        (serves_radio || candidate.is_some_and(|candidate| candidate.advert.is_some()))
            .then_some(advert)
    }
}

impl Multicast {
    /// What our next beacon says, busy groups first.
    pub fn adverts(&self, cx: &Context, links: &Links) -> Vec<TreeAdvert> {
        let mut on_tree: Vec<_> = self
            .groups
            .values()
            .filter(|group| group.is_on_tree())
            .collect();
        on_tree.sort_by_key(|group| Reverse(group.last_packet));
        let mut adverts: Vec<_> = on_tree
            .iter()
            .filter_map(|group| self.adverts.describe(cx, links, group))
            .collect();
        let mut nearby: BTreeSet<_> = self
            .adverts
            .all(cx.now)
            .map(|(_, advert)| advert.group)
            .collect();
        on_tree
            .iter()
            .for_each(|group| _ = nearby.remove(&group.tag));
        for candidate in nearby
            .into_iter()
            .filter_map(|group| self.adverts.toward_tree(cx, links, group, None))
        {
            let advert = candidate.pass_on();
            adverts.push(TreeAdvert {
                downstream: 0,
                hops_to_tree: advert.hops_to_tree + 1,
                ..advert
            });
        }
        // Busy trees that we are on come first, so that other nodes' adverts cannot crowd them out.
        adverts.sort_by_key(|advert| (!advert.is_busy, advert.hops_to_tree));
        adverts.truncate(limits::TREE_ADVERTS);
        adverts
    }

    pub fn on_adverts(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        mut adverts: Vec<TreeAdvert>,
    ) {
        if adverts.is_empty() || from.node == cx.me || links.table.reach(from).is_none() {
            self.adverts.forget(from);
            return;
        }
        adverts.truncate(limits::TREE_ADVERTS);
        for advert in adverts.iter_mut() {
            advert.path.truncate(TreeAdvert::LONGEST_PATH);
        }
        let mut named = Vec::new();
        let mut is_misled = false;
        for (&address, group) in &self.groups {
            let Some(advert) = adverts.iter().find(|advert| advert.group == group.tag) else {
                continue;
            };
            let counts_on_us =
                advert.hops_to_tree == 0 && advert.path.first() == Some(&short(cx.me));
            is_misled |= counts_on_us && !group.is_linked_to(from);
            named.push(address);
        }
        // It still counts us as its upstream neighbour: we dropped the link in a fade that it did
        // not notice.
        if is_misled {
            let id = RequestId {
                origin: cx.me,
                number: cx.random.bytes(),
            };
            send(
                cx,
                links,
                from,
                MulticastMessage::Alert {
                    id,
                    child: from.node,
                    ttl: 1,
                },
            );
        }
        self.adverts.by_neighbor.insert(
            from,
            Heard {
                at: cx.now,
                adverts,
            },
        );
        for address in named {
            self.consider_moving(cx, links, address);
        }
    }

    /// Asks for a clearly cheaper branch, if there is one. The present link stays until the answer
    /// comes.
    pub(super) fn consider_moving(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let Some(group) = self
            .groups
            .get_mut(&address)
            .filter(|group| group.discovery.is_none())
        else {
            return;
        };
        let Some(current) = self.adverts.current(cx, links, group, Pricing::of(group)) else {
            return;
        };
        let is_steady = links.table.is_steady(current.neighbor);
        let spacing = if is_steady {
            MOVE_SPACING
        } else {
            URGENT_MOVE_SPACING
        };
        if cx.now - group.moved_at < spacing * cx.budget.stretch() {
            return;
        }
        let Some(other) = self.adverts.alternative(cx, links, group) else {
            return;
        };
        let saving = if group.is_busy() {
            BUSY_MOVE_SAVING
        } else {
            IDLE_MOVE_SAVING
        };
        let is_cheaper = current.cost() - other.cost()
            > saving * (current.branch + links.table.good_cost(other.neighbor).0 as f32);
        let is_affordable =
            |links: &mut Links| group.is_busy() || links.afford_message(cx.now, other.neighbor);
        if is_cheaper
            && is_affordable(links)
            && self.request_limiter.allow(cx.now, limits::JOIN_RATE)
            && let Some(neighbor) = self.adverts.take_alternative(cx, links, group)
        {
            group.moved_at = cx.now;
            group.move_request = Some(self.floods.ask(cx, links, neighbor, address, group));
        }
    }
}
