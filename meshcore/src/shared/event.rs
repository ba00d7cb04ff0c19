//! What a node tells its driver, apart from packets.

use std::net::{IpAddr, Ipv4Addr};

use crate::identity::NodeId;
use crate::wire::MacAddress;
use crate::{DropReason, InterfaceId, TraceId, TracedPath};

/// Something that has happened in a node.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A first link to this member has come up.
    NeighborUp(NodeId),
    /// The last link to this member has gone.
    NeighborDown(NodeId),
    /// A neighbour's hardware address, repeated while it is heard. Given to the kernel, it spares
    /// unicast from neighbour discovery, whose multicast fails on the weak links that need unicast
    /// most.
    Resolved {
        /// Where the neighbour was heard.
        interface: InterfaceId,
        /// Its link-local address.
        address: IpAddr,
        /// Its hardware address.
        mac: MacAddress,
    },
    /// A member whose beacons still come has left a whole handshake unanswered.
    Unanswered {
        /// Where the member was heard.
        interface: InterfaceId,
        /// Its hardware address.
        mac: MacAddress,
    },
    /// [`crate::Node::export_directory`] has something new to save.
    DirectoryChanged,
    /// An admin record has come that must not be lost in a crash, so the directory should be saved
    /// now.
    Decreed,
    /// Another member keeps the IPv4 address that we had; this is our new one.
    Renumbered(Ipv4Addr),
    /// Another running host holds our key, or (`false`) no longer shows itself.
    Cloned(bool),
    /// A packet for `group`, or the group itself, was refused at a limit. Repeats are left out for
    /// a while.
    MulticastLimit {
        /// The limit that was reached.
        reason: DropReason,
        /// The group's address.
        group: IpAddr,
    },
    /// The host is in this group, and its tree now reaches members that it may not have reached
    /// before.
    TreeJoined(IpAddr),
    /// A trace is over. No paths means that none was found.
    Traced {
        /// What [`crate::Node::trace`] returned.
        id: TraceId,
        /// The paths, the one in use first.
        paths: Vec<TracedPath>,
    },
}
