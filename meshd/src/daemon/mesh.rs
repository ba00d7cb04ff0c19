//! One membership's time in the daemon: its engine, and the tasks that serve it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use meshcore::identity::Membership;
use meshcore::{DropReason, Event, Node, TraceId, TracedPath, limits};
use tokio::sync::{Notify, broadcast, mpsc, watch};
use tokio::task::JoinSet;

use super::interfaces::{Condition, Interfaces};
use crate::control::views;
use crate::engine::{self, Handle};
use crate::net::Netlink;
use crate::settings::Settings;
use crate::state::StateDir;
use crate::sys;

pub const CLONE_WARNING: &str = "another running host has this host's key, as after cloning a disk image; \
    run `meshd leave` and `meshd join` on one of them";
/// Changes to the directory within this time share one write.
const SAVE_DELAY: Duration = Duration::from_secs(2);

/// What the control socket needs of a running mesh.
#[derive(Clone)]
pub struct Mesh {
    pub engine: Handle,
    pub settings: Arc<Settings>,
    pub condition: watch::Receiver<Condition>,
    pub save_problem: watch::Receiver<Option<String>>,
    pub traces: broadcast::Sender<(TraceId, Vec<TracedPath>)>,
    pub started: meshcore::Instant,
}

pub struct Running {
    pub mesh: Mesh,
    pub membership: Membership,
    tasks: JoinSet<Result<()>>,
    thread: std::thread::JoinHandle<()>,
}

impl Running {
    /// Returns once the mesh interface is up.
    pub async fn start(state: &StateDir, settings: &Settings, membership: Membership) -> Result<Self> {
        let (started, saved) = (sys::now(), state.directory(&membership.network)?);
        let node = Node::new(started, sys::random()?, membership.clone(), settings.protocol(), saved);
        let (me, netlink, changes) = (node.me().clone(), Netlink::connect()?, Netlink::watch()?);
        let (engine, events, thread) = engine::spawn(node)?;
        let (settings, (problem, save_problem)) = (Arc::new(settings.clone()), watch::channel(None));
        let mut interfaces = Interfaces::new(engine.clone(), netlink.clone(), settings.clone());
        let (condition, traces) = (interfaces.condition(), broadcast::Sender::new(limits::TRACES));
        let mesh = Mesh { engine: engine.clone(), settings, condition, save_problem, traces, started };
        let mut running = Self { mesh: mesh.clone(), membership, tasks: JoinSet::new(), thread };
        if let Err(error) = interfaces.start().await {
            running.stop().await;
            return Err(error);
        }
        let (network, tunnel) = (&running.membership.network.name, &mesh.settings.tunnel.name);
        tracing::info!("{} is up in {network}: {tunnel} has {} and {}", me.name, me.ipv4, me.ipv6);
        let (renumbered, changed) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
        running.tasks.spawn(interfaces.follow(changes, renumbered.clone()));
        running.tasks.spawn(save_directory(state.clone(), engine, changed.clone(), problem));
        running.tasks.spawn(relay_events(mesh, netlink, events, renumbered, changed));
        Ok(running)
    }

    /// Waits for a task to end, which none should.
    pub async fn failure(running: &mut Option<Self>) -> anyhow::Error {
        let Some(running) = running else { return std::future::pending().await };
        match running.tasks.join_next().await {
            Some(Ok(Err(error))) => error,
            _ => anyhow!("the mesh stopped unexpectedly"),
        }
    }

    /// Returns once the mesh interface is gone.
    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
        self.mesh.engine.call(engine::Engine::stop).await.ok();
        self.thread.join().ok();
    }
}

async fn relay_events(
    mesh: Mesh,
    netlink: Netlink,
    mut events: mpsc::Receiver<Event>,
    renumbered: Arc<Notify>,
    directory_changed: Arc<Notify>,
) -> Result<()> {
    let name = |id| mesh.engine.call(move |engine| views::name(&engine.node, id));
    while let Some(event) = events.recv().await {
        match event {
            Event::NeighborUp(id) => name(id).await.map(|name| tracing::info!("{name} is a neighbour"))?,
            Event::NeighborDown(id) => name(id).await.map(|name| tracing::info!("{name} is no longer a neighbour"))?,
            Event::Resolved { interface, address, mac } => {
                if mesh.settings.link.prime_neighbors
                    && let Err(error) = netlink.confirm_neighbor(interface.0, address, mac).await
                {
                    tracing::debug!("cannot give the kernel the hardware address of {address}: {error}");
                }
            }
            Event::DirectoryChanged => directory_changed.notify_one(),
            Event::Renumbered(address) => {
                tracing::warn!("another member holds this host's IPv4 address; the new one is {address}");
                renumbered.notify_one();
            }
            Event::Cloned(true) => tracing::warn!("{CLONE_WARNING}"),
            Event::Cloned(false) => tracing::info!("the host that shared this host's key is gone"),
            Event::MulticastLimit { reason: DropReason::TooManyGroups, group } => tracing::warn!(
                "too many multicast groups, so {group} is not carried; a host may join {0} and send to {0}, and relays {1}",
                limits::JOINED_GROUPS,
                limits::GROUPS
            ),
            Event::MulticastLimit { group, .. } => tracing::warn!(
                "dropping packets for {group}: a source is over its rate \
                (this host's are multicast.rate, multicast.discovery_rate and multicast.broadcast_rate)"
            ),
            Event::Traced { id, paths } => drop(mesh.traces.send((id, paths))),
        }
    }
    Ok(())
}

/// The mesh runs as well without the file, so a failure is only reported.
async fn save_directory(
    state: StateDir,
    engine: Handle,
    changed: Arc<Notify>,
    problem: watch::Sender<Option<String>>,
) -> Result<()> {
    loop {
        changed.notified().await;
        tokio::time::sleep(SAVE_DELAY).await;
        let (network, records) =
            engine.call(|it| (it.node.membership().network.clone(), it.node.export_directory())).await?;
        let state = state.clone();
        let failure = tokio::task::spawn_blocking(move || state.save_directory(&network, &records)).await?.err();
        let failure = failure.map(|error| format!("{error:#}"));
        if let (None, Some(failure)) = (problem.send_replace(failure.clone()), &failure) {
            tracing::warn!("{failure}");
        }
        if failure.is_some() {
            changed.notify_one();
        }
    }
}
