//! The meshd protocol as a state machine.
//!
//! A [`Node`] is given the time, a seed and its inputs, and is polled for its outputs and its next
//! deadline. It opens no socket and reads no clock, so the daemon and [`sim`] run the same code.
//!
//! A packet goes down through `session` (end-to-end encryption), `routing` (AOMDV, which picks the
//! next hop) and `link` (encryption and ARQ for one hop), and back up on receipt. A relay passes it
//! from `link` to `routing` to `link`. Group packets go through `multicast` (MAODV) in place of
//! `session` and `routing`.

#![forbid(unsafe_code)]

mod admission;
mod bounded_map;
mod budget;
mod buffer;

mod config;
mod context;
mod counters;
mod crypto;
mod directory;
mod event;

pub mod identity;
pub mod ip;
pub mod limits;
mod link;
mod multicast;
mod node;
mod presence;
mod random;
mod rate;
mod recent;
mod reference;
mod routing;
mod run;
mod session;
pub mod sim;
mod time;
mod topology;
mod tuning;
pub mod wire;

pub use bounded_map::BoundedMap;

pub use config::{Config, Forwarding, Metric, Scheme};
pub use counters::{Counters, DropReason};
pub use crypto::{Cipher, hash};
pub use directory::{
    Clash, Command, Contested, Device, InviteState, Member, MembershipPolicy, Offer, Refusal,
    Revocation, WaitingHost,
};
pub use event::Event;
pub use link::{Dbm, Interface, InterfaceId, LinkReport, Neighbor, StationReading, Transmit};
pub use multicast::{GroupCounters, GroupReport};
pub use node::Node;
pub use presence::Presence;
pub use random::Random;
pub use rate::Limiter;
pub use routing::{PathReport, RouteReport, TraceId, TracedPath};
pub use time::Instant;
pub use topology::TopologyResult;
pub use wire::{Health, HostReport};
