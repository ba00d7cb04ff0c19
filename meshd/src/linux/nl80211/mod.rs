//! Wi-Fi radios, through nl80211.

mod capabilities;
mod cell;
pub mod fuzz;
mod message;
mod scan;
mod stations;

pub use self::cell::{CellRequest, mesh_basic_rates};
pub use self::scan::Bss;
pub use self::stations::Station;
pub use wl_nl80211::Nl80211InterfaceType as Role;

use std::io;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use meshcore::identity::WifiMode;
use netlink_packet_generic::GenlMessage;
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use wl_nl80211::{Nl80211Attr as Attr, Nl80211Command as Command, Nl80211Handle};

use self::message::{Message, raw};
use super::Netdev;

/// From linux/nl80211.h.
const ATTR_WIPHY: u16 = 1;
const ATTR_IFTYPE: u16 = 5;
const ATTR_PS_STATE: u16 = 93;
const ATTR_WDEV: u16 = 153;

/// The way to the host's radios. A system without generic netlink, such as qemu-user, has none.
#[derive(Clone)]
pub struct Radios(Option<Nl80211Handle>);

pub fn role(mode: WifiMode) -> Role {
    if mode == WifiMode::Ibss {
        Role::Adhoc
    } else {
        Role::MeshPoint
    }
}

impl Radios {
    pub fn connect() -> Result<Self> {
        match wl_nl80211::new_connection() {
            Ok((connection, handle, _)) => {
                tokio::spawn(connection);
                Ok(Self(Some(handle)))
            }
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(Self(None)),
            Err(error) => Err(error).context("cannot open a netlink socket"),
        }
    }

    async fn request(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        // A kernel without Wi-Fi does not know the family, which to us is the same as having no
        // such radio.
        let no_radio = || io::Error::from_raw_os_error(libc::ENODEV);
        let mut handle = self.0.as_ref().ok_or_else(no_radio)?.handle.clone();
        let mut message = NetlinkMessage::from(GenlMessage::from_payload(message));
        message.header.flags = NLM_F_REQUEST | flags;
        let mut replies = handle.request(message).await.map_err(|_| no_radio())?;
        let mut answers = Vec::new();
        while let Some(reply) = replies.next().await {
            match reply.map(|reply| reply.payload) {
                Ok(NetlinkPayload::InnerMessage(message)) => answers.push(message.payload),
                Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                    return Err(error.to_io());
                }
                _ => {}
            }
        }
        Ok(answers)
    }

    async fn dump(&self, command: Command, filter: &[Attr]) -> io::Result<Vec<Message>> {
        self.request(Message::new(command, filter), NLM_F_DUMP)
            .await
    }

    async fn command(&self, command: Command, index: u32, attributes: &[Attr]) -> io::Result<()> {
        let attributes = [attributes, &[Attr::IfIndex(index)]].concat();
        self.request(Message::new(command, &attributes), NLM_F_ACK)
            .await
            .map(drop)
    }

    /// One number from the answer to a question about an interface.
    async fn get(&self, command: Command, index: u32, attribute: u16) -> Option<u32> {
        let question = Message::new(command, &[Attr::IfIndex(index)]);
        let answers = self.request(question, 0).await.ok()?;
        answers.first()?.attributes().number(attribute)
    }

    /// None if the interface is not a radio.
    pub async fn role_of(&self, index: u32) -> Option<Role> {
        let role = self.get(Command::GetInterface, index, ATTR_IFTYPE).await;
        role.map(Role::from)
    }

    /// Fails if the interface is not a radio.
    pub async fn role(&self, netdev: &Netdev) -> Result<Role> {
        let role = self.role_of(netdev.index).await;
        role.with_context(|| {
            format!(
                "{} is not a Wi-Fi interface; leave out --wifi, and meshd uses it as it is",
                netdev.name
            )
        })
    }

    /// The interface must be down.
    pub async fn set_role(&self, index: u32, role: Role) -> io::Result<()> {
        self.command(Command::SetInterface, index, &[Attr::IfType(role)])
            .await
    }

    /// Whether the radio sleeps between an access point's beacons.
    pub async fn saves_power(&self, index: u32) -> bool {
        self.get(Command::GetPowerSave, index, ATTR_PS_STATE).await == Some(1)
    }

    /// Best effort: mac80211 saves power only as an access point's client, and refuses the request
    /// in other roles.
    pub async fn set_power_saving(&self, index: u32, is_on: bool) {
        let state = raw(ATTR_PS_STATE, u32::from(is_on).to_ne_bytes());
        self.command(Command::SetPowerSave, index, &[state])
            .await
            .ok();
    }

    /// Removes the Wi-Fi Direct devices that wpa_supplicant and iwd add to a radio. While there is
    /// one, brcmfmac refuses ad-hoc mode with EBUSY.
    pub async fn remove_p2p_devices(&self, index: u32) {
        let Some(wiphy) = self.get(Command::GetInterface, index, ATTR_WIPHY).await else {
            return;
        };
        let on_this_radio = [Attr::Wiphy(wiphy)];
        let interfaces = self.dump(Command::GetInterface, &on_this_radio).await;
        for interface in interfaces.iter().flatten().map(Message::attributes) {
            if interface.number(ATTR_IFTYPE).map(Role::from) == Some(Role::P2pDevice)
                && let Some(id) = interface.array::<8>(ATTR_WDEV)
            {
                let removal = Message::new(Command::DelInterface, &[raw(ATTR_WDEV, id)]);
                self.request(removal, NLM_F_ACK).await.ok();
            }
        }
    }
}

/// What to do about the radio's kill switch, if it is on.
pub fn kill_switch(name: &str) -> Option<String> {
    let entries = std::fs::read_dir(format!("/sys/class/net/{name}/phy80211"))
        .ok()?
        .flatten();
    let switch = entries
        .map(|entry| entry.path())
        .find(|path| path.join("soft").exists())?;
    let is_on =
        |kind| std::fs::read_to_string(switch.join(kind)).is_ok_and(|value| value.trim() == "1");
    if is_on("hard") {
        Some(
            "its hardware switch is off (rfkill); turn it on with the switch, the function key or the firmware set-up"
                .into(),
        )
    } else {
        is_on("soft").then(|| {
            "it is blocked (rfkill); run `rfkill unblock wifi`, and on a Raspberry Pi set the Wi-Fi country".into()
        })
    }
}
