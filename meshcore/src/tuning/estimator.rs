//! The estimate of a link's air time.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// Each this much by which a real-time stream's answers are late adds once to a link's cost, up to
/// the factor. Lateness is the first sign of a fade, and is forgotten as slowly as one passes.
pub const LATENESS_PER_COST: Duration = millis(13);
pub const GREATEST_LATENESS_FACTOR: f32 = 6.0;
pub const LATENESS_MEMORY: Duration = seconds(3);
/// So much lateness, beyond what the load explains, means nothing.
pub const ORDINARY_LATENESS: Duration = millis(5);
/// An overdue acknowledgement multiplies the cost of a link that takes air, so that new packets go
/// another way.
pub const OVERDUE_FACTOR: f32 = 3.0;
/// The worst link still has a finite cost, since it may be the only way.
pub const WORST_OUTAGE: f32 = 0.9;
pub const WORST_DELIVERY: f32 = 0.02;
/// The greatest shares of the time that a link may spend in fades: and still be made where there is
/// another way, be counted on, and have its acknowledgements held for long.
pub const WEAK_OUTAGE: f32 = 0.3;
pub const STEADY_OUTAGE: f32 = 0.12;
pub const SAFE_OUTAGE: f32 = 0.02;
/// What a link on a host's less crowded radio costs, as a share of the same link on the channel
/// that most hosts share.
pub const SECOND_RADIO_DISCOUNT: f32 = 0.6;
/// A routed link costs one more cable for each this much of its shortest round trip.
pub const ROUND_TRIP_PER_HOP_COST: Duration = millis(1);
/// It costs at least this share of a cable more, so that a cable to the same host is preferred.
pub const LEAST_ROUTED_EXTRA: f32 = 0.25;
/// The published cost follows the estimate only when they differ by this factor. Estimates of loss
/// are coarse.
pub const CABLE_HYSTERESIS: f32 = 1.25;
pub const RADIO_HYSTERESIS: f32 = 1.1;
/// The share by which a new cable's cost is raised, and the beacons and acknowledgements that
/// remove it.
pub const NEW_LINK_DOUBT: f32 = 0.4;
pub const SAMPLES_TO_TRUST_A_CABLE: u8 = 3;
/// The beacons after which a radio link counts as measured, with signal readings and without.
pub const BEACONS_TO_MEASURE_WITH_SIGNAL: u8 = 6;
pub const BEACONS_TO_MEASURE_WITHOUT_SIGNAL: u8 = 24;
/// The speeds in Mb/s shown for a cable and for a routed link until the host or the traffic has
/// told better.
pub const ASSUMED_CABLE_MBPS: f32 = 100.0;
pub const ASSUMED_ROUTED_MBPS: f32 = 10.0;

/// The samples over which delivery is averaged.
pub const DELIVERY_MEMORY: u8 = 16;
/// The prior of such an estimate: it starts as if a third of this many beacons had been lost.
pub const IMAGINED_BEACONS: f32 = 0.75;
/// Long frames fail on links that pass short ones, so those above this many bytes are measured
/// apart.
pub const LONG_FRAME_LEN: usize = 600;
/// A measurement from traffic older than this starts to be forgotten, and is worth repeating.
pub const STALE_MEASUREMENT: Duration = seconds(20);
/// The least time between two full-size test frames on one link.
pub const TEST_FRAME_SPACING: Duration = millis(500);
/// Beacons say nothing about a link this young.
pub const YOUNG_LINK: Duration = seconds(4);
/// How long datagrams are split on a link that has lost only the long ones.
pub const SPLIT_FOR: Duration = seconds(60);
/// The chance, before any beacon is missed, that a neighbour has gone since it was last heard.
pub const DEPARTURE_PRIOR: f32 = 0.004;
/// The share of beacons, beyond those that strong links lose too, that a link with a good signal
/// may lose by chance.
pub const BEACON_LOSS_BY_CHANCE: f32 = 0.05;
/// The further share where signals do not fade. A reading is then exact, and loss above the edge is
/// from collisions.
pub const UNFADED_BEACON_LOSS: f32 = 0.5;

/// The standard deviation of fading in dB: that assumed where signals cannot be read, and the least
/// that is believed.
pub const ASSUMED_FADING_DB: f32 = 4.5;
pub const LEAST_FADING_DB: f32 = 0.5;
/// How fast a signal's slope changes as people walk, as a variance in (dB/s)² for each second.
pub const SLOPE_DRIFT: f32 = 0.002;
/// The further drift that is followed where signals do not fade, and so a turn can be told at once.
pub const UNFADED_SLOPE_DRIFT: f32 = 0.02;
/// The same for each (dB/s)² of slope, since a steep one is that of a host that passes quickly.
pub const PASSING_DRIFT: f32 = 0.3;
/// The least standard deviation of a new neighbour's slope in dB/s, and the time in which a slope
/// is forgotten.
pub const UNKNOWN_SLOPE: f32 = 0.3;
pub const SLOPE_MEMORY: Duration = seconds(30);
/// A station's readings are dropped after this long unheard.
pub const STATION_MEMORY: Duration = seconds(60);
/// How far in dB the edge of the range is taken to lie below the weakest signal heard, until
/// beacons are lost there.
pub const EDGE_HEADROOM_DB: f32 = 10.0;
/// By how much weak links must lose more beacons than strong ones to show that the weakest signal
/// is the edge.
pub const EDGE_EVIDENCE: f32 = 0.10;
/// The mean slope of signals, in dB/s, from which hosts count as moving.
pub const MOVING_DB_PER_S: f32 = 0.1;
/// The most in dB that one reading may lower the weakest signal, and how fast in dB/s an old one is
/// forgotten.
pub const WEAKEST_STEP_DB: f32 = 6.0;
pub const WEAKEST_RISE_DB_PER_S: f32 = 0.02;
/// The transmissions that a frame is expected to take on the worst link, where the radio gives up
/// on many.
pub const GREATEST_MEAN_TRIES: f32 = 4.0;
/// The packets in one reading after which rate control has found its rate, and what that reading
/// weighs in the mean.
pub const SETTLED_PACKETS: u32 = 20;
pub const RATE_WEIGHT: f32 = 0.4;
/// The fastest rate of a radio whose driver says nothing.
pub const ASSUMED_TOP_MBPS: f32 = 54.0;
/// The outage of a good link.
pub const GOOD_OUTAGE: f32 = 0.005;
/// The greatest share of beacons that a link may lose and be counted on for broadcasts.
pub const GOOD_BEACON_LOSS: f32 = 0.3;
/// What a frame that is sent into a fade is charged beside its retries, for the packets that are late
/// until the fade is found, and the part of both that counts in a multicast tree.
pub const FADE_COST: Duration = millis(18);
pub const FADE_COST_ON_TREES: f32 = 0.3;
/// What a link costs, as a share, while the neighbour sends us a stream. Its frames then carry our
/// acknowledgements, which draws the two directions of a call onto one path.
pub const RETURN_TRAFFIC_DISCOUNT: f32 = 0.9;
