//! The set-up file of a host with no keyboard: lines of `key = value`, as any editor saves them.

pub mod card;

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use meshcore::identity::{Channel, Invite};

use super::InterfaceName;
use crate::text::{self, TypedName};

const KEYS: [&str; 4] = ["name", "wifi", "channel", "invite"];
const QUOTES: [char; 8] = ['"', '\'', '“', '”', '„', '‘', '’', '`'];
const INVITE_START: &str = "meshd1-";
/// How the files of word processors begin: RTF, zipped and older office files, PDF, HTML and XML.
const DOCUMENTS: [&[u8]; 7] = [
    b"{\\rtf",
    b"PK\x03\x04",
    b"\xd0\xcf\x11\xe0",
    b"%PDF",
    b"<!",
    b"<?",
    b"<html",
];
/// Notepad before 2018 knows no other line ending.
pub const NEWLINE: &str = "\r\n";

#[derive(Debug, Default, PartialEq)]
pub struct Setup {
    pub name: Option<TypedName>,
    pub wifi: Vec<InterfaceName>,
    /// The channel that the mesh has moved to.
    pub channel: Option<Channel>,
    /// Absent once it has been used.
    pub invite: Option<Invite>,
}

/// A key's text, and the number of the line on which it starts.
struct Entry {
    line: usize,
    value: String,
}

fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')
}

fn is_outside_value(c: char) -> bool {
    is_padding(c) || QUOTES.contains(&c)
}

/// No message repeats a line, which may hold a part of the invite.
fn entries(text: &str) -> Result<BTreeMap<&'static str, Entry>> {
    let mut entries = BTreeMap::<_, Entry>::new();
    let mut is_in_invite = false;
    for (line, number) in text.lines().zip(1..) {
        let (line, comment) = line.split_once('#').unwrap_or((line, ""));
        let line = line.trim_matches(is_padding);
        let (key, value) = match line.split_once(['=', ':']) {
            _ if line.is_empty() => continue,
            Some((key, value)) => (key.trim_matches(is_padding).to_lowercase(), value),
            // Mail breaks a long line into several.
            None if is_in_invite => {
                entries
                    .entry("invite")
                    .and_modify(|invite| invite.value += line);
                continue;
            }
            None if line.to_lowercase().contains(INVITE_START) => ("invite".to_owned(), line),
            None => bail!("line {number} has no `=`; write it like `name = gate`"),
        };
        let key = KEYS
            .into_iter()
            .find(|known| *known == key)
            .ok_or_else(|| {
                let nearest = text::nearest(&key, KEYS).unwrap_or_default();
                anyhow!("line {number} has an unknown key; did you mean `{nearest}`?")
            })?;
        ensure!(
            key != "name" || !comment.starts_with(|c: char| c.is_ascii_digit()),
            "line {number} has a `#` in the name, where it would start a comment; leave it out"
        );
        is_in_invite = key == "invite";
        let entry = Entry {
            line: number,
            value: value.to_owned(),
        };
        ensure!(
            entries.insert(key, entry).is_none(),
            "line {number} sets `{key}` again; remove one"
        );
    }
    Ok(entries)
}

fn radios(list: &str) -> Result<Vec<InterfaceName>> {
    let is_separator = |c| is_padding(c) || QUOTES.contains(&c) || ",;[]".contains(c);
    let names = list.split(is_separator).filter(|name| !name.is_empty());
    names
        .map(|name| name.parse().map_err(anyhow::Error::msg))
        .collect()
}

/// The value of `key`, unless it is missing or empty.
fn value<T>(
    entries: &BTreeMap<&str, Entry>,
    key: &str,
    parse: impl Fn(&str) -> Result<T>,
) -> Result<Option<T>> {
    let Some(Entry { line, value }) = entries.get(key) else {
        return Ok(None);
    };
    let value = value.trim_matches(is_outside_value);
    let parsed = (!value.is_empty()).then(|| parse(value));
    (parsed.transpose()).with_context(|| format!("`{key}` on line {line}"))
}

