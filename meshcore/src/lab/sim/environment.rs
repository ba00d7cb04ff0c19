//! What surrounds the radios of a trial: how their signals fade, and what their drivers tell the
//! hosts.

/// The default is the papers' world, in which a link is either perfect or absent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Environment {
    /// With fading, a frame is decoded or not by its rate and its ratio of signal to interference
    /// and noise, and each radio picks its rates up to [`super::Radio::unicast_mbps`]. A graph has
    /// no distances, so it ignores this.
    pub fading: Option<Fading>,
    /// What the drivers report.
    pub driver: Driver,
    /// How many decibels too high the drivers read every signal.
    pub signal_bias_db: f32,
    /// Every so-manieth host is a laptop, which broadcasts at 6 Mb/s and whose driver reports
    /// everything. Zero for none.
    pub laptop_every: usize,
    /// Stations of another network on the same channel.
    pub foreign: &'static [ForeignStation],
}

impl Environment {
    pub(super) fn is_laptop(&self, station: usize) -> bool {
        station.checked_rem(self.laptop_every) == Some(0)
    }
}

/// A station that sends bursts of broadcasts, and answers nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ForeignStation {
    /// Where it stands, in metres.
    pub place: [f64; 2],
    /// The share of the time that it tries to take.
    pub share: f64,
}

/// How signals weaken with distance and vary in time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fading {
    /// Mean power falls with this power of the distance.
    pub path_loss_exponent: f32,
    /// The standard deviation of each pair's shadowing, which drifts over about five seconds.
    pub shadowing_db: f32,
    /// Nakagami's m, for the fading of each frame: 1 is Rayleigh fading, more is milder, and 0 is
    /// none.
    pub nakagami_m: u8,
}

impl Default for Fading {
    /// Mild fading, as in a field with people in it.
    fn default() -> Self {
        Self {
            path_loss_exponent: 3.3,
            shadowing_db: 4.0,
            nakagami_m: 3,
        }
    }
}

/// What a driver reports of each station.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Driver {
    /// The signal, the rate, and counts of packets, retries and failures.
    #[default]
    Full,
    /// The signal alone.
    Signal,
    /// Nothing, like a Raspberry Pi's.
    None,
}
