use super::*;
use crate::base::time::{millis, seconds};
use crate::wire::{Digest, Hello};
use crate::{Dbm, InterfaceId, StationReading};

const MAC: MacAddress = MacAddress([1; 6]);

/// One link, and the interface that it is on.
struct Bench {
    cx: Context,
    channel: Channel,
    estimator: Estimator,
    evidence: Evidence,
    hellos: u16,
}

impl Bench {
    fn on(interface: InterfaceId) -> Self {
        let cx = Context::for_test();
        let channel = Channel::new(cx.now, interface == InterfaceId::DISTANT);
        let estimator = Estimator::new(cx.now, seconds(1));
        Self {
            cx,
            channel,
            estimator,
            evidence: Evidence {
                mac: Some(MAC),
                ..Evidence::default()
            },
            hellos: 0,
        }
    }

    fn cable() -> Self {
        Self::on(InterfaceId(1))
    }

    fn radio() -> Self {
        let mut bench = Self::cable();
        bench.channel.stations.read(bench.cx.now, &[]);
        bench
    }

    /// Lets `count` beacons arrive, with `lost` missing before each, and returns the cost.
    fn beacons(&mut self, count: usize, lost: u16) -> u32 {
        for _ in 0..count {
            self.hellos += 1 + lost;
            let heard = vec![(
                self.cx.me.short().to_be_bytes(),
                Reception::new(f32::from(lost) / f32::from(1 + lost), false),
            )];
            let number = self.hellos;
            let directory = Digest::default();
            let hello = Hello {
                number,
                interval_ms: 1000,
                max_datagram: 1452,
                directory,
                heard,
                ..Hello::default()
            };
            self.estimator.delivery.on_hello(&self.cx, &hello);
        }
        self.cost()
    }

    fn cost(&mut self) -> u32 {
        self.estimator
            .update(&self.cx, &self.channel, self.evidence);
        self.estimator.cost().0
    }

    /// Has the driver report 100 packets a second for ten seconds, and returns the cost.
    fn traffic(&mut self, tx_kbps: u32) -> u32 {
        for second in 0..10 {
            self.cx.now = self.cx.now + seconds(1);
            let tx_packets = Some(100 * second);

            let reading = StationReading {
                tx_kbps: Some(tx_kbps),
                tx_packets,
                signal: Some(Dbm(-70)),
                ..StationReading::new(MAC)
            };
            self.channel.stations.read(self.cx.now, &[reading]);
        }
        self.cost()
    }
}

#[test]
fn a_cables_cost_counts_loss_in_both_directions() {
    assert!((300..=500).contains(&Bench::cable().beacons(100, 1)));
}

#[test]
fn one_loss_leaves_a_cables_cost_alone_and_lost_long_frames_raise_it() {
    let mut bench = Bench::cable();
    bench.beacons(5, 0);
    bench.estimator.on_frame(bench.cx.now, 1100, false);
    assert_eq!(bench.cost(), Cost::HOP.0);
    for i in 0..40 {
        bench.estimator.on_frame(bench.cx.now, 100, true);
        bench.estimator.on_frame(bench.cx.now, 1100, i % 4 == 0);
    }
    assert!(bench.cost() > 600);
}

#[test]
fn a_new_link_starts_doubtful() {
    for mut bench in [Bench::cable(), Bench::radio()] {
        let first = bench.cost();
        let doubt = bench.estimator.confidence();
        assert!(doubt == 0.0 && first as f32 > 1.3 * bench.beacons(40, 0) as f32);
        assert_eq!(bench.estimator.confidence(), 1.0);
    }
}

#[test]
fn a_cable_is_cheaper_than_a_second_radio_and_that_than_the_shared_channel_and_the_internet_pays_for_its_delay()
 {
    let mut second = Bench::radio();
    let mut routed = Bench::on(InterfaceId::DISTANT);
    second.channel.is_secondary = true;
    routed.evidence.shortest_round_trip = millis(40);
    let costs =
        [Bench::cable(), second, Bench::radio(), routed].map(|mut bench| bench.beacons(40, 0));
    assert!(
        costs.is_sorted_by(|a, b| Cost(*a).is_clearly_below(Cost(*b)))
            && costs[3] == 39 * Cost::HOP.0,
        "{costs:?}"
    );
}

#[test]
fn a_held_acknowledgement_does_not_make_a_standby_link_costlier_than_a_busy_one() {
    let [busy, standby] = [100, 2100].map(|micros| {
        let mut routed = Bench::on(InterfaceId::DISTANT);
        routed.evidence.shortest_round_trip = Duration::from_micros(micros);
        routed.beacons(40, 0)
    });
    assert!(busy == standby && busy > Bench::cable().beacons(40, 0));
}

#[test]
fn a_radio_link_that_loses_half_its_beacons_costs_more_than_five_good_ones() {
    assert!(Bench::radio().beacons(40, 1) > 5 * Bench::radio().beacons(40, 0));
}

#[test]
fn a_low_rate_that_only_the_driver_sees_raises_the_cost() {
    let cost = |tx_kbps| {
        let mut bench = Bench::radio();
        bench.beacons(40, 0);
        bench.traffic(tx_kbps)
    };
    assert!(cost(6000) > 2 * cost(54_000));
}

#[test]
fn a_host_that_reads_no_signal_takes_the_word_of_a_neighbour_that_does() {
    let cost = |loss| {
        let mut bench = Bench::radio();
        bench.beacons(3, 0);
        bench.estimator.delivery.reported = Some(Reception::new(loss, true));
        bench.cost()
    };
    let unaided = Bench::radio().beacons(3, 0);
    assert!(cost(0.001) < unaided && cost(0.3) > 4 * unaided);
}

#[test]
fn one_missed_beacon_is_no_failure_and_three_are() {
    let mut bench = Bench::radio();
    bench.beacons(10, 1);
    let before = bench.beacons(30, 0);
    let [one, three] = [1300, 3300].map(|silence| {
        bench.evidence.silence = millis(silence);
        bench.cost()
    });
    assert!(
        one < 2 * before && three > 10 * before,
        "{before} {one} {three}"
    );
}