impl Setup {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        ensure!(
            !DOCUMENTS.iter().any(|start| bytes.starts_with(start)),
            "it is rich text or a document; save it as plain text, named {} (in TextEdit, first choose Format, Make Plain Text)",
            card::FILE
        );
        let entries = entries(&text::decode(bytes)?)?;
        let channel = |number: &str| number.parse().map_err(anyhow::Error::msg);
        Ok(Self {
            name: value(&entries, "name", str::parse)?,
            wifi: value(&entries, "wifi", radios)?.unwrap_or_default(),
            channel: value(&entries, "channel", channel)?,
            invite: value(&entries, "invite", |invite| Ok(invite.parse()?))?,
        })
    }

    pub fn to_text(&self) -> String {
        let wifi: Vec<_> = self.wifi.iter().map(InterfaceName::as_str).collect();
        // A title that would not be read back as it is gives way to its name.
        let is_safe =
            |title: &str| !title.contains('#') && title.trim_matches(is_outside_value) == title;
        let name = self.name.as_ref().map_or("", |typed| {
            if is_safe(&typed.title) {
                &typed.title
            } else {
                typed.name.as_str()
            }
        });
        let mut lines = vec![
            "# At its next start this host joins with the invite below, and removes it from here."
                .to_owned(),
            "# The other lines count only together with an invite.".to_owned(),
            format!("name = {name}"),
            format!("wifi = {}", wifi.join(", ")),
        ];
        lines.extend((self.channel).map(|channel| format!("channel = {}", channel.number())));
        let invite = self.invite.as_ref().map(Invite::to_string);
        lines.push(format!("invite = {}", invite.unwrap_or_default()));
        lines.join(NEWLINE) + NEWLINE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INVITE: &str = include_str!("../../../../tests/stored/v1/invite.txt");

    fn gate() -> Setup {
        Setup {
            name: Some("gate".parse().unwrap()),
            wifi: ["wlan0", "wlan1"].map(|name| name.parse().unwrap()).into(),
            channel: Some(6.try_into().unwrap()),
            invite: Some(INVITE.parse().unwrap()),
        }
    }

    #[test]
    fn every_encoding_that_notepad_offers_reads_alike() {
        let text = format!("# Tor für Gäste\r\n{}", gate().to_text());
        let units = || "\u{feff}".encode_utf16().chain(text.encode_utf16());
        for bytes in [
            text.clone().into_bytes(),
            format!("\u{feff}{text}").into_bytes(),
            units().flat_map(u16::to_le_bytes).collect(),
            units().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(|c| c as u8).collect(),
        ] {
            assert_eq!(Setup::parse(&bytes).unwrap(), gate());
        }
        let error = Setup::parse(b"name = K\xfcche").unwrap_err().to_string();
        assert!(error.starts_with("line 1 is not UTF-8"), "{error}");
    }

    #[test]
    fn what_people_type_and_paste_is_understood() {
        let (start, end) = INVITE.trim().split_at(70);
        for text in [
            format!(
                "Name: “gate”\nWIFI = [\"wlan0\", \"wlan1\"]\nchannel=6 # quiet\ninvite =\n{start}\n\n{end}"
            ),
            format!("{start}\r> {end}\r\tname\u{a0}=\u{a0}gate\rwifi = wlan0 wlan1\rchannel = '6'"),
        ] {
            assert_eq!(Setup::parse(text.as_bytes()).unwrap(), gate(), "{text}");
        }
        assert_eq!(Setup::parse(b"name =\ninvite =").unwrap(), Setup::default());
    }

    #[test]
    fn a_mistake_is_named_with_its_line_and_without_the_invite() {
        let start = &INVITE[..70];
        for (text, expected) in [
            (
                "\nnmae = gate".to_owned(),
                "line 2 has an unknown key; did you mean `name`?",
            ),
            ("name = a\nname = b".to_owned(), "line 2 sets `name` again"),
            ("name = Stage #2".to_owned(), "line 1 has a `#` in the name"),
            ("PK\x03\x04\0\0".to_owned(), "save it as plain text"),
            ("name gate".to_owned(), "line 1 has no `=`"),
            (
                "name = ?".to_owned(),
                "`name` on line 1: a name needs a letter",
            ),
            (
                "channel = 14".to_owned(),
                "`channel` on line 1: the channels are",
            ),
            (format!("invite = {start}"), "`invite` on line 1"),
            (format!("{start} = x"), "unknown key"),
            ("{\\rtf1 name = gate}".to_owned(), "rich text"),
        ] {
            let error = format!("{:#}", Setup::parse(text.as_bytes()).unwrap_err());
            assert!(
                error.contains(expected) && !error.contains(&start[20..]),
                "{error}"
            );
        }
    }
}
