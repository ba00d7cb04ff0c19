//! Wi-Fi radios, through nl80211.

use std::io;

use anyhow::{Context, Result, bail};
use futures_util::StreamExt;
use meshcore::identity::{Network, WifiMode};
use meshcore::wire::MacAddress;
use netlink_packet_generic::GenlMessage;
use rtnetlink::packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
pub use wl_nl80211::Nl80211InterfaceType as Role;
use wl_nl80211::{
    Nl80211Attr as Attr, Nl80211Command as Command, Nl80211Handle, Nl80211HtWiphyChannelType,
    Nl80211IfMode, Nl80211Message,
};

use super::Device;
use super::stations::{Station, StationMessage};

/// From linux/nl80211.h; `wl-nl80211` has no names for these.
const ATTR_MESH_ID: u16 = 24;
const ATTR_MESH_CONFIG: u16 = 35;
const ATTR_FREQ_FIXED: u16 = 60;
const ATTR_MCAST_RATE: u16 = 107;
const MESHCONF_FORWARDING: u16 = 19;

#[derive(Clone)]
pub struct Radios(Nl80211Handle);

pub fn role(mode: WifiMode) -> Role {
    if mode == WifiMode::Ibss {
        Role::Adhoc
    } else {
        Role::MeshPoint
    }
}

/// Why a radio with these modes cannot join a cell of the `wanted` kind, and what to do instead.
fn obstacle(name: &str, modes: &[WifiMode], wanted: WifiMode) -> Option<String> {
    let instead = "Leave out --wifi and join any access point or Ethernet that another member is on, or use a USB adapter";
    match modes {
        _ if modes.contains(&wanted) => None,
        [] => Some(format!(
            "{name} can do neither ad-hoc (IBSS) nor 802.11s. {instead}"
        )),
        [other, ..] => Some(format!(
            "{name} can do {other} but not {wanted}, which this network uses. {instead}; or create the network with --wifi-mode {}",
            if *other == WifiMode::Ibss {
                "ibss"
            } else {
                "802.11s"
            }
        )),
    }
}

impl Radios {
    pub fn connect() -> Result<Self> {
        let (connection, handle, _) =
            wl_nl80211::new_connection().context("cannot open a netlink socket")?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    /// The attributes of each answer.
    async fn request(
        &self,
        cmd: Command,
        index: u32,
        mut attributes: Vec<Attr>,
        flags: u16,
    ) -> io::Result<Vec<Vec<Attr>>> {
        attributes.push(Attr::IfIndex(index));
        let mut message = NetlinkMessage::from(GenlMessage::from_payload(Nl80211Message {
            cmd,
            attributes,
        }));
        message.header.flags = NLM_F_REQUEST | flags;
        let mut handle = self.0.clone();
        // A kernel without Wi-Fi does not know the family, which to us is the same as having no
        // such radio.
        let mut replies = handle
            .request(message)
            .await
            .map_err(|_| io::Error::from_raw_os_error(libc::ENODEV))?;
        let mut answers = Vec::new();
        while let Some(reply) = replies.next().await {
            // A part that the crate cannot decode holds nothing that we ask for.
            match reply.map(|reply| reply.payload) {
                Ok(NetlinkPayload::InnerMessage(message)) => {
                    answers.push(message.payload.attributes)
                }
                Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                    return Err(error.to_io());
                }
                _ => {}
            }
        }
        Ok(answers)
    }

    async fn command(&self, cmd: Command, index: u32, attributes: Vec<Attr>) -> io::Result<()> {
        self.request(cmd, index, attributes, NLM_F_ACK)
            .await
            .map(drop)
    }

    /// None if the interface is not a radio.
    pub async fn role_of(&self, index: u32) -> Option<Role> {
        let answers = self
            .request(Command::GetInterface, index, Vec::new(), 0)
            .await
            .ok()?;
        answers.into_iter().flatten().find_map(|answer| {
            if let Attr::IfType(role) = answer {
                Some(role)
            } else {
                None
            }
        })
    }

    /// Fails if the device is not a radio.
    pub async fn role(&self, device: &Device) -> Result<Role> {
        let role = self.role_of(device.index).await;
        role.with_context(|| {
            format!(
                "{} is not a Wi-Fi interface; leave out --wifi, and meshd uses it as it is",
                device.name
            )
        })
    }

