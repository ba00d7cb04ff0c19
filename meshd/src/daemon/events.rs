//! Acting on the node's events.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use meshcore::{DropReason, Event, Limiter, limits};
use tokio::sync::{Notify, mpsc};

use super::mesh::Mesh;
use crate::admin::notices::notices;
use crate::directory::names::name_of;
use crate::linux::{Netlink, sys};
use crate::monitor::doctor::mesh::CLONE_WARNING;
use crate::radio::stations;
use meshcore::limits::Rate;

/// The log is usually on a memory card, and on a crowded radio neighbours come and go all day. So
/// after a burst of such lines, only one is logged for each pause.
const NEIGHBOR_LINES: Rate = Rate {
    burst: 100,
    spacing: Duration::from_secs(60),
};

#[derive(Default)]
struct NeighborLog(Limiter);

impl NeighborLog {
    fn write(&mut self, name: &str, what: &str) {
        if self.0.take(sys::now(), NEIGHBOR_LINES, 1).is_ok() {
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
    let name = |id| mesh.host.node(move |node| name_of(node, id));
    let mut told = Vec::new();
    let mut log = NeighborLog::default();
    while let Some(event) = events.recv().await {
        match event {
            Event::NeighborUp(id) => {
                if let Some(chat) = mesh.chat.if_open() {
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
                let wanted = mesh.host.settings.borrow().link.prime_neighbors;
                if wanted
                    && let Err(error) = netlink.confirm_neighbor(interface.0, address, mac).await
                {
                    tracing::debug!(
                        "cannot give the kernel the hardware address of {address}: {error}"
                    );
                }
            }
            Event::Unanswered { interface, mac } => {
                stations::reset_station(&mesh.host, interface, mac).await
            }
            Event::Decreed => {
                mesh.host.directory.save_soon();
                mesh.host.directory.note_change();
            }
            Event::DirectoryChanged => {
                mesh.host.directory.note_change();
                let notices = mesh.host.node(|node| notices(node)).await?;
                for notice in notices.iter().filter(|notice| !told.contains(*notice)) {
                    tracing::warn!("{notice}");
                }
                told = notices;
                if let Some(chat) = mesh.chat.if_open() {
                    chat.update_roster().await?;
                }
            }
            Event::TreeJoined(group) => {
                if let Some(chat) = mesh.chat.if_open() {
                    chat.on_tree_joined(group);
                }
            }
            Event::Renumbered(_) => renumbered.notify_one(),
            Event::Cloned(true) => tracing::warn!("{CLONE_WARNING}"),
            Event::Cloned(false) => tracing::info!("the host that shared this host's key is gone"),
            Event::MulticastLimit { reason, group } => warn_of_multicast_limit(reason, group),
            Event::Traced { id, paths } => mesh.monitor.note_trace(id, paths),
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
