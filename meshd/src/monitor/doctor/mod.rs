//! What `meshd doctor` finds of the other members, and of this host's links to them.

pub mod members;
pub mod mesh;
mod version;
