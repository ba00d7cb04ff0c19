use super::*;
use crate::base::time::millis;
use crate::wire::{FlowLabel, Status};

const TERMS: Terms = Terms {
    hold: millis(24),
    shortest_timeout: millis(20),
    probes_to_stall: 1,
    longest_probe_pause: millis(500),
    target_delay: millis(10),
};

fn send(cx: &mut Context, sender: &mut Sender, dscp: u8) {
    let header = PacketHeader {
        flow: FlowLabel::sparse(TrafficClass::of_dscp(dscp), 1),
        ..PacketHeader::default()
    };
    sender.prepare(Frame::Packet(Packet {
        header,
        payload: vec![0; 200],
    }));
    sender.transmit(cx, TERMS, usize::MAX, 256);
}

#[test]
fn a_round_trip_leaves_out_the_time_that_the_answer_was_held() {
    let (mut cx, mut sender) = (Context::for_test(), Sender::default());
    send(&mut cx, &mut sender, 0);
    cx.now = cx.now + millis(21);
    let ack = Ack {
        next: 1,
        delay: Some(millis(20)),
        status: None,
    };
    sender.on_ack(&mut cx, TERMS, ack, &mut |_| {});
    assert_eq!(
        (sender.round_trip.shortest(), sender.deadline()),
        (millis(1), Instant::NEVER)
    );
}

#[test]
fn a_frame_that_a_higher_class_overtakes_is_not_lost() {
    for (first, second, is_lost) in [(0, 0, true), (8, 0, false), (0, 46, false), (46, 8, true)] {
        let (mut cx, mut sender) = (Context::for_test(), Sender::default());
        for dscp in [first, second] {
            send(&mut cx, &mut sender, dscp);
        }
        cx.now = cx.now + millis(60);
        let status = Status {
            arrived: &[0b10],
            ..Status::default()
        };
        let ack = Ack {
            next: 0,
            delay: None,
            status: Some(&status),
        };
        sender.on_ack(&mut cx, TERMS, ack, &mut |_| {});
        assert_eq!(
            sender.prepared().is_some(),
            is_lost,
            "{first} before {second}"
        );
    }
}

#[test]
fn silence_brings_a_probe_then_a_stall_and_only_seconds_later_the_end() {
    let (mut cx, mut sender) = (Context::for_test(), Sender::default());
    let start = cx.now;
    send(&mut cx, &mut sender, 0);
    let mut states = Vec::new();
    while !sender.is_dead() {
        cx.now = sender.deadline();
        states.push((
            sender.handle_timeout(&mut cx, TERMS, &mut |_| {}),
            sender.is_stalled(),
        ));
        assert_eq!(sender.room().is_none(), sender.is_stalled());
    }
    assert_eq!(states[..3], [(true, false), (false, true), (true, true)]);
    assert!((DEAD_AFTER..DEAD_AFTER * 2).contains(&(cx.now - start)));
}
