//! Which members chat can reach.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::store::Store;
use super::{Chat, Notice};

/// For so long one look at the node serves every page and task.
const FRESH: Duration = Duration::from_secs(1);

/// The other members that are in reach.
pub struct Reach {
    pub members: BTreeSet<NodeId>,
    pub neighbors: BTreeSet<NodeId>,
    seen: Instant,
}

/// What every client shows above the conversation.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Overview {
    /// The network's name as it was typed.
    pub title: String,
    /// There are other members, and none is in reach.
    pub is_cut_off: bool,
    /// This host is an admin, or reaches one.
    pub reaches_admin: bool,
    /// Those that stand, oldest first.
    pub announcements: Vec<Notice>,
}

impl Chat {
    pub(super) async fn reach(&self) -> Result<Arc<Reach>> {
        let mut known = self.reach.lock().await;
        if let Some(reach) = known.as_ref().filter(|reach| reach.seen.elapsed() < FRESH) {
            return Ok(reach.clone());
        }
        let reach = self.engine.call(|engine| {
            let node = &engine.node;
            let now = crate::linux::sys::now();
            let links = node.links().into_iter();
            let neighbors = BTreeSet::from_iter(links.map(|link| link.neighbor.node));
            let members = node.members().map(|member| member.id);
            let is_in_reach = |&id: &NodeId| id != node.me().id && node.presence(now, id).reachable;
            Reach {
                members: members.filter(is_in_reach).collect(),
                neighbors,
                seen: Instant::now(),
            }
        });
        Ok(known.insert(Arc::new(reach.await?)).clone())
    }

    pub async fn overview(&self) -> Result<Overview> {
        let reach = self.reach().await?;
        self.with(move |store| store.overview(&reach)).await
    }
}

impl Store {
    pub(super) fn overview(&self, reach: &Reach) -> Result<Overview> {
        let roster = self.roster.borrow().clone();
        let me = self.me();
        let is_near = |admin: &NodeId| *admin == me || reach.members.contains(admin);
        Ok(Overview {
            title: roster.network_title.clone(),
            is_cut_off: reach.members.is_empty() && roster.members().any(|(id, _)| id != me),
            reaches_admin: roster.admins.iter().any(is_near),
            announcements: self.announcements(true)?,
        })
    }
}
