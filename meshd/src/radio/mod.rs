//! The mesh's radios: taking them over, which cell each should be in, moving the mesh to other
//! channels, and what the drivers report.
//!
//! `merge`, `plan`, `schedule` and `search` only decide: they are given the time and what was heard,
//! and `cells` does the rest.

pub mod cells;
pub mod channel_move;
pub mod cli;
pub mod control;
pub mod doctor;
mod merge;
pub mod nftables;
mod plan;
mod schedule;
mod search;
pub mod stations;
pub mod supplicant;
pub mod takeover;
pub mod wifi;

pub use self::merge::Merge;
pub use self::plan::{Channels, Plan, Trial, overlap};
pub use self::schedule::{NOTICE, Schedule};
pub use self::search::{Activity, Search};
