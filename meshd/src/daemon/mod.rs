//! `meshd run`: holds the state directory, answers the control socket, and runs a mesh whenever there is a membership.

mod answers;
mod interfaces;
mod mesh;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use meshcore::identity::Membership;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};

use self::answers::Desk;
use self::mesh::{Mesh, Running};
use crate::control::Server;
use crate::settings::Settings;
use crate::state::StateDir;

/// With `until_stdin_closes`, the daemon ends with whoever started it, however that ends.
pub fn run(state: StateDir, settings: Settings, until_stdin_closes: bool) -> Result<()> {
    if settings.link.interfaces.0.contains(&settings.tunnel.name) {
        bail!("{} is the mesh's own interface and cannot carry its transport; name a real link", settings.tunnel.name);
    }
    let _lock = state.lock()?;
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(settings.log_level())
        .with_target(false)
        .log_internal_errors(false)
        .init();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
    let result = runtime.block_on(supervise(state, settings, until_stdin_closes));
    runtime.shutdown_timeout(Duration::from_millis(200));
    result
}

struct Supervisor {
    state: StateDir,
    settings: Settings,
    running: Option<Running>,
    current: watch::Sender<Option<Mesh>>,
}

async fn supervise(state: StateDir, settings: Settings, until_stdin_closes: bool) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let server = Server::bind(state.runtime())?;
    let ((current, mesh), (reload, mut reloads)) =
        (watch::channel(None), mpsc::channel::<oneshot::Sender<Result<()>>>(8));
    let mut supervisor = Supervisor { state, settings, running: None, current };
    supervisor.reload().await?;
    let desk = Desk { mesh, reload };
    let serving = server.serve(move |request| desk.clone().answer(request));
    let orphaned = async {
        tokio::task::spawn_blocking(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink())).await.ok();
    };
    tokio::pin!(serving, orphaned);
    let result = loop {
        tokio::select! {
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            () = &mut orphaned, if until_stdin_closes => break Ok(()),
            () = &mut serving => break Ok(()),
            error = Running::failure(&mut supervisor.running) => break Err(error),
            Some(reply) = reloads.recv() => drop(reply.send(supervisor.reload().await)),
        }
    };
    supervisor.stop().await;
    result
}

impl Supervisor {
    /// Makes what runs match the membership on disk.
    async fn reload(&mut self) -> Result<()> {
        let membership = self.state.membership()?;
        if membership.is_some() && self.membership() == membership {
            return Ok(());
        }
        self.stop().await;
        let Some(membership) = membership else {
            tracing::info!("this host is in no network; waiting for `meshd create` or `meshd join`");
            return Ok(());
        };
        let running = Running::start(&self.state, &self.settings, membership).await.context("cannot start the mesh")?;
        self.current.send_replace(Some(running.mesh.clone()));
        self.running = Some(running);
        Ok(())
    }

    fn membership(&self) -> Option<Membership> {
        self.running.as_ref().map(|running| running.membership.clone())
    }

    async fn stop(&mut self) {
        self.current.send_replace(None);
        if let Some(running) = self.running.take() {
            running.stop().await;
        }
    }
}
