//! One membership's time in the daemon: its engine, and the tasks that serve it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use meshcore::identity::Membership;
use meshcore::{DropReason, Event, Node, TraceId, TracedPath, limits};
use tokio::sync::{Mutex, Notify, broadcast, mpsc, watch};
use tokio::task::JoinSet;

use super::chatter::{self, ChatState};
use super::interfaces::{Condition, Interfaces};
use super::policy::Policy;
use super::wifi::Wifi;
use super::{admin, names, peers, stations};
use crate::control::views;
use crate::doctor::CLONE_WARNING;
use crate::engine::{self, Handle};
use crate::net::Netlink;
use crate::settings::Settings;
use crate::state::StateDir;
use crate::sys;

/// Changes to the directory within this time share one write.
const SAVE_DELAY: Duration = Duration::from_secs(2);

/// What the control socket needs of a running mesh.
#[derive(Clone)]
pub struct Mesh {
    pub engine: Handle,
    pub settings: watch::Sender<Settings>,
    pub condition: watch::Receiver<Condition>,
    /// What is wrong with saving, the policy, the resolver and distant peers.
    problems: [watch::Receiver<Option<String>>; 4],
    /// Changes when the directory does.
    pub directory: watch::Sender<()>,
    pub state: StateDir,
    /// Held while saving, so that an older copy never replaces a newer.
    saving: Arc<Mutex<()>>,
    pub chat: watch::Receiver<ChatState>,
    pub traces: broadcast::Sender<(TraceId, Vec<TracedPath>)>,
    pub(super) rounds: Arc<super::survey::Rounds>,
    pub started: meshcore::Instant,
}

impl Mesh {
    /// What is wrong beside the mesh itself.
    pub fn troubles(&self) -> Vec<String> {
        let chat = if let ChatState::Failed(why) = &*self.chat.borrow() { Some(why.clone()) } else { None };
        self.problems.iter().filter_map(|it| it.borrow().clone()).chain(chat).collect()
    }

    pub async fn save_directory(&self) -> Result<()> {
        let (_turn, state) = (self.saving.lock().await, self.state.clone());
        let (network, records) =
            self.engine.call(|it| (it.node.membership().network.clone(), it.node.export_directory())).await?;
        tokio::task::spawn_blocking(move || state.save_directory(&network, &records)).await?
    }
}

pub struct Running {
    pub mesh: Mesh,
    pub membership: Membership,
    tasks: JoinSet<Result<()>>,
    /// Outlives its task, to give the radio back.
    interfaces: Arc<Mutex<Interfaces>>,
    policy: Arc<Mutex<Policy>>,
    thread: std::thread::JoinHandle<()>,
}

impl Running {
    /// Returns once the mesh interface is up.
    pub async fn start(state: &StateDir, settings: Settings, membership: Membership) -> Result<Self> {
        let (started, network) = (sys::now(), membership.network.clone());
        let node =
            Node::new(started, sys::random()?, membership.clone(), settings.protocol(), state.directory(&network)?);
        let (me, netlink, changes) = (node.me().clone(), Netlink::connect()?, Netlink::watch()?);
        let radio = |name| Wifi::new(name, network.clone(), settings.wifi.multicast_mbps.0, state.runtime().to_owned());
        let wifi = settings.wifi.interface.0.clone().map(radio).transpose()?;
        let (engine, events, thread) = engine::spawn(node, settings.link.copy_dscp)?;
        let (tunnel, settings) = (settings.tunnel.clone(), watch::Sender::new(settings));
        let interfaces = Interfaces::new(engine.clone(), netlink.clone(), settings.subscribe(), wifi);
        let (condition, traces) = (interfaces.condition(), broadcast::Sender::new(limits::TRACES));
        let ((chat_state, chat), reporters) =
            (watch::channel(ChatState::Starting), [(); 4].map(|()| watch::Sender::new(None)));
        let (problems, directory, saving) =
            (reporters.each_ref().map(watch::Sender::subscribe), watch::Sender::new(()), Arc::default());
        let mesh = Mesh {
            engine,
            settings,
            condition,
            problems,
            directory,
            state: state.clone(),
            saving,
            chat,
            traces,
            rounds: Arc::default(),
            started,
        };
        let interfaces = Arc::new(Mutex::new(interfaces));
        let policy = Arc::new(Mutex::new(Policy::new(mesh.clone(), netlink.clone(), state.runtime())));
        let mut running = Self {
            mesh: mesh.clone(),
            membership,
            tasks: JoinSet::new(),
            interfaces: interfaces.clone(),
            policy: policy.clone(),
            thread,
        };
        let first_look = async {
            policy.lock().await.start().await?;
            peers::open(&mesh).await?;
            interfaces.lock().await.start().await
        };
        if let Err(error) = first_look.await {
            running.stop().await;
            return Err(error);
        }
        if tunnel.enabled {
            tracing::info!("{} is up in {}: {} has {} and {}", me.name, network.name, tunnel.name, me.ipv4, me.ipv6);
        } else {
            tracing::info!("{} is up in {}, and only relays", me.name, network.name);
        }
        let (renumbered, decreed) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
        let (wake, host_changes, [of_saving, of_policy, of_names, of_peers]) =
            (renumbered.clone(), changes.clone(), reporters);
        running.tasks.spawn(async move { interfaces.lock().await.follow(changes, wake).await });
        running.tasks.spawn(async move { policy.lock().await.follow(host_changes, of_policy).await });
        running.tasks.spawn(keep_saving(mesh.clone(), decreed.clone(), of_saving));
        running.tasks.spawn(names::follow(mesh.clone(), of_names));
        running.tasks.spawn(stations::report(mesh.clone()));
        running.tasks.spawn(peers::follow(mesh.clone(), of_peers));
        running.tasks.spawn(chatter::run(
            mesh.clone(),
            state.chat_directory(&network),
            running.membership.clone(),
            chat_state,
        ));
        running.tasks.spawn(relay_events(mesh, netlink, events, renumbered, decreed));
        Ok(running)
    }

