//! When a host follows a plan. Every time counts from the moment at which it learned the plan, so
//! hosts need no common clock, and neighbours switch as close together as the plan reached them.

use std::time::Duration;

use meshcore::Instant;

use super::{Channels, Plan};

/// A host stays where it is for this long after it learns a plan, so that it can pass the plan on.
pub const NOTICE: Duration = Duration::from_secs(5);

pub struct Schedule {
    plan: Plan,
    /// The channels until `starts`.
    before: Channels,
    starts: Instant,
    trial_ends: Instant,
}

impl Schedule {
    /// From a saved plan. Its trial may be any age, so it counts as over.
    pub fn new(plan: Plan) -> Self {
        Self {
            plan,
            before: plan.settled,
            starts: Instant::default(),
            trial_ends: Instant::default(),
        }
    }

    /// Returns whether the plan is news.
    pub fn learn(&mut self, now: Instant, plan: Plan) -> bool {
        let is_news = plan != self.plan;
        if is_news {
            let starts = now + NOTICE;
            *self = Self {
                plan,
                before: self.channels(now),
                starts,
                trial_ends: starts + plan.trial.map_or(Duration::ZERO, |trial| trial.duration()),
            };
        }
        is_news
    }

    pub fn channels(&self, now: Instant) -> Channels {
        match self.plan.trial {
            _ if now < self.starts => self.before,
            Some(trial) if now < self.trial_ends => trial.channels,
            _ => self.plan.settled,
        }
    }

    /// The next time at which [`Self::channels`] may change, while a move is under way.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        [self.starts, self.trial_ends]
            .into_iter()
            .find(|&at| at > now)
    }

    /// The plan, unless it has a trial that is not over.
    pub fn settled_plan(&self, now: Instant) -> Option<Plan> {
        (self.plan.trial.is_none() || now >= self.trial_ends).then_some(self.plan)
    }
}

#[cfg(test)]
mod tests {
    use super::super::Trial;
    use super::super::plan::tests::on;
    use super::*;

    fn at(seconds: u64) -> Instant {
        Instant::from_origin(Duration::from_secs(seconds))
    }

    fn plan(serial: u64, settled: u8, tried: Option<u8>) -> Plan {
        Plan {
            serial,
            settled: on(settled),
            trial: tried.map(|number| Trial {
                channels: on(number),
                seconds: 60,
            }),
        }
    }

    /// On channel 1, and told at 100 s to try channel 6.
    fn trying() -> Schedule {
        let mut schedule = Schedule::new(plan(0, 1, None));
        schedule.learn(at(100), plan(1, 1, Some(6)));
        schedule
    }

    fn channels<const N: usize>(schedule: &Schedule, times: [u64; N]) -> [u8; N] {
        times.map(|time| schedule.channels(at(time)).first.number())
    }

    #[test]
    fn a_host_that_hears_no_more_goes_back_by_itself() {
        let mut schedule = trying();
        assert!(!schedule.learn(at(150), plan(1, 1, Some(6))));
        assert_eq!(channels(&schedule, [104, 105, 164, 165]), [1, 6, 6, 1]);
        assert_eq!(
            [100, 105, 165].map(|time| schedule.deadline(at(time))),
            [Some(at(105)), Some(at(165)), None]
        );
    }

    #[test]
    fn a_confirmation_keeps_the_channel_and_an_undoing_is_passed_on_first() {
        let (mut confirmed, mut undone) = (trying(), trying());
        confirmed.learn(at(163), plan(2, 6, None));
        assert_eq!(channels(&confirmed, [163, 166, 999]), [6, 6, 6]);
        undone.learn(at(120), plan(1, 1, None));
        assert_eq!(channels(&undone, [124, 125]), [6, 1]);
    }

    #[test]
    fn a_restart_ends_a_trial() {
        let schedule = Schedule::new(plan(1, 1, Some(6)));
        assert_eq!(channels(&schedule, [0, 10]), [1, 1]);
        assert!(schedule.settled_plan(at(0)).is_some());
        assert!(trying().settled_plan(at(164)).is_none());
    }
}
