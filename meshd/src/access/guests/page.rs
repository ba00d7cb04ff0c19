//! Serving the guests' page on their interface, and what the rest of the mesh learns of them.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;

use super::nftables::GuestRules;
use super::settings::GuestSettings;
use super::{Guests, routes};
use crate::chat::{Chat, Hosted};
use crate::limits::connections::ConnectionLimits;
use crate::linux::{Netlink, sys};
use crate::settings::InterfaceName;
use crate::state::{self, Saver};
use crate::web::listening::{Listening, RETRY, off};
use crate::web::{guard, listener};

const GUESTS: ConnectionLimits = ConnectionLimits {
    total: 512,
    per_peer: 16,
};

/// Where the page listens.
#[derive(PartialEq)]
struct Place {
    name: InterfaceName,
    port: u16,
    /// meshd runs the network, whose rules lead phones to that port.
    is_ours: bool,
}

impl Place {
    fn of(guests: &GuestSettings) -> Option<Self> {
        let is_ours = guests.access_point.is_some();
        Some(Self {
            name: guests.interface.0.clone()?,
            port: if is_ours {
                GuestRules::PAGE_LISTENER
            } else {
                guests.port()
            },
            is_ours,
        })
    }
}

impl Guests {
    pub async fn serve(self: &Arc<Self>) {
        tokio::join!(biased; self.remember_guests(), self.follow_settings());
    }

    async fn follow_settings(self: &Arc<Self>) {
        let mut settings = self.settings.subscribe();
        loop {
            let wanted = Place::of(&settings.borrow());
            let serving = async {
                let served = match &wanted {
                    Some(place) => tokio::select! {
                        ended = self.serve_on(place) => ended,
                        ended = self.keep_rooms() => ended,
                    },
                    None => tokio::try_join!(off(&self.listening), self.withdraw_rooms()).map(drop),
                };
                if let Err(error) = served {
                    self.report_guests(format!("{error:#}"));
                }
                tokio::time::sleep(RETRY).await;
            };
            tokio::select! {
                () = serving => {}
                _ = async { settings.wait_for(|settings| Place::of(settings) != wanted).await.map(drop) } => {}
            }
            self.subnets.send_replace(Vec::new());
        }
    }

    /// Logs a failure once.
    fn report_guests(&self, why: String) {
        let before = self.listening.send_replace(Listening::Failed(why.clone()));
        if !matches!(before, Listening::Failed(before) if before == why) {
            tracing::warn!("{why}");
        }
    }

    /// Reads the guests of each network that this host enters, and keeps their file up to date.
    async fn remember_guests(&self) {
        let mut restarts = self.host.restarts();
        loop {
            let host = self.host.get().ok();
            let saver = self.sessions.lock().saver.clone();
            match (host, saver) {
                (Some(host), Some(saver)) if saver.is_for(&host.network) => {}
                (Some(host), _) => {
                    let saver = Saver::new(&host.state, &host.network, state::GUEST_SESSIONS);
                    let mut sessions = self.sessions.lock();
                    sessions.restore(sys::now(), saver.read());
                    sessions.saver = Some(saver);
                }
                (None, Some(saver)) => {
                    let revision = self.sessions.lock().revision();
                    (saver.finish(revision, || self.sessions.lock().snapshot(sys::now()))).await;
                }
                (None, None) => {}
            }
            self.note_phones();
            if restarts.changed().await.is_err() {
                return;
            }
        }
    }

    /// Saves what has changed, if the write budget allows.
    pub async fn save_guests(&self) {
        let saver = self.sessions.lock().saver.clone();
        if let Some(saver) = saver.filter(|_| self.host.get().is_ok()) {
            let revision = self.sessions.lock().revision();
            (saver.save(revision, || self.sessions.lock().snapshot(sys::now()))).await;
        }
    }

