//! Ways out of the mesh: what a gateway offers and whether it can deliver, its forwarding and NAT,
//! and the routes by which other hosts use it.

pub mod cli;
pub mod control;
pub mod forwarding;
pub mod nftables;
pub mod offers;
pub mod policy_routes;
pub mod probe;
pub mod replies;
