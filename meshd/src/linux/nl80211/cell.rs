//! Joining and leaving an ad-hoc or 802.11s cell.

use std::io;

use meshcore::identity::{Channel, WifiMode};
use meshcore::wire::MacAddress;
use wl_nl80211::{Nl80211Attr as Attr, Nl80211Command as Command, Nl80211HtWiphyChannelType};

use super::message::{encode, raw};
use super::{Bss, Radios};
use crate::linux::Netdev;

/// From linux/nl80211.h.
const ATTR_MESH_ID: u16 = 24;
const ATTR_MESH_CONFIG: u16 = 35;
const ATTR_BSS_BASIC_RATES: u16 = 36;
const ATTR_FREQ_FIXED: u16 = 60;
const ATTR_MCAST_RATE: u16 = 107;
const MESHCONF_MAX_PEER_LINKS: u16 = 4;
const MESHCONF_FORWARDING: u16 = 19;
const MESHCONF_PLINK_TIMEOUT: u16 = 28;

/// The rates that every 802.11a or 802.11g radio has, in Mb/s.
const MANDATORY_OFDM_MBPS: [u32; 3] = [6, 12, 24];

/// The cell that a radio is to be in.
#[derive(Clone, Debug, PartialEq)]
pub struct CellRequest {
    pub mode: WifiMode,
    /// The SSID or mesh ID.
    pub name: String,
    pub channel: Channel,
    /// In ad-hoc mode. A radio may choose another.
    pub bssid: MacAddress,
    /// Changes when the radio is to leave and join again, though nothing else has changed.
    pub attempt: u32,
}

impl CellRequest {
    /// The most 802.11s peers that the kernel allows. Its default is 32.
    pub const PEERS: u16 = 255;
    /// How long a silent 802.11s peer keeps its place. The kernel's default is half an hour.
    pub const PEER_TIMEOUT_S: u32 = 60;
}

/// The kernel's own basic rates for 802.11s, in Mb/s. Stations peer only if theirs are equal, so
/// these cannot follow a setting.
pub fn mesh_basic_rates(channel: Channel) -> &'static [u32] {
    if channel.megahertz() < 5000 {
        &[1]
    } else {
        &MANDATORY_OFDM_MBPS
    }
}

/// The basic rates of an ad-hoc cell, in units of 500 kb/s. Intel's radios send multicast at the
/// lowest of them, and acknowledgements use the higher ones.
fn ad_hoc_basic_rates(multicast_mbps: u32) -> Vec<u8> {
    let is_ofdm = !matches!(multicast_mbps, 1 | 2 | 11);
    let faster = (MANDATORY_OFDM_MBPS.into_iter()).filter(|&mbps| is_ofdm && mbps > multicast_mbps);
    let rates = [multicast_mbps].into_iter().chain(faster);
    rates.map(|mbps| mbps as u8 * 2).collect()
}

fn driver(netdev: &Netdev) -> Option<String> {
    let link = std::fs::read_link(format!("/sys/class/net/{}/device/driver", netdev.name)).ok()?;
    Some(link.file_name()?.to_str()?.to_owned())
}

/// Whether a driver that has accepted a multicast rate also uses it. Intel's radios that choose
/// their own rates send multicast at the cell's lowest basic rate, which its first station set.
fn uses_multicast_rate(driver: Option<&str>, mbps: u32, lowest_basic_kbps: Option<u32>) -> bool {
    driver != Some("iwlwifi") || lowest_basic_kbps == Some(mbps * 1000)
}

impl Radios {
    /// Joins the cell, unless the radio is in one already.
    pub async fn join(
        &self,
        index: u32,
        cell: &CellRequest,
        multicast_mbps: u32,
    ) -> io::Result<()> {
        let mut needed = vec![Attr::WiphyFreq(cell.channel.megahertz())];
        let mut rates = Vec::new();
        let command = if cell.mode == WifiMode::Ibss {
            needed.extend([
                Attr::Ssid(cell.name.clone()),
                Attr::Mac(cell.bssid.0),
                raw(ATTR_FREQ_FIXED, []),
            ]);
            rates.push(raw(
                ATTR_BSS_BASIC_RATES,
                ad_hoc_basic_rates(multicast_mbps),
            ));
            Command::JoinIbss
        } else {
            let config = encode(&[
                // We route; the kernel's own forwarding would hide the real links from us.
                raw(MESHCONF_FORWARDING, [0]),
                raw(MESHCONF_MAX_PEER_LINKS, CellRequest::PEERS.to_ne_bytes()),
                raw(
                    MESHCONF_PLINK_TIMEOUT,
                    CellRequest::PEER_TIMEOUT_S.to_ne_bytes(),
                ),
            ]);
            needed.extend([
                raw(ATTR_MESH_ID, cell.name.clone()),
                raw(ATTR_MESH_CONFIG, config),
            ]);
            Command::JoinMesh
        };
        let high_throughput = [Attr::WiphyChannelType(Nl80211HtWiphyChannelType::Ht20)];
        let both = [&rates[..], &high_throughput].concat();
        let mut result = Ok(());
        // Drivers and bands differ in which of the two extras they take.
        for extras in [&both[..], &high_throughput, &rates, &[]] {
            result = self
                .command(command, index, &[&needed, extras].concat())
                .await;
            match result.as_ref().map_err(io::Error::raw_os_error) {
                Err(Some(libc::EALREADY)) => return Ok(()),
                Err(Some(libc::EINVAL | libc::EOPNOTSUPP)) => {}
                _ => break,
            }
        }
        result
    }

    /// Leaves the cell that the radio is in, if any.
    pub async fn leave(&self, index: u32, mode: WifiMode) {
        let command = if mode == WifiMode::Ibss {
            Command::LeaveIbss
        } else {
            Command::LeaveMesh
        };
        self.command(command, index, &[]).await.ok();
    }

    /// Sets the multicast rate of a radio that is in a cell, and tells whether it is in force.
    /// brcmfmac ignores a rate given on joining, and refuses this request.
    pub async fn set_multicast_rate(&self, netdev: &Netdev, mbps: u32, cell: Option<&Bss>) -> bool {
        let rate = [raw(ATTR_MCAST_RATE, (mbps * 10).to_ne_bytes())];
        let answer = self.command(Command::SetMcastRate, netdev.index, &rate);
        let lowest_basic_kbps = cell.and_then(|cell| cell.lowest_basic_kbps);
        answer.await.is_ok()
            && uses_multicast_rate(driver(netdev).as_deref(), mbps, lowest_basic_kbps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_basic_rate_is_the_multicast_rate() {
        assert_eq!(
            [1, 6, 11, 18, 54].map(ad_hoc_basic_rates),
            [&[2][..], &[12, 24, 48], &[22], &[36, 48], &[108]]
        );
    }

    #[test]
    fn an_intel_radio_is_believed_only_in_a_cell_with_that_basic_rate() {
        assert!(uses_multicast_rate(Some("ath9k"), 6, Some(1000)));
        assert!(uses_multicast_rate(Some("iwlwifi"), 6, Some(6000)));
        assert!(!uses_multicast_rate(Some("iwlwifi"), 6, Some(1000)));
        assert!(!uses_multicast_rate(Some("iwlwifi"), 6, None));
    }
}
