//! The work that a network card would do for the TUN device: cutting the kernel's large TCP and UDP
//! packets into segments, and joining received segments so that the kernel handles them as one.

pub mod checksum;
mod coalesce;
mod layout;
mod split;
#[cfg(test)]
mod tests;

pub use self::coalesce::{Coalescer, MAX_SEGMENTS};
pub use self::layout::{Layout, VirtioHeader};
pub use self::split::split;
