//! Which groups the host is in, as its own kernel reports them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{Class, Multicast};
use crate::base::time::{millis, seconds};
use crate::ip::{self, Checksum, Interest};
use crate::link::Links;
use crate::shared::context::Context;
use crate::{DropReason, Instant, limits};

const QUERY_INTERVAL: Duration = seconds(60);
const ANSWER_TIME: Duration = millis(500);
/// The unanswered queries after which the host has left a group. One is not enough, since a report
/// can be dropped when the TUN's queue is full.
const SILENCES: u8 = 2;

struct Reported {
    /// Queries in a row that the host did not answer for this group.
    silences: u8,
    doubtful: bool,
}

#[derive(Default)]
pub(super) struct HostMemberships {
    groups: BTreeMap<IpAddr, Reported>,
    due: Option<Instant>,
    /// While a query is out: whether any group has answered it, for IPv4 and for IPv6.
    answered: Option<[bool; 2]>,
}

impl HostMemberships {
    pub fn contains(&self, group: IpAddr) -> bool {
        self.groups.contains_key(&group)
    }

    pub fn deadline(&self) -> Instant {
        self.due.unwrap_or(Instant::NEVER)
    }

    fn query_by(&mut self, at: Instant) {
        if self.answered.is_none() {
            self.due = Some(self.deadline().min(at));
        }
    }
}

impl Multicast {
    pub fn on_report(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        address: IpAddr,
        interest: Interest,
    ) {
        let memberships = &mut self.memberships;
        if let (Interest::Current, Some(answered)) = (interest, &mut memberships.answered) {
            answered[usize::from(address.is_ipv6())] = true;
        }
        if !Class::has_tree(cx, address)
            || !Class::of(cx, address).is_some_and(|class| class.is_enabled(cx))
        {
            return;
        }
        match interest {
            Interest::Left => drop(memberships.groups.remove(&address)),
            Interest::Doubtful => {
                memberships
                    .groups
                    .entry(address)
                    .and_modify(|reported| reported.doubtful = true);
                memberships.query_by(cx.now);
            }
            _ if memberships.groups.len() >= limits::JOINED_GROUPS
                && !memberships.contains(address) =>
            {
                return self.report_limit(cx, DropReason::TooManyGroups, address);
            }
            _ => {
                memberships.groups.insert(
                    address,
                    Reported {
                        silences: 0,
                        doubtful: false,
                    },
                );
                memberships.query_by(cx.now + QUERY_INTERVAL);
            }
        }
        self.apply_membership(cx, links, address);
    }

    /// The host's interface was made anew, so it may be in none of its groups any more.
    pub fn doubt_memberships(&mut self, now: Instant) {
        for reported in self.memberships.groups.values_mut() {
            reported.doubtful = true;
        }
        self.memberships.query_by(now);
    }

    fn apply_membership(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let member = self.memberships.contains(address);
        if let Some(group) = self
            .open(cx, links, address, None)
            .filter(|group| group.member != member)
        {
            group.member = member;
            group.retry_at = cx.now;
            if member && group.upstream.is_some_and(|upstream| upstream.receives) {
                cx.emit(crate::Event::TreeJoined(address));
            }
            self.reconcile(cx, links, address);
        }
    }

    pub(super) fn query_host(&mut self, cx: &mut Context, links: &mut Links) {
        let memberships = &mut self.memberships;
        if memberships.due.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let Some(answered) = memberships.answered.take() else {
            for reported in memberships.groups.values_mut() {
                reported.silences += 1;
            }
            memberships.answered = Some([false; 2]);
            memberships.due = Some(cx.now + ANSWER_TIME);
            return self
                .deliveries
                .extend(ip::general_queries().map(|query| (query, Checksum::Final)));
        };
        // If no group at all answered, a firewall may have dropped the query, so the silence is not
        // counted.
        for (address, reported) in &mut memberships.groups {
            reported.silences *=
                u8::from(reported.doubtful || answered[usize::from(address.is_ipv6())]);
        }
        let gone: Vec<_> = memberships
            .groups
            .extract_if(.., |_, reported| reported.silences >= SILENCES)
            .map(|(address, _)| address)
            .collect();
        let in_question = memberships
            .groups
            .values()
            .any(|reported| reported.silences > 0 || reported.doubtful);
        memberships.due = (!memberships.groups.is_empty()).then(|| {
            if in_question {
                cx.now + millis(1)
            } else {
                cx.now + QUERY_INTERVAL
            }
        });
        for address in gone {
            self.apply_membership(cx, links, address);
        }
    }
}
