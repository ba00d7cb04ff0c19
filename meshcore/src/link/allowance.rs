//! A token bucket of air time.

use std::time::Duration;

use crate::Instant;
use crate::tuning::channel::SMALLEST_SAVINGS;

#[derive(Default)]
pub(super) struct Allowance {
    /// The seconds of air that have been spent and not yet earned back.
    spent: f32,
    spent_at: Instant,
}

impl Allowance {
    /// It earns `share` of the time that passes, and saves for as long as `saved_for`.
    pub fn try_spend(
        &mut self,
        now: Instant,
        airtime: Duration,
        share: f32,
        saved_for: Duration,
        is_forced: bool,
    ) -> bool {
        let savings = (share * saved_for.as_secs_f32()).max(SMALLEST_SAVINGS.as_secs_f32());
        let earned = share * (now - std::mem::replace(&mut self.spent_at, now)).as_secs_f32();
        self.spent = (self.spent.min(savings) - earned).max(0.0);
        let is_allowed = is_forced || self.spent + airtime.as_secs_f32() <= savings;
        if is_allowed {
            self.spent += airtime.as_secs_f32();
        }
        is_allowed
    }
}
