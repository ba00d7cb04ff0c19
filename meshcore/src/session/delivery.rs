//! Noticing a relay that drops most of a flow and passes the rest: a grey hole.
//!
//! The destination sees the loss as gaps in the packets' counters, and reports it. Loss alone
//! blames nobody, since a fade or a full queue causes it too. So the source then runs a delivery
//! test: it sends a few packets as long as its data, spread over time and each in a flow of its
//! own, and the destination reports how many came. A fade does not last through two tests, and an
//! honest relay under overload drops from its longest flows only.

use std::time::Duration;

use super::liveness::timeout_factor;
use super::{Output, Plain, Sessions};
use crate::Instant;
use crate::base::time::{millis, seconds};
use crate::identity::NodeId;
use crate::shared::context::Context;
use crate::wire::{DeliveryMessage, FlowLabel, InBand, PacketHeader, PacketKind};

/// The destination judges loss over at least this time and this many packets.
const WINDOW: Duration = seconds(2);
const WINDOW_PACKETS: u32 = 12;
/// The windows in a row that must each lose over a third. One outage spoils only one.
const LOSSY_WINDOWS: u8 = 2;
const REPORT_SPACING: Duration = millis(500);
/// A report may have to pass the same relay, so the more is lost, the more copies go.
const MOST_REPORT_COPIES: u32 = 8;
/// After a test, or after [`UNHEEDED_REPORTS`], reports pause for this long. The pause doubles
/// while the loss lasts, so an overloaded path is tested less and less.
const FIRST_REPORT_PAUSE: Duration = seconds(8);
const REPORT_PAUSE_DOUBLINGS: u32 = 4;
const UNHEEDED_REPORTS: u8 = 16;

const TEST_PACKETS: u8 = 20;
/// A test fails if fewer arrive.
const PASSING_PACKETS: u8 = 12;
const TEST_SPACING: Duration = millis(100);
/// The wait for the last packet's count.
const TEST_END: Duration = seconds(1);

/// The packets that have come under one key since some time.
#[derive(Clone, Copy)]
struct Window {
    since: Instant,
    key: u16,
    /// The counter of the last packet before the window, and the highest in it.
    after: u32,
    highest: u32,
    received: u32,
}

/// Our part as a destination.
#[derive(Default)]
struct Receiving {
    window: Option<Window>,
    /// How many windows in a row were lossy, and the share of the last that was lost.
    lossy_windows: u8,
    lost_percent: u8,
    next_report: Instant,
    reports: u8,
    pauses: u32,
    /// The number of the peer's latest test, and how many of its packets have come.
    test: Option<(u8, u8)>,
}

/// A delivery test under way.
#[derive(Clone, Copy)]
struct Test {
    sent: u8,
    arrived: u8,
    due: Instant,
    /// The tests in a row that failed before this one.
    failures: u32,
    packet_len: usize,
    data_flow: FlowLabel,
}

/// Both directions of one session.
#[derive(Default)]
pub(super) struct Delivery {
    receiving: Receiving,
    /// The length and flow of our longest packet since the last test began.
    longest_sent: (usize, FlowLabel),
    test_number: u8,
    test: Option<Test>,
}

impl Receiving {
    fn count(&mut self, now: Instant, header: &PacketHeader) {
        let PacketKind::Sealed { key, counter } = header.kind else {
            return;
        };
        let fresh = |after| Window {
            since: now,
            key,
            after,
            highest: after,
            received: 0,
        };
        let Some(window) = self.window.as_mut().filter(|window| window.key == key) else {
            self.window = Some(fresh(counter));
            return;
        };
        window.highest = window.highest.max(counter);
        window.received = window.received.saturating_add(1);
        let expected = window.highest - window.after;
        if expected < WINDOW_PACKETS || now - window.since < WINDOW {
            return;
        }
        let lost = expected.saturating_sub(window.received);
        *window = fresh(window.highest);
        self.lost_percent = (u64::from(lost) * 100 / u64::from(expected)) as u8;
        if lost > expected / 3 {
            self.lossy_windows = self.lossy_windows.saturating_add(1);
        } else {
            self.lossy_windows = 0;
            self.pauses = 0;
        }
    }

    fn pause_reports(&mut self, now: Instant) {
        self.next_report = now + FIRST_REPORT_PAUSE * (1 << self.pauses);
        self.pauses = (self.pauses + 1).min(REPORT_PAUSE_DOUBLINGS);
        self.reports = 0;
    }

    /// Returns how many packets of this test have come.
    fn on_test_packet(&mut self, now: Instant, number: u8) -> u8 {
        let earlier = self.test.filter(|(latest, _)| *latest == number);
        if earlier.is_none() {
            self.pause_reports(now);
        }
        let arrived = earlier.map_or(1, |(_, arrived)| arrived.saturating_add(1));
        self.test = Some((number, arrived));
        arrived
    }
}

