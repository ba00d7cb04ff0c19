//! Starting and stopping a mesh.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use meshcore::Event;
use meshcore::identity::Membership;
use tokio::sync::{Mutex, Notify, mpsc, watch};
use tokio::task::JoinSet;

use super::events::relay_events;
use super::mesh::Mesh;
use super::policy::Policy;
use super::settings::AllSettings;
use crate::access::devices::{self, Devices};
use crate::access::guests::access_point;
use crate::access::guests::network::GuestNetwork;
use crate::admin::Admin;
use crate::chat::supervisor::{self, ChatHandle, ChatState};
use crate::directory::Directory;
use crate::directory::saving::keep_saving;
use crate::dns::listeners;
use crate::engine;
use crate::host::Host;
use crate::interfaces::{Interfaces, peers};
use crate::linux::{Netlink, sys};
use crate::monitor::Monitor;
use crate::problems::Problems;
use crate::radio::cells::Cells;
use crate::radio::stations;
use crate::radio::wifi::Wifi;
use crate::state::StateDir;

/// A radio that leaves its cell drops what it has queued. Without our goodbye, others would raise
/// an alarm.
const GOODBYE_TIME: std::time::Duration = std::time::Duration::from_millis(150);

/// A mesh with its engine thread and its tasks.
pub struct Running {
    pub mesh: Mesh,
    pub membership: Membership,
    tasks: JoinSet<Result<()>>,
    /// Outlives its task, to give the radio back.
    interfaces: Arc<Mutex<Interfaces>>,
    policy: Arc<Mutex<Policy>>,
    access_point: Arc<Mutex<access_point::Runner>>,
    thread: std::thread::JoinHandle<()>,
}

impl Running {
    /// Returns once the mesh interface is up.
    pub async fn start(
        state: &StateDir,
        AllSettings {
            shared: settings,
            guests,
        }: AllSettings,
        membership: Membership,
    ) -> Result<Self> {
        let network = membership.network.clone();
        let started = sys::now();
        let node = meshcore::node_with_scheme(
            started,
            sys::random()?,
            membership.clone(),
            settings.protocol(),
            state.directory(&network)?,
        );
        let me = node.me().clone();
        let netlink = Netlink::connect()?;
        let host_changes = Netlink::watch()?;
        let cells = Cells::new(&node, &settings)?;
        let mut radios = BTreeMap::new();
        for (slot, _) in settings.wifi.radios() {
            radios.insert(slot, Wifi::new(slot, &settings, state.runtime())?);
        }
        let (engine, events, thread) = engine::spawn(node, settings.link.copy_dscp)?;

        let tunnel = settings.tunnel.clone();
        let settings = watch::Sender::new(settings);
        let interfaces = Interfaces::new(
            engine.clone(),
            netlink.clone(),
            settings.subscribe(),
            radios,
            cells.requests(),
        );
        let (chat_state, chat) = watch::channel(ChatState::Starting);
        let chat = ChatHandle(chat);
        let problems = Problems::default();
        let host = Host {
            directory: Directory::new(
                engine.clone(),
                state.clone(),
                network.clone(),
                problems.clone(),
                !tunnel.enabled,
            ),
            engine,
            settings,
            interfaces: interfaces.subscribe(),
            problems,
            state: state.clone(),
            network: network.clone(),
        };
        let admin = Admin {
            host: host.clone(),
            chat: chat.clone(),
        };
        let guests = GuestNetwork::new(guests);
        let policy = Policy::new(host.clone(), guests.clone(), netlink.clone());
        let access_point = access_point::Runner::new(host.clone(), guests.clone());
        let mesh = Mesh {
            monitor: Monitor::new(host.clone(), chat.clone()),
            devices: Devices::new(host.clone(), admin.clone(), guests.clone()),
            cells: cells.reports(),
            host,
            admin,
            chat,
            guests,
            started,
        };
        let mut running = Self {
            access_point: Arc::new(access_point.into()),
            mesh,
            membership,
            tasks: JoinSet::new(),
            interfaces: Arc::new(Mutex::new(interfaces)),
            policy: Arc::new(Mutex::new(policy)),
            thread,
        };
        if let Err(error) = running.configure_host().await {
            running.stop().await;
            return Err(error);
        }
        if tunnel.enabled {
            tracing::info!(
                "{} is up in {}: {} has {} and {}",
                me.name,
                network.name,
                tunnel.name,
                me.ipv4,
                me.ipv6
            );
        } else {
            tracing::info!("{} is up in {}, and only relays", me.name, network.name);
        }
        (running.tasks).spawn(cells.follow(running.mesh.host.clone(), netlink.clone()));
        running.spawn_tasks(netlink, host_changes, events, chat_state);
        Ok(running)
    }

