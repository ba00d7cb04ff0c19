//! What a trial measures.

use serde::Serialize;

use super::clock::Micros;

/// A packet that takes longer than this is of no use to a call (ITU-T G.114).
const PLAYOUT: Micros = 150_000;

/// What one trial measured. It is part of the JSON interface, and figures that do not apply to a
/// run are left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// Deliveries expected: one for each unicast, and one for each member of a group but the
    /// sender.
    pub packets: u64,
    /// The expected deliveries that did not happen.
    pub loss_percent: f64,
    /// Counting only destinations that some chain of links could reach when the packet was sent.
    pub connected_loss_percent: f64,
    /// The same for multicast alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub multicast_loss_percent: Option<f64>,
    /// The mean delay of the packets that arrived.
    pub mean_delay_ms: f64,
    /// RREQs originated by all nodes.
    pub discoveries_per_s: f64,
    /// Frames without data, sent by all nodes.
    pub control_packets_per_s: f64,
    /// The bytes of such frames that one node sends.
    pub control_bytes_per_node_s: f64,
    /// Transmitting time of all nodes together. Above 100 where distant nodes send at once.
    pub air_percent: f64,
    /// Pairs of nodes that moved out of range of each other.
    pub link_breaks_per_s: f64,
    /// The mean number of links at the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub links_per_node: Option<f64>,
    /// The mean number of routes at the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routes_per_node: Option<f64>,
    /// After a cold start, when every node knew every member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub directory_complete_s: Option<f64>,
}

/// An [`Outcome`], with the figures by which a call is judged. Part of the JSON interface.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Measurement {
    /// The basic figures.
    #[serde(flatten)]
    pub outcome: Outcome,
    /// A packet that takes over 150 ms counts as late.
    pub lost_or_late_percent: f64,
    /// The same for unicast alone, in a run that also has multicast.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unicast_lost_or_late_percent: Option<f64>,
    /// The median delay of the packets that arrived.
    pub median_delay_ms: f64,
    /// The 99th percentile of that delay.
    pub p99_delay_ms: f64,
    /// Silent links whose packets went another way, over all nodes.
    pub failovers_per_s: f64,
    /// Moves of traffic to another next hop, over all nodes.
    pub path_switches_per_s: f64,
    /// What all transfers together delivered, in a run that has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transfer_mbps: Option<f64>,
}

/// The delays of the packets that arrived. They are counted by size, to the nearest 0.1 ms, so that
/// memory does not grow with the number of packets.
#[derive(Default)]
pub(super) struct Delays {
    counts: std::collections::BTreeMap<Micros, u64>,
    arrived: u64,
    in_time: u64,
    sum: Micros,
}

impl Delays {
    const STEP: Micros = 100;

    pub fn add(&mut self, delay: Micros) {
        *self
            .counts
            .entry((delay + Self::STEP / 2) / Self::STEP)
            .or_default() += 1;
        self.arrived += 1;
        self.in_time += u64::from(delay <= PLAYOUT);
        self.sum += delay;
    }

    pub fn mean_ms(&self) -> f64 {
        self.sum as f64 / 1e3 / self.arrived.max(1) as f64
    }

    pub fn percentile_ms(&self, percent: u64) -> f64 {
        let mut seen = 0;
        let reached = self.counts.iter().find(|(_, count)| {
            seen += **count;
            seen * 100 > self.arrived * percent
        });
        reached.map_or(0.0, |(steps, _)| (steps * Self::STEP) as f64 / 1e3)
    }

    pub fn lost_or_late_percent(&self, expected: u64) -> f64 {
        100.0 * (expected - self.in_time) as f64 / expected.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_packets_count_with_lost_ones_and_percentiles_are_of_those_that_came() {
        let mut delays = Delays::default();
        for ms in 0..200 {
            delays.add(ms * 1000);
        }
        assert_eq!(
            (
                delays.percentile_ms(50),
                delays.percentile_ms(99),
                delays.mean_ms()
            ),
            (100.0, 198.0, 99.5)
        );
        assert_eq!(delays.lost_or_late_percent(302), 50.0);
    }
}
