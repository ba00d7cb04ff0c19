//! Beacons, handshakes, and the choice of neighbours.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// The beacon interval of an interface that has just come up. It doubles with each beacon.
pub const FIRST_BEACON_INTERVAL: Duration = millis(100);
/// Where the interval restarts when one of few neighbours comes or goes, so that the new link is
/// measured soon.
pub const RESET_BEACON_INTERVAL: Duration = millis(400);
/// The longest beacon interval of a node with no neighbours. Its beacons disturb nobody, and let it
/// be found quickly.
pub const LONE_BEACON_INTERVAL: Duration = seconds(1);
/// How long neighbours have to learn a new broadcast key before it is used.
pub const BROADCAST_KEY_NOTICE: Duration = seconds(1);
/// A silence that a fade can explain, however many beacons it takes. The link's cost rises long
/// before it is over.
pub const LONGEST_FADE: Duration = seconds(12);

/// Up to this many links, any host that is heard is worth a link.
pub const TARGET_DEGREE: usize = 16;
/// The same while beacons carry route updates, since each neighbour left out may be a shorter path.
pub const TARGET_DEGREE_WITH_UPDATES: usize = 40;
/// Beyond that, new links come this far apart, so that hellos can show which are still needed.
pub const LINK_SPACING: Duration = millis(700);
/// Up to this many links, one to a host that no neighbour reaches is made whatever the budget says.
pub const ESSENTIAL_DEGREE: usize = 4;
/// A host with this many steady links expects a flood to reach it over one of them.
pub const ENOUGH_STEADY_LINKS: usize = 2;
/// The handshakes that may run at once on a fully loaded channel.
pub const HANDSHAKES_AT_FULL_LOAD: usize = 2;
/// The frames of one handshake with the exchange of broadcast keys, and their usual length in
/// bytes.
pub const HANDSHAKE_FRAMES: u32 = 4;
pub const HANDSHAKE_FRAME_LEN: usize = 160;
/// A host is seldom heard if less than this share of its beacons come.
pub const SELDOM_HEARD: f32 = 0.8;
/// How long a route discovery waits for a handshake with a destination that is heard.
pub const DIRECT_LINK_WAIT: Duration = millis(100);
/// With more hosts heard than this, a flood costs far more than a handshake's repeats, which are
/// waited for longer.
pub const VERY_DENSE_NEIGHBORS: usize = 50;
pub const VERY_DENSE_WAIT_FACTOR: u32 = 8;
/// How long a beacon shows that its sender is in range. It is longer than the pause between two in
/// a full room.
pub const HEARD_FOR: Duration = seconds(40);

/// How long the node with the greater id lets the other start, which usually saves a second
/// handshake.
pub const HANDSHAKE_DEFERRAL: Duration = millis(60);
pub const HANDSHAKE_RESEND: Duration = millis(150);
/// Transmissions of one handshake message: at most, and at a first attempt among many neighbours,
/// where a host that does not answer has probably moved on.
pub const HANDSHAKE_SENDS: u8 = 16;
pub const FIRST_HANDSHAKE_SENDS_WHEN_DENSE: u8 = 3;
/// After this many failed attempts the link is probably one-way, and each further attempt has fewer
/// transmissions.
pub const FULL_HANDSHAKE_ATTEMPTS: u32 = 3;
pub const REDUCED_HANDSHAKE_SENDS: u8 = 4;
/// The pause after a failed attempt, which doubles with each up to the limit.
pub const FIRST_HANDSHAKE_BACKOFF: Duration = millis(250);
pub const LONGEST_HANDSHAKE_BACKOFF: Duration = seconds(32);
/// How long a response waits for the handshake's last message.
pub const HANDSHAKE_RESPONSE_LIFETIME: Duration = seconds(6);