    /// A socket is tied to the interface's index, so it is made anew if the interface is.
    async fn serve_on(self: &Arc<Self>, place: &Place) -> Result<()> {
        let Place {
            name,
            port,
            is_ours,
        } = place;
        let netlink = Netlink::connect()?;
        let look = || async {
            let netdev = netlink.netdev(name.as_str()).await?;
            let addresses = netdev.iter().flat_map(|netdev| &netdev.addresses);
            self.subnets
                .send_replace(addresses.map(|address| address.net).collect());
            anyhow::Ok(netdev.map(|netdev| netdev.index))
        };
        loop {
            let index = look().await?;
            if index.is_none() {
                anyhow::ensure!(
                    *is_ours,
                    "the guests' interface {name} does not exist; plug it in, or change `guests.interface`"
                );
                // The access point reports that itself.
                self.listening.send_replace(Listening::Off);
                return Ok(());
            }
            let listener = listener::bind_interface(name, *port).map_err(|error| {
                let cure = match (error.kind(), is_ours) {
                    (ErrorKind::AddrInUse, true) => "; free that port",
                    (ErrorKind::AddrInUse, false) => "; free that port, or change `guests.port`",
                    _ => "",
                };
                anyhow!("the guests' page cannot listen on port {port} of {name}: {error}{cure}")
            })?;
            self.listening
                .send_replace(Listening::On(listener.local_addr()?));
            let replaced = async {
                while look().await? == index {
                    tokio::time::sleep(RETRY).await;
                }
                Ok(())
            };
            tokio::select! {
                ended = listener::serve(listener, routes::routes(self.clone()), GUESTS) => ended,
                ended = replaced => ended,
            }?;
        }
    }

    /// The guests' page as a phone would reach it.
    pub fn url(&self) -> Option<String> {
        let guests = self.settings.borrow().clone();
        if guests.access_point.is_some() {
            return Some(crate::access::portal_url(guests.port(), "/"));
        }
        let address = self
            .subnets
            .borrow()
            .iter()
            .map(IpNet::addr)
            .find(IpAddr::is_ipv4)?;
        Some(format!(
            "http://{}/",
            guard::authority((address, self.settings.borrow().port()).into())
        ))
    }

    /// Fails if a printed sheet would lead phones nowhere.
    pub fn check_sheet(&self) -> Result<()> {
        let interface = self.settings.borrow().interface.0.clone();
        let interface = interface.context("this host has no guests; run `meshd guests start`")?;
        if let Some((_, Err(why))) = &*self.network.get()?.outcome.borrow() {
            anyhow::bail!("{why}");
        } else if let Listening::Failed(why) = &*self.listening.borrow() {
            anyhow::bail!("{why}");
        }
        let url = self.url().map(drop);
        url.with_context(|| {
            format!("the guests' interface {interface} has no IPv4 address; give it one")
        })
    }

    /// Waits until the guests' page is served on an interface that has just been given its address.
    pub async fn until_served(&self) -> Result<()> {
        let mut state = self.listening.subscribe();
        let is_served = state.wait_for(|state| matches!(state, Listening::On(_)));
        if tokio::time::timeout(2 * RETRY, is_served).await.is_ok() {
            return Ok(());
        }
        match &*self.listening.borrow() {
            Listening::Failed(why) => anyhow::bail!("{why}"),
            _ => anyhow::bail!("the guests' page has not started"),
        }
    }

    /// Tells the resolver which phones have been to the page.
    pub fn note_phones(&self) {
        let phones = self.sessions.lock().phones(sys::now());
        if let Ok(network) = self.network.get() {
            network
                .access
                .send_modify(|access| access.signed_in = phones);
        }
    }

    pub async fn tell_of_guests(&self, chat: &Chat) -> Result<()> {
        self.note_phones();
        let guests = self.settings.borrow().clone();
        let mut hosted = Hosted::default();
        if guests.interface.0.is_some() {
            let mut sessions = self.sessions.lock();
            sessions.follow_mutes(sys::now(), chat.mutes());
            hosted.rooms = guests.rooms();
            hosted.guests = sessions.hosted(sys::now());
        }
        chat.host_guests(hosted).await
    }

    /// Keeps this host in the guests' rooms, so that their history is here before anyone asks.
    async fn keep_rooms(&self) -> Result<()> {
        loop {
            if let Some(chat) = self.chat.if_open() {
                let told = self.tell_of_guests(&chat).await;
                told.context("the guests' rooms cannot be joined")?;
            }
            self.sessions.lock().note_absences(sys::now());
            self.save_guests().await;
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Takes back what an earlier setting said of guests' rooms, at each start of the mesh.
    async fn withdraw_rooms(&self) -> Result<()> {
        let mut restarts = self.host.restarts();
        loop {
            restarts.mark_unchanged();
            if let Ok(chat) = self.chat.open().await {
                self.tell_of_guests(&chat).await.ok();
            }
            if restarts.changed().await.is_err() {
                return Ok(());
            }
        }
    }
}
