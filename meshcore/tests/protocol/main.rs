//! Whole nodes on a simulated clock.

mod admission;
mod bad_links;
mod bounds;
mod crowds;
mod directory;
mod discovery;
mod droppers;
mod fading;
mod failover;
mod forwarding;
mod government;
mod hosts;
mod invariants;
mod kit;
mod multicast;
mod radio_trees;
mod rekeying;
mod route_updates;
mod site;
mod survey;
mod trees;
