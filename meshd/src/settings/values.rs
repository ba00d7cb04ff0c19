//! The kinds of value that a setting can have. Each refuses a bad one by naming the nearest good
//! one.

use std::fmt;
use std::str::FromStr;

use config::{Value, ValueKind};
use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Number<const MIN: u32, const MAX: u32>(pub u32);

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Number<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let rule = format!("it must be a whole number from {MIN} to {MAX}");
        let text = String::deserialize(deserializer).map_err(|_| D::Error::custom(&rule))?;
        let number = text
            .trim()
            .parse::<f64>()
            .ok()
            .filter(|number| number.is_finite())
            .ok_or_else(|| D::Error::custom(&rule))?;
        let nearest = number.round().clamp(MIN.into(), MAX.into());
        if nearest == number {
            Ok(Self(number as u32))
        } else {
            Err(D::Error::custom(format!(
                "{rule}; the nearest is {nearest}"
            )))
        }
    }
}

/// A legacy Wi-Fi rate in Mb/s.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WifiRate(pub u32);

impl<'de> Deserialize<'de> for WifiRate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Number::<1, 54>(rate) = Number::deserialize(deserializer)?;
        let nearest = [1, 2, 6, 9, 11, 12, 18, 24, 36, 48, 54]
            .into_iter()
            .min_by_key(|offered| rate.abs_diff(*offered))
            .unwrap_or(rate);
        if nearest == rate {
            Ok(Self(rate))
        } else {
            Err(D::Error::custom(format!(
                "Wi-Fi has no such rate; the nearest is {nearest}"
            )))
        }
    }
}

/// A value, or the empty string for none.
#[derive(Clone, Debug, PartialEq)]
pub struct Optional<T>(pub Option<T>);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Optional<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        Some(text.trim())
            .filter(|text| !text.is_empty())
            .map(str::parse)
            .transpose()
            .map(Self)
            .map_err(D::Error::custom)
    }
}

/// One of an enum's variants, in any letter case.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice<T>(pub T);

impl<'de, T: DeserializeOwned> Deserialize<'de> for Choice<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        choice(&String::deserialize(deserializer)?)
            .map(Self)
            .map_err(D::Error::custom)
    }
}

pub fn choice<T: DeserializeOwned>(word: &str) -> Result<T, String> {
    T::deserialize(StrDeserializer::<BadChoice>::new(
        &word.trim().to_lowercase(),
    ))
    .map_err(|error| error.0)
}

#[derive(Debug)]
struct BadChoice(String);

impl de::Error for BadChoice {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(message.to_string())
    }

    fn unknown_variant(word: &str, choices: &'static [&'static str]) -> Self {
        let nearest = crate::text::nearest(word, choices.iter().copied()).unwrap_or_default();
        Self(format!(
            "did you mean \"{nearest}\"? The choices are {}",
            choices.join(", ")
        ))
    }
}

impl std::error::Error for BadChoice {}

impl fmt::Display for BadChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// An array, or items in one string between commas or spaces, as in a variable.
#[derive(Clone, Debug, PartialEq)]
pub struct List<T>(pub Vec<T>);

impl<'de, T: DeserializeOwned> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let items = match value.kind {
            ValueKind::Array(items) => items,
            ValueKind::String(text) => text
                .split([',', ' '])
                .filter(|item| !item.is_empty())
                .map(Value::from)
                .collect(),
            _ => vec![value],
        };
        items
            .into_iter()
            .map(Value::try_deserialize)
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(D::Error::custom)
    }
}

/// A name that Linux accepts for a network interface.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct InterfaceName(String);

impl InterfaceName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for InterfaceName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let allowed = |c: char| c.is_ascii_graphic() && !"/:%".contains(c);
        if (1..=15).contains(&name.len())
            && name.chars().all(allowed)
            && !matches!(name, "." | "..")
        {
            Ok(Self(name.to_owned()))
        } else {
            Err(
                "an interface name has 1 to 15 ASCII characters and no space, slash, colon or percent sign",
            )
        }
    }
}

impl TryFrom<String> for InterfaceName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        name.trim().parse()
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
