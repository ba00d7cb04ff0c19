use super::*;
use crate::lab::sim::{Layout, Track};

const SECONDS: u64 = 20;
const BASIC: Radio = Radio {
    rts_above: usize::MAX,
    ..Radio::PAPER
};

/// Mb/s delivered when each of `flows` always has a 1500-byte frame to send, with stations at these
/// places on a line.
fn saturate(radio: Radio, places: &[f64], flows: &[(usize, usize)]) -> f64 {
    let layout = Layout::Moving(places.iter().map(|&x| Track::fixed(x, 0.0)).collect());
    let mut air = Air::new(
        radio,
        Terrain::new(layout, radio.range_m),
        false,
        Random::insecure(1),
    );
    let mut now = 0;
    let mut frames = 0;
    while now < SECONDS * 1_000_000 {
        for &(from, to) in flows {
            if air.queued(from) < 2 {
                air.send(
                    now,
                    from,
                    Frame {
                        to: Some(to),
                        len: 1500,
                        priority: Priority::BestEffort,
                        payload: (),
                    },
                );
            }
        }
        now = air.next_time();
        air.step();
        frames += air.reports.drain(..).count();
    }
    frames as f64 * 12_000.0 / now as f64
}

/// Bianchi, "Performance analysis of the IEEE 802.11 distributed coordination function".
fn bianchi(radio: Radio, stations: i32) -> f64 {
    let window = f64::from(radio.cw_min + 1);
    let mut send = 0.05;
    let stages = (1024.0 / window).log2() as i32;
    for _ in 0..10_000 {
        let collide: f64 = 1.0 - (1.0f64 - send).powi(stations - 1);
        let doubling: f64 = (0..stages).map(|stage| (2.0 * collide).powi(stage)).sum();
        send += 0.01 * (2.0 / (1.0 + window + collide * window * doubling) - send);
    }
    let idle = (1.0 - send).powi(stations);
    let success = f64::from(stations) * send * (1.0 - send).powi(stations - 1);
    let busy = radio.duration(1528, radio.unicast_mbps)
        + radio.duration(14, radio.broadcast_mbps)
        + 2 * (radio.sifs_us + radio.slot_us);
    let asking = radio.duration(20, radio.broadcast_mbps)
        + radio.duration(14, radio.broadcast_mbps)
        + 2 * radio.sifs_us;
    let (sent, collided) = if radio.rts_above < 1528 {
        (busy + asking, asking + 2 * radio.slot_us)
    } else {
        (busy, busy)
    };
    success * 12_000.0
        / (idle * radio.slot_us as f64
            + success * sent as f64
            + (1.0 - idle - success) * collided as f64)
}

#[test]
fn saturation_throughput_is_that_of_802_11() {
    assert!(
        (bianchi(BASIC, 1) - 1.72).abs() < 0.01,
        "the textbook figure for 2 Mb/s"
    );
    for (radio, senders) in [
        (BASIC, 1),
        (BASIC, 20),
        (Radio::PAPER, 1),
        (Radio::PAPER, 20),
        (Radio::WIFI, 1),
        (Radio::WIFI, 10),
    ] {
        let flows: Vec<_> = (1..=senders).map(|from| (from, 0)).collect();
        let places: Vec<_> = (0..=senders)
            .map(|station| if station == 0 { 0.0 } else { 20.0 })
            .collect();
        let ratio = saturate(radio, &places, &flows) / bianchi(radio, senders as i32);
        assert!((0.96..1.04).contains(&ratio), "{senders} senders: {ratio}");
    }
}

#[test]
fn distant_pairs_share_nothing_near_ones_take_turns_and_a_hidden_sender_starves_a_pair() {
    let alone = bianchi(BASIC, 1);
    let pairs =
        |gap: f64| saturate(BASIC, &[0.0, 200.0, gap, gap + 200.0], &[(0, 1), (2, 3)]) / alone;
    assert!(pairs(2000.0) > 1.98 && (0.95..1.1).contains(&pairs(300.0)));
    // Station 0 cannot sense station 2, which drowns it at station 1.
    assert!(pairs(555.0) < 1.1);
    assert_eq!(saturate(Radio::PAPER, &[0.0, 251.0], &[(0, 1)]), 0.0);
}
