//! What `meshd doctor` finds of the guests' radio.

use meshcore::identity::Channel;

use super::settings::GuestSettings;
use crate::monitor::views::Cell;
use crate::problems::{Check, Finding};
use crate::radio::overlap;

/// `cells` are those of the radios that meshd runs.
pub fn examine_guests(settings: &GuestSettings, cells: &[Cell]) -> Option<Finding> {
    let radio = settings.access_point.as_ref()?.radio.as_ref()?;
    shared_with_guests(radio.channel, cells)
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
