//! This machine's battery, supply and temperature, as Linux gives them under /sys/class.

use std::fs;
use std::path::{Path, PathBuf};

use meshcore::Health;

pub const SYS_CLASS: &str = "/sys/class";

fn entries_of(class: PathBuf) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(class).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

fn word(entry: &Path, file: &str) -> String {
    let text = fs::read_to_string(entry.join(file)).unwrap_or_default();
    text.trim().to_owned()
}

fn number(entry: &Path, file: &str) -> Option<i64> {
    word(entry, file).parse().ok()
}

/// A slow battery can hold this up for a good part of a second.
pub fn read(sys_class: &Path) -> Health {
    let mut health = Health::default();
    let version = [
        env!("CARGO_PKG_VERSION_MAJOR"),
        env!("CARGO_PKG_VERSION_MINOR"),
        env!("CARGO_PKG_VERSION_PATCH"),
    ];
    health.version = version.map(|part| part.parse().unwrap_or_default());

    // The batteries of mice and keyboards are listed too, with the scope `Device`.
    let is_ours =
        |supply: &PathBuf| word(supply, "type") == "Battery" && word(supply, "scope") != "Device";
    let batteries: Vec<_> = entries_of(sys_class.join("power_supply"))
        .filter(is_ours)
        .collect();
    let charges: Vec<_> = batteries
        .iter()
        .filter_map(|battery| number(battery, "capacity"))
        .collect();
    let mean = charges
        .iter()
        .sum::<i64>()
        .checked_div(charges.len() as i64);
    health.battery_percent = mean.map(|percent| percent.clamp(0, 100) as u8);
    health.on_battery = batteries
        .iter()
        .any(|battery| word(battery, "status") == "Discharging");

    let monitors = entries_of(sys_class.join("hwmon"));
    let mut of_pi = monitors.filter(|monitor| word(monitor, "name") == "rpi_volt");
    health.undervoltage = of_pi
        .find_map(|monitor| number(&monitor, "in0_lcrit_alarm"))
        .map(|alarm| alarm != 0);

    // A sensor that is not wired up reads zero or far out of range.
    let readings = entries_of(sys_class.join("thermal")).filter_map(|zone| number(&zone, "temp"));
    let believable = readings.filter(|&milli| milli != 0 && (-40_000..=125_000).contains(&milli));
    health.temperature_c = believable.max().map(|milli| (milli / 1000) as i8);
    health
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_own_battery_its_supply_and_its_hottest_sensor_are_read() {
        let root = tempfile::tempdir().unwrap();
        let bare = read(root.path());
        assert_eq!(
            (bare.battery_percent, bare.undervoltage, bare.temperature_c),
            (None, None, None)
        );
        for (entry, files) in [
            ("power_supply/AC", "type=Mains"),
            (
                "power_supply/BAT0",
                "type=Battery capacity=17 status=Discharging",
            ),
            (
                "power_supply/hidpp_battery_0",
                "type=Battery scope=Device capacity=90",
            ),
            ("hwmon/hwmon0", "name=cpu_thermal"),
            ("hwmon/hwmon1", "name=rpi_volt in0_lcrit_alarm=1"),
            ("thermal/thermal_zone0", "temp=61835"),
            ("thermal/thermal_zone1", "temp=43000"),
            ("thermal/thermal_zone2", "temp=255000"),
        ] {
            let entry = root.path().join(entry);
            fs::create_dir_all(&entry).unwrap();
            for (name, value) in files.split(' ').filter_map(|file| file.split_once('=')) {
                fs::write(entry.join(name), format!("{value}\n")).unwrap();
            }
        }
        let health = read(root.path());
        assert_eq!(
            (
                health.battery_percent,
                health.on_battery,
                health.undervoltage,
                health.temperature_c
            ),
            (Some(17), true, Some(true), Some(61))
        );
    }
}
