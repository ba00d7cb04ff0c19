//! Layering the sources, one key at a time so that each mistake is reported with its origin.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use config::{Config, ConfigError, File, FileFormat, Map, Source, Value, ValueKind};

use super::Settings;
use crate::text;

const DEFAULTS: &str = include_str!("../../../config/meshd.toml");
const DEFAULT_FILE: &str = "/etc/meshd/meshd.toml";
const FILE_BYTES: u64 = 1 << 20;
const PREFIX: &str = "MESHD_";
/// Variables that stand for flags, not settings.
const FLAG_VARIABLES: [&str; 2] = ["MESHD_STATE_DIR", "MESHD_CONFIG"];

/// Values by dotted key.
type Flat = BTreeMap<String, Value>;

impl Settings {
    /// Without a `file`, the system's is read if there is one.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let path = file.unwrap_or(Path::new(DEFAULT_FILE));
        let bytes = match text::read(path, FILE_BYTES) {
            Err(error) if file.is_none() && error.kind() == std::io::ErrorKind::NotFound => {
                Vec::new()
            }
            other => other
                .with_context(|| format!("cannot read the settings file {}", path.display()))?,
        };
        let variables = std::env::vars_os().map(|(name, value)| {
            (
                name.to_string_lossy().into(),
                value.to_string_lossy().into(),
            )
        });
        layer(&path.display().to_string(), &bytes, variables)
    }
}

pub fn layer(
    file: &str,
    bytes: &[u8],
    variables: impl IntoIterator<Item = (String, String)>,
) -> Result<Settings> {
    let mut values = parse(DEFAULTS).expect("the defaults are valid");
    for (key, value) in text::decode(bytes)
        .and_then(|text| parse(&text))
        .with_context(|| file.to_owned())?
    {
        set(&mut values, &key, value, str::to_owned).with_context(|| file.to_owned())?;
    }
    for (name, value) in variables {
        if let Some(key) = name
            .strip_prefix(PREFIX)
            .filter(|_| !FLAG_VARIABLES.contains(&name.as_str()))
        {
            let spell = |key: &str| format!("{PREFIX}{}", key.replace('.', "__").to_uppercase());
            set(
                &mut values,
                &key.replace("__", ".").to_lowercase(),
                value.into(),
                spell,
            )
            .context("the environment")?;
        }
    }
    Ok(build(&values)?)
}

fn parse(text: &str) -> Result<Flat> {
    fn flatten(prefix: &str, table: Map<String, Value>, flat: &mut Flat) -> Result<()> {
        for (name, value) in table {
            let key = format!("{prefix}{}", name.to_lowercase());
            match value.kind {
                ValueKind::Table(table) => flatten(&format!("{key}."), table, flat)?,
                _ if flat.insert(key.clone(), value).is_some() => {
                    bail!("`{key}` is set twice; remove one")
                }
                _ => {}
            }
        }
        Ok(())
    }
    let mut flat = Flat::new();
    let table = File::from_str(text, FileFormat::Toml)
        .collect()
        .map_err(|error| anyhow!("{}", error.to_string().trim_end()))?;
    flatten("", table, &mut flat)?;
    Ok(flat)
}

fn set(values: &mut Flat, key: &str, value: Value, spell: impl Fn(&str) -> String) -> Result<()> {
    let Some(slot) = values.get_mut(key) else {
        // A right name in the wrong section, or in none, is nearer than any misspelling.
        let leaf = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
        let known = || values.keys().map(String::as_str);
        let mut nearest: Vec<_> = known()
            .filter(|known_key| leaf(known_key) == leaf(key))
            .map(&spell)
            .collect();
        nearest.extend(
            text::nearest(key, known())
                .filter(|_| nearest.is_empty())
                .map(&spell),
        );
        bail!(
            "unknown setting `{}`; did you mean `{}`?",
            spell(key),
            nearest.join("` or `")
        );
    };
    let shown = match value.clone().into_array() {
        Ok(items) => Vec::from_iter(items.iter().map(Value::to_string)).join(", "),
        Err(_) => value.to_string(),
    };
    *slot = value;
    build(values)
        .map(drop)
        .map_err(|error| anyhow!("`{}` cannot be {shown:?}: {}", spell(key), reason(error)))
}

fn reason(error: ConfigError) -> String {
    match error {
        ConfigError::At { error, .. } => reason(*error),
        ConfigError::Type {
            expected: "a boolean",
            ..
        } => "it must be true or false".to_owned(),
        ConfigError::Type { expected, .. } => format!("it must be {expected}"),
        other => other.to_string(),
    }
}

fn build(values: &Flat) -> Result<Settings, ConfigError> {
    let layers = values
        .iter()
        .try_fold(Config::builder(), |builder, (key, value)| {
            builder.set_override(key, value.clone())
        })?;
    layers.build()?.try_deserialize()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
        let variables = variables
            .iter()
            .map(|&(name, value)| (name.to_owned(), value.to_owned()));
        layer("my.toml", text.as_bytes(), variables).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn the_defaults_are_the_cores_and_each_has_a_comment() {
        let protocol = load("", &[]).unwrap().protocol();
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
            (settings.port(), settings.protocol().metric),
            (9, meshcore::Metric::Hops)
        );
        assert_eq!(
            settings.link.interfaces.0,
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
        assert_eq!(load("[link]\nport = '9'", &[]).unwrap().port(), 9);
        for text in ["[link]\nport\u{a0}= 9", "[guests]\nssid = “Fair”"] {
            let error = load(text, &[]).unwrap_err();
            assert!(
                error.starts_with("my.toml: ") && error.contains("line 2"),
                "{error}"
            );
        }
        let error = layer("my.toml", b"[guests]\nssid = 'F\xeate'", []).unwrap_err();
        assert!(format!("{error:#}").starts_with("my.toml: line 2 is not UTF-8"));
        let error = Settings::load(Some(Path::new("/dev/zero"))).unwrap_err();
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
