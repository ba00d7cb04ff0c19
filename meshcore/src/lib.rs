//! The meshd protocol as a state machine.
//!
//! A [`Node`] is given the time, a seed and its inputs, and is polled for its outputs and its next deadline. It opens no
//! socket and reads no clock, so the daemon and [`sim`] run the same code.
//!
//! A packet goes down through `session` (seal), `routing` (next hop) and `link` (seal, acknowledge), and back up on
//! receipt. A relay goes from `link` to `routing` to `link`.

#![forbid(unsafe_code)]

mod buffer;
mod classic;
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
mod random;
mod rate;
mod recent;
mod routing;
mod session;
pub mod sim;
mod survey;
mod time;
mod tuning;
pub mod wire;

pub use config::{Config, Forwarding, Metric, Scheme};
pub use counters::{Counters, DropReason};
pub use crypto::{Cipher, hash};
pub use directory::{Charter, Clash, Command, Contested, Expulsion, InviteState, Member, Offer, Refusal};
pub use event::Event;
pub use link::{
    Dbm, Interface, InterfaceId, LinkEstimate, LinkReport, MarkedTransmit, Neighbor, StationReading, Transmit,
};
pub use multicast::{GroupCounters, GroupReport};
pub use node::{MessageFilter, Mischief, Node};
pub use random::Random;
pub use rate::Limiter;
pub use routing::{PathReport, RouteReport, TraceId, TracedPath};
pub use survey::Surveyed;
pub use time::Instant;
