//! Building blocks that know nothing of the protocol.

pub(crate) mod bounded_map;
pub(crate) mod buffer;
pub(crate) mod random;
pub(crate) mod rate;
pub(crate) mod recent;
pub(crate) mod time;
