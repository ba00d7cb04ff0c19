//! Group hellos (GRPH), by which leaders learn of each other and their trees merge (sections 4.4
//! and 4.6.2).
//!
//! A tree's health is checked by its links and not by hellos, so they can be rare. A new neighbour
//! is sent the latest ones, so that a healed partition does not wait for the next.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::epochs::{is_exhausted, is_inflated};
use super::fair_share::{self, Candidate};
use super::group::Rival;
use super::{Multicast, send};
use crate::base::time::{millis, seconds};
use crate::identity::NodeId;
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::wire::{
    self, BootId, GroupHello, GroupHelloOptions, LedGroup, Message, MulticastMessage, Notice, Rank,
    Term,
};
use crate::{DropReason, Instant, limits};

/// Changes within this time share one hello.
const GATHER: Duration = millis(50);
const FIRST_INTERVAL: Duration = seconds(2);
const LONGEST_INTERVAL: Duration = seconds(128);
const LIFETIME: Duration = seconds(400);
/// A leader that has led for this long keeps its tree when a newer one with a greater term appears.
/// Otherwise a host that drifts in and out of range would rebuild everyone's tree each time.
const SETTLED: Duration = seconds(20);
/// How long a node that is not the leader waits for its tree to merge before it goes by itself.
const MERGE_TIMEOUT: Duration = seconds(3);
/// Room for groups in one message.
const GROUP_BYTES: usize = wire::MAX_MESSAGES - 40;

/// A hello has crossed the mesh by then, so forgetting it does not make us flood it again.
const FLOOD_TIME: Duration = seconds(10);

struct Heard {
    hello: GroupHello,
    /// `None` for our own.
    from: Option<Neighbor>,
    at: Instant,
    expires: Instant,
}

#[derive(Default)]
pub(super) struct Hellos {
    /// The latest from each leader, ourselves included.
    heard: BTreeMap<(NodeId, BootId, u8), Heard>,
    led: BTreeMap<IpAddr, Term>,
    due: Option<Instant>,
    interval: Duration,
    number: u32,
    parts: usize,
}

fn rank(hello: &GroupHello, led: &LedGroup) -> Rank {
    Rank {
        term: Term {
            epoch: led.epoch,
            leader: hello.leader,
        },
        seq: led.seq,
        hops: 0,
    }
}

impl Hellos {
    pub fn deadline(&self) -> Instant {
        self.due.unwrap_or(Instant::NEVER)
    }

    /// Records the term in which we lead a group, if we do.
    pub fn note(&mut self, cx: &Context, group: IpAddr, term: Option<Term>) {
        let before = if let Some(term) = term {
            self.led.insert(group, term)
        } else {
            self.led.remove(&group)
        };
        if before != term {
            self.reset_timer(cx);
        }
    }

    fn reset_timer(&mut self, cx: &Context) {
        self.due = Some(self.deadline().min(cx.now + GATHER));
        self.interval = FIRST_INTERVAL;
    }

    /// The rank of the best other leader that the group is known to have.
    pub fn best(&self, cx: &Context, group: IpAddr) -> Option<Rank> {
        let live = self
            .heard
            .values()
            .filter(|heard| heard.expires > cx.now && heard.hello.leader != cx.me);
        let ranks = live.filter_map(|Heard { hello, .. }| {
            hello
                .groups
                .iter()
                .find(|led| led.group == group)
                .map(|led| rank(hello, led))
        });
        ranks.reduce(Rank::best)
    }

    /// Whether the hello was news.
    fn store(&mut self, cx: &mut Context, from: Option<Neighbor>, hello: &GroupHello) -> bool {
        let key = (hello.leader, hello.boot, hello.part);
        let now = cx.now;
        let is_remembered = |heard: &Heard| heard.expires.max(heard.at + FLOOD_TIME) > now;
        if self
            .heard
            .get(&key)
            .is_some_and(|known| is_remembered(known) && known.hello.number >= hello.number)
        {
            return false;
        }
        self.heard.retain(|_, heard| is_remembered(heard));
        if self.heard.len() >= limits::GROUP_HELLOS && !self.heard.contains_key(&key) {
            let candidates = self.heard.iter().map(|(&key, heard)| Candidate {
                key,
                owner: heard.from,
                used: heard.at,
                is_idle: now - heard.at >= FLOOD_TIME,
            });
            let Some(victim) = fair_share::victim(candidates, from) else {
                cx.count_drop(DropReason::TableFull);
                return false;
            };
            self.heard.remove(&victim);
        }
        let expires = now + seconds(hello.lifetime_s.into()).clamp(FIRST_INTERVAL, LIFETIME);
        self.heard.insert(
            key,
            Heard {
                hello: hello.clone(),
                from,
                at: now,
                expires,
            },
        );
        true
    }

    /// Keeps each hello only for as long as its flood may last, and sends ours again. Every other
    /// leader does the same.
    pub fn forget_all(&mut self, cx: &Context) {
        for heard in self.heard.values_mut() {
            heard.expires = cx.now;
        }
        if !self.led.is_empty() {
            self.reset_timer(cx);
        }
    }

