//! AOMDV: loop-free, link-disjoint paths found on demand (Marina and Das). Section and figure
//! numbers are the paper's.
//!
//! `discovery` originates RREQs in an expanding ring search. `rreq` forwards them and sets up
//! reverse paths, `rrep` answers them and sets up forward paths, and `rerr` withdraws broken paths.
//! `delay` orders competing advertisements, `sequence` recovers a restarted node's sequence number,
//! and `maintenance` looks after routes in use. docs/reference/aodv.md lists each rule of AODV with the place
//! that implements it.

mod delay;
mod discovery;
mod maintenance;
mod rerr;
mod rrep;
mod rreq;
mod sequence;

pub(super) use self::delay::{Advertisement, Held};
pub(super) use self::discovery::{Discoveries, Scope};
pub(super) use self::maintenance::Maintenance;
pub(super) use self::rreq::Floods;
