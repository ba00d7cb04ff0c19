//! The pages for the organiser, for guests and for devices. They outlast the mesh's restarts, and
//! cost nothing while they are off.

mod assets;
mod chat;
mod devices_port;
mod guard;
mod guest;
mod guest_sessions;
mod guests_port;
mod listener;
mod metrics;
mod organiser;
mod qr;
mod site;
mod tokens;

pub use guest_sessions::GuestView;
pub use organiser::Privilege;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use tokio::sync::watch;

use self::guest_sessions::GuestSessions;
use self::listener::ConnectionLimits;
use self::tokens::{Tokens, is_same};
use crate::mesh::Mesh;
use crate::settings::{Listen, Settings};
use crate::state::{READ_TOKEN, StateDir};
use crate::sys;

const USUAL_PORT: u16 = 8080;
const RETRY: Duration = Duration::from_secs(2);
/// Such requests hold connections, of which most must stay free for texts.
const FILE_WAITS: usize = 64;
const ORGANISERS: ConnectionLimits = ConnectionLimits {
    total: 64,
    per_address: 64,
};

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct Opened {
    /// With the token after the `#`, which a browser sends to nobody.
    pub url: String,
    pub address: SocketAddr,
    pub token: String,
}

#[derive(Clone, Default)]
enum Listening {
    #[default]
    Off,
    On(SocketAddr),
    Failed(String),
}

pub struct Web {
    state: StateDir,
    mesh: watch::Receiver<Option<Mesh>>,
    pub settings: watch::Sender<Settings>,
    /// `meshd web` has asked for the organiser's page.
    asked: watch::Sender<bool>,
    organisers: watch::Sender<Listening>,
    guests: watch::Sender<Listening>,
    devices: watch::Sender<Listening>,
    /// The addresses of the guests' interface.
    guest_networks: watch::Sender<Vec<IpNet>>,
    tokens: watch::Sender<Tokens>,
    guest_sessions: Mutex<GuestSessions>,
    /// Changes when this host's operator mutes a guest, or ends that.
    mutings: watch::Sender<()>,
    /// One permit for each guest's request that may wait for a file to cross the mesh.
    file_waits: tokio::sync::Semaphore,
}

fn token() -> Result<String> {
    Ok(data_encoding::HEXLOWER.encode(&sys::random()?.bytes::<16>()))
}

/// For fuzzing: reads bytes as a Host header, an Origin header and an upload's query, one to a line.
/// Returns whether all were in order.
pub fn try_as_head(bytes: &[u8]) -> bool {
    use axum::http::{HeaderMap, HeaderValue, header};
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let named = [header::HOST, header::ORIGIN].into_iter().zip(&mut lines);
    let headers =
        named.filter_map(|(name, line)| Some((name, HeaderValue::from_bytes(line).ok()?)));
    let headers = HeaderMap::from_iter(headers);
    let local = (Ipv4Addr::LOCALHOST, USUAL_PORT).into();
    guard::is_our_host(&headers, local, &["gate.mesh"])
        & guard::check_origin(&headers).is_ok()
        & chat::is_fit_upload(lines.next().unwrap_or_default())
}

impl Web {
    pub fn new(
        state: &StateDir,
        settings: Settings,
        mesh: watch::Receiver<Option<Mesh>>,
    ) -> Result<Arc<Self>> {
        let secret = state.page_secret()?;
        Ok(Arc::new(Self {
            state: state.clone(),
            mesh,
            settings: watch::Sender::new(settings),
            asked: watch::Sender::new(secret.is_some_and(|secret| secret.asked_at.is_some())),
            organisers: watch::Sender::default(),
            guests: watch::Sender::default(),
            devices: watch::Sender::default(),
            guest_networks: watch::Sender::default(),
            tokens: watch::Sender::new(Tokens::new(secret, None)?),
            guest_sessions: GuestSessions::open(state.clone())?.into(),
            mutings: watch::Sender::default(),
            file_waits: tokio::sync::Semaphore::new(FILE_WAITS),
        }))
    }

    fn mesh(&self) -> Result<Mesh> {
        self.mesh.borrow().clone().context(crate::mesh::NO_NETWORK)
    }

    async fn chat(&self) -> Result<Arc<crate::chat::Chat>> {
        self.mesh()?.chat().await
    }

    /// Ends a wait when the mesh restarts, since the old chat would never answer it.
    async fn until_restart<T>(&self, waiting: impl Future<Output = T>) -> Option<T> {
        let mut restarts = self.mesh.clone();
        restarts.mark_unchanged();
        tokio::select! {
            done = waiting => Some(done),
            _ = restarts.changed() => None,
        }
    }

    pub fn guest_sessions(&self) -> MutexGuard<'_, GuestSessions> {
        self.guest_sessions
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Why a page that should be served is not.
    pub fn problems(&self) -> Vec<String> {
        let problem = |page: &watch::Sender<Listening>| {
            if let Listening::Failed(why) = &*page.borrow() {
                Some(why.clone())
            } else {
                None
            }
        };
        [&self.organisers, &self.guests, &self.devices]
            .map(problem)
            .into_iter()
            .flatten()
            .collect()
    }

