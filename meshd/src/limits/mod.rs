//! Limits that several features set in the same way: on how often, and on how many at once.

pub mod connections;
