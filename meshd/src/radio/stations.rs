//! What passes between the node and the interfaces' drivers: each Wi-Fi station's readings, and a
//! cable's speed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use meshcore::wire::MacAddress;
use meshcore::{InterfaceId, Node, StationReading};
use tokio::time::MissedTickBehavior;

use crate::host::{Host, InterfaceState};
use crate::linux::nl80211::{Radios, Role, Station};
use crate::linux::sys;
use crate::linux::underlay::cable_mbps;

const READING: Duration = Duration::from_secs(1);

/// For a member that is heard on one of our radios and does not answer.
pub async fn reset_station(host: &Host, interface: InterfaceId, mac: MacAddress) {
    let name = host.interfaces.borrow().names.get(&interface).cloned();
    let slot = name.and_then(|name| host.settings.borrow().wifi.slot_of(&name));
    if slot.is_some()
        && let Ok(radios) = Radios::connect()
    {
        radios.forget_station(interface.0, mac).await.ok();
    }
}

/// Tells the node which interfaces are radios, and once a second what their drivers report.
pub async fn report(host: Host) -> Result<()> {
    let radios = Radios::connect()?;
    let mut interface_states = host.interfaces.clone();
    let mut ticks = tokio::time::interval(READING);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut known = InterfaceState::default();
    let mut roles = BTreeMap::new();
    loop {
        let interface_state = interface_states.borrow_and_update().clone();
        // Asking a kernel without Wi-Fi makes it look for a module, so this is not repeated without
        // cause.
        if interface_state.names != known.names || interface_state.links != known.links {
            roles = classify(&host, &radios, &interface_state.names).await?;
            known = interface_state;
            // Until its first reading, the node takes a radio for a cable.
            ticks.reset_immediately();
        }
        if roles.is_empty() {
            interface_states.changed().await?;
            continue;
        }
        tokio::select! {
            _ = ticks.tick() => {}
            Ok(()) = interface_states.changed() => continue,
        }
        for (&interface, &role) in &roles {
            let stations = radios.stations(interface.0, role).await;
            host.node(move |node| note_stations(node, interface, role, &stations))
                .await?;
        }
    }
}

/// Returns the radios among `interfaces`, and tells the node the speeds of the rest.
async fn classify(
    host: &Host,
    radios: &Radios,
    interfaces: &BTreeMap<InterfaceId, String>,
) -> Result<BTreeMap<InterfaceId, Role>> {
    let mut roles = BTreeMap::new();
    for (&interface, name) in interfaces {
        if let Some(role) = radios.role_of(interface.0).await {
            roles.insert(interface, role);
        } else {
            let mbps = cable_mbps(interface, name);
            host.node(move |node| node.note_speed(interface, mbps))
                .await?;
        }
    }
    Ok(roles)
}

fn note_stations(node: &mut Node, interface: InterfaceId, role: Role, stations: &[Station]) {
    let links = node
        .links()
        .into_iter()
        .filter(|link| link.interface == interface);
    let readings = readings(role, stations, links.filter_map(|link| link.mac).collect());
    node.note_stations(sys::now(), interface, &readings);
}

fn readings(
    role: Role,
    stations: &[Station],
    neighbors: BTreeSet<MacAddress>,
) -> Vec<StationReading> {
    let mut readings = Vec::new();
    for station in stations {
        let mut reading = station.reading;
        reading.signal.take_if(|_| station.silence > READING);
        readings.push(reading);
    }
    // Every frame of an access point's client goes to the access point, whichever neighbour it is
    // for.
    if let (Role::Station, &[access_point]) = (role, &readings[..]) {
        for mac in neighbors.into_iter().filter(|&mac| mac != access_point.mac) {
            let mut reading = access_point;
            reading.mac = mac;
            readings.push(reading);
        }
    }
    readings
}

#[cfg(test)]
mod tests {
    use meshcore::Dbm;

    use super::*;

    fn station(number: u8, silence: Duration) -> Station {
        let mut reading = StationReading::new(MacAddress([number; 6]));
        reading.signal = Some(Dbm(-60));
        reading.tx_kbps = Some(24_000);
        Station { reading, silence }
    }

    #[test]
    fn an_old_signal_is_not_read_again() {
        let readings = readings(
            Role::Adhoc,
            &[station(1, READING / 2), station(2, READING * 2)],
            BTreeSet::new(),
        );
        assert_eq!(
            (readings[0].signal, readings[1].signal),
            (Some(Dbm(-60)), None)
        );
        assert_eq!(readings[1].tx_kbps, Some(24_000));
    }

    #[test]
    fn neighbours_behind_an_access_point_share_its_readings() {
        let neighbors = || BTreeSet::from([1, 2, 3].map(|number| MacAddress([number; 6])));
        let expected = [1, 2, 3].map(|number| station(number, Duration::ZERO).reading);
        assert_eq!(
            readings(Role::Station, &[station(1, Duration::ZERO)], neighbors()),
            expected
        );
        assert_eq!(
            readings(Role::Adhoc, &[station(1, Duration::ZERO)], neighbors()),
            expected[..1]
        );
    }
}
