//! The commands that show the mesh.

pub mod listings;
pub mod map;
pub mod survey;
