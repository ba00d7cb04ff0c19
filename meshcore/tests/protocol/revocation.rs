//! Ways in which one member's damage could outlast its revocation, or exhaust what all share.

mod admins;
mod exhaustion;
mod names;
mod spread;
mod trees;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use meshcore::identity::{Membership, Name, NodeId, Terms};
use meshcore::sim::{Fault, Injection};
use meshcore::wire::{
    self, AdminRecord, DirectoryMessage, Message, MulticastMessage, Order, Packet, PacketHeader,
    PacketKind, Profile, Rank, Record, Seal, Term,
};

use crate::admin::{command, id, invite, knows, rejoin, tell};
use crate::kit::*;
use crate::multicast::{group, heard, report, stream};

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn for_host(host: &str) -> Terms {
    Terms {
        host: Some(name(host)),
        ..Terms::default()
    }
}

fn revoke(world: &mut World, host: usize) {
    let revoked = id(world, host);
    command(world, 0, Command::Revoke(revoked)).unwrap();
}

fn appoint(world: &mut World, host: usize) -> NodeId {
    let admin = id(world, host);
    command(world, 0, Command::Appoint(admin)).unwrap();
    admin
}

fn admin_records(world: &World, host: usize) -> usize {
    world
        .node(host)
        .export_directory()
        .iter()
        .filter_map(AdminRecord::read)
        .count()
}

/// A profile without an extension, as format 1 stored it or a modified program would sign it.
pub fn profile(author: &Membership, version: u32, wanted: Name) -> Record {
    let profile = Profile {
        name: wanted,
        ipv4_attempt: 0,
        boot: Default::default(),
        replaces: None,
        had_name_first: true,
        had_address_first: true,
    };
    Record::sign(author, Profile::SLOT, version, wire::encode(&profile))
}

/// `order` under the seal of the admin at `host`.
pub fn order_by(world: &World, host: usize, order: Order) -> Record {
    let author = &world.hosts[host].membership;
    let records = world.node(host).export_directory();
    let seal = Seal::Admin(AdminRecord::appointment(&records, author.certificate.key).unwrap());
    Record::sign(
        author,
        AdminRecord::SLOT,
        0,
        wire::encode(&AdminRecord { order, seal }),
    )
}

pub fn say(world: &mut World, from: usize, to: usize, message: Message) {
    world.inject_content(from, to, Injection::Frame(&message.emit()));
}

/// Counts the messages that `host` gets and `is_counted` picks.
fn count_messages(
    world: &mut World,
    host: usize,
    is_counted: fn(&Message) -> bool,
) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    let filter = move |message: &Message| {
        counter.fetch_add(is_counted(message).into(), Ordering::Relaxed);
        false
    };
    world.lose_messages(host, Some(Box::new(filter)));
    count
}
