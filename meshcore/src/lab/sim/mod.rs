//! Real nodes on a simulated clock, one seed giving one result. A [`Trial`] measures them on a
//! shared radio; a [`World`] joins them by wires that a test can spoil at will.

mod air;
mod clock;
mod environment;
mod faults;
mod measurement;
mod model;
mod run;
mod start;
mod station;
mod terrain;
mod track;
mod transfer;
mod trial;
mod wire;
mod world;

pub use air::{Media, Medium, Radio};
pub use environment::{Driver, Environment, Fading, ForeignStation};
pub use faults::{Fault, Injection, MessageFilter};
pub use measurement::{Measurement, Outcome};
pub use model::{ModelCheck, check_model};
pub use terrain::{Edge, Layout};
pub use track::Track;
pub use trial::{Destination, Flow, Trial};
pub use wire::Wire;
pub use world::{Host, World};

use crate::Random;
use crate::identity::Membership;

/// The membership of a new network's authority.
pub fn found_network(random: &mut Random) -> Membership {
    let name = |text: &str| text.parse().expect("a valid name");
    let cell = crate::identity::Cell::pick(random);
    Membership::create(
        random,
        name("sim"),
        "10.64.0.0/12".parse().expect("a private range"),
        cell,
        name("n0"),
    )
}
