//! Text that people wrote: files as editors save them, and words that they nearly spelled.

mod file;
mod name;
mod search;
mod staff;
pub mod table;
pub mod terminal;

pub use self::file::{decode, decode_lossy, explain_toml, read};
pub use self::name::{TypedName, lookup_key, name, named};
pub use self::search::{Search, mentions};
pub use self::staff::poses_as_staff;

/// A span of time as a person would say it, such as "3 min".
pub fn span(seconds: u64) -> String {
    match seconds {
        0..90 => format!("{seconds} s"),
        90..5400 => format!("{} min", (seconds + 30) / 60),
        5400..172_800 => format!("{} h", (seconds + 1800) / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

/// For JSON and for people, to the microsecond.
pub fn milliseconds(span: std::time::Duration) -> f64 {
    span.as_micros() as f64 / 1000.0
}

/// Names in a sentence, such as "a, b and c". Of a long list only the first are named.
pub fn enumerate(names: &[&str]) -> String {
    const NAMED: usize = 6;
    match names {
        [] => String::new(),
        [only] => (*only).to_owned(),
        _ if names.len() > NAMED => {
            let more = names.len() - (NAMED - 1);
            format!("{} and {more} more", names[..NAMED - 1].join(", "))
        }
        [first @ .., last] => format!("{} and {last}", first.join(", ")),
    }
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
    // Every host's title passes through here on the packet thread, and most need no tables.
    if text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || c == ' ' || c == '-')
    {
        return skeleton(&text.to_ascii_lowercase().replace(' ', ""));
    }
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

/// The marks that keyboards put into ordinary right-to-left text. Each acts as one invisible
/// letter, and so can reorder no more than a visible one could.
pub fn is_direction_mark(c: char) -> bool {
    matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}')
}

/// Like [`printable`] for one line of a chat message, in which direction marks are kept.
pub fn printable_prose(line: &str) -> String {
    let printable_part = |part: &str| {
        let text = part.trim_end_matches(is_direction_mark);
        printable(text) + &part[text.len()..]
    };
    let parts = line.split_inclusive(is_direction_mark);
    parts.map(printable_part).collect()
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
    fn plain_text_has_the_likeness_that_the_tables_give() {
        let letters = ('0'..='9').chain('a'..='z').chain('A'..='Z');
        for text in letters
            .map(String::from)
            .chain(["Main Gate-10 clrnvv".to_owned()])
        {
            assert_eq!(likeness(&text), likeness(&format!("{text}!")), "{text}");
        }
    }

    #[test]
    fn escapes_and_overrides_become_visible() {
        assert_eq!(printable("ü\x1b[2J\u{202e}x"), "ü\\u{1b}[2J\\u{202e}x");
    }
}
