//! The timers and thresholds of the link, routing and multicast layers, each with its unit and its
//! reason.
//!
//! Hosts need not agree on any of these. What they must agree on is in [`crate::wire`], and the
//! bounds on memory are in [`crate::limits`].

pub mod arq;
pub mod channel;
pub mod estimator;
pub mod multicast;
pub mod neighbor;
pub mod presence;
pub mod routing;
pub mod scheduler;