    /// Takes up new settings, unless they need a fresh start.
    pub async fn adapt(&self, settings: &Settings) -> Result<bool> {
        let possible = self.mesh.settings.borrow().can_become(settings);
        if possible {
            let (config, copies_dscp) = (settings.protocol(), settings.link.copy_dscp);
            let change = move |engine: &mut engine::Engine| {
                engine.node.set_config(config);
                engine.copies_dscp = copies_dscp;
            };
            self.mesh.engine.call(change).await?;
            self.mesh.settings.send_replace(settings.clone());
        }
        Ok(possible)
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
        self.policy.lock().await.release().await;
        self.interfaces.lock().await.release().await;
    }
}

async fn relay_events(
    mesh: Mesh,
    netlink: Netlink,
    mut events: mpsc::Receiver<Event>,
    renumbered: Arc<Notify>,
    decreed: Arc<Notify>,
) -> Result<()> {
    let name = |id| mesh.engine.call(move |engine| views::name(&engine.node, id));
    let mut told = Vec::new();
    while let Some(event) = events.recv().await {
        match event {
            Event::NeighborUp(id) => {
                mesh.open_chat().map(|chat| chat.note_heard(id));
                name(id).await.map(|name| tracing::info!("{name} is a neighbour"))?;
            }
            Event::NeighborDown(id) => name(id).await.map(|name| tracing::info!("{name} is no longer a neighbour"))?,
            Event::Resolved { interface, address, mac } => {
                let wanted = mesh.settings.borrow().link.prime_neighbors;
                if wanted && let Err(error) = netlink.confirm_neighbor(interface.0, address, mac).await {
                    tracing::debug!("cannot give the kernel the hardware address of {address}: {error}");
                }
            }
            Event::Unanswered { interface, mac } => stations::meet_afresh(&mesh, interface, mac).await?,
            Event::Decreed => {
                decreed.notify_one();
                mesh.directory.send_replace(());
            }
            Event::DirectoryChanged => {
                mesh.directory.send_replace(());
                let notices = mesh.engine.call(|engine| admin::notices(&engine.node)).await?;
                notices.iter().filter(|it| !told.contains(*it)).for_each(|notice| tracing::warn!("{notice}"));
                told = notices;
                if let Some(chat) = mesh.open_chat() {
                    chat.update_roster().await?;
                }
            }
            Event::TreeJoined(group) => mesh.open_chat().into_iter().for_each(|chat| chat.on_tree_joined(group)),
            Event::Renumbered(_) => renumbered.notify_one(),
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
async fn keep_saving(mesh: Mesh, decreed: Arc<Notify>, problem: watch::Sender<Option<String>>) -> Result<()> {
    let mut changes = mesh.directory.subscribe();
    loop {
        tokio::time::timeout(SAVE_DELAY, decreed.notified()).await.ok();
        changes.mark_unchanged();
        let failure = mesh.save_directory().await.err().map(|error| format!("{error:#}"));
        match (problem.send_replace(failure.clone()), &failure) {
            (_, None) => changes.changed().await?,
            (None, Some(failure)) => tracing::warn!("{failure}"),
            _ => {}
        }
    }
}
