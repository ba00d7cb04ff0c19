//! Real nodes on a simulated clock, joined by a graph of imperfect links. One seed gives one result.

mod wire;
mod world;

pub use wire::Wire;
pub use world::{Host, World};

use crate::Random;
use crate::identity::Membership;

/// The membership of a new network's authority.
pub fn found_network(random: &mut Random) -> Membership {
    let name = |text: &str| text.parse().expect("a valid name");
    let cell = crate::identity::Cell::pick(random);
    Membership::create(random, name("sim"), "10.64.0.0/12".parse().expect("a private range"), cell, name("n0"))
}
