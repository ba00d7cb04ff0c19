//! Who a host is and how it is admitted, with no server and no clock.
//!
//! The authority signs a [`Grant`] for an invite key; the invite key signs a host's
//! [`Certificate`].

mod cell;
mod certificate;
mod invite;
mod keys;
mod membership;
mod name;
mod network;

pub use cell::{Cell, Channel, WifiMode};
pub use certificate::{Certificate, Grant, Inviter, Terms};
pub use invite::{Invite, InviteError};
pub use keys::{ExchangeKey, NodeId, PublicKey, Secret, Signature};
pub use membership::Membership;
pub use name::{Name, NameError};
pub use network::{Ipv4Range, Network, RangeError};
