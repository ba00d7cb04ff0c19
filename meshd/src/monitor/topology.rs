//! Topology queries for the map. Clients that ask at about the same time share one.

use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use meshcore::{Instant, limits};

use super::Monitor;
use super::map::{self, Map};
use crate::directory::names::find_member;
use crate::linux::sys;

/// From a round's start to its last answer.
const GATHERING: Duration = Duration::from_millis(800);
/// A round costs each member a few frames, so in a large network they come less often.
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);
const PERIOD_PER_MEMBER: Duration = Duration::from_millis(8);

#[derive(Default)]
pub struct Rounds(Mutex<Schedule>);

#[derive(Default)]
struct Schedule {
    latest: Option<Instant>,
    /// The groups that were last asked for, newest first.
    groups: Vec<IpAddr>,
}

impl Monitor {
    /// Waits for a round's answers. The paths to `member` are left out if they are not found, or
    /// take longer than `timeout`.
    pub async fn map(
        &self,
        member: Option<String>,
        group: Option<IpAddr>,
        timeout: Duration,
    ) -> Result<Map> {
        if let Some(member) = member.clone() {
            self.host
                .node(move |node| find_member(node, &member))
                .await??;
        }
        let members = self.host.node(|node| node.members().count()).await?;
        let now = sys::now();
        let period = SHORTEST_PERIOD.max(PERIOD_PER_MEMBER * members as u32);
        let (start, groups) = {
            let mut schedule = self.rounds.0.lock().unwrap_or_else(PoisonError::into_inner);
            let is_new = group.is_some_and(|group| !schedule.groups.contains(&group));
            schedule.groups.splice(..0, group.filter(|_| is_new));
            schedule.groups.truncate(limits::QUERIED_GROUPS);
            match schedule.latest {
                Some(start) if now < start + GATHERING && !is_new => (start, None),
                latest => (
                    *schedule
                        .latest
                        .insert(latest.map_or(now, |previous| now.max(previous + period))),
                    Some(schedule.groups.clone()),
                ),
            }
        };
        // Others count on this round, so it starts even if its asker has gone.
        let engine = self.host.engine.clone();
        tokio::spawn(async move {
            tokio::time::sleep(start - now).await;
            let groups = groups?;
            engine
                .call(|engine| engine.node.query_topology(sys::now(), groups))
                .await
                .ok()
        });
        let paths = async {
            tokio::time::sleep(start - now).await;
            tokio::time::timeout(timeout.max(GATHERING), self.trace(member?))
                .await
                .ok()?
                .ok()
        };
        let (paths, ()) = tokio::join!(paths, tokio::time::sleep((start + GATHERING) - now));
        let previous =
            Instant::from_origin((start - Instant::default()).saturating_sub(period * 3 / 2));
        let rounds = map::Rounds {
            latest: start,
            previous,
        };
        let map = self
            .with_journal(move |node, journal| Map::draw(node, journal, sys::now(), rounds, group))
            .await?;
        Ok(map.with_paths(paths.map(|trace| trace.paths).unwrap_or_default()))
    }
}
