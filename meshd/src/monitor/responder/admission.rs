//! Which requests are served, so that a speed test cannot be used to flood the mesh.

use std::collections::BTreeMap;
use std::time::Duration;

use meshcore::identity::NodeId;
use meshcore::{Instant, Limiter};

use super::{Reply, Request};
use meshcore::limits::Rate;

/// Speed tests answered for one member, and as many pictures.
const OF_ONE: Rate = Rate {
    burst: 3,
    spacing: Duration::from_secs(60),
};
/// Speed tests answered for all together, and as many pictures.
const OF_ALL: Rate = Rate {
    burst: 6,
    spacing: Duration::from_secs(30),
};
/// How long one member's test keeps others out, if it is not finished.
const TEST_TIME: Duration = Duration::from_secs(25);

#[derive(Default)]
struct Usage {
    of_all: Limiter,
    of_each: BTreeMap<NodeId, Limiter>,
}

impl Usage {
    fn take(&mut self, now: Instant, member: NodeId) -> Result<(), Duration> {
        self.of_each
            .retain(|_, used| !used.until_full(now).is_zero());
        let mut its = self.of_each.get(&member).copied().unwrap_or_default();
        its.take(now, OF_ONE, 1)?;
        self.of_all.take(now, OF_ALL, 1)?;
        self.of_each.insert(member, its);
        Ok(())
    }
}

/// The one speed test that may run at a time.
struct Test {
    member: NodeId,
    next: Request,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Admission {
    tests: Usage,
    pictures: Usage,
    test: Option<Test>,
}

impl Admission {
    /// Returns the [`Reply`].
    pub fn admit(&mut self, now: Instant, member: NodeId, request: Request) -> u8 {
        self.test.take_if(|test| test.until <= now);
        let admitted = match (request, &mut self.test) {
            (Request::Picture, _) => self.pictures.take(now, member),
            (Request::Echo, Some(test)) => Err(test.until - now),
            (Request::Echo, None) => self.tests.take(now, member).map(|()| {
                self.test = Some(Test {
                    member,
                    next: Request::Sink,
                    until: now + TEST_TIME,
                });
            }),
            (_, Some(test)) if test.member == member && test.next == request => {
                test.next = if request == Request::Sink {
                    Request::Source
                } else {
                    Request::Echo
                };
                Ok(())
            }
            _ => return Reply::REFUSED,
        };
        admitted.map_or_else(Reply::wait, |()| Reply::ACCEPTED)
    }

    /// Call when the last step of a member's test is over.
    pub fn end_test(&mut self, member: NodeId) {
        self.test
            .take_if(|test| test.member == member && test.next == Request::Echo);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEPS: [Request; 3] = [Request::Echo, Request::Sink, Request::Source];

    fn run_test(admission: &mut Admission, second: u64, member: u8) -> bool {
        let now = Instant::from_origin(Duration::from_secs(second));
        let member = NodeId::from_bytes([member; 8]);
        let is_served = STEPS
            .iter()
            .all(|&step| admission.admit(now, member, step) == Reply::ACCEPTED);
        admission.end_test(member);
        is_served
    }

    #[test]
    fn one_member_gets_a_test_a_minute_and_leaves_room_for_others() {
        let mut admission = Admission::default();
        let served = (0..3600).filter(|&second| run_test(&mut admission, second, 1));
        assert_eq!(served.count(), 62);
        assert!(run_test(&mut admission, 3600, 2));
        let mut admission = Admission::default();
        let served = (0..3600).filter(|&second| run_test(&mut admission, second, second as u8));
        assert_eq!(served.count(), 125);
    }

    #[test]
    fn each_step_is_served_once_and_only_to_the_member_whose_test_it_is() {
        let mut admission = Admission::default();
        let mut admit = |member, request| {
            admission.admit(Instant::default(), NodeId::from_bytes([member; 8]), request)
        };
        assert_eq!(admit(1, Request::Source), Reply::REFUSED);
        assert_eq!(admit(1, Request::Echo), Reply::ACCEPTED);
        assert_eq!(
            [Request::Echo, Request::Sink].map(|step| admit(2, step)),
            [26, Reply::REFUSED]
        );
        let steps = [
            Request::Sink,
            Request::Sink,
            Request::Source,
            Request::Source,
        ];
        assert_eq!(
            steps.map(|step| admit(1, step) == Reply::ACCEPTED),
            [true, false, true, false]
        );
    }
}
