//! Which cell each of a host's radios should be in. This only decides: it is given the time and
//! what was heard, and `mesh::cells` does the rest.

mod merge;
mod plan;
mod schedule;
mod search;

pub use merge::Merge;
pub use plan::{Channels, Plan, Trial, overlap};
pub use schedule::{NOTICE, Schedule};
pub use search::{Activity, Search};