    /// The modes that the radio has, if `wanted` is among them.
    pub async fn check(&self, device: &Device, wanted: WifiMode) -> Result<Vec<WifiMode>> {
        self.role(device).await?;
        let answers = self
            .request(
                Command::GetWiphy,
                device.index,
                vec![Attr::SplitWiphyDump],
                NLM_F_DUMP,
            )
            .await?;
        let supported = answers.into_iter().flatten().filter_map(|attribute| {
            if let Attr::SupportedIftypes(all) = attribute {
                Some(all)
            } else {
                None
            }
        });
        let modes: Vec<_> = (supported.flatten())
            .filter_map(|mode| match mode {
                Nl80211IfMode::Adhoc => Some(WifiMode::Ibss),
                Nl80211IfMode::MeshPoint => Some(WifiMode::Mesh),
                _ => None,
            })
            .collect();
        obstacle(&device.name, &modes, wanted).map_or(Ok(modes), |obstacle| bail!(obstacle))
    }

    /// The device must be down.
    pub async fn set_role(&self, index: u32, role: Role) -> io::Result<()> {
        self.command(Command::SetInterface, index, vec![Attr::IfType(role)])
            .await
    }

    /// Joins the network's cell, unless the radio is in one already.
    pub async fn join(&self, index: u32, network: &Network, multicast_mbps: u32) -> io::Result<()> {
        let raw = |kind, value: Vec<u8>| Attr::Other(DefaultNla::new(kind, value));
        let mut needed = vec![Attr::WiphyFreq(network.cell.channel.megahertz())];
        let command = if network.cell.mode == WifiMode::Ibss {
            needed.extend([
                Attr::Ssid(network.cell_name()),
                Attr::Mac(network.bssid().0),
                raw(ATTR_FREQ_FIXED, Vec::new()),
            ]);
            Command::JoinIbss
        } else {
            // We route; the kernel's own forwarding would hide the real links from us.
            let forwarding = DefaultNla::new(MESHCONF_FORWARDING, vec![0]);
            let mut config = vec![0; 8];
            forwarding.emit(&mut config);
            needed.extend([
                raw(ATTR_MESH_ID, network.cell_name().into()),
                raw(ATTR_MESH_CONFIG, config),
            ]);
            Command::JoinMesh
        };
        let rate = raw(ATTR_MCAST_RATE, (multicast_mbps * 10).to_ne_bytes().into());
        let high_throughput = Attr::WiphyChannelType(Nl80211HtWiphyChannelType::Ht20);
        let mut result = Ok(());
        // Drivers differ in which of the two extras they take.
        for extras in [
            vec![rate.clone(), high_throughput.clone()],
            vec![high_throughput],
            vec![rate],
            Vec::new(),
        ] {
            result = self
                .command(command, index, [needed.clone(), extras].concat())
                .await;
            match result.as_ref().map_err(io::Error::raw_os_error) {
                Err(Some(libc::EALREADY)) => return Ok(()),
                Err(Some(libc::EINVAL | libc::EOPNOTSUPP)) => {}
                _ => break,
            }
        }
        result
    }

    /// None if the interface is not a radio.
    pub async fn stations(&self, index: u32) -> Vec<Station> {
        let mut message =
            NetlinkMessage::from(GenlMessage::from_payload(StationMessage::request(index)));
        message.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
        let mut handle = self.0.handle.clone();
        let Ok(replies) = handle.request(message).await else {
            return Vec::new();
        };
        let read = |reply: Result<NetlinkMessage<GenlMessage<StationMessage>>, _>| async {
            let NetlinkPayload::InnerMessage(message) = reply.ok()?.payload else {
                return None;
            };
            message.payload.station()
        };
        replies.filter_map(read).collect().await
    }

    /// Makes an 802.11s radio meet a station afresh. When a peer rejoins within seconds, the kernel
    /// keeps the old block-acknowledgement window for it, and silently drops up to 2048 of its
    /// frames as out of date.
    pub async fn forget_station(&self, index: u32, mac: MacAddress) -> io::Result<()> {
        self.command(Command::DelStation, index, vec![Attr::Mac(mac.0)])
            .await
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_radio_that_lacks_the_mode_is_told_what_it_has_and_what_to_use() {
        assert_eq!(obstacle("wlan0", &[WifiMode::Ibss], WifiMode::Ibss), None);
        let pi = obstacle("wlan0", &[WifiMode::Ibss], WifiMode::Mesh).unwrap();
        assert!(
            pi.starts_with("wlan0 can do ad-hoc (IBSS) but not 802.11s")
                && pi.ends_with("--wifi-mode ibss"),
            "{pi}"
        );
        let neither = obstacle("wlan0", &[], WifiMode::Ibss).unwrap();
        assert!(
            neither.contains("neither") && neither.contains("access point or Ethernet"),
            "{neither}"
        );
    }
}