    /// The firewall comes early, so that the mesh interface is never without it. It replaces the
    /// rules of a daemon that was killed, whose guests must be gone by then.
    async fn configure_host(&self) -> Result<()> {
        self.access_point.lock().await.release().await;
        self.policy.lock().await.start().await?;
        self.mesh.host.directory.describe().await?;
        peers::open(&self.mesh.host).await?;
        self.interfaces.lock().await.start().await
    }

    fn spawn_tasks(
        &mut self,
        netlink: Netlink,
        host_changes: watch::Receiver<()>,
        events: mpsc::Receiver<Event>,
        chat_state: watch::Sender<ChatState>,
    ) {
        let mesh = &self.mesh;
        let renumbered = Arc::new(Notify::new());

        self.tasks.spawn({
            let interfaces = self.interfaces.clone();
            let changes = host_changes.clone();
            let renumbered = renumbered.clone();
            async move { interfaces.lock().await.follow(changes, renumbered).await }
        });
        self.tasks.spawn(peers::follow(
            mesh.host.clone(),
            netlink.clone(),
            host_changes.clone(),
        ));
        let policy = self.policy.clone();
        self.tasks
            .spawn(async move { policy.lock().await.follow(host_changes).await });
        let access_point = self.access_point.clone();
        self.tasks
            .spawn(async move { access_point.lock().await.follow().await });
        self.tasks.spawn(keep_saving(mesh.host.directory.clone()));
        self.tasks.spawn(listeners::follow(mesh.host.clone()));
        self.tasks.spawn(devices::follow(mesh.devices.clone()));
        self.tasks.spawn(stations::report(mesh.host.clone()));
        mesh.monitor.spawn(&mut self.tasks);
        let membership = self.membership.clone();
        self.tasks
            .spawn(supervisor::run(mesh.host.clone(), membership, chat_state));
        self.tasks
            .spawn(relay_events(mesh.clone(), netlink, events, renumbered));
    }

    /// Takes up a new name and new settings, unless the changes need a fresh start.
    pub async fn adapt(&mut self, membership: &Membership, all: &AllSettings) -> Result<bool> {
        let settings = &all.shared;
        let renamed = Membership {
            name: membership.name.clone(),
            ..self.membership.clone()
        };
        let possible =
            renamed == *membership && self.mesh.host.settings.borrow().can_become(settings);
        if possible {
            if std::mem::replace(&mut self.membership, renamed).name != membership.name {
                let name = membership.name.clone();
                self.mesh
                    .host
                    .node(|node| node.rename(sys::now(), name))
                    .await?;
            }
            self.mesh.host.directory.describe().await?;
            let config = settings.protocol();
            let copies_dscp = settings.link.copy_dscp;
            let change = move |engine: &mut engine::Engine| {
                engine.node.set_config(config);
                engine.copies_dscp = copies_dscp;
            };
            self.mesh.host.engine.call(change).await?;
            self.mesh.host.settings.send_replace(settings.clone());
            self.mesh.guests.settings.send_replace(all.guests.clone());
        }
        Ok(possible)
    }

    /// Waits for a task to end, which none should.
    pub async fn failure(running: &mut Option<Self>) -> anyhow::Error {
        let Some(running) = running else {
            return std::future::pending().await;
        };
        match running.tasks.join_next().await {
            Some(Ok(Err(error))) => error,
            _ => anyhow!("the mesh stopped unexpectedly"),
        }
    }

    /// Returns once the mesh interface is gone.
    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
        self.access_point.lock().await.release().await;
        // After `leave` or `join --force`, the directory belongs to a membership that has ended.
        if (self.mesh.host.state.membership())
            .is_ok_and(|saved| saved.as_ref() == Some(&self.membership))
        {
            self.mesh.host.directory.save().await.ok();
            self.mesh.monitor.save_journal().await;
            self.mesh.devices.save_contacts().await.ok();
        }
        self.mesh.host.engine.call(engine::Engine::stop).await.ok();
        self.thread.join().ok();
        let settings = &self.mesh.host.settings;
        if settings.borrow().wifi.radios().next().is_some() {
            tokio::time::sleep(GOODBYE_TIME).await;
        }
        self.policy.lock().await.release().await;
        self.interfaces.lock().await.release().await;
    }
}
