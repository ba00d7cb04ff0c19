//! Serving the guests' page on their interface, and what the rest of the mesh learns of them.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::listener::ConnectionLimits;
use super::{Listening, Privilege, RETRY, Web, guard, guest, listener, off, report};
use crate::chat::{Chat, Hosted};
use crate::net::Netlink;
use crate::settings::{InterfaceName, Settings};
use crate::sys;

const GUESTS: ConnectionLimits = ConnectionLimits {
    total: 512,
    per_address: 16,
};

impl Web {
    pub(super) async fn serve_guests(self: &Arc<Self>) {
        let mut settings = self.settings.subscribe();
        let place = |settings: &Settings| {
            settings
                .guests
                .interface
                .0
                .clone()
                .map(|name| (name, settings.guests.port()))
        };
        loop {
            let wanted = place(&settings.borrow());
            let serving = async {
                let Some((name, port)) = &wanted else {
                    return tokio::try_join!(off(&self.guests), self.withdraw_rooms()).map(drop);
                };
                tokio::try_join!(self.serve_on(name, *port), self.keep_rooms()).map(drop)
            };
            tokio::select! {
                () = report(&self.guests, serving, "guests.interface") => {}
                _ = async { settings.wait_for(|settings| place(settings) != wanted).await.map(drop) } => {}
            }
            self.guest_networks.send_replace(Vec::new());
        }
    }

    /// A socket is tied to the interface's index, so it is made anew if the interface is.
    async fn serve_on(self: &Arc<Self>, name: &InterfaceName, port: u16) -> Result<()> {
        let netlink = Netlink::connect()?;
        let look = || async {
            let device = netlink.device(name.as_str()).await?;
            let device =
                device.with_context(|| format!("the guests' interface {name} does not exist"))?;
            self.guest_networks
                .send_replace(device.addresses.iter().map(|address| address.net).collect());
            anyhow::Ok(device.index)
        };
        loop {
            let index = look().await?;
            let listener = listener::bind_interface(name, port).with_context(|| {
                format!("the guests' page cannot listen on port {port} of {name}")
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
            return match chat.set_muted(nickname, host.as_deref(), muted).await {
                // A guest who was muted here long ago may be unknown to chat.
                Err(_) if is_ours && knows && !muted => Ok(()),
                ordered => ordered,
            };
        }
        let still_muted = |guest: &super::GuestView| {
            guest.muted && guest.nickname.to_lowercase() == nickname.to_lowercase()
        };
        anyhow::ensure!(
            muted
                || !self
                    .guest_sessions()
                    .list(sys::now())
                    .iter()
                    .any(still_muted),
            "an admin has muted {nickname:?} on every host, and only an admin can end that"
        );
        Ok(())
    }
}
