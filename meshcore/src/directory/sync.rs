//! Keeping neighbours' directories equal. Each node pulls what it lacks, from one neighbour at a
//! time, so that a record crosses to it once however many neighbours have it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::store::{self, BUCKETS, Store};
use crate::context::Context;
use crate::link::{Links, Neighbor};
use crate::time::{earliest, millis, seconds};
use crate::wire::{AdminRecord, Digest, DirectoryMessage, Message, Record, RecordKey, Stamp};
use crate::{Event, Instant, limits};

/// Changes within this time share one announcement. With many neighbours the time is longer.
const ANNOUNCE_DELAY: Duration = millis(80);
const PULL_SPACING: Duration = millis(40);
/// The unit of the pause between pulls, and between announcements, which
/// [`crate::budget::Budget::turn`] scales.
const TURN: Duration = millis(500);
/// A neighbour whose digest still differs is asked again after this long, doubling up to
/// [`SLOWEST_REPULL`].
const FIRST_REPULL: Duration = millis(500);
const SLOWEST_REPULL: Duration = seconds(64);
/// How long a record asked of one neighbour is not asked of another.
const WANT_TIMEOUT: Duration = millis(400);
/// Records asked for and not yet received, few enough for the neighbour's control queue.
const ASKED: usize = limits::CONTROL_QUEUE;
/// Inventory entries that fit in one message.
const CHUNK: usize = 48;

/// A neighbour whose digest differs from ours.
struct Difference {
    digest: Digest,
    pull_at: Instant,
    pause: Duration,
}

#[derive(Default)]
pub(super) struct Sync {
    differences: BTreeMap<Neighbor, Difference>,
    asked: BTreeMap<RecordKey, Instant>,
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

/// The keys in a neighbour's inventory whose records we should fetch.
fn lacking(store: &Store, inventory: Vec<(RecordKey, Stamp)>) -> Vec<RecordKey> {
    let is_wanted = |&(key, theirs): &(RecordKey, Stamp)| match store.stamp(key) {
        Some(ours) => ours < theirs,
        None => key.slot == AdminRecord::SLOT || store.has_room(key),
    };
    inventory
        .into_iter()
        .filter(is_wanted)
        .map(|(key, _)| key)
        .collect()
}

impl Sync {
    pub fn announce_soon(&mut self, cx: &mut Context, links: &Links) {
        self.announce_at.get_or_insert_with(|| {
            cx.after_about(ANNOUNCE_DELAY * (links.count() as u32 / 2).max(1))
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
                    self.differences.insert(
                        from,
                        Difference {
                            digest,
                            pull_at: cx.now,
                            pause: FIRST_REPULL,
                        },
                    );
                }
            }
            DirectoryMessage::Summary(theirs) if theirs.len() == BUCKETS => {
                send_inventory(cx, links, store, from, &theirs);
                self.greet(cx, links, store, from);
            }
            DirectoryMessage::Summary(_) => cx.count_drop(crate::DropReason::Malformed),
            DirectoryMessage::Inventory(entries) => {
                self.ask(cx, links, from, lacking(store, entries))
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
        self.asked.retain(|_, until| *until > cx.now);
        lacking.retain(|key| !self.asked.contains_key(key));
        lacking.truncate(CHUNK.min(ASKED - self.asked.len()));
        if lacking.len() < count
            && let Some(difference) = self.differences.get_mut(&from)
        {
            difference.pull_at = difference
                .pull_at
                .min(cx.now + WANT_TIMEOUT * cx.budget.stretch());
        }
        if !lacking.is_empty() {
            self.asked.extend(
                lacking
                    .iter()
                    .map(|&key| (key, cx.now + WANT_TIMEOUT * cx.budget.stretch())),
            );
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
            difference.pull_at = cx.now + difference.pause;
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
