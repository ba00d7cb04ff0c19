//! A radio's constants.

use super::Micros;

/// The constants of a simulated radio.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Radio {
    /// Frames can be decoded within this distance, and sensed within 2.2 times it, as with ns-2's
    /// two-ray model.
    pub range_m: f64,
    /// The rate of unicasts, or with fading the fastest that rate control may pick.
    pub unicast_mbps: f64,
    /// The rate of broadcasts and acknowledgements.
    pub broadcast_mbps: f64,
    /// The preamble of each frame, in microseconds.
    pub preamble_us: Micros,
    /// One back-off slot, in microseconds.
    pub slot_us: Micros,
    /// The short interframe space, in microseconds.
    pub sifs_us: Micros,
    /// The smallest contention window, in slots.
    pub cw_min: u32,
    /// A unicast of more bytes than this is preceded by RTS and CTS.
    pub rts_above: usize,
    /// Transmissions of one unicast.
    pub tries: u8,
    /// Frames waiting at one station. Further ones are dropped.
    pub queue: usize,
    /// Spatial streams, each of which carries a unicast at its full rate.
    pub streams: u8,
    /// The longest transmission into which frames for one neighbour are aggregated, in
    /// microseconds. Zero for a radio that does not aggregate.
    pub aggregate_us: Micros,
    /// Whether a frame's DSCP picks one of Wi-Fi's four queues.
    pub has_priorities: bool,
}

impl Radio {
    /// The WaveLAN card of the AOMDV paper: 802.11 DSSS.
    pub const PAPER: Self = Self {
        range_m: 250.0,
        unicast_mbps: 2.0,
        broadcast_mbps: 1.0,
        preamble_us: 192,
        slot_us: 20,
        sifs_us: 10,
        cw_min: 31,
        rts_above: 256,
        tries: 7,
        queue: 50,
        streams: 1,
        aggregate_us: 0,
        has_priorities: false,
    };

    /// One stream of 802.11n in 20 MHz, without aggregation, broadcasting at meshd's default rate.
    pub const WIFI: Self = Self {
        range_m: 100.0,
        unicast_mbps: 65.0,
        broadcast_mbps: 6.0,
        preamble_us: 36,
        slot_us: 9,
        sifs_us: 16,
        cw_min: 15,
        rts_above: 2347,
        tries: 7,
        queue: 256,
        streams: 1,
        aggregate_us: 0,
        has_priorities: false,
    };

    /// 802.11a, or 802.11g without its slow rates. It is meant for use with fading, under which it
    /// picks its rates.
    pub const FIELD: Self = Self {
        range_m: 115.0,
        unicast_mbps: 54.0,
        preamble_us: 20,
        queue: 500,
        ..Self::WIFI
    };

    /// The same with the slow rates and long slots of 802.11b, broadcasting at 1 Mb/s as a
    /// Raspberry Pi does.
    pub const PI: Self = Self {
        broadcast_mbps: 1.0,
        slot_us: 20,
        sifs_us: 10,
        ..Self::FIELD
    };

    /// 802.11n with two streams, aggregation and priority queues, for use with fading.
    pub const N: Self = Self {
        preamble_us: 40,
        streams: 2,
        aggregate_us: 4000,
        has_priorities: true,
        ..Self::FIELD
    };

    pub(super) fn is_dsss(mbps: f64) -> bool {
        [1.0, 2.0, 5.5, 11.0].contains(&mbps)
    }

    pub(super) fn duration(&self, bytes: usize, mbps: f64) -> Micros {
        self.preamble_us + (bytes as f64 * 8.0 / mbps).ceil() as Micros
    }
}
