//! The meshd protocol as a state machine.
//!
//! A [`Node`] is given the time, a seed and its inputs, and is polled for its outputs and its next
//! deadline. It opens no socket and reads no clock, so the daemon and [`sim`] run the same code.
//!
//! A packet goes down through `session` (end-to-end encryption), `routing` (AOMDV, which picks the
//! next hop) and `link` (encryption and ARQ for one hop), and back up on receipt. A relay passes it
//! from `link` to `routing` to `link`. Group packets go through `multicast` (MAODV) in place of
//! `session` and `routing`.
//!
//! `shared` has what every layer is given, and `base` the building blocks under it. `lab` has the
//! simulator and the reference protocols, which nothing else here uses.

#![forbid(unsafe_code)]

mod base;
mod crypto;
mod directory;
pub mod identity;
pub mod ip;
mod lab;
pub mod limits;
mod link;
mod multicast;
mod node;
mod presence;
mod routing;
mod session;
mod shared;
mod topology;
mod tuning;
pub mod wire;

pub use base::bounded_map::BoundedMap;
pub use base::random::Random;
pub use base::rate::Limiter;
pub use base::time::Instant;
pub use crypto::{Cipher, hash};
pub use directory::{
    Clash, Command, Contested, Device, InviteState, Member, MembershipPolicy, Offer, Refusal,
    Revocation, WaitingHost,
};
pub use lab::{node_with_scheme, sim};
pub use link::{Dbm, Interface, InterfaceId, LinkReport, Neighbor, StationReading, Transmit};
pub use multicast::{GroupCounters, GroupReport};
pub use node::Node;
pub use presence::Presence;
pub use routing::{PathReport, RouteReport, TraceId, TracedPath};
pub use shared::config::{Config, Forwarding, Metric, Scheme};
pub use shared::counters::{Counters, DropReason};
pub use shared::event::Event;
pub use topology::TopologyResult;
pub use wire::{Health, HostReport};
