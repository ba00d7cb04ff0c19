//! Which groups the host is in, as its own kernel reports them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::{Class, Multicast};
use crate::context::Context;
use crate::ip::{self, Checksum, Interest};
use crate::link::Links;
use crate::time::{millis, seconds};
use crate::{DropReason, Instant, limits};

const QUERY_INTERVAL: Duration = seconds(60);
const ANSWER_TIME: Duration = millis(500);
/// A report can be dropped when the TUN's queue is full, so one silence is not enough.
const SILENCES: u8 = 2;

struct Claim {
    /// Queries in a row that did not draw it out.
    silences: u8,
    doubtful: bool,
}

#[derive(Default)]
pub(super) struct Interests {
    claims: BTreeMap<IpAddr, Claim>,
    due: Option<Instant>,
    /// While a query is out: whether any group has answered it, for IPv4 and for IPv6.
    answered: Option<[bool; 2]>,
}

impl Interests {
    pub fn contains(&self, group: IpAddr) -> bool {
        self.claims.contains_key(&group)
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
    pub fn on_report(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr, interest: Interest) {
        let interests = &mut self.interests;
        if let (Interest::Current, Some(answered)) = (interest, &mut interests.answered) {
            answered[usize::from(address.is_ipv6())] = true;
        }
        if !Class::has_tree(cx, address) || !Class::of(cx, address).is_some_and(|class| class.is_enabled(cx)) {
            return;
        }
        match interest {
            Interest::Left => drop(interests.claims.remove(&address)),
            Interest::Doubtful => {
                interests.claims.entry(address).and_modify(|claim| claim.doubtful = true);
                interests.query_by(cx.now);
            }
            _ if interests.claims.len() >= limits::JOINED_GROUPS && !interests.contains(address) => {
                return self.complain(cx, DropReason::TooManyGroups, address);
            }
            _ => {
                interests.claims.insert(address, Claim { silences: 0, doubtful: false });
                interests.query_by(cx.now + QUERY_INTERVAL);
            }
        }
        self.follow_interest(cx, links, address);
    }

    /// The host's interface was made anew, so it may be in none of its groups any more.
    pub fn doubt_memberships(&mut self, now: Instant) {
        self.interests.claims.values_mut().for_each(|claim| claim.doubtful = true);
        self.interests.query_by(now);
    }

    fn follow_interest(&mut self, cx: &mut Context, links: &mut Links, address: IpAddr) {
        let member = self.interests.contains(address);
        if let Some(group) = self.open(cx, address).filter(|group| group.member != member) {
            (group.member, group.rest_until) = (member, cx.now);
            if member && group.upstream.is_some_and(|it| it.receives) {
                cx.emit(crate::Event::TreeJoined(address));
            }
            self.settle(cx, links, address);
        }
    }

    pub(super) fn query_host(&mut self, cx: &mut Context, links: &mut Links) {
        let interests = &mut self.interests;
        if interests.due.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let Some(answered) = interests.answered.take() else {
            interests.claims.values_mut().for_each(|claim| claim.silences += 1);
            (interests.answered, interests.due) = (Some([false; 2]), Some(cx.now + ANSWER_TIME));
            return self.deliveries.extend(ip::general_queries().map(|query| (query, Checksum::Final)));
        };
        // If nothing at all answered, a firewall may have eaten the query, and silence proves nothing.
        for (address, claim) in &mut interests.claims {
            claim.silences *= u8::from(claim.doubtful || answered[usize::from(address.is_ipv6())]);
        }
        let gone: Vec<_> =
            interests.claims.extract_if(.., |_, claim| claim.silences >= SILENCES).map(|it| it.0).collect();
        let in_question = interests.claims.values().any(|claim| claim.silences > 0 || claim.doubtful);
        interests.due = (!interests.claims.is_empty())
            .then(|| if in_question { cx.now + millis(1) } else { cx.now + QUERY_INTERVAL });
        gone.into_iter().for_each(|address| self.follow_interest(cx, links, address));
    }
}
