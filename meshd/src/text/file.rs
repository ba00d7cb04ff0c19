//! Files as editors save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, anyhow, bail};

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

/// The text of UTF-8, or of UTF-16 with a byte-order mark, with any line ending. What is neither
/// becomes U+FFFD, so this is only for finding what has a checksum, such as an invite.
pub fn decode_lossy(bytes: &[u8]) -> String {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// Like [`decode_lossy`], but fails unless all of it is text. A line that is only a comment may be in
/// any code page, since nothing reads it.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = decode_lossy(bytes);
    let is_no_text = |line: &str| {
        line.contains('\0')
            || line.contains(char::REPLACEMENT_CHARACTER) && !line.trim_start().starts_with('#')
    };
    match text.lines().position(is_no_text) {
        Some(at) => bail!("line {} is not UTF-8 text; save the file as UTF-8", at + 1),
        None => Ok(text),
    }
}

/// A TOML parser's message, which quotes the line. Text that was pasted from mail or a web page
/// looks right there, so the character that is not what it seems is named.
pub fn explain_toml(error: impl std::fmt::Display) -> anyhow::Error {
    let message = error.to_string();
    let message = message.trim_end();
    let look_alike = |c: char| match c {
        '“' | '”' | '„' | '‘' | '’' | '«' | '»' => Some("a typographic quote"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => Some("an invisible mark"),
        _ => (c.is_whitespace() && !c.is_ascii()).then_some("a no-break or other special space"),
    };
    match message.chars().find_map(look_alike) {
        Some(what) => anyhow!("{message}\nthat line has {what}; type it again"),
        None => anyhow!("{message}"),
    }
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
    }

    #[test]
    fn any_other_encoding_is_refused_with_its_line() {
        for (bytes, line) in [
            (&b"a\0\n\0"[..], 1),
            (b"a\r\nK\xfcche", 2),
            (b"\xff\xfea\0\n\0b", 2),
        ] {
            let error = decode(bytes).unwrap_err().to_string();
            assert!(
                error.starts_with(&format!("line {line} is not UTF-8")),
                "{error}"
            );
        }
    }
}
