//! JSON as people edit it, read into no more memory than its limits allow.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

/// Drops comment lines and puts keys in lower case. Lines keep their numbers.
pub fn tidy(text: &str) -> String {
    let mut tidy = String::with_capacity(text.len());
    for line in text.split_inclusive('\n') {
        let is_comment = line.trim_start().starts_with(['#', '/']);
        tidy += if is_comment { "\n" } else { line };
    }
    let mut at = 0;
    while let Some(quote) = tidy[at..].find('"') {
        let start = at + quote + 1;
        let mut is_escaped = false;
        let is_end = |byte| {
            let is_end = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            is_end
        };
        let Some(len) = tidy[start..].bytes().position(is_end) else {
            break;
        };
        at = start + len + 1;
        if tidy[at..].trim_start().starts_with(':') {
            tidy[start..at].make_ascii_lowercase();
        }
    }
    tidy
}

/// The text of a string, a number or a truth value. An array or an object has none.
#[derive(Default)]
pub struct Scalar(Option<Box<str>>);

impl Scalar {
    pub fn text(&self) -> Option<&str> {
        self.0.as_deref().map(str::trim)
    }

    pub fn number(&self) -> Option<f64> {
        self.text()?.parse().ok()
    }

    pub fn is_false(&self) -> bool {
        self.text()
            .is_some_and(|text| text == "0" || text.eq_ignore_ascii_case("false"))
    }

    fn of<E>(value: impl ToString) -> Result<Self, E> {
        Ok(Self(Some(value.to_string().into())))
    }
}

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(None))
    }
}

impl<'de> Visitor<'de> for Scalar {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_str<E>(self, value: &str) -> Result<Self, E> {
        Self::of(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self, E> {
        Self::of(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self, E> {
        Self::of(value)
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self, E> {
        Self::of(value)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self, E> {
        Self::of(value)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| self)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Self, A::Error> {
        IgnoredAny.visit_map(entries).map(|_| self)
    }
}

/// An array that is refused as soon as it has more than `MOST` items.
pub struct Bounded<T, const MOST: usize>(pub Vec<T>);

impl<'de, T: Deserialize<'de>, const MOST: usize> Deserialize<'de> for Bounded<T, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Items(PhantomData))
    }
}

struct Items<T, const MOST: usize>(PhantomData<T>);

impl<'de, T: Deserialize<'de>, const MOST: usize> Visitor<'de> for Items<T, MOST> {
    type Value = Bounded<T, MOST>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = array.next_element()? {
            if items.len() == MOST {
                let cause =
                    format!("the list of nodes, links or addresses passes its limit of {MOST}");
                return Err(A::Error::custom(cause));
            }
            items.push(item);
        }
        Ok(Bounded(items))
    }
}
