//! Finding words and mentions in what people wrote.

use anyhow::{Result, ensure};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// The words of one search. Further ones are ignored.
const WORDS: usize = 8;

/// Without case, accents and direction marks.
fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let is_kept = |&c: &char| !is_combining_mark(c) && !super::is_direction_mark(c);
    let letters = text.nfkd().filter(is_kept).flat_map(char::to_lowercase);
    letters.collect::<String>().replace('ß', "ss")
}

/// Words that must all be in a text, in any order.
#[derive(Clone)]
pub struct Search(Vec<String>);

impl Search {
    pub fn new(words: &str) -> Result<Self> {
        let words = fold(words);
        let words = Vec::from_iter(words.split_whitespace().take(WORDS).map(str::to_owned));
        ensure!(!words.is_empty(), "give a word to search for");
        Ok(Self(words))
    }

    pub fn finds(&self, text: &str) -> bool {
        let text = fold(text);
        self.0.iter().all(|word| text.contains(word))
    }
}

/// Whether `text` has `@name`, and not as part of a longer name or of a mail address.
pub fn mentions(text: &str, name: &str) -> bool {
    let text = fold(text);
    let wanted = format!("@{}", fold(name));
    // Chinese and Japanese put no space after a name.
    let is_letter = |c: char| c.is_alphanumeric() && c < '\u{2e80}';
    text.match_indices(&wanted).any(|(at, _)| {
        let rest = &text[at + wanted.len()..];
        let rest = rest.strip_prefix(['-', '#']).unwrap_or(rest);
        !text[..at].ends_with(is_letter) && !rest.starts_with(is_letter)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_ignores_case_accents_and_order() {
        let finds = |words| {
            Search::new(words)
                .unwrap()
                .finds("Café an der Hauptstraße 日本語")
        };
        assert!(["CAFE", "strasse café", "本"].into_iter().all(finds));
        assert!(!["cafe bar", "%", ".*"].into_iter().any(finds));
        assert!(Search::new(" \u{200f}").is_err());
    }

    #[test]
    fn a_mention_is_a_whole_name() {
        let calls = |text| mentions(text, "Gate");
        let calling = [
            "@gate",
            "hi @GATE, come",
            "(@gate)",
            "@gates @gate-",
            "请@gate来",
        ];
        assert!(calling.into_iter().all(calls));
        let others = ["gate", "@gates", "@gate-2", "@gate#3fa2", "kim@gate.org"];
        assert!(!others.into_iter().any(calls));
        assert!(mentions("@zoe k: here", "Zoë K"));
    }
}
