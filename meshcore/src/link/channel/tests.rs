use super::*;
use crate::base::time::millis;

fn timed(gaps_us: &[u64]) -> Channel {
    let mut channel = Channel::new(Instant::default(), false);
    for &gap in gaps_us {
        channel.note_gap(Duration::from_micros(gap), true);
    }
    channel
}

#[test]
fn timing_pairs_tell_a_cable_from_a_radio_and_give_its_rate() {
    assert!(!timed(&[]).is_shared() && !timed(&[50; 12]).is_shared());
    for (gap, mbps) in [(870, 6.0), (5200, 1.0), (26_000, 0.2)] {
        let measured = timed(&[gap; 12]).broadcast_airtime().mbps;
        assert!((measured / mbps - 1.0).abs() < 0.05, "{gap}: {measured}");
    }
}

#[test]
fn a_few_wrong_gaps_change_nothing() {
    assert!(!timed(&[0, 4000, 9, 800, 20, 30, 5000, 700]).is_shared());
    let radio = timed(&[0, 900, 870, 9000, 0, 880, 4000, 870, 890, 20_000, 910, 880]);
    assert_eq!(radio.broadcast_airtime(), timed(&[870]).broadcast_airtime());
}

#[test]
fn a_cable_whose_jitter_makes_parts_change_places_is_no_radio() {
    assert!(!timed(&[3000, 0, 900, 5000, 0, 7000, 0, 2000, 4000, 0, 800, 6000]).is_shared());
}

#[test]
fn a_radio_is_known_although_our_pair_and_many_others_came_without_a_gap() {
    let mut channel = timed(&[40; 12]);
    for gap in [30, 870, 1, 880, 60, 900, 20, 870, 890, 50, 875, 910] {
        channel.note_gap(Duration::from_micros(gap), false);
    }
    assert_eq!(
        channel.broadcast_airtime(),
        timed(&[870]).broadcast_airtime()
    );
}

#[test]
fn timed_frames_show_a_slow_radio_whose_driver_says_nothing() {
    let mut channel = timed(&[17_000; 12]);
    for _ in 0..TIMED_FRAMES {
        channel.note_round_trip(millis(7), 70);
    }
    let airtime = channel.unicast_airtime(54.0);
    assert!(
        (millis(3)..millis(4)).contains(&airtime.of(35)),
        "{airtime:?}"
    );
}

#[test]
fn one_pause_is_no_load_and_lasting_waits_are() {
    let mut channel = timed(&[870]);
    let mut now = Instant::default();
    let mut load_after = |frames, wait| {
        for _ in 0..frames {
            now = now + millis(20);
            channel.note_wait(now, wait);
        }
        channel.load()
    };
    assert!(load_after(50, Duration::ZERO) == 0.0 && load_after(1, millis(500)) < 0.1);
    assert!(load_after(200, millis(40)) > 0.8);
}
