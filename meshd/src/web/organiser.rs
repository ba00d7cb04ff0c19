//! The organiser's page: its listener, and who is let in. On loopback and the mesh it tells without
//! a token what any user or member may ask the daemon.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::extract::{Request, State};
use axum::http::header;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{AppendHeaders, Response};
use axum::{Extension, Router};
use ipnet::IpNet;
use meshcore::Node;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::guard::{self, Refusal};
use super::listener::{self, Ends};
use super::listening::{Listening, off, report};
use super::privilege::Privilege;
use super::tokens::{Tokens, is_same, token};
use crate::host::Host;
use crate::host::current::Current;
use crate::limits::connections::ConnectionLimits;
use crate::settings::{Listen, Settings};
use crate::state::{READ_TOKEN, StateDir};

const USUAL_PORT: u16 = 8080;

const ORGANISERS: ConnectionLimits = ConnectionLimits {
    total: 64,
    per_peer: 64,
};

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct Opened {
    /// With the token after the `#`, which a browser sends to nobody.
    pub url: String,
    pub address: SocketAddr,
    pub token: String,
}

/// It outlasts the mesh's restarts, and costs nothing while it is off.
pub struct OrganiserPage {
    settings: watch::Sender<Settings>,
    state: StateDir,
    host: Current<Host>,
    /// The guests' subnets, which get nothing from this page.
    shut_out: watch::Receiver<Vec<IpNet>>,
    /// `meshd web` has asked for the page.
    asked: watch::Sender<bool>,
    pub listening: watch::Sender<Listening>,
    tokens: watch::Sender<Tokens>,
}

impl OrganiserPage {
    pub fn new(
        settings: watch::Sender<Settings>,
        state: StateDir,
        host: Current<Host>,
        shut_out: watch::Receiver<Vec<IpNet>>,
    ) -> Result<Self> {
        let secret = state.page_secret()?;
        Ok(Self {
            settings,
            state,
            host,
            shut_out,
            asked: watch::Sender::new(secret.is_some_and(|secret| secret.asked_at.is_some())),
            listening: watch::Sender::default(),
            tokens: watch::Sender::new(Tokens::new(secret, None)?),
        })
    }

    fn saved_read_token(&self) -> Result<Option<String>> {
        let host = self.host.get()?;
        host.state.read_for(&host.network, READ_TOKEN)
    }

    fn is_read_token(&self, given: &str) -> bool {
        !given.is_empty()
            && matches!(self.saved_read_token(), Ok(Some(ours)) if is_same(&ours, given))
    }

    /// Makes the read-only token, which outlasts restarts, in place of any earlier one.
    pub fn renew_read_token(&self) -> Result<String> {
        let (host, token) = (self.host.get()?, token()?);
        host.state.write_for(&host.network, READ_TOKEN, &token)?;
        Ok(token)
    }

    /// Turns the organiser's page on, for loopback unless the settings name an address.
    pub async fn open(&self, privilege: Privilege) -> Result<Opened> {
        self.asked.send_replace(true);
        let listening = self
            .listening
            .subscribe()
            .wait_for(|listening| !matches!(listening, Listening::Off))
            .await?
            .clone();
        let Listening::On(mut address) = listening else {
            anyhow::bail!(listening.problem().unwrap_or_default())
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
        let address = match *self.listening.borrow() {
            Listening::On(address) => Some(address),
            _ => None,
        };
        self.tokens.send_replace(Tokens::new(None, address)?);
        self.state.save_page_secret(None)
    }

    pub async fn serve(self: &Arc<Self>, pages: impl Fn() -> Router) {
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
                    None => return off(&self.listening).await,
                };
                let address = listener.local_addr()?;
                self.tokens
                    .send_replace(Tokens::new(Some(secret), Some(address))?);
                self.listening.send_replace(Listening::On(address));
                let routes = pages().layer(from_fn_with_state(self.clone(), admit));
                listener::serve(listener, routes, ORGANISERS).await
            };
            tokio::select! {
                () = report(&self.listening, serving, "web.listen") => {}
                _ = async { settings.wait_for(|settings| settings.web.listen.0 != set).await.map(drop) } => {}
                _ = async { asked.wait_for(|&asked_now| asked_now != is_asked).await.map(drop) }, if set.is_none() => {}
            }
        }
    }
}

async fn admit(
    State(page): State<Arc<OrganiserPage>>,
    Extension(ends): Extension<Ends>,
    mut request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let local = ends.local;
    let look = move |node: &Node| {
        // An answer to a member's address goes into the mesh, so nobody else can complete a connection
        // from one.
        let is_on_mesh = |address| {
            node.member_at(address).is_some()
                || node
                    .members()
                    .any(|member| address == member.id.link_local())
        };
        (
            format!("{}.{}", node.me().name, crate::dns::DOMAIN),
            is_on_mesh(local.ip()) && is_on_mesh(ends.peer),
        )
    };
    let (own_name, is_on_mesh) = match page.host.get().ok().filter(|_| !local.ip().is_loopback()) {
        Some(host) => host.node(move |node| look(node)).await.ok().unzip(),
        None => (None, None),
    };
    let may_read =
        ends.peer.is_loopback() || is_on_mesh == Some(true) || page.settings.borrow().web.public;
    let names = own_name
        .as_deref()
        .map_or(vec!["localhost", "127.0.0.1", "::1"], |name| vec![name]);
    let token = guard::text(headers, header::AUTHORIZATION)
        .and_then(|authorization| authorization.strip_prefix("Bearer "))
        .unwrap_or_default();
    let granted = page.tokens.borrow().privilege_of(token);
    let renewal = page.tokens.borrow().headers(granted);
    let privilege = granted.unwrap_or_else(|| {
        if may_read || page.is_read_token(token) {
            Privilege::Reader
        } else {
            Privilege::Stranger
        }
    });
    let is_guest = ends.peer != local.ip()
        && page
            .shut_out
            .borrow()
            .iter()
            .any(|subnet| subnet.contains(&ends.peer));
    let checked = if is_guest {
        Err(Refusal::forbidden(
            "this page is not for the guests' network",
        ))
    } else if guard::is_our_host(headers, local, &names) {
        guard::check_origin(headers)
    } else {
        Err(Refusal::forbidden(
            "that is not this host's name; use the address that `meshd web` prints",
        ))
    };
    request.extensions_mut().insert(privilege);
    match checked {
        Ok(()) => guard::harden((AppendHeaders(renewal), next.run(request).await)),
        Err(refusal) => guard::harden(refusal),
    }
}
