//! Layering the sources, one key at a time so that each mistake is reported with its origin.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use config::{Config, ConfigError, File, FileFormat, Map, Source, Value, ValueKind};

use crate::text;

const DEFAULTS: &str = include_str!("../../../config/meshd.toml");
const DEFAULT_FILE: &str = "/etc/meshd/meshd.toml";
const FILE_BYTES: u64 = 1 << 20;
const PREFIX: &str = "MESHD_";
/// Variables that stand for flags, not settings.
const FLAG_VARIABLES: [&str; 2] = ["MESHD_STATE_DIR", "MESHD_CONFIG"];

/// Values by dotted key.
type Flat = BTreeMap<String, Value>;

/// What is read from the settings: the shared ones, and the sections that are a feature's own.
pub trait Sections: Sized {
    fn read(config: Config) -> Result<Self, ConfigError>;
}

/// Without a `file`, the system's is read if there is one.
pub fn load<T: Sections>(file: Option<&Path>) -> Result<T> {
    let path = file.unwrap_or(Path::new(DEFAULT_FILE));
    let bytes = match text::read(path, FILE_BYTES) {
        Err(error) if file.is_none() && error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        other => {
            other.with_context(|| format!("cannot read the settings file {}", path.display()))?
        }
    };
    let variables = std::env::vars_os().map(|(name, value)| {
        (
            name.to_string_lossy().into(),
            value.to_string_lossy().into(),
        )
    });
    layer(&path.display().to_string(), &bytes, variables)
}

pub fn layer<T: Sections>(
    file: &str,
    bytes: &[u8],
    variables: impl IntoIterator<Item = (String, String)>,
) -> Result<T> {
    let mut values = parse(DEFAULTS).expect("the defaults are valid");
    for (key, value) in text::decode(bytes)
        .and_then(|text| parse(&text))
        .with_context(|| file.to_owned())?
    {
        set::<T>(&mut values, &key, value, str::to_owned).with_context(|| file.to_owned())?;
    }
    for (name, value) in variables {
        if let Some(key) = name
            .strip_prefix(PREFIX)
            .filter(|_| !FLAG_VARIABLES.contains(&name.as_str()))
        {
            let spell = |key: &str| format!("{PREFIX}{}", key.replace('.', "__").to_uppercase());
            set::<T>(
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
        .map_err(text::explain_toml)?;
    flatten("", table, &mut flat)?;
    Ok(flat)
}

fn set<T: Sections>(
    values: &mut Flat,
    key: &str,
    value: Value,
    spell: impl Fn(&str) -> String,
) -> Result<()> {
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
    build::<T>(values)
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

fn build<T: Sections>(values: &Flat) -> Result<T, ConfigError> {
    let layers = values
        .iter()
        .try_fold(Config::builder(), |builder, (key, value)| {
            builder.set_override(key, value.clone())
        })?;
    T::read(layers.build()?)
}
