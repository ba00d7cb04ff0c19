//! The budget for control traffic on one channel: a token bucket of air time.

use std::time::Duration;

use crate::Instant;
use crate::tuning::channel::{ALLOWANCE_SAVED_FOR, SMALLEST_SAVINGS};

/// How much a control frame matters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::link) enum Need {
    /// It only makes something quicker or surer, so it leaves half of the savings to the others.
    Optional,
    /// It makes or repairs a link or a path.
    Useful,
    /// Traffic cannot flow without it. It is charged, but never refused.
    Essential,
}

#[derive(Default)]
pub(super) struct Allowance {
    /// The seconds of air that have been spent and not yet earned back.
    spent: f32,
    spent_at: Instant,
}

impl Allowance {
    /// It earns `share` of the time that passes.
    pub fn try_spend(&mut self, now: Instant, airtime: Duration, share: f32, need: Need) -> bool {
        let savings =
            (share * ALLOWANCE_SAVED_FOR.as_secs_f32()).max(SMALLEST_SAVINGS.as_secs_f32());
        let earned = share * (now - std::mem::replace(&mut self.spent_at, now)).as_secs_f32();
        self.spent = (self.spent.min(savings) - earned).max(0.0);
        let spent = self.spent + airtime.as_secs_f32();
        let is_allowed = match need {
            Need::Optional => spent <= savings / 2.0,
            Need::Useful => spent <= savings,
            Need::Essential => true,
        };
        if is_allowed {
            self.spent = spent;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::{millis, seconds};

    #[test]
    fn optional_frames_leave_half_to_useful_ones_and_essential_ones_always_go() {
        let mut allowance = Allowance::default();
        let mut passed = |now, need| {
            (0..100)
                .filter(|_| allowance.try_spend(now, millis(9), 0.01, need))
                .count()
        };
        let start = Instant::default();
        assert_eq!(
            [Need::Optional, Need::Useful, Need::Essential].map(|need| passed(start, need)),
            [11, 11, 100]
        );
        assert_eq!(passed(start + seconds(5), Need::Useful), 5);
    }
}
