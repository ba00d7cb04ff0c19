//! Making and ending links: beacons, the choice of neighbours, handshakes and keys.

mod beacon;
mod discovery;
mod handshake;
mod keyring;
mod lifecycle;

pub(super) use self::discovery::{Discovery, Heard};
pub(super) use self::handshake::Handshakes;
pub(super) use self::keyring::Keyring;
pub(super) use self::lifecycle::Dormant;
