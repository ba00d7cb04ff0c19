//! All the settings together: those that features share, and the sections that are one feature's own.

use std::path::Path;

use anyhow::{Context, Result};
use config::{Config, ConfigError};

use crate::access::guests::settings::GuestSettings;
use crate::settings::{Sections, Settings};
use crate::state::StateDir;

#[derive(Clone, Debug)]
pub struct AllSettings {
    pub shared: Settings,
    pub guests: GuestSettings,
}

impl Sections for AllSettings {
    fn read(config: Config) -> Result<Self, ConfigError> {
        Ok(Self {
            guests: config.get("guests")?,
            shared: config.try_deserialize()?,
        })
    }
}

impl AllSettings {
    pub fn load(file: Option<&Path>) -> Result<Self> {
        crate::settings::load(file)
    }

    /// Fails on values that are each allowed but do not go together.
    pub fn check(&self) -> Result<()> {
        self.shared.check()?;
        self.guests.check(&self.shared)
    }

    /// These with the choices that commands have stored in the `state` directory.
    pub fn complete(&self, state: &StateDir) -> Result<Self> {
        let mut all = Self {
            shared: state.complete(&self.shared)?,
            guests: self.guests.clone(),
        };
        if let Some(access_point) = state.access_point()?.filter(|_| all.shared.tunnel.enabled) {
            all.guests.set_access_point(&mut all.shared, access_point);
            all.check().context("the settings do not suit the guests' network; change them back, and run `meshd guests stop` first")?;
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::layer;

    const DEFAULTS: &str = include_str!("../../../config/meshd.toml");

    fn load(text: &str, variables: &[(&str, &str)]) -> Result<AllSettings, String> {
        let variables = variables
            .iter()
            .map(|&(name, value)| (name.to_owned(), value.to_owned()));
        layer("my.toml", text.as_bytes(), variables).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn the_defaults_are_the_cores_and_each_has_a_comment() {
        let protocol = load("", &[]).unwrap().shared.protocol();
        assert_eq!(
            protocol,
            meshcore::Config {
                cipher: protocol.cipher,
                ..Default::default()
            }
        );
        let lines: Vec<_> = DEFAULTS.lines().collect();
        for pair in lines
            .windows(2)
            .filter(|pair| !pair[1].starts_with('#') && pair[1].contains('='))
        {
            assert!(pair[0].starts_with('#'), "{} has no comment", pair[1]);
        }
    }

    #[test]
    fn every_shipped_file_is_valid() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../config"))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        for path in files.filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "toml")
        }) {
            assert_eq!(
                load(&std::fs::read_to_string(&path).unwrap(), &[]).err(),
                None,
                "{path:?}"
            );
        }
    }

    #[test]
    fn variables_override_the_file_which_overrides_the_defaults() {
        let variables = [
            ("MESHD_LINK__PORT", "9"),
            ("MESHD_LINK__INTERFACES", "a, b"),
            ("MESHD", "x"),
            ("MESHD_CONFIG", "y"),
        ];
        let settings = load(
            "\u{feff}[Link]\r\nport = 8\r\n[routing]\r\nMetric = 'Hops'",
            &variables,
        )
        .unwrap();
        assert_eq!(
            (settings.shared.port(), settings.shared.protocol().metric),
            (9, meshcore::Metric::Hops)
        );
        assert_eq!(
            settings.shared.link.interfaces.0,
            ["a".parse().unwrap(), "b".parse().unwrap()]
        );
    }

    #[test]
    fn a_service_for_guests_is_named_as_people_write_it() {
        let settings = load(
            "[guests]\nservices = ['Main Gate:80', 'x.mesh:443/TCP']",
            &[],
        )
        .unwrap();
        let services = settings.guests.services.0.iter();
        assert_eq!(
            Vec::from_iter(services.map(|service| (service.member.as_str(), service.port))),
            [("main-gate", 80), ("x", 443)]
        );
    }

    #[test]
    fn a_quoted_number_is_read_and_what_is_not_toml_is_refused_with_its_line() {
        let commented = layer::<AllSettings>("", b"# f\xfcr G\xe4ste\n[link]\nport = 9", []);
        assert_eq!(commented.unwrap().shared.port(), 9);
        assert_eq!(load("[link]\nport = '9'", &[]).unwrap().shared.port(), 9);
        for (text, cause) in [
            ("[link]\nport =\u{a0}9", "no-break"),
            ("[link]\nport\u{200b} = 9", "invisible mark"),
            ("[guests]\nssid = “Fair”", "typographic quote"),
        ] {
            let error = load(text, &[]).unwrap_err();
            assert!(
                error.starts_with("my.toml: ") && error.contains("line 2") && error.contains(cause),
                "{error}"
            );
        }
        let error = layer::<AllSettings>("my.toml", b"[guests]\nssid = 'F\xeate'", []).unwrap_err();
        assert!(format!("{error:#}").starts_with("my.toml: line 2 is not UTF-8"));
        let error = AllSettings::load(Some(Path::new("/dev/zero"))).unwrap_err();
        assert!(format!("{error:#}").contains("far too large"));
    }

    #[test]
    fn a_mistake_names_the_file_the_key_and_the_nearest_choice() {
        for (text, expected) in [
            (
                "[routing]\nmax_path = 2",
                "unknown setting `routing.max_path`; did you mean `routing.max_paths`?",
            ),
            (
                "port = 2",
                "unknown setting `port`; did you mean `devices.port` or `guests.port` or `link.port`?",
            ),
            (
                "[guests]\nservices = ['Main Gate:80', 'x:53/udp']",
                "`guests.services` cannot be \"Main Gate:80, x:53/udp\": write each as MEMBER:PORT, such as \"timetable:80\"; only TCP is passed on",
            ),
            (
                "[routing]\nforwarding = 'balanced'",
                "`routing.forwarding` cannot be \"balanced\": did you mean \"balance\"?",
            ),
            (
                "[routing]\nmax_paths = 0",
                "`routing.max_paths` cannot be \"0\": it must be a whole number from 1 to 8; the nearest is 1",
            ),
            ("[routing]\nmax_paths = 2.6", "the nearest is 3"),
            ("[routing]\nredundant_dscp = [1, 64]", "the nearest is 63"),
            (
                "[link]\nport = true",
                "`link.port` cannot be \"true\": it must be a whole number",
            ),
            (
                "[tunnel]\noffloads = 'maybe'",
                "`tunnel.offloads` cannot be \"maybe\": it must be true or false",
            ),
            (
                "[tunnel]\nname = 'a/b'",
                "`tunnel.name` cannot be \"a/b\": an interface name",
            ),
            ("\n[link\n", "line 2"),
        ] {
            let error = load(text, &[]).unwrap_err();
            assert!(
                error.starts_with("my.toml: ") && error.contains(expected),
                "{error}"
            );
        }
        let error = load("", &[("MESHD_LINK_PORT", "1")]).unwrap_err();
        assert_eq!(
            error,
            "the environment: unknown setting `MESHD_LINK_PORT`; did you mean `MESHD_LINK__PORT`?"
        );
    }
}
