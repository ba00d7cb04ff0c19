//! Names of hosts and networks.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_LEN: usize = 63;

/// A DNS label in lower case, so that it can be resolved, and printed anywhere without escaping.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

/// Why a text is not a [`Name`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    /// It is empty or too long.
    #[error("a name needs 1 to {MAX_LEN} characters")]
    Length,
    /// It has this character, which a DNS label may not have.
    #[error("a name may hold only the letters a to z, digits and hyphens, not {0:?}")]
    Character(char),
    /// It begins or ends with a hyphen.
    #[error("a name may not begin or end with a hyphen")]
    Hyphen,
}

impl Name {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if let Some(bad) = text
            .chars()
            .find(|&c| !c.is_ascii_alphanumeric() && c != '-')
        {
            Err(NameError::Character(bad))
        } else if !(1..=MAX_LEN).contains(&text.len()) {
            Err(NameError::Length)
        } else if text.starts_with('-') || text.ends_with('-') {
            Err(NameError::Hyphen)
        } else {
            Ok(Self(text.to_ascii_lowercase()))
        }
    }
}

impl TryFrom<String> for Name {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        text.parse()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dns_labels_are_names() {
        assert_eq!("Gate-2".parse::<Name>().unwrap().as_str(), "gate-2");
        assert_eq!("".parse::<Name>(), Err(NameError::Length));
        assert_eq!("a".repeat(64).parse::<Name>(), Err(NameError::Length));
        assert_eq!("-a".parse::<Name>(), Err(NameError::Hyphen));
        assert_eq!(
            "a\x1b[2J".parse::<Name>(),
            Err(NameError::Character('\x1b'))
        );
    }
}