    fn saved_read_token(&self) -> Result<Option<String>> {
        let mesh = self.mesh()?;
        mesh.state.read_for(&mesh.network, READ_TOKEN)
    }

    fn is_read_token(&self, given: &str) -> bool {
        !given.is_empty()
            && matches!(self.saved_read_token(), Ok(Some(ours)) if is_same(&ours, given))
    }

    /// Makes the read-only token, which outlasts restarts, in place of any earlier one.
    pub fn renew_read_token(&self) -> Result<String> {
        let (mesh, token) = (self.mesh()?, token()?);
        mesh.state.write_for(&mesh.network, READ_TOKEN, &token)?;
        Ok(token)
    }

    /// Turns the organiser's page on, for loopback unless the settings name an address.
    pub async fn open(&self, privilege: Privilege) -> Result<Opened> {
        self.asked.send_replace(true);
        let listening = self
            .organisers
            .subscribe()
            .wait_for(|listening| !matches!(listening, Listening::Off))
            .await?
            .clone();
        let Listening::On(mut address) = listening else {
            anyhow::bail!(self.problems().into_iter().next().unwrap_or_default())
        };
        self.keep_secret(address);
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let token = match privilege {
            Privilege::Root | Privilege::Chat => self.tokens.borrow().token(privilege),
            _ => self
                .saved_read_token()?
                .map_or_else(|| self.renew_read_token(), Ok)?,
        };
        Ok(Opened {
            url: format!("http://{address}/#token={token}"),
            address,
            token,
        })
    }

    pub fn close(&self) -> Result<()> {
        anyhow::ensure!(
            self.settings.borrow().web.listen.0.is_none(),
            "`web.listen` keeps the page on; empty that setting"
        );
        self.asked.send_replace(false);
        self.renew_tokens()
    }

    /// Lets open pages outlast a restart, and has the page come back at the address that they know.
    fn keep_secret(&self, address: SocketAddr) {
        let asked_at = self
            .settings
            .borrow()
            .web
            .listen
            .0
            .is_none()
            .then_some(address);
        self.tokens
            .send_modify(|tokens| tokens.secret.asked_at = asked_at);
        let secret = self.tokens.borrow().secret;
        if self.state.page_secret().ok().flatten() != Some(secret)
            && let Err(error) = self.state.save_page_secret(Some(&secret))
        {
            tracing::warn!("open pages will not outlast a restart: {error:#}");
        }
    }

    /// Ends the rights of all open pages.
    pub fn renew_tokens(&self) -> Result<()> {
        let address = match *self.organisers.borrow() {
            Listening::On(address) => Some(address),
            _ => None,
        };
        self.tokens.send_replace(Tokens::new(None, address)?);
        self.state.save_page_secret(None)
    }

    pub async fn run(self: Arc<Self>) {
        tokio::join!(
            self.serve_organisers(),
            self.serve_guests(),
            self.serve_devices()
        );
    }

    async fn serve_organisers(self: &Arc<Self>) {
        let mut settings = self.settings.subscribe();
        let mut asked = self.asked.subscribe();
        loop {
            let set = settings.borrow().web.listen.0;
            let is_asked = *asked.borrow();
            let serving = async {
                let on_loopback = |port| listener::bind((Ipv4Addr::LOCALHOST, port).into(), None);
                let secret = self.tokens.borrow().secret;
                let known_port = secret.asked_at.map_or(USUAL_PORT, |address| address.port());
                let listener = match set {
                    Some(Listen(address)) => listener::bind(address, None).with_context(|| {
                        format!("the organiser's page cannot listen on {address}")
                    })?,
                    None if is_asked => on_loopback(known_port)
                        .or_else(|_| on_loopback(0))
                        .context("the organiser's page cannot listen on loopback")?,
                    None => return off(&self.organisers).await,
                };
                let address = listener.local_addr()?;
                self.tokens
                    .send_replace(Tokens::new(Some(secret), Some(address))?);
                self.organisers.send_replace(Listening::On(address));
                listener::serve(listener, organiser::routes(self.clone()), ORGANISERS).await
            };
            tokio::select! {
                () = report(&self.organisers, serving, "web.listen") => {}
                _ = async { settings.wait_for(|settings| settings.web.listen.0 != set).await.map(drop) } => {}
                _ = async { asked.wait_for(|&asked_now| asked_now != is_asked).await.map(drop) }, if set.is_none() => {}
            }
        }
    }
}

async fn off(page: &watch::Sender<Listening>) -> Result<()> {
    page.send_replace(Listening::Off);
    std::future::pending().await
}

/// Tells of a failure once, and waits before the next try.
async fn report(
    page: &watch::Sender<Listening>,
    serving: impl Future<Output = Result<()>>,
    setting: &str,
) {
    if let Err(error) = serving.await {
        let why = format!("{error:#}; mend that, or change `{setting}`");
        if !matches!(page.send_replace(Listening::Failed(why.clone())), Listening::Failed(before) if before == why)
        {
            tracing::warn!("{why}");
        }
    }
    tokio::time::sleep(RETRY).await;
}
