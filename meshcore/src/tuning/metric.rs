//! The estimate of a link's air time.

use std::time::Duration;

use crate::base::time::{millis, seconds};

/// Cost is the air time of a frame of this many bytes, which lies between a call's frames and a
/// transfer's.
pub const REFERENCE_FRAME_LEN: usize = 750;
/// What 802.11 spends on each frame before and after its bytes, in microseconds: back-off,
/// preamble, acknowledgement.
pub const FRAME_OVERHEAD_US: f32 = 170.0;
/// The same for 802.11b, with its long slots and preamble.
pub const LARGEST_FRAME_OVERHEAD_US: f32 = 1000.0;
/// A radio whose rates are not reported shows its overhead in its shortest round trip, once there
/// have been enough of them for one to have met no wait.
pub const ROUND_TRIPS_TO_KNOW_OVERHEAD: u32 = 64;
/// The rates of 802.11 in Mb/s, by how many dB more signal each needs than the lowest (IEEE 802.11,
/// table 17-18).
pub const RATE_STEPS: [(f32, f32); 7] = [
    (0.0, 6.0),
    (1.0, 9.0),
    (3.0, 12.0),
    (5.0, 18.0),
    (8.0, 24.0),
    (12.0, 36.0),
    (17.0, 54.0),
];
/// Beyond that table, the dB that double the rate.
pub const DB_PER_RATE_DOUBLING: f32 = 9.0;
/// The packets after which the fastest rate that a driver has reported is taken for its fastest.
/// Rate control starts in the middle, so one that stays at the slowest rates shows itself sooner.
pub const PACKETS_TO_KNOW_TOP_RATE: u32 = 500;
pub const PACKETS_TO_KNOW_SLOW_RADIO: u32 = 10;
/// The further transmissions that a frame sent into a fade is charged. They go at low rates, while
/// other frames wait.
pub const OUTAGE_PENALTY: f32 = 12.0;
/// The same for a radio that reports nothing. Its retries fall to 1 Mb/s, and beacons alone often
/// miss a weak link.
pub const OUTAGE_PENALTY_WITHOUT_SIGNAL: f32 = 30.0;
/// The same among fast hosts whose signals do not fade. The outage is then only doubt about a
/// neighbour's course, which [`DEPARTURE_PENALTY`] charges already, and detours would fill the air.
pub const OUTAGE_PENALTY_IN_MOTION: f32 = 1.2;
/// Acknowledgements that come this much later than the channel's load explains double a radio
/// link's cost, up to the limit. They show a fade within a fraction of a second, and are forgotten
/// about as quickly as one passes.
pub const LATENESS_PER_COST: Duration = millis(20);
pub const GREATEST_LATENESS_FACTOR: f32 = 4.0;
pub const LATENESS_MEMORY: Duration = seconds(3);

/// Each timeout without an acknowledgement multiplies the cost of a busy radio link, until one
/// comes.
pub const OVERDUE_FACTOR: f32 = 3.0;
pub const OVERDUE_TIMEOUTS_COUNTED: u8 = 2;
/// The worst link still has a finite cost, since it may be the only way.
pub const WORST_OUTAGE: f32 = 0.9;
pub const WORST_DELIVERY: f32 = 0.02;
/// The greatest share of the time that a link may spend in fades and still be counted on.
pub const STEADY_OUTAGE: f32 = 0.12;
/// From this share, fades are frequent enough that a packet that crosses several such links is
/// likely to be late unless each of them is checked promptly.
pub const NOTABLE_OUTAGE: f32 = 0.005;
/// The smallest share of beacons that a link must pass to be counted on for broadcasts.
pub const GOOD_DELIVERY: f32 = 0.7;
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

/// The samples over which delivery is averaged. Fading needs a longer view of beacons.
pub const DELIVERY_MEMORY: u8 = 16;
pub const RADIO_BEACON_MEMORY: u8 = 40;
/// The beacons from before a link was made that count toward its estimate, where signals cannot be
/// read.
pub const EARLIER_BEACONS: u8 = 16;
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
pub const DEPARTURE_PRIOR: f32 = 0.01;
/// The further transmissions that a frame for a neighbour that has gone is charged.
pub const DEPARTURE_PENALTY: f32 = 3.0;
/// How many beacon intervals ahead a departure is looked for, and how much one that far ahead
/// counts.
pub const DEPARTURE_HORIZONS: [(f32, f32); 2] = [(0.5, 1.0), (2.0, 0.2)];
/// The share of beacons, beyond those that strong links lose too, that a link with a good signal
/// may lose by chance.
pub const BEACON_LOSS_BY_CHANCE: f32 = 0.05;
/// The further share where signals do not fade. A reading is then exact, and loss above the edge is
/// from collisions.
pub const UNFADED_BEACON_LOSS: f32 = 0.5;

