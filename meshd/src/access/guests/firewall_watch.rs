//! Whether another firewall on this host drops what guests may send.
//!
//! Firewalls are written in too many ways to be read, and no test packet can be made to come in on
//! the guests' interface. So the guests' own packets are counted, before and after the others.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::OptionFuture;
use meshcore::Instant;
use tokio::sync::watch;
use tokio::task::spawn_blocking;

use super::nftables::GuestTraffic;
use crate::linux::nftables::RulesetWatch;
use crate::linux::sys;
use crate::text;

const PERIOD: Duration = Duration::from_secs(3);
/// Changes to legacy iptables are not announced, so a block that nobody meets again is forgotten.
const MEMORY: Duration = Duration::from_secs(600);

/// One kind of traffic.
#[derive(Default)]
struct Tally {
    /// The counters as they were last read.
    counts: [u64; 2],
    blocked_until: Instant,
}

impl Tally {
    /// A firewall may rightly pass only certain hosts or ports, so a block is where packets have
    /// come and none has passed.
    fn update(&mut self, now: Instant, [entered, left]: [u64; 2]) {
        let [had_entered, had_left] = std::mem::replace(&mut self.counts, [entered, left]);
        if left != had_left || entered < had_entered {
            self.blocked_until = now;
        } else if entered > had_entered {
            self.blocked_until = now + MEMORY;
        }
    }
}

fn describe(interface: &str, blocked: &[GuestTraffic]) -> Vec<String> {
    let message = |is_forwarded: bool| {
        let kinds = blocked
            .iter()
            .filter(|kind| kind.is_forwarded() == is_forwarded);
        let kinds = Vec::from_iter(kinds.map(|kind| kind.description()));
        let cure = if is_forwarded {
            format!(
                "run `sudo ufw route allow in on {interface}`, or with Docker accept {interface} both ways in the chain DOCKER-USER, or accept it both ways in your own forward chain"
            )
        } else {
            format!(
                "run `sudo ufw allow in on {interface}`, or accept {interface} in your own input chain"
            )
        };
        (!kinds.is_empty()).then(|| {
            let kinds = text::enumerate(&kinds);
            format!("another firewall on this host drops guests' {kinds}; {cure}")
        })
    };
    [false, true].into_iter().filter_map(message).collect()
}

/// Keeps `problems` at what is dropped on the guests' `interface`, with the cures. Ends only with
/// an error.
pub async fn follow(
    tunnel: &str,
    interface: &str,
    problems: &watch::Sender<Vec<String>>,
) -> Result<()> {
    let mut changes = RulesetWatch::open().ok();
    let mut tallies = BTreeMap::new();
    loop {
        let tunnel = tunnel.to_owned();
        let counted = spawn_blocking(move || GuestTraffic::count(&tunnel)).await?;
        let now = sys::now();
        for (kind, counts) in counted {
            let fresh = Tally {
                counts,
                ..Tally::default()
            };
            tallies.entry(kind).or_insert(fresh).update(now, counts);
        }
        let blocked = (tallies.iter()).filter(|(_, tally)| now < tally.blocked_until);
        let blocked = Vec::from_iter(blocked.map(|(&kind, _)| kind));
        problems.send_replace(describe(interface, &blocked));
        tokio::select! {
            // What the old rules dropped says nothing of the new ones.
            Some(()) = OptionFuture::from(changes.as_mut().map(RulesetWatch::changed)) => tallies.clear(),
            () = tokio::time::sleep(PERIOD) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_lasts_from_a_drop_with_nothing_passed_until_something_passes() {
        let now = Instant::default();
        let mut tally = Tally::default();
        let readings = [[0, 0], [9, 3], [10, 3], [10, 3], [12, 4], [20, 4], [2, 4]];
        let verdicts = readings.map(|counts| {
            tally.update(now, counts);
            now < tally.blocked_until
        });
        assert_eq!(verdicts, [false, false, true, true, false, true, false]);
    }
}
