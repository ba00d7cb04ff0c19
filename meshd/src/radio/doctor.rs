//! What is wrong with radios that are in use.

use anyhow::Result;

use crate::linux::Netdev;
use crate::linux::nl80211::{Radios, Role};
use crate::monitor::views::Cell;
use crate::problems::{Check, Finding};
use crate::settings::Settings;

/// `cells` are those of the radios that meshd runs.
pub async fn examine_radios(
    settings: &Settings,
    netdevs: &[Netdev],
    cells: &[Cell],
) -> Result<Vec<Finding>> {
    let mut findings: Vec<_> = cells.iter().filter_map(split).collect();
    let radios = Radios::connect()?;
    let in_use = |netdev: &&Netdev| settings.uses(netdev) && netdev.readiness().is_ok();
    for netdev in netdevs.iter().filter(in_use) {
        if radios.role_of(netdev.index).await == Some(Role::Station)
            && radios.saves_power(netdev.index).await
        {
            findings.push(power_saving(&netdev.name));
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
    let cure = "they should merge within two minutes. If not, restart meshd on the Raspberry Pis of the smaller part, one at a time and near a host of the larger";
    Some(Finding::new(Check::SplitCell, problem, cure))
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
