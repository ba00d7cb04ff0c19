//! What every layer is given, and the types that pass between all of them.

pub(crate) mod admission;
pub(crate) mod budget;
pub(crate) mod config;
pub(crate) mod context;
pub(crate) mod counters;
pub(crate) mod event;
pub(crate) mod run;
