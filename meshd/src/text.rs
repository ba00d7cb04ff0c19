//! Text that people wrote: files as editors save them, and words that they nearly spelled.

use anyhow::{Result, anyhow, bail};
use meshcore::identity::Name;

/// UTF-8, or UTF-16 with a byte-order mark, with any line ending.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(
            &rest
                .as_chunks()
                .0
                .iter()
                .map(|&pair| unit(pair))
                .collect::<Vec<_>>(),
        )
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        // Every value that we read is ASCII, so a legacy code page can only matter in comments.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    if text.contains('\0') {
        bail!("it is not UTF-8 text; save it as UTF-8");
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\x1a')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

pub fn name(text: &str) -> Result<Name> {
    text.parse().map_err(|error| {
        anyhow!(
            "{error}{}",
            Name::nearest(text).map_or(String::new(), |nearest| format!("; try {nearest}"))
        )
    })
}

pub fn nearest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |choice: &str| {
        strsim::normalized_damerau_levenshtein(word, choice) + strsim::jaro_winkler(word, choice)
    };
    choices
        .into_iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Equal for members' names that a hurried reader could confuse.
pub fn skeleton(name: &str) -> String {
    let pairs = [
        ("-", ""),
        ("0", "o"),
        ("1", "l"),
        ("i", "l"),
        ("5", "s"),
        ("rn", "m"),
        ("vv", "w"),
        ("cl", "d"),
    ];
    pairs
        .into_iter()
        .fold(name.to_owned(), |name, (from, to)| name.replace(from, to))
}

/// The [`skeleton`] of any text, without case, accents, what is not a letter, and Unicode's
/// confusables (UTS 39).
pub fn likeness(text: &str) -> String {
    let fold = |text: &str| {
        unicode_security::skeleton(text)
            .collect::<String>()
            .to_lowercase()
    };
    // Hangul's fillers count as letters, and show nothing.
    let is_blank = |c: char| {
        !c.is_alphanumeric() || matches!(c, '\u{115f}' | '\u{1160}' | '\u{3164}' | '\u{ffa0}')
    };
    skeleton(&fold(&fold(text)).replace(is_blank, ""))
}

/// Control characters, direction overrides and line separators, which a terminal would act on
/// instead of showing.
pub fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Makes text safe for a terminal: what [`is_hidden`] is shown as an escape.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| {
            if is_hidden(c) {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_and_line_endings_read_alike() {
        for bytes in [
            &b"a\nb"[..],
            b"\xef\xbb\xbfa\r\nb",
            b"\xff\xfea\0\r\0b\0",
            b"\xfe\xff\0a\0\n\0b",
        ] {
            assert_eq!(decode(bytes).unwrap(), "a\nb");
        }
        assert!(decode(b"a\0\n\0").is_err());
    }

    #[test]
    fn escapes_and_overrides_become_visible() {
        assert_eq!(printable("ü\x1b[2J\u{202e}x"), "ü\\u{1b}[2J\\u{202e}x");
    }
}