/// The standard deviation of fading in dB: that assumed where signals cannot be read, and the least
/// and the greatest that are believed.
pub const ASSUMED_FADING_DB: f32 = 4.5;
pub const LEAST_FADING_DB: f32 = 0.5;
pub const GREATEST_FADING_DB: f32 = 3.0 * ASSUMED_FADING_DB;
/// A reading is rough if it strays further from the line between its neighbours than rounding
/// explains, and than this share of the change between them, which allows for a curved course.
pub const SMOOTH_STRAY_DB: f32 = 1.0;
pub const SMOOTH_STRAY_PER_CHANGE: f32 = 0.1;
/// The shares of rough readings up to which they come from motion alone, and from which fading may
/// have any depth. The share is averaged over so many readings.
pub const MOTION_ROUGHNESS: f32 = 0.25;
pub const FADING_ROUGHNESS: f32 = 0.5;
pub const ROUGHNESS_MEMORY: f32 = 64.0;
/// How fast a signal's slope changes as people walk, as a variance in (dB/s)² for each second.
pub const SLOPE_DRIFT: f32 = 0.002;
/// The further drift that is followed where signals do not fade, and so a turn can be told at once.
pub const UNFADED_SLOPE_DRIFT: f32 = 0.02;
/// Among fast hosts that drift is this share of the square of the signals' usual slope.
pub const SLOPE_DRIFT_PER_MOTION: f32 = 0.3;
/// How much faster than its trend a signal is expected to fall, in dB/s. Hosts that keep their
/// courses part ever faster.
pub const PARTING_DB_PER_S: f32 = 0.1;
/// Among fast hosts it is this share of the signals' usual slope.
pub const PARTING_PER_MOTION: f32 = 0.3;
/// The least standard deviation of a new neighbour's slope in dB/s, and the time in which a slope
/// is forgotten.
pub const UNKNOWN_SLOPE: f32 = 0.3;
pub const SLOPE_MEMORY: Duration = seconds(30);
/// A station's readings are dropped after this long unheard.
pub const STATION_MEMORY: Duration = seconds(60);
/// How far in dB the edge of the range is taken to lie below the weakest signal heard, until
/// beacons are lost there.
pub const EDGE_HEADROOM_DB: f32 = 10.0;
/// Signals that change this fast on average, in dB/s, show that hosts are moving, and that they
/// cross the range in about half a minute.
pub const MOVING_DB_PER_S: f32 = 0.1;
pub const DRIVING_DB_PER_S: f32 = 0.8;
/// By how much weak links must lose more beacons than strong ones to show that the weakest signal
/// is the edge.
pub const EDGE_EVIDENCE: f32 = 0.10;
/// The most in dB that one reading may lower the weakest signal, and how fast in dB/s an old one is
/// forgotten.
pub const WEAKEST_STEP_DB: f32 = 6.0;
pub const WEAKEST_RISE_DB_PER_S: f32 = 0.02;
/// The step in dB by which each rate from the driver corrects the rates expected of a signal, and
/// the limits. Rate control also slows down for collisions, which say nothing of the signal, so it
/// may lower them only a little.
pub const RATE_CORRECTION_STEP_DB: f32 = 0.25;
pub const RATE_CORRECTION_DB: (f32, f32) = (-2.0, 20.0);
/// The packets at which a driver's counts weigh half, and the time in which they are forgotten.
pub const DRIVER_HALF_WEIGHT_PACKETS: f32 = 30.0;
pub const DRIVER_MEMORY: Duration = seconds(8);
/// The factor by which air time from the driver's counts may differ from the estimate by chance and
/// by collisions.
pub const DRIVER_TOLERANCE: f32 = 1.6;
/// The transmissions that a frame is expected to take on the worst link, where the radio gives up
/// on many.
pub const GREATEST_MEAN_TRIES: f32 = 4.0;
/// The power to which a link's penalties for fades count in a multicast tree.
pub const PENALTY_ON_TREES: f32 = 0.25;
