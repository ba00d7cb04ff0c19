//! AOMDV: loop-free, link-disjoint paths found on demand (Marina and Das). Section and figure numbers are the paper's.

mod discovery;
mod flood;
mod hold;
mod maintenance;

pub(super) use self::discovery::{Scope, Searches};
pub(super) use self::flood::Floods;
pub(super) use self::hold::{Advertisement, Held};
pub(super) use self::maintenance::Maintenance;
