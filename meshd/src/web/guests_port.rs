//! Serving the guests' page on their interface, and what the rest of the mesh learns of them.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;

use super::listener::ConnectionLimits;
use super::{Listening, Privilege, RETRY, Web, guard, guest, listener, off};
use crate::chat::{Chat, Hosted};
use crate::net::Netlink;
use crate::net::nftables::GuestRules;
use crate::settings::{InterfaceName, Settings};
use crate::state::{self, Saver};
use crate::sys;

const GUESTS: ConnectionLimits = ConnectionLimits {
    total: 512,
    per_address: 16,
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
    fn of(Settings { guests, .. }: &Settings) -> Option<Self> {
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

impl Web {
    pub(super) async fn serve_guests(self: &Arc<Self>) {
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
                    None => tokio::try_join!(off(&self.guests), self.withdraw_rooms()).map(drop),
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
            self.guest_networks.send_replace(Vec::new());
        }
    }

    /// Logs a failure once.
    fn report_guests(&self, why: String) {
        let before = self.guests.send_replace(Listening::Failed(why.clone()));
        if !matches!(before, Listening::Failed(before) if before == why) {
            tracing::warn!("{why}");
        }
    }

    /// Reads the guests of each network that this host enters, and keeps their file up to date.
    async fn remember_guests(&self) {
        let mut restarts = self.mesh.clone();
        loop {
            let mesh = restarts.borrow_and_update().clone();
            let saver = self.guest_sessions().saver.clone();
            match (mesh, saver) {
                (Some(mesh), Some(saver)) if saver.is_for(&mesh.network) => {}
                (Some(mesh), _) => {
                    let saver = Saver::new(&mesh.state, &mesh.network, state::GUEST_SESSIONS);
                    let mut sessions = self.guest_sessions();
                    sessions.restore(sys::now(), saver.read());
                    sessions.saver = Some(saver);
                }
                (None, Some(saver)) => {
                    let revision = self.guest_sessions().revision();
                    (saver.finish(revision, || self.guest_sessions().snapshot(sys::now()))).await;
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
    pub(super) async fn save_guests(&self) {
        let saver = self.guest_sessions().saver.clone();
        if let Some(saver) = saver.filter(|_| self.mesh().is_ok()) {
            let revision = self.guest_sessions().revision();
            (saver.save(revision, || self.guest_sessions().snapshot(sys::now()))).await;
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
            let device = netlink.device(name.as_str()).await?;
            let addresses = device.iter().flat_map(|device| &device.addresses);
            self.guest_networks
                .send_replace(addresses.map(|address| address.net).collect());
            anyhow::Ok(device.map(|device| device.index))
        };
        loop {
            let index = look().await?;
            if index.is_none() {
                anyhow::ensure!(
                    *is_ours,
                    "the guests' interface {name} does not exist; plug it in, or change `guests.interface`"
                );
                // The access point reports that itself.
                self.guests.send_replace(Listening::Off);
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
            self.guests
                .send_replace(Listening::On(listener.local_addr()?));
            let replaced = async {
                while look().await? == index {
                    tokio::time::sleep(RETRY).await;
                }
                Ok(())
            };
            tokio::select! {
                ended = listener::serve(listener, guest::routes(self.clone()), GUESTS) => ended,
                ended = replaced => ended,
            }?;
        }
    }

    /// The guests' page as a phone would reach it.
    pub(super) fn guest_url(&self) -> Option<String> {
        let guests = self.settings.borrow().guests.clone();
        if guests.access_point.is_some() {
            return Some(crate::access::portal_url(guests.port(), "/"));
        }
        let address = self
            .guest_networks
            .borrow()
            .iter()
            .map(IpNet::addr)
            .find(IpAddr::is_ipv4)?;
        Some(format!(
            "http://{}/",
            guard::authority((address, self.settings.borrow().guests.port()).into())
        ))
    }

    /// Fails if a printed sheet would lead phones nowhere.
    pub fn check_sheet(&self) -> Result<()> {
        let interface = self.settings.borrow().guests.interface.0.clone();
        let interface = interface.context("this host has no guests; run `meshd guests start`")?;
        if let Some((_, Err(why))) = &*self.mesh()?.guests.outcome.borrow() {
            anyhow::bail!("{why}");
        } else if let Listening::Failed(why) = &*self.guests.borrow() {
            anyhow::bail!("{why}");
        }
        let url = self.guest_url().map(drop);
        url.with_context(|| {
            format!("the guests' interface {interface} has no IPv4 address; give it one")
        })
    }

    /// Waits until the guests' page is served on an interface that has just been given its address.
    pub async fn until_guests_served(&self) -> Result<()> {
        let mut state = self.guests.subscribe();
        let is_served = state.wait_for(|state| matches!(state, Listening::On(_)));
        if tokio::time::timeout(2 * RETRY, is_served).await.is_ok() {
            return Ok(());
        }
        match &*self.guests.borrow() {
            Listening::Failed(why) => anyhow::bail!("{why}"),
            _ => anyhow::bail!("the guests' page has not started"),
        }
    }

    /// Tells the resolver which phones have been to the page.
    pub(super) fn note_phones(&self) {
        let phones = self.guest_sessions().phones(sys::now());
        if let Ok(mesh) = self.mesh() {
            (mesh.guests.access).send_modify(|access| access.signed_in = phones);
        }
    }

    async fn tell_of_guests(&self, chat: &Chat) -> Result<()> {
        self.note_phones();
        let guests = self.settings.borrow().guests.clone();
        let mut hosted = Hosted::default();
        if guests.interface.0.is_some() {
            let mut sessions = self.guest_sessions();
            sessions.follow_mutes(sys::now(), chat.mutes());
            hosted.rooms = guests.rooms();
            hosted.guests = sessions.hosted(sys::now());
        }
        chat.host_guests(hosted).await
    }

    /// Keeps this host in the guests' rooms, so that their history is here before anyone asks.
    async fn keep_rooms(&self) -> Result<()> {
        loop {
            if let Some(chat) = self.mesh().ok().and_then(|mesh| mesh.open_chat()) {
                let told = self.tell_of_guests(&chat).await;
                told.context("the guests' rooms cannot be joined")?;
            }
            self.guest_sessions().note_absences(sys::now());
            self.save_guests().await;
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Takes back what an earlier setting said of guests' rooms, at each start of the mesh.
    async fn withdraw_rooms(&self) -> Result<()> {
        let mut restarts = self.mesh.clone();
        loop {
            restarts.mark_unchanged();
            if let Ok(chat) = self.chat().await {
                self.tell_of_guests(&chat).await.ok();
            }
            if restarts.changed().await.is_err() {
                return Ok(());
            }
        }
    }

    /// Mutes a guest or ends that: at this host if it is this host's, and on every host if root
    /// asks on an admin's.
    pub async fn set_muted(
        &self,
        privilege: Privilege,
        nickname: &str,
        host: Option<&str>,
        muted: bool,
    ) -> Result<()> {
        let chat = self.mesh().ok().and_then(|mesh| mesh.open_chat());
        let Some(chat) = chat else {
            anyhow::ensure!(
                host.is_none(),
                "--host needs chat, which is not running; see `meshd doctor`"
            );
            return self.guest_sessions().set_muted(nickname, muted);
        };
        chat.update_roster().await?;
        let us = chat.label();
        let roster = chat.roster();
        let host = host
            .map(|name| roster.find(name).map(|id| roster.label(id)))
            .transpose()?;
        let is_ours = match &host {
            Some(host) => *host == us,
            None => self.guest_sessions().knows(nickname),
        };
        let may_order = privilege == Privilege::Root && chat.is_admin();
        anyhow::ensure!(
            may_order || is_ours || host.is_none(),
            "another host's guest can be muted only by root on an admin's host"
        );
        let knows = self.guest_sessions().knows(nickname);
        if (is_ours && knows) || !may_order {
            self.guest_sessions().set_muted(nickname, muted)?;
            self.mutings.send_replace(());
        }
        if may_order {
            self.tell_of_guests(&chat).await?;
            let host = if is_ours { Some(us) } else { host };
            match chat.set_muted(nickname, host.as_deref(), muted).await {
                // A guest who was muted here long ago may be unknown to chat.
                Err(_) if is_ours && knows && !muted => {}
                ordered => ordered?,
            }
        }
        self.guest_sessions().follow_mutes(sys::now(), chat.mutes());
        self.save_guests().await;
        if is_ours && !muted {
            self.guest_sessions().check_free(sys::now(), nickname)?;
        }
        Ok(())
    }
}
