//! What is wrong with radios that are in use.

use anyhow::Result;
use meshcore::identity::Channel;

use super::{Check, Finding};
use crate::control::views::Cell;
use crate::net::Device;
use crate::net::radio::{Radios, Role};
use crate::settings::Settings;
use crate::wifi::overlap;

/// `cells` are those of the radios that meshd runs.
pub async fn examine_radios(
    settings: &Settings,
    devices: &[Device],
    cells: &[Cell],
) -> Result<Vec<Finding>> {
    let mut findings: Vec<_> = cells.iter().filter_map(split).collect();
    let access_point = settings.guests.access_point.as_ref();
    if let Some(guests) = access_point.and_then(|access_point| access_point.radio.as_ref()) {
        findings.extend(shared_with_guests(guests.channel, cells));
    }
    let radios = Radios::connect()?;
    let in_use = |device: &&Device| settings.uses(device) && device.readiness().is_ok();
    for device in devices.iter().filter(in_use) {
        if radios.role_of(device.index).await == Some(Role::Station)
            && radios.saves_power(device.index).await
        {
            findings.push(power_saving(&device.name));
        }
    }
    Ok(findings)
}

fn split(cell: &Cell) -> Option<Finding> {
    let problem = format!(
        "the mesh is split: {} is in the cell {}, and hears another with the same name, {}",
        cell.interface,
        cell.bssid,
        cell.split_from.as_ref()?
    );
    let cure = "they should merge within two minutes. If not, restart meshd on the Raspberry Pis of the smaller part, one at a time and near a host of the larger, and upgrade hosts that run an older meshd";
    Some(Finding::new(Check::SplitCell, problem, cure))
}

/// The guests' channel is chosen once, and the mesh may move onto it later.
fn shared_with_guests(guests: Channel, cells: &[Cell]) -> Option<Finding> {
    let cell = cells.iter().find(|cell| {
        Channel::try_from(cell.channel).is_ok_and(|channel| overlap(channel, guests))
    })?;
    let problem = format!(
        "the guests' Wi-Fi on channel {} takes air from the mesh, which {} carries on channel {}",
        guests.number(),
        cell.interface,
        cell.channel
    );
    let cure = "repeat this host's `meshd guests start` command with `--replace` and without `--channel`, and it picks the freest one";
    Some(Finding::new(Check::Guests, problem, cure))
}

fn power_saving(name: &str) -> Finding {
    let problem = format!(
        "{name} saves power, which holds frames back for 100 ms or more and looks like a failing link"
    );
    let cure = format!(
        "run `sudo iw dev {name} set power_save off`, and to make that last `sudo nmcli connection modify NAME wifi.powersave 2`"
    );
    Finding::new(Check::PowerSaving, problem, cure)
}

#[cfg(test)]
mod tests {
    use meshcore::identity::WifiMode;

    use super::*;

    fn cell(interface: &str, channel: u8) -> Cell {
        Cell {
            interface: interface.to_owned(),
            mode: WifiMode::Ibss,
            name: String::new(),
            bssid: String::new(),
            channel,
            multicast_mbps: None,
            split_from: None,
        }
    }

    #[test]
    fn guests_are_reported_on_a_channel_that_overlaps_either_radios() {
        let cells = [cell("wlan0", 1), cell("wlan2", 11)];
        let problem = |guests: u8| {
            shared_with_guests(guests.try_into().unwrap(), &cells).map(|finding| finding.problem)
        };
        for (guests, radio) in [(1, "wlan0"), (4, "wlan0"), (8, "wlan2")] {
            assert!(problem(guests).unwrap().contains(radio), "{guests}");
        }
        for guests in [5, 6, 7, 36] {
            assert_eq!(problem(guests), None);
        }
    }
}
