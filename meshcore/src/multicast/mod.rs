//! MAODV: one shared tree for each group, rooted at its group leader (Royer and Perkins). Section
//! numbers are the paper's.
//!
//! `group` holds the rule that keeps trees free of cycles, and nothing elsewhere sets an upstream
//! neighbour. `join` finds a way to the tree and `adverts` a cheaper one. `tree` activates and
//! prunes its links (MACT), `repair` replaces broken ones, `hello` merges trees (GRPH), and
//! `epochs` and `revocation` recover from forged ranks and hellos. `data` takes packets in,
//! `forward` passes them on, and `recovery` fetches those that were lost.

mod adverts;
mod cache;
mod class;
mod data;
mod epochs;
mod fair_share;
mod floods;
mod forward;
mod group;
mod hello;
mod host_memberships;
mod join;
mod recovery;
mod repair;
mod report;
mod revocation;
mod tree;

pub(crate) use class::Class;
pub(crate) use forward::Arrival;
pub use report::{GroupCounters, GroupReport};

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use self::adverts::Adverts;
use self::data::Streams;
use self::fair_share::Candidate;
use self::floods::Floods;
use self::forward::Held;
use self::group::Group;
use self::hello::Hellos;
use self::host_memberships::HostMemberships;
use self::recovery::Losses;
use self::revocation::HoldDown;
use crate::base::rate::Limiter;
use crate::base::time::{earliest, seconds};
use crate::ip::Checksum;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::wire::{BootId, GroupHello, GroupHelloOptions, Message, MulticastMessage, Notice};
use crate::{DropReason, Event, Instant, limits};

/// A group that we have had no part in for this long may be forgotten: no node can still count us
/// as upstream.
const FORGETTABLE: Duration = seconds(600);
/// In a full table, a group whose tree we are not on makes room after this long. Its activation
/// would have come by then.
const IDLE: Duration = seconds(5);
/// The operator is told of a limit at most this often.
const LIMIT_REPORT_SPACING: Duration = seconds(10);

pub(crate) struct Multicast {
    groups: BTreeMap<IpAddr, Group>,
    memberships: HostMemberships,
    hellos: Hellos,
    hold_down: HoldDown,
    floods: Floods,
    adverts: Adverts,
    streams: Streams,
    /// Soonest first.
    held: VecDeque<Held>,
    losses: Losses,
    /// For the host, and for [`Self::poll_delivery`] to drain after each input.
    deliveries: VecDeque<(Vec<u8>, Checksum)>,
    serial: u32,
    refresh_at: Instant,
    /// No group's timer is due before this.
    review_at: Instant,
    request_limiter: Limiter,
    limit_reported: BTreeMap<DropReason, Instant>,
}

/// A notice goes under a boot id of its own, so that it replaces no hello, and no forged hello can
/// make it pass for an old one.
fn flood_notice(cx: &mut Context, links: &mut Links, notice: Notice) {
    let hello = GroupHello {
        leader: cx.me,
        boot: BootId(cx.random.bytes()),
        part: 0,
        number: 0,
        lifetime_s: 0,
        groups: Vec::new(),
        options: GroupHelloOptions {
            notice: Some(notice),
        },
    };
    links.flood(
        cx,
        &Message::Multicast(MulticastMessage::Hello(hello)),
        None,
        true,
    );
}

fn send(cx: &mut Context, links: &mut Links, to: Neighbor, message: MulticastMessage) {
    links.send(cx, to, &Message::Multicast(message));
}

