//! The modes that a radio has, and the channels on which it may start a cell.

use anyhow::{Result, bail};
use meshcore::identity::{Channel, WifiMode};
use wl_nl80211::{Nl80211Attr as Attr, Nl80211Command as Command};

use super::message::{Attributes, Message};
use super::{Radios, role};
use crate::linux::Netdev;

/// From linux/nl80211.h.
const ATTR_WIPHY_BANDS: u16 = 22;
const ATTR_SUPPORTED_IFTYPES: u16 = 32;
const BAND_FREQUENCIES: u16 = 1;
const FREQUENCY_MHZ: u16 = 1;
/// Disabled, no initiating radiation, and radar detection.
const FREQUENCY_PROHIBITIONS: [u16; 3] = [2, 3, 5];

pub struct Capabilities {
    interface: String,
    pub modes: Vec<WifiMode>,
    /// Those that the regulatory domain now lets it send on without an access point.
    pub channels: Vec<Channel>,
}

/// The channel with this centre frequency, if a mesh can use it.
pub(super) fn channel_at(megahertz: u32) -> Option<Channel> {
    let mut channels = (0..=u8::MAX).filter_map(|number| Channel::try_from(number).ok());
    channels.find(|channel| channel.megahertz() == megahertz)
}

impl Capabilities {
    /// From the parts of a split wiphy dump.
    pub(super) fn parse<'a>(
        interface: &str,
        parts: impl Iterator<Item = Attributes<'a>> + Clone,
    ) -> Self {
        let is_supported = |&mode: &WifiMode| {
            let mut lists = (parts.clone()).filter_map(|part| part.get(ATTR_SUPPORTED_IFTYPES));
            lists.any(|list| list.get(u32::from(role(mode)) as u16).is_some())
        };
        let modes = [WifiMode::Ibss, WifiMode::Mesh].into_iter();
        let modes = modes.filter(is_supported).collect();
        let is_allowed = |frequency: &Attributes<'_>| {
            (FREQUENCY_PROHIBITIONS.iter()).all(|&flag| frequency.get(flag).is_none())
        };
        let channels = parts
            .filter_map(|part| part.get(ATTR_WIPHY_BANDS))
            .flat_map(Attributes::values)
            .filter_map(|band| band.get(BAND_FREQUENCIES))
            .flat_map(Attributes::values)
            .filter(is_allowed)
            .filter_map(|frequency| channel_at(frequency.number(FREQUENCY_MHZ)?));
        Self {
            interface: interface.to_owned(),
            modes,
            channels: channels.collect(),
        }
    }

    /// Fails, with what to do instead, if the radio lacks the `wanted` mode.
    pub fn check_mode(&self, wanted: WifiMode) -> Result<()> {
        let name = &self.interface;
        let instead = "Leave out --wifi and join any access point or Ethernet that another member is on, or use a USB adapter";
        match self.modes[..] {
            _ if self.modes.contains(&wanted) => Ok(()),
            [] => bail!("{name} can do neither ad-hoc (IBSS) nor 802.11s. {instead}"),
            [other, ..] => bail!(
                "{name} can do {other} but not {wanted}, which this network uses. {instead}; or create the network with --wifi-mode {}",
                if other == WifiMode::Ibss {
                    "ibss"
                } else {
                    "802.11s"
                }
            ),
        }
    }

    /// Fails, with the channels that are allowed, if the radio may not send on `wanted`.
    pub fn check_channel(&self, wanted: Channel) -> Result<()> {
        if self.channels.contains(&wanted) {
            return Ok(());
        }
        let numbers = self.channels.iter().map(|channel| channel.number());
        let allowed: Vec<_> = numbers.map(|number| number.to_string()).collect();
        bail!(
            "{} may not send on channel {} (it may on {}); set the Wi-Fi country with `raspi-config` or `iw reg set`, or use one of those channels",
            self.interface,
            wanted.number(),
            if allowed.is_empty() {
                "none".to_owned()
            } else {
                allowed.join(", ")
            }
        )
    }
}

impl Radios {
    /// Fails if the interface is not a radio.
    pub async fn capabilities(&self, netdev: &Netdev) -> Result<Capabilities> {
        self.role(netdev).await?;
        let filter = [Attr::SplitWiphyDump, Attr::IfIndex(netdev.index)];
        let parts = self.dump(Command::GetWiphy, &filter).await?;
        let parts = parts.iter().map(Message::attributes);
        Ok(Capabilities::parse(&netdev.name, parts))
    }
}

#[cfg(test)]
mod tests {
    use super::super::message::{encode, raw};
    use super::*;

    #[test]
    fn a_radio_that_lacks_the_mode_is_told_what_it_has_and_what_to_use() {
        let with = |modes: &[WifiMode]| Capabilities {
            interface: "wlan0".into(),
            modes: modes.to_vec(),
            channels: Vec::new(),
        };
        let refusal = |modes, wanted| with(modes).check_mode(wanted).unwrap_err().to_string();
        assert!(with(&[WifiMode::Ibss]).check_mode(WifiMode::Ibss).is_ok());
        let pi = refusal(&[WifiMode::Ibss], WifiMode::Mesh);
        assert!(
            pi.starts_with("wlan0 can do ad-hoc (IBSS) but not 802.11s")
                && pi.ends_with("--wifi-mode ibss"),
            "{pi}"
        );
        let neither = refusal(&[], WifiMode::Ibss);
        assert!(
            neither.contains("neither") && neither.contains("access point or Ethernet"),
            "{neither}"
        );
    }

    #[test]
    fn channels_that_are_disabled_or_only_for_listening_are_refused() {
        let part = |megahertz: u32, flags: &[u16]| {
            let mut frequency = vec![raw(FREQUENCY_MHZ, megahertz.to_ne_bytes())];
            frequency.extend(flags.iter().map(|&flag| raw(flag, [])));
            let path = [0, BAND_FREQUENCIES, 0, ATTR_WIPHY_BANDS].into_iter();
            path.fold(encode(&frequency), |inner, kind| {
                encode(&[raw(kind, inner)])
            })
        };
        let parts = [
            part(2412, &[]),
            part(2467, &[3]),
            part(2472, &[2]),
            part(5180, &[]),
            part(5260, &[]),
        ];
        let radio = Capabilities::parse("wlan0", parts.iter().map(|part| Attributes(part)));
        let refusal = radio.check_channel(13.try_into().unwrap()).unwrap_err();
        assert!(
            (refusal.to_string()).starts_with("wlan0 may not send on channel 13 (it may on 1, 36)"),
            "{refusal}"
        );
    }
}