impl Delivery {
    pub fn on_sent(&mut self, plain: &Plain) {
        self.longest_sent = self.longest_sent.max((plain.bytes.len(), plain.flow));
    }

    /// Call for each packet from the peer. Returns a report to send, and how many copies of it.
    pub fn on_received(&mut self, cx: &Context, header: &PacketHeader) -> Option<(InBand, u32)> {
        let receiving = &mut self.receiving;
        receiving.count(cx.now, header);
        if receiving.lossy_windows < LOSSY_WINDOWS || cx.now < receiving.next_report {
            return None;
        }
        receiving.next_report = cx.now + REPORT_SPACING * cx.budget.stretch();
        receiving.reports += 1;
        if receiving.reports == UNHEEDED_REPORTS {
            receiving.pause_reports(cx.now);
        }
        let percent = receiving.lost_percent;
        let copies = (100 / u32::from(100 - percent).max(1)).min(MOST_REPORT_COPIES);
        Some((InBand::Delivery(DeliveryMessage::Loss { percent }), copies))
    }

    /// Starts a test, unless we have sent no data since the last.
    fn start_test(&mut self, now: Instant, failures: u32) {
        let (packet_len, data_flow) = std::mem::take(&mut self.longest_sent);
        self.test_number = self.test_number.wrapping_add(1);
        let test = Test {
            sent: 0,
            arrived: 0,
            due: now,
            failures,
            packet_len,
            data_flow,
        };
        self.test = (packet_len > 0).then_some(test);
    }
}

impl Test {
    fn packet(&self, cx: &mut Context, number: u8) -> Plain {
        let mut plain = Plain::of(InBand::Delivery(DeliveryMessage::Test { number }));
        plain
            .bytes
            .resize(self.packet_len.max(plain.bytes.len()), 0);
        plain.flow = self.data_flow;
        while plain.flow == self.data_flow {
            plain.flow = FlowLabel::sparse(self.data_flow.class, cx.random.u32());
        }
        plain
    }
}

impl Sessions {
    pub(super) fn on_delivery_message(
        &mut self,
        cx: &Context,
        peer: NodeId,
        message: DeliveryMessage,
    ) {
        let Some(session) = self.sessions.get_mut(&peer) else {
            return;
        };
        let delivery = &mut session.delivery;
        match (message, &mut delivery.test) {
            (DeliveryMessage::Loss { percent }, None) => {
                tracing::debug!(%peer, "it lost {percent} % of our packets; testing the path");
                delivery.start_test(cx.now, 0);
                self.wake_by(cx.now);
            }
            (DeliveryMessage::Test { number }, _) => {
                let arrived = delivery.receiving.on_test_packet(cx.now, number);
                let count = InBand::Delivery(DeliveryMessage::Count { number, arrived });
                self.send_in_band(cx, peer, Plain::of(count));
            }
            (DeliveryMessage::Count { number, arrived }, Some(test))
                if number == delivery.test_number =>
            {
                test.arrived = test.arrived.max(arrived);
            }
            (DeliveryMessage::Loss { .. } | DeliveryMessage::Count { .. }, _) => {}
        }
    }

    /// Sends the test packets that are due, and reports each peer whose tests keep failing.
    pub(super) fn poll_delivery_tests(&mut self, cx: &mut Context) {
        for peer in self.peers_where(|_, session| session.delivery.test.is_some()) {
            self.continue_test(cx, peer);
            if let Some(test) = self
                .sessions
                .get(&peer)
                .and_then(|session| session.delivery.test)
            {
                self.wake_by(test.due);
            }
        }
    }

    fn continue_test(&mut self, cx: &mut Context, peer: NodeId) {
        let Some(delivery) = self
            .sessions
            .get_mut(&peer)
            .map(|session| &mut session.delivery)
        else {
            return;
        };
        let Some(test) = delivery.test.as_mut().filter(|test| test.due <= cx.now) else {
            return;
        };
        let factor = timeout_factor(cx.budget.stretch());
        if test.arrived >= PASSING_PACKETS {
            delivery.test = None;
        } else if test.sent < TEST_PACKETS {
            test.sent += 1;
            let pause = if test.sent < TEST_PACKETS {
                TEST_SPACING
            } else {
                TEST_END
            };
            test.due = cx.now + pause * factor;
            let packet = test.packet(cx, delivery.test_number);
            self.send_in_band(cx, peer, packet);
        } else {
            let failures = test.failures + 1;
            delivery.start_test(cx.now + TEST_SPACING, failures);
            if failures > factor {
                self.outputs.push_back(Output::Unanswered(peer));
            }
        }
    }
}
