//! Files as editors save them, and as people paste them from mail and web pages.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, bail, ensure};

/// A file's bytes. One of more than `limit` is refused without being read to its end.
pub fn read(path: &Path, limit: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 <= limit {
        return Ok(bytes);
    }
    let size = match limit >> 20 {
        0 => format!("{} KiB", limit >> 10),
        mib => format!("{mib} MiB"),
    };
    let cause = format!("it is far too large, at over {size}; check that it is the right file");
    Err(std::io::Error::other(cause))
}

/// UTF-8, or UTF-16 with a byte-order mark, with any line ending.
///
/// Of a legacy code page only the no-break space is read, which all of them share. Its other bytes
/// could be any letter, so they become U+FFFD, which [`check_encoding`] refuses in a value.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = rest.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
        String::from_utf16_lossy(&units)
    };
    let narrow = |chunk: std::str::Utf8Chunk<'_>| match chunk.invalid() {
        [] => chunk.valid().to_owned(),
        [0xa0] => format!("{}\u{a0}", chunk.valid()),
        _ => format!("{}\u{fffd}", chunk.valid()),
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        _ => bytes.utf8_chunks().map(narrow).collect(),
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

/// Fails if [`decode`] could not read a part of this value.
pub fn check_encoding(value: &str) -> Result<()> {
    ensure!(
        !value.contains(char::REPLACEMENT_CHARACTER),
        "it has a character in a legacy encoding, such as Windows-1252; save the file as UTF-8"
    );
    Ok(())
}

/// The start of `text` up to and including the quote that ends a string, or all of it.
fn string_at(text: &str) -> &str {
    let quote = &text[..1];
    let triple = quote.repeat(3);
    let end_mark = if text.starts_with(&triple) {
        &triple
    } else {
        quote
    };
    let mut inside = text.char_indices().skip(end_mark.len());
    while let Some((at, c)) = inside.next() {
        if c == '\\' && quote == "\"" {
            inside.next();
        } else if text[at..].starts_with(end_mark) {
            return &text[..at + end_mark.len()];
        } else if c == '\n' && end_mark.len() == 1 {
            return &text[..at];
        }
    }
    text
}

/// Makes TOML of what only looks like it. Outside strings and comments, every kind of space becomes
/// a plain one and invisible marks go. A quoted number or truth value loses its quotes if its key
/// `is_no_text`. Lines keep their numbers.
pub fn tidy_toml(text: &str, is_no_text: impl Fn(&str) -> bool) -> Result<String> {
    let mut tidy = String::with_capacity(text.len());
    let mut word = String::new();
    let mut key = String::new();
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let token = match first {
            '#' => rest.split('\n').next().unwrap_or(rest),
            '"' | '\'' => string_at(rest),
            _ => &rest[..first.len_utf8()],
        };
        let line = || tidy.matches('\n').count() + 1;
        if first != '#' {
            check_encoding(token).map_err(|error| error.context(format!("line {}", line())))?;
        }
        match first {
            '"' | '\'' => {
                let inside = token.trim_matches(first).trim().to_lowercase();
                let is_number = inside.parse::<f64>().is_ok_and(f64::is_finite);
                let is_plain = is_number || inside.parse::<bool>().is_ok();
                tidy += if is_plain && is_no_text(&key) {
                    &inside
                } else {
                    token
                };
            }
            '“' | '”' | '„' | '‘' | '’' | '«' | '»' => bail!(
                "line {} has the typographic quote {first}; write a plain \" in its place",
                line()
            ),
            '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}' | '\u{ad}' => {}
            _ if first.is_whitespace() && !first.is_ascii() => tidy.push(' '),
            _ => tidy += token,
        }
        match first {
            '=' => key = std::mem::take(&mut word).to_lowercase(),
            '\n' | ',' | '{' | '.' => word.clear(),
            _ if first.is_ascii_alphanumeric() || first == '_' => word.push(first),
            _ => {}
        }
        rest = &rest[token.len()..];
    }
    Ok(tidy)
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
    fn only_what_is_outside_strings_and_comments_is_tidied() {
        let tidy =
            |text: &str| tidy_toml(text, |key| key != "file").map_err(|error| format!("{error:#}"));
        for (text, expected) in [
            ("\u{a0}a\u{202f}=\u{200b} 1", " a = 1"),
            (
                "a = \"x\u{a0}\\\"“\" # “\u{fffd}'\nb = '2'",
                "a = \"x\u{a0}\\\"“\" # “\u{fffd}'\nb = 2",
            ),
            (
                "a = ['1', \" 2.5 \"]\nFile = '3'\nb = 'True'",
                "a = [1, 2.5]\nFile = '3'\nb = true",
            ),
            (
                "a = '''\n\u{a0}'\n'''\nb = 'nan'",
                "a = '''\n\u{a0}'\n'''\nb = 'nan'",
            ),
        ] {
            assert_eq!(tidy(text).as_deref(), Ok(expected));
        }
        assert!(
            tidy("\na = “x”")
                .unwrap_err()
                .starts_with("line 2 has the typographic quote")
        );
        let legacy = decode(b"# f\xfcr\na\xa0= 'K\xfcche'").unwrap();
        assert!(
            tidy(&legacy)
                .unwrap_err()
                .starts_with("line 2: it has a character in a legacy encoding")
        );
    }
}
