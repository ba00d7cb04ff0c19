//! Acting on the node's events.

use super::Mesh;
use super::{admin, stations};
use crate::control::views;
use crate::doctor::CLONE_WARNING;
use crate::net::Netlink;
use crate::pace::{Allowance, Quota};
use crate::sys;
use anyhow::Result;
use meshcore::{DropReason, Event, limits};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, mpsc};

/// The log is usually on a memory card, and on a crowded radio neighbours come and go all day. So
/// after a burst of such lines, only one is logged for each pause.
const NEIGHBOR_LINES: Quota = Quota {
    burst: 100,
    spacing: Duration::from_secs(60),
};

#[derive(Default)]
struct NeighborLog(Allowance);

impl NeighborLog {
    fn write(&mut self, name: &str, what: &str) {
        if self.0.take(sys::now(), NEIGHBOR_LINES).is_ok() {
            tracing::info!("{name} {what}");
        } else {
            tracing::debug!("{name} {what}");
        }
    }
}

/// Passes each of the node's events to whatever needs it.
pub(super) async fn relay_events(
    mesh: Mesh,
    netlink: Netlink,
    mut events: mpsc::Receiver<Event>,
    renumbered: Arc<Notify>,
) -> Result<()> {
    let name = |id| {
        mesh.engine
            .call(move |engine| views::name(&engine.node, id))
    };
    let mut told = Vec::new();
    let mut log = NeighborLog::default();
    while let Some(event) = events.recv().await {
        match event {
            Event::NeighborUp(id) => {
                if let Some(chat) = mesh.open_chat() {
                    chat.note_heard(id);
                }
                log.write(&name(id).await?, "is a neighbour");
            }
            Event::NeighborDown(id) => log.write(&name(id).await?, "is no longer a neighbour"),
            Event::Resolved {
                interface,
                address,
                mac,
            } => {
                let wanted = mesh.settings.borrow().link.prime_neighbors;
                if wanted
                    && let Err(error) = netlink.confirm_neighbor(interface.0, address, mac).await
                {
                    tracing::debug!(
                        "cannot give the kernel the hardware address of {address}: {error}"
                    );
                }
            }
            Event::Unanswered { interface, mac } => {
                stations::reset_station(&mesh, interface, mac).await
            }
            Event::Decreed => {
                mesh.save_now.notify_one();
                mesh.directory.send_replace(());
            }
            Event::DirectoryChanged => {
                mesh.directory.send_replace(());
                let notices = mesh
                    .engine
                    .call(|engine| admin::notices(&engine.node))
                    .await?;
                for notice in notices.iter().filter(|notice| !told.contains(*notice)) {
                    tracing::warn!("{notice}");
                }
                told = notices;
                if let Some(chat) = mesh.open_chat() {
                    chat.update_roster().await?;
                }
            }
            Event::TreeJoined(group) => {
                if let Some(chat) = mesh.open_chat() {
                    chat.on_tree_joined(group);
                }
            }
            Event::Renumbered(_) => renumbered.notify_one(),
            Event::Cloned(true) => tracing::warn!("{CLONE_WARNING}"),
            Event::Cloned(false) => tracing::info!("the host that shared this host's key is gone"),
            Event::MulticastLimit { reason, group } => warn_of_multicast_limit(reason, group),
            Event::Traced { id, paths } => drop(mesh.traces.send((id, paths))),
        }
    }
    Ok(())
}

fn warn_of_multicast_limit(reason: DropReason, group: std::net::IpAddr) {
    if reason == DropReason::TooManyGroups {
        tracing::warn!(
            "too many multicast groups, so {group} is not carried; a host may join {0} and send to {0}, and relays {1}",
            limits::JOINED_GROUPS,
            limits::GROUPS
        );
    } else {
        tracing::warn!(
            "dropping packets for {group}: a source is over its rate \
             (this host's are multicast.rate, multicast.discovery_rate and multicast.broadcast_rate)"
        );
    }
}
