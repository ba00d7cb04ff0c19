//! Keeping neighbours' directories equal. Each node pulls what it lacks, from one neighbour at a
//! time, so that a record crosses to it once however many neighbours have it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::store::{self, BUCKETS, Store};
use crate::base::time::{earliest, millis, seconds};
use crate::link::{Links, Neighbor};
use crate::shared::context::Context;
use crate::wire::{AdminRecord, Digest, DirectoryMessage, Message, Record, RecordKey, Stamp};
use crate::{BoundedMap, Event, Instant, limits};

/// Changes within this time share one announcement. With many neighbours the time is longer.
const ANNOUNCE_DELAY: Duration = millis(80);
const PULL_SPACING: Duration = millis(40);
/// The unit of the pause between pulls, and between announcements, which
/// [`crate::shared::budget::Budget::turn`] scales.
const TURN: Duration = millis(500);
/// A neighbour whose digest still differs is asked again after this long, doubling up to
/// [`SLOWEST_REPULL`]. If it has had nothing for us by then, it judges some record by other rules,
/// and is left alone until its digest or our policy changes.
const FIRST_REPULL: Duration = millis(500);
const SLOWEST_REPULL: Duration = seconds(64);
/// How long a record asked of one neighbour is not asked of another.
const WANT_TIMEOUT: Duration = millis(400);
/// Records asked for and not yet received, few enough for the neighbour's control queue.
const ASKED: usize = limits::CONTROL_QUEUE;
/// How many of those may be asked of one neighbour, which may never send them.
const ASKED_OF_ONE: usize = ASKED * 3 / 4;
/// Inventory entries that fit in one message.
const CHUNK: usize = 48;

/// A neighbour whose digest differs from ours.
struct Difference {
    digest: Digest,
    pull_at: Instant,
    pause: Duration,
    /// Its last inventory had a record that we lack.
    has_more: bool,
}

impl Difference {
    fn new(digest: Digest, pull_at: Instant) -> Self {
        Self {
            digest,
            pull_at,
            pause: FIRST_REPULL,
            has_more: false,
        }
    }
}

/// A request for a record that has not come yet.
struct Asked {
    of: Neighbor,
    until: Instant,
    /// This neighbour has failed to send it before, so others are asked as well. Otherwise a member
    /// could keep its own revocation from us by offering it again and again.
    is_repeat: bool,
}

#[derive(Default)]
pub(super) struct Sync {
    differences: BTreeMap<Neighbor, Difference>,
    asked: BoundedMap<RecordKey, Asked, { limits::REMEMBERED_RECORDS }>,
    /// Records that the policy voids or that found no room, which are not asked for again.
    refused: BoundedMap<RecordKey, Stamp, { limits::REMEMBERED_RECORDS }>,
    announce_at: Option<Instant>,
    next_pull: Instant,
    next_announcement: Instant,
}

fn turn(cx: &mut Context) -> Instant {
    cx.after_about(cx.budget.turn(TURN))
        .max(cx.now + PULL_SPACING)
}

fn send(cx: &mut Context, links: &mut Links, to: Neighbor, message: DirectoryMessage) {
    links.send(cx, to, &Message::Directory(message));
}

/// Lists our records in the buckets whose digests differ from `theirs`.
fn send_inventory(
    cx: &mut Context,
    links: &mut Links,
    store: &Store,
    to: Neighbor,
    theirs: &[Digest],
) {
    let differs = |key| theirs[store::bucket(key)] != store.buckets()[store::bucket(key)];
    let entries: Vec<_> = store.stamps().filter(|(key, _)| differs(*key)).collect();
    for chunk in entries.chunks(CHUNK) {
        send(cx, links, to, DirectoryMessage::Inventory(chunk.to_vec()));
    }
}

impl Sync {
    /// The keys in a neighbour's inventory whose records we should fetch.
    fn lacking(&self, store: &Store, inventory: Vec<(RecordKey, Stamp)>) -> Vec<RecordKey> {
        let is_wanted = |&(key, theirs): &(RecordKey, Stamp)| match store.stamp(key) {
            _ if self.refused.get(&key) == Some(&theirs) => false,
            Some(ours) => ours < theirs,
            None => key.slot == AdminRecord::SLOT || store.has_room(),
        };
        inventory
            .into_iter()
            .filter(is_wanted)
            .map(|(key, _)| key)
            .collect()
    }

    /// Stops asking for this record until the policy changes.
    pub fn refuse(&mut self, now: Instant, key: RecordKey, stamp: Stamp) {
        self.refused.insert(now, key, stamp);
    }

    /// Records that were refused may be acceptable now.
    pub fn on_policy_changed(&mut self, now: Instant) {
        self.refused = BoundedMap::default();
        for difference in self.differences.values_mut() {
            *difference = Difference::new(
                difference.digest,
                difference.pull_at.min(now + FIRST_REPULL),
            );
        }
    }
    pub fn announce_soon(&mut self, cx: &mut Context, links: &Links) {
        self.announce_at.get_or_insert_with(|| {
            cx.after_about(ANNOUNCE_DELAY * (links.table.count() as u32 / 2).max(1))
                .max(self.next_announcement)
        });
    }

