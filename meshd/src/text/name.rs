//! Names as people type them, and the DNS labels that are derived from them.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use meshcore::identity::Name;
use serde::{Deserialize, Serialize};

use super::is_hidden;

/// So that a host's title and its network's fit in one record, with room for some rooms'.
const TITLE_BYTES: usize = 128;
const LABEL_LEN: usize = 63;
const APOSTROPHES: [char; 4] = ['\'', '’', '`', '´'];

/// The name of a host, network, invite or room.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TypedName {
    /// What DNS and the protocol use.
    pub name: Name,
    /// What people are shown: the text as it was typed.
    pub title: String,
}

impl TypedName {
    /// The same, unless the title says no more than the name.
    pub fn if_titled(&self) -> Option<Self> {
        (self.title != self.name.as_str()).then(|| self.clone())
    }

    pub fn in_full(&self) -> String {
        named(&self.title, self.name.as_str())
    }
}

impl From<Name> for TypedName {
    fn from(name: Name) -> Self {
        Self {
            title: name.to_string(),
            name,
        }
    }
}

impl FromStr for TypedName {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let title = text.split_whitespace().collect::<Vec<_>>().join(" ");
        ensure!(
            !title.contains(char::REPLACEMENT_CHARACTER),
            "it has a character in a legacy encoding, such as Windows-1252; type that again"
        );
        ensure!(
            !title.contains(is_hidden),
            "a name may not hold control characters"
        );
        if let Ok(name) = title.parse() {
            return Ok(Self { name, title });
        }
        ensure!(
            title.len() <= TITLE_BYTES,
            "that name is too long; shorten it"
        );
        let latin = deunicode::deunicode_with_tofu(&title.replace(APOSTROPHES, ""), " ");
        let latin = latin.replace(APOSTROPHES, "");
        let words = latin.split(|c: char| !c.is_ascii_alphanumeric());
        let label = Vec::from_iter(words.filter(|word| !word.is_empty())).join("-");
        ensure!(
            label.len() <= LABEL_LEN,
            "that name is too long: in Latin letters it may have {LABEL_LEN} characters"
        );
        let name = label
            .parse()
            .ok()
            .context("a name needs a letter or a digit")?;
        Ok(Self { name, title })
    }
}

impl TryFrom<String> for TypedName {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<TypedName> for String {
    fn from(typed: TypedName) -> Self {
        typed.title
    }
}

impl fmt::Display for TypedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.title)
    }
}

/// A name as it was typed, with the name that commands and DNS use if that differs, such as
/// `Main Gate (main-gate)`.
pub fn named(title: &str, name: &str) -> String {
    if title.is_empty() {
        name.to_owned()
    } else if title.eq_ignore_ascii_case(name) {
        title.to_owned()
    } else {
        format!("{title} ({name})")
    }
}

/// The DNS label for a name as it was typed.
pub fn name(text: &str) -> Result<Name> {
    Ok(text.parse::<TypedName>()?.name)
}

/// What to look for when someone names a thing: its DNS label. An address, and the part of an id
/// that follows a `#`, are only put in lower case.
pub fn lookup_key(text: &str) -> String {
    // Some letters are transliterated otherwise in lower case, so only ASCII is lowered first.
    let text = text.trim().to_ascii_lowercase();
    let text = text.trim_end_matches(".mesh");
    let has_id = (text.split_once('#')).is_some_and(|(stem, id)| {
        stem.parse::<Name>().is_ok() && id.len() >= 4 && id.chars().all(|c| c.is_ascii_hexdigit())
    });
    match name(text) {
        Ok(name) if !has_id && text.parse::<std::net::IpAddr>().is_err() => name.to_string(),
        _ => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_derived_and_the_text_is_kept() {
        for (typed, label) in [
            ("Summer Fair 2026", "summer-fair-2026"),
            ("Fête d'été", "fete-dete"),
            ("Zoë’s Laptop", "zoes-laptop"),
            ("Küche", "kuche"),
            ("Ku\u{308}che", "kuche"),
            ("Straße & Tor #2", "strasse-tor-2"),
            ("Главный вход", "glavnyi-vkhod"),
            ("北门", "bei-men"),
            ("Європа", "evropa"),
            ("a--B", "a--b"),
        ] {
            let parsed: TypedName = typed.parse().unwrap();
            assert_eq!(
                (parsed.name.as_str(), parsed.title.as_str()),
                (label, typed)
            );
            assert_eq!(lookup_key(typed), label);
        }
        assert_eq!(name(" Main\u{a0} Gate\n").unwrap().as_str(), "main-gate");
    }

    #[test]
    fn what_can_be_no_name_is_refused_with_its_cause() {
        for (typed, cause) in [
            ("", "a letter or a digit"),
            ("?!", "a letter or a digit"),
            ("a\x1b[2J", "control characters"),
            ("gate\u{202e}", "control characters"),
            ("K\u{fffd}che", "legacy encoding"),
            (&"a".repeat(64), "too long"),
            (&"!".repeat(129), "too long"),
        ] {
            assert!(
                name(typed).unwrap_err().to_string().contains(cause),
                "{typed}"
            );
        }
    }

    #[test]
    fn addresses_and_ids_are_looked_up_as_they_are() {
        for key in ["10.1.2.3", "fd00::1", "tom#01021"] {
            assert_eq!(lookup_key(&key.to_uppercase()), key);
        }
        assert_eq!(lookup_key("Gate.mesh"), "gate");
    }
}
