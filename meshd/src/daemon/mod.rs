//! `meshd run`: holds the state directory, answers the control socket, and runs a mesh whenever
//! there is a membership.

mod guests;
mod handler;
mod log_queue;
mod service;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use meshcore::identity::Membership;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};

use self::handler::ControlHandler;
use self::service::Log;
use crate::control::Server;
use crate::mesh::{Mesh, Running, release_unwanted_radios};
use crate::settings::{InterfaceName, Settings};
use crate::state::StateDir;
use crate::web::Web;

/// How the daemon was started, which a reload does not change.
pub struct Invocation {
    pub config: Option<PathBuf>,
    pub interfaces: Vec<InterfaceName>,
    pub relay_only: bool,
    /// The daemon ends with whoever started it, however that ends.
    pub until_stdin_closes: bool,
}

impl Invocation {
    fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::load(self.config.as_deref())?;
        if !self.interfaces.is_empty() {
            settings.link.interfaces.0 = self.interfaces.clone();
        }
        settings.tunnel.enabled &= !self.relay_only;
        settings.check()?;
        if settings
            .named_interfaces()
            .any(|name| *name == settings.tunnel.name)
        {
            bail!(
                "{} is the mesh's own interface and cannot carry its transport; name a real link",
                settings.tunnel.name
            );
        }
        Ok(settings)
    }
}

/// What to read again.
#[derive(Clone, Copy, PartialEq)]
enum Reload {
    Membership,
    Everything,
}

type Reloads = mpsc::Sender<(Reload, oneshot::Sender<Result<()>>)>;

struct Supervisor {
    state: StateDir,
    invocation: Invocation,
    settings: Settings,
    log: Log,
    running: Option<Running>,
    current: watch::Sender<Option<Mesh>>,
    web: Arc<Web>,
    /// Damage has taken the directory, so the mesh only relays until that has been fetched again.
    is_refetching: bool,
}

pub fn run(state: StateDir, invocation: Invocation) -> Result<()> {
    let settings = invocation.settings()?;
    let _lock = state.lock()?;
    let log = Log::start(settings.log_level())?;
    let current = watch::Sender::new(None);
    let web = Web::new(&state, settings.clone(), current.subscribe())?;
    let supervisor = Supervisor {
        is_refetching: state.has_lost_directory(),
        state,
        invocation,
        settings,
        log,
        running: None,
        current,
        web,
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
        let (reload, mut reloads) = mpsc::channel(8);
        tokio::spawn(service::feed_watchdog(self.current.subscribe()));
        self.apply().await?;
        tokio::spawn(self.web.clone().run());
        let handler = ControlHandler {
            mesh: self.current.subscribe(),
            web: self.web.clone(),
            state: self.state.clone(),
            reloads: reload,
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
            let mesh = self.current.borrow().clone().filter(|_| self.is_refetching);
            tokio::select! {
                Some(_) = async { Some(mesh?.refetch_directory().await) } => {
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

        self.log.set_level(self.settings.log_level());
        tracing::info!("the settings have been reloaded");
        Ok(())
    }

    /// Makes what runs match the settings and the membership on disk.
    async fn apply(&mut self) -> Result<()> {
        let membership = self.state.membership()?;
        let mut settings = self.settings.clone();
        self.is_refetching = self.is_refetching && self.state.has_lost_directory();
        settings.tunnel.enabled &= !self.is_refetching;
        let settings = self.state.complete(&settings)?;
        self.apply_to_mesh(membership, settings.clone()).await?;
        if *self.web.settings.borrow() != settings {
            self.web.settings.send_replace(settings);
        }
        Ok(())
    }

    async fn apply_to_mesh(
        &mut self,
        membership: Option<Membership>,
        settings: Settings,
    ) -> Result<()> {
        if let (Some(running), Some(membership)) = (&mut self.running, &membership)
            && running.adapt(membership, &settings).await?
        {
            return Ok(());
        }
        self.stop().await;
        let radios = membership.is_some().then_some(&settings.wifi);
        release_unwanted_radios(self.state.runtime(), radios).await;
        let Some(membership) = membership else {
            const WAITING: &str =
                "this host is in no network; waiting for `meshd create` or `meshd join`";
            tracing::info!("{WAITING}");
            service::report_ready(WAITING);
            return Ok(());
        };
        let status = format!(
            "{} in the network {}",
            membership.name, membership.network.name
        );
        let running = Running::start(&self.state, settings, membership)
            .await
            .context("cannot start the mesh")?;
        self.current.send_replace(Some(running.mesh.clone()));
        self.running = Some(running);
        service::report_ready(&status);
        Ok(())
    }

    async fn stop(&mut self) {
        self.current.send_replace(None);
        if let Some(running) = self.running.take() {
            running.stop().await;
        }
    }
}
