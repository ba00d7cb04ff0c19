//! The air that multicast may take on one radio, divided evenly among its flows.
//!
//! Nothing acknowledges a broadcast, so nothing else would keep one from filling the radio's queue.
//! The share falls as the wait for the channel grows. Packets beyond it are dropped at once: they
//! would only be late, and would make unicast late too.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Instant, limits};

#[derive(Default)]
pub(super) struct GroupShare {
    /// For each flow, the air that it has taken beyond its part of the share.
    debts: BTreeMap<u64, Duration>,
    paid_at: Instant,
}

impl GroupShare {
    /// Whether `flow` may take `airtime` now. If so, it is charged. All flows together may take
    /// `share` of the time, and run ahead of that by `burst`.
    pub fn admit(
        &mut self,
        now: Instant,
        flow: u64,
        airtime: Duration,
        share: f32,
        burst: Duration,
    ) -> bool {
        let mut earned = (now - std::mem::replace(&mut self.paid_at, now)).mul_f32(share);
        // What a flow does not need of its part goes to the others.
        while let Some(least) = self
            .debts
            .values()
            .copied()
            .min()
            .filter(|_| !earned.is_zero())
        {
            let flows = self.debts.len() as u32;
            let part = earned / self.debts.len() as u32;
            self.debts.retain(|_, debt| {
                *debt -= least.min(part);
                !debt.is_zero()
            });
            earned = earned.saturating_sub(if least < part { least * flows } else { earned });
        }
        let has_room = self.debts.len() < limits::MULTICAST_FLOWS || self.debts.contains_key(&flow);
        let shared = || {
            self.debts
                .keys()
                .copied()
                .nth(flow as usize % limits::MULTICAST_FLOWS)
                .unwrap_or(flow)
        };
        let flow = if has_room { flow } else { shared() };
        let allowed = burst / self.debts.len().max(1) as u32;
        let debt = self.debts.entry(flow).or_default();
        let is_admitted = *debt < allowed;
        if is_admitted {
            *debt += airtime;
        }
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::millis;
    use crate::tuning::scheduler::GROUP_BURST;

    #[test]
    fn heavy_flows_are_thinned_alike_and_a_light_one_loses_nothing() {
        let mut share = GroupShare::default();
        let mut passed = [0; 3];
        for tick in 0..100_000 {
            for (flow, every) in [1, 2, 100]
                .into_iter()
                .enumerate()
                .filter(|(_, every)| tick % every == 0)
            {
                let is_admitted = share.admit(
                    Instant::from_origin(millis(tick)),
                    flow as u64,
                    millis(1),
                    0.5,
                    GROUP_BURST,
                );
                assert!(is_admitted || every < 100);
                passed[flow] += u32::from(is_admitted);
            }
        }
        let taken = passed.iter().sum::<u32>() as f32 / 100_000.0;
        assert!(
            passed[0].abs_diff(passed[1]) < 200 && (taken - 0.5).abs() < 0.02,
            "{passed:?}"
        );
    }

    #[test]
    fn further_flows_share_a_count() {
        let mut share = GroupShare::default();
        (0..1000).for_each(|flow| {
            _ = share.admit(Instant::default(), flow, millis(1), 1.0, GROUP_BURST)
        });
        assert_eq!(share.debts.len(), limits::MULTICAST_FLOWS);
    }
}
