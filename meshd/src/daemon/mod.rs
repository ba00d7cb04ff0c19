//! `meshd run`: holds the state directory, answers the control socket, and runs a mesh whenever
//! there is a membership.

pub mod events;
pub mod firewall;
mod handler;
pub mod log;
mod log_queue;
pub mod mesh;
pub mod pages;
pub mod policy;
pub mod running;
pub mod settings;
pub mod status;
pub mod systemd;

pub use self::handler::{AnyRequest, Request};

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use meshcore::identity::Membership;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};

use self::handler::ControlHandler;
use self::log::Log;
use self::mesh::Mesh;
use self::pages::Pages;
use self::running::Running;
use self::settings::AllSettings;
use crate::access::guests::settings::GuestSettings;
use crate::control::Server;
use crate::control::reload::{Reload, Reloader};
use crate::host::current::Slot;
use crate::radio::wifi::release_unwanted_radios;
use crate::settings::{InterfaceName, Settings};
use crate::state::StateDir;

/// How the daemon was started, which a reload does not change.
pub struct Invocation {
    pub config: Option<PathBuf>,
    pub interfaces: Vec<InterfaceName>,
    pub relay_only: bool,
    /// The daemon ends with whoever started it, however that ends.
    pub until_stdin_closes: bool,
}

impl Invocation {
    fn settings(&self) -> Result<AllSettings> {
        let mut settings = AllSettings::load(self.config.as_deref())?;
        if !self.interfaces.is_empty() {
            settings.shared.link.interfaces.0 = self.interfaces.clone();
        }
        settings.shared.tunnel.enabled &= !self.relay_only;
        settings.check()?;
        if settings
            .shared
            .named_interfaces()
            .any(|name| *name == settings.shared.tunnel.name)
        {
            bail!(
                "{} is the mesh's own interface and cannot carry its transport; name a real link",
                settings.shared.tunnel.name
            );
        }
        Ok(settings)
    }
}

struct Supervisor {
    state: StateDir,
    invocation: Invocation,
    settings: AllSettings,
    log: Log,
    running: Option<Running>,
    mesh: Slot<Mesh>,
    /// The settings in force, with the choices that the state directory adds.
    in_force: watch::Sender<Settings>,
    guests_in_force: watch::Sender<GuestSettings>,
    /// Damage has taken the directory, so the mesh only relays until that has been fetched again.
    is_refetching: bool,
}

pub fn run(state: StateDir, invocation: Invocation) -> Result<()> {
    let settings = invocation.settings()?;
    let _lock = state.lock()?;
    let log = Log::start(settings.shared.log_level())?;
    let supervisor = Supervisor {
        is_refetching: state.has_lost_directory(),
        in_force: watch::Sender::new(settings.shared.clone()),
        guests_in_force: watch::Sender::new(settings.guests.clone()),
        state,
        invocation,
        settings,
        log,
        running: None,
        mesh: Slot::empty(),
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()?;
    let result = runtime.block_on(supervisor.run());
    runtime.shutdown_timeout(Duration::from_millis(200));
    result
}

impl Supervisor {
    async fn run(mut self) -> Result<()> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let server = Server::bind(self.state.runtime())?;
        let (reloader, mut reloads) = mpsc::channel(8);
        let reloader = Reloader(reloader);
        let current = self.mesh.current();
        let pages = Pages::new(
            &self.state,
            &self.in_force,
            &self.guests_in_force,
            reloader.clone(),
            current.clone(),
        );
        let pages = Arc::new(pages?);
        tokio::spawn(systemd::feed_watchdog(
            current.part(|mesh| &mesh.host.engine),
        ));
        self.apply().await?;
        tokio::spawn(pages.clone().serve());
        let handler = ControlHandler {
            mesh: current.clone(),
            pages,
            settings: self.in_force.subscribe(),
            reloader,
        };
        let serving = server.serve(handler);
        let orphaned = async {
            tokio::task::spawn_blocking(|| {
                std::io::copy(&mut std::io::stdin(), &mut std::io::sink())
            })
            .await
            .ok();
        };
        tokio::pin!(serving, orphaned);
        let result = loop {
            let mesh = current.get().ok().filter(|_| self.is_refetching);
            tokio::select! {
                Some(_) = async { Some(mesh?.host.directory.refetch().await) } => {
                    self.is_refetching = false;
                    if let Err(error) = self.apply().await {
                        break Err(error);
                    }
                }
                _ = terminate.recv() => break Ok(()),
                _ = interrupt.recv() => break Ok(()),
                () = &mut orphaned, if self.invocation.until_stdin_closes => break Ok(()),
                () = &mut serving => break Ok(()),
                error = Running::failure(&mut self.running) => break Err(error),
                _ = hangup.recv() => drop(self.reload(Reload::Everything).await),
                Some((what, reply)) = reloads.recv() => drop(reply.send(self.reload(what).await)),
            }
        };
        self.stop().await;
        result
    }

    async fn reload(&mut self, what: Reload) -> Result<()> {
        let result = if what == Reload::Everything {
            self.reload_settings().await
        } else {
            self.apply().await
        };
        result.inspect_err(|error| tracing::warn!("{error:#}"))
    }

    async fn reload_settings(&mut self) -> Result<()> {
        const KEPT: &str = "the old settings stay in force";
        let old = std::mem::replace(
            &mut self.settings,
            self.invocation.settings().context(KEPT)?,
        );
        if let Err(error) = self.apply().await {
            self.settings = old;
            self.apply().await?;
            return Err(error.context(KEPT));
        }

        self.log.set_level(self.settings.shared.log_level());
        tracing::info!("the settings have been reloaded");
        Ok(())
    }

    /// Makes what runs match the settings and the membership on disk.
    async fn apply(&mut self) -> Result<()> {
        let membership = self.state.membership()?;
        let mut settings = self.settings.clone();
        self.is_refetching = self.is_refetching && self.state.has_lost_directory();
        settings.shared.tunnel.enabled &= !self.is_refetching;
        let settings = settings.complete(&self.state)?;
        self.apply_to_mesh(membership, settings.clone()).await?;
        if *self.in_force.borrow() != settings.shared
            || *self.guests_in_force.borrow() != settings.guests
        {
            self.in_force.send_replace(settings.shared);
            self.guests_in_force.send_replace(settings.guests);
        }
        Ok(())
    }

    async fn apply_to_mesh(
        &mut self,
        membership: Option<Membership>,
        settings: AllSettings,
    ) -> Result<()> {
        if let (Some(running), Some(membership)) = (&mut self.running, &membership)
            && running.adapt(membership, &settings).await?
        {
            return Ok(());
        }
        self.stop().await;
        let radios = membership.is_some().then_some(&settings.shared.wifi);
        release_unwanted_radios(self.state.runtime(), radios).await;
        let Some(membership) = membership else {
            const WAITING: &str =
                "this host is in no network; waiting for `meshd create` or `meshd join`";
            tracing::info!("{WAITING}");
            systemd::report_ready(WAITING);
            return Ok(());
        };
        let status = format!(
            "{} in the network {}",
            membership.name, membership.network.name
        );
        let running = Running::start(&self.state, settings, membership)
            .await
            .context("cannot start the mesh")?;
        self.mesh.set(Some(running.mesh.clone()));
        self.running = Some(running);
        systemd::report_ready(&status);
        Ok(())
    }

    async fn stop(&mut self) {
        self.mesh.set(None);
        if let Some(running) = self.running.take() {
            running.stop().await;
        }
    }
}