    pub fn forget_inflated(&mut self, group: IpAddr) {
        for heard in self.heard.values_mut() {
            heard
                .hello
                .groups
                .retain(|led| led.group != group || !is_inflated(led.epoch));
        }
    }
}

impl Multicast {
    pub(super) fn send_hello(&mut self, cx: &mut Context, links: &mut Links) {
        let hellos = &mut self.hellos;
        if hellos.due.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let mut parts = Vec::<Vec<LedGroup>>::new();
        let mut room = 0;
        for (&address, group) in &mut self.groups {
            let Some(since) = group.position.leading_since() else {
                continue;
            };
            group.position.lead(cx.now, cx.me, Rank::default());
            let Rank { term, seq, .. } = group.position.rank();
            let led = LedGroup {
                group: address,
                epoch: term.epoch,
                seq,
                settled: cx.now - since >= SETTLED,
            };
            let len = wire::encode(&led).len();
            if room < len {
                parts.push(Vec::new());
                room = GROUP_BYTES;
            }
            room -= len;
            parts.last_mut().expect("one was just made").push(led);
        }
        // A part that has emptied is sent once more, to withdraw what it held.
        let used = parts.len();
        parts.resize(
            used.max(std::mem::replace(&mut hellos.parts, used)),
            Vec::new(),
        );
        hellos.number += 1;
        for (part, groups) in (0..).zip(parts) {
            let lifetime_s = LIFETIME.as_secs() as u16;
            let hello = GroupHello {
                leader: cx.me,
                boot: cx.boot,
                part,
                number: hellos.number,
                lifetime_s,
                groups,
                options: GroupHelloOptions::default(),
            };
            hellos.store(cx, None, &hello);
            links.flood(
                cx,
                &Message::Multicast(MulticastMessage::Hello(hello)),
                None,
                false,
            );
        }
        if used > 0 {
            hellos.due = Some(cx.after_about(hellos.interval));
            hellos.interval = (hellos.interval * 2).min(LONGEST_INTERVAL);
        }
    }

    pub fn on_neighbor_up(&mut self, cx: &mut Context, links: &mut Links, neighbor: Neighbor) {
        // A neighbour that we could already reach through another has heard what we have.
        if links.table.is_redundant(neighbor.node) {
            return;
        }
        self.hold_down.on_new_neighbor();
        let now = cx.now;
        for Heard { hello, expires, .. } in self
            .hellos
            .heard
            .values()
            .filter(|heard| heard.expires > now && !heard.hello.groups.is_empty())
        {
            let hello = GroupHello {
                lifetime_s: (*expires - now).as_secs() as u16,
                ..hello.clone()
            };
            send(cx, links, neighbor, MulticastMessage::Hello(hello));
        }
        self.reconcile_where(cx, links, |group| {
            group.retry_at = group.retry_at.min(now);
            group.is_on_tree()
        });
    }

    pub(super) fn on_hello(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        mut hello: GroupHello,
    ) {
        hello.groups.retain(|led| !is_exhausted(led.epoch));
        if hello.leader == cx.me || !self.hellos.store(cx, Some(from), &hello) {
            let is_same = |other: &GroupHello| {
                (other.leader, other.boot, other.part, other.number)
                    == (hello.leader, hello.boot, hello.part, hello.number)
            };
            return self.floods.overhear(
                from,
                |message| matches!(message, MulticastMessage::Hello(other) if is_same(other)),
            );
        }
        match hello.options.notice {
            Some(Notice::Revocation) => self.hold_down.on_notice(cx.now),
            Some(Notice::EpochRestart(group)) => {
                self.restart_epochs(cx, links, group);
                self.reconcile(cx, links, group);
            }
            None => {}
        }
        for led in &hello.groups {
            let theirs = rank(&hello, led);
            let now = cx.now;
            let Some(group) = self
                .groups
                .get_mut(&led.group)
                .filter(|group| group.is_on_tree() && group.position.accepts(now, theirs.term))
            else {
                continue;
            };
            let is_better = theirs.term > group.position.rank().term;
            let since = group.position.leading_since();
            match since {
                Some(_) if !is_better => self.hellos.reset_timer(cx),
                // Only a member raises its term: a leader that is handing over must not beat its
                // successor.
                Some(since) if group.member && !led.settled && now - since >= SETTLED => {
                    group.position.lead(now, cx.me, theirs)
                }
                Some(_) => {
                    group.rival = group.rival.max(Some(Rival {
                        term: theirs.term,
                        merge_at: now,
                    }))
                }
                None if group.upstream.is_none() => group.retry_at = now,
                // The waits are spread out, since the first node to merge takes the rest of the
                // tree along.
                None if is_better && group.rival.is_none_or(|rival| rival.term < theirs.term) => {
                    let spread = cx
                        .random
                        .up_to(MERGE_TIMEOUT * (cx.budget.stretch() - 1) / 2);
                    group.rival = Some(Rival {
                        term: theirs.term,
                        merge_at: now + MERGE_TIMEOUT + spread,
                    });
                }
                None => {}
            }
            self.reconcile(cx, links, led.group);
        }
        self.floods
            .relay(cx, links, from, MulticastMessage::Hello(hello));
    }
}
