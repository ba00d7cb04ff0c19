//! Whole nodes on a simulated clock.

mod admin;
mod admission;
mod bad_links;
mod black_holes;
mod bounds;
mod crowds;
mod devices;
mod directory;
mod discovery;
mod dishonest;
mod fading;
mod failover;
mod forwarding;
mod hole_punching;
mod hosts;
mod internet;
mod invariants;
mod kit;
mod multicast;
mod presence;
mod radio_trees;
mod rekeying;

mod revocation;
mod route_updates;
mod runs;
mod site;
mod topology;
mod trees;
