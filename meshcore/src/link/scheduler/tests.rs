use super::*;
use crate::base::time::{millis, seconds};

const AIRTIME: Airtime = Airtime {
    overhead_us: 150.0,
    mbps: 24.0,
};

fn bulk() -> Demand {
    Demand {
        airtime: AIRTIME,
        is_urgent: false,
        is_short: false,
        owes_ack: false,
        real_time_frames: 0,
        last_sent: Instant::default(),
    }
}

/// The full frames that an elastic flow may send before an answer comes.
fn burst(scheduler: &mut Scheduler, now: Instant) -> usize {
    scheduler.in_flight = Duration::ZERO;
    let mut frames = 0;
    while scheduler.turn(now, bulk()).elastic_at <= now {
        scheduler.note_sent(
            now,
            &mut Duration::default(),
            AIRTIME.of(MAX_DATAGRAM),
            true,
        );
        frames += 1;
    }
    frames
}

#[test]
fn a_transfer_may_fill_an_aggregate_beside_pings_but_not_beside_a_call() {
    for (spacing, frames) in [(1000, 40..50), (60, 2..5), (10, 2..5)] {
        let mut scheduler = Scheduler::default();
        let mut now = Instant::default();
        for _ in 0..100 {
            now = now + millis(spacing);
            scheduler.note_real_time(now, Duration::ZERO);
        }
        assert!(frames.contains(&burst(&mut scheduler, now)), "{spacing} ms");
    }
}

#[test]
fn a_neighbours_late_call_slows_transfers_for_as_long_as_it_lasts() {
    let mut scheduler = Scheduler::default();
    let mut now = Instant::default();
    let mut share_after = |steps, wait| {
        for _ in 0..steps {
            now = now + seconds(1);
            scheduler.steer(now, wait);
        }
        scheduler.elastic_share
    };
    assert_eq!(share_after(5, millis(30)), LEAST_ELASTIC_SHARE);
    assert_eq!(share_after(15, Duration::ZERO), 1.0);
}

#[test]
fn short_packets_wait_for_company_unless_a_frame_must_go() {
    let (scheduler, now) = (Scheduler::default(), Instant::default() + millis(1));
    let short = Demand {
        is_short: true,
        ..bulk()
    };
    assert!(scheduler.turn(now, short).elastic_at > now + millis(5));
    assert_eq!(
        scheduler
            .turn(
                now,
                Demand {
                    owes_ack: true,
                    ..short
                }
            )
            .elastic_at,
        now
    );
}

#[test]
fn real_time_packets_gather_behind_two_unanswered_frames() {
    let may_send = |real_time_frames| {
        Scheduler::default()
            .turn(
                Instant::default(),
                Demand {
                    is_urgent: true,
                    real_time_frames,
                    ..bulk()
                },
            )
            .may_send
    };
    assert_eq!([0, 1, 2].map(may_send), [true, true, false]);
}