impl Multicast {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            groups: BTreeMap::new(),
            memberships: HostMemberships::default(),
            hellos: Hellos::default(),
            hold_down: HoldDown::default(),
            floods: Floods::default(),
            adverts: Adverts::default(),
            streams: Streams::new(cx),
            held: VecDeque::new(),
            losses: Losses::default(),
            deliveries: VecDeque::new(),
            serial: 0,
            refresh_at: Instant::NEVER,
            review_at: Instant::NEVER,
            request_limiter: Limiter::default(),
            limit_reported: BTreeMap::new(),
        }
    }

    pub fn poll_delivery(&mut self) -> Option<(Vec<u8>, Checksum)> {
        self.deliveries.pop_front()
    }

    /// Counts a refusal at a limit, and now and then tells the operator.
    fn report_limit(&mut self, cx: &mut Context, reason: DropReason, group: IpAddr) {
        cx.count_drop(reason);
        if self
            .limit_reported
            .get(&reason)
            .is_none_or(|&at| cx.now - at >= LIMIT_REPORT_SPACING)
        {
            self.limit_reported.insert(reason, cx.now);
            cx.emit(Event::MulticastLimit { reason, group });
        }
    }

    /// The group's entry, made if there is room. The host's own groups always have room.
    fn open(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        address: IpAddr,
        asked_by: Option<Neighbor>,
    ) -> Option<&mut Group> {
        let has_room = self.groups.contains_key(&address) || self.make_room(cx, links, asked_by);
        if !has_room && !self.memberships.contains(address) {
            self.report_limit(cx, DropReason::TooManyGroups, address);
            return None;
        }
        let group = self.groups.entry(address).or_insert_with(|| Group {
            asked_by,
            ..Group::new(address)
        });
        group.touched = cx.now;
        Some(group)
    }

    /// Returns whether there is now room for a group that `asker` wants.
    fn make_room(&mut self, cx: &mut Context, links: &mut Links, asker: Option<Neighbor>) -> bool {
        let now = cx.now;
        if self.groups.len() >= limits::GROUPS {
            self.groups
                .retain(|_, group| group.is_on_tree() || now - group.touched < FORGETTABLE);
        }
        if self.groups.len() < limits::GROUPS {
            return true;
        }
        let relayed = self
            .groups
            .iter()
            .filter(|(_, group)| !group.member && group.sending_until.is_none());
        let candidates = relayed.map(|(&address, group)| Candidate {
            key: address,
            owner: group.asked_by,
            used: group.touched,
            is_idle: !group.is_on_tree() && now - group.touched >= IDLE,
        });
        let Some(victim) = fair_share::victim(candidates, asker) else {
            return false;
        };
        self.cut_tree_links(cx, links, victim);
        self.hellos.note(cx, victim, None);
        self.groups.remove(&victim);
        true
    }

    pub fn on_message(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        message: MulticastMessage,
    ) {
        use MulticastMessage::*;
        if from.node == cx.me {
            return;
        }
        match message {
            Request(request) => self.hold_request(cx, links, from, request),
            Reply { id, rank } => self.on_reply(cx, links, from, id, rank),
            Activate(activation) => self.on_activate(cx, links, from, activation),
            Refresh(groups) => groups
                .into_iter()
                .for_each(|(group, receives)| self.on_refresh(cx, links, from, group, receives)),
            Update { group, rank } => self.on_update(cx, links, from, group, rank),
            Prune { group, serial } => self.on_prune(cx, links, from, group, serial),
            Refuse { group } => self.on_refuse(cx, links, from, group),
            Lead { group } => self.on_lead(cx, links, from, group),
            Hello(hello) => self.on_hello(cx, links, from, hello),
            Alert { id, child, ttl } => self.on_alert(cx, links, from, id, child, ttl),
        }
    }

    pub fn deadline(&self) -> Instant {
        earliest([
            self.review_at,
            self.refresh_at,
            self.floods.deadline(),
            self.losses.deadline(),
            self.held.front().map_or(Instant::NEVER, |held| held.due),
            self.hellos.deadline(),
            self.hold_down.deadline(),
            self.memberships.deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, links: &mut Links) {
        self.query_host(cx, links);
        self.release_packets(cx, links);
        self.send_nacks(cx, links);
        self.release_requests(cx, links);
        self.send_alerts(cx, links);
        if self.review_at <= cx.now {
            self.review_at = Instant::NEVER;
            self.reconcile_where(cx, links, |_| true);
        }
        self.refresh(cx, links);
        self.end_hold_down(cx);
        self.send_hello(cx, links);
    }
}