    pub fn greet(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        store: &Store,
        neighbor: Neighbor,
    ) {
        send(
            cx,
            links,
            neighbor,
            DirectoryMessage::Announce(store.digest()),
        );
    }

    pub fn forget(&mut self, neighbor: Neighbor) {
        self.differences.remove(&neighbor);
    }

    /// A record in the message comes back to the caller.
    pub fn on_message(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        store: &Store,
        from: Neighbor,
        message: DirectoryMessage,
    ) -> Option<Record> {
        match message {
            DirectoryMessage::Announce(digest) if digest == store.digest() => self.forget(from),
            DirectoryMessage::Announce(digest) => {
                if self
                    .differences
                    .get(&from)
                    .is_none_or(|known| known.digest != digest)
                {
                    self.differences
                        .insert(from, Difference::new(digest, cx.now));
                }
            }
            DirectoryMessage::Summary(theirs) if theirs.len() == BUCKETS => {
                send_inventory(cx, links, store, from, &theirs);
                self.greet(cx, links, store, from);
            }
            DirectoryMessage::Summary(_) => cx.count_drop(crate::DropReason::Malformed),
            DirectoryMessage::Inventory(entries) => {
                self.ask(cx, links, from, self.lacking(store, entries))
            }
            DirectoryMessage::Want(keys) => {
                for record in keys
                    .into_iter()
                    .take(CHUNK)
                    .filter_map(|key| store.record(key))
                {
                    send(
                        cx,
                        links,
                        from,
                        DirectoryMessage::Record(Box::new(record.clone())),
                    );
                }
            }
            DirectoryMessage::Record(record) => {
                self.asked.remove(&record.key(&cx.membership.network));
                return Some(*record);
            }
        }
        None
    }

    fn ask(
        &mut self,
        cx: &mut Context,
        links: &mut Links,
        from: Neighbor,
        mut lacking: Vec<RecordKey>,
    ) {
        let count = lacking.len();
        if count == 0 {
            return;
        }
        let now = cx.now;
        let until = now + WANT_TIMEOUT * cx.budget.stretch();
        self.asked.expire(now, SLOWEST_REPULL);
        let pending = self.asked.values().filter(|asked| asked.until > now);
        let of_this_one = pending.clone().filter(|asked| asked.of == from).count();
        let room =
            (ASKED.saturating_sub(pending.count())).min(ASKED_OF_ONE.saturating_sub(of_this_one));
        let is_awaited =
            |asked: &Asked| asked.until > now && (asked.of == from || !asked.is_repeat);
        lacking.retain(|key| !self.asked.get(key).is_some_and(is_awaited));
        lacking.truncate(CHUNK.min(room));
        if let Some(difference) = self.differences.get_mut(&from) {
            difference.has_more = true;
            if lacking.len() < count {
                difference.pull_at = difference.pull_at.min(until);
            }
        }
        for &key in &lacking {
            let is_repeat = self.asked.get(&key).is_some_and(|asked| asked.of == from);
            self.asked.insert(
                now,
                key,
                Asked {
                    of: from,
                    until,
                    is_repeat,
                },
            );
        }
        if !lacking.is_empty() {
            send(cx, links, from, DirectoryMessage::Want(lacking));
        }
    }

    pub fn deadline(&self) -> Instant {
        let pull = earliest(
            self.differences
                .values()
                .map(|difference| difference.pull_at),
        )
        .max(self.next_pull);
        pull.min(self.announce_at.unwrap_or(Instant::NEVER))
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, links: &mut Links, store: &Store) {
        if self.announce_at.take_if(|at| *at <= cx.now).is_some() {
            links.flood(
                cx,
                &Message::Directory(DirectoryMessage::Announce(store.digest())),
                None,
                false,
            );
            cx.emit(Event::DirectoryChanged);
            self.next_announcement = turn(cx);
        }
        if self.deadline() > cx.now {
            return;
        }
        let digest = store.digest();
        self.differences
            .retain(|_, difference| difference.digest != digest);
        let due = self
            .differences
            .iter_mut()
            .filter(|(_, difference)| difference.pull_at <= cx.now);
        if let Some((&neighbor, difference)) = due.min_by_key(|(_, difference)| difference.pull_at)
        {
            let is_last =
                !std::mem::take(&mut difference.has_more) && difference.pause == SLOWEST_REPULL;
            difference.pull_at = if is_last {
                Instant::NEVER
            } else {
                cx.now + difference.pause
            };
            self.next_pull = turn(cx);
            difference.pause = (difference.pause * 2).min(SLOWEST_REPULL);
            send(
                cx,
                links,
                neighbor,
                DirectoryMessage::Summary(store.buckets().to_vec()),
            );
        }
    }
}
