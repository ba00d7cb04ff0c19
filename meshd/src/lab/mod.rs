//! What is for trying meshd out and not for running a network: the simulator, the demo, and the
//! entry points for fuzzing.

pub mod demo;
pub mod fuzz;
pub(crate) mod sim;
