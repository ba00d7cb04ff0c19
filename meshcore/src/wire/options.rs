//! Optional fields, which end a message. Each is its number, its length and its value, so a reader
//! skips those that it does not know. One that has its default value is left out.

use serde::de::{Error, SeqAccess, Visitor};
use serde::ser::SerializeTuple;
use serde::{Deserializer, Serializer};

/// Makes a struct a list of optional fields with these numbers. It must be the last thing in its
/// message.
macro_rules! optional_fields {
    ($name:ident { $($number:literal => $field:ident,)* }) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let Self { $($field),* } = self;
                let absent = Self::default();
                let fields = [$(
                    (*$field != absent.$field).then(|| ($number, $crate::wire::encode($field)))
                ),*];
                $crate::wire::options::emit(serializer, fields.into_iter().flatten())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let mut options = Self::default();
                $crate::wire::options::parse(deserializer, |number, value| match number {
                    $($number => $crate::wire::decode(value).map(|value| options.$field = value),)*
                    _ => Ok(()),
                })?;
                Ok(options)
            }
        }
    };
}
pub(super) use optional_fields;

/// Postcard writes no length for a tuple, so the fields simply run to the end.
const UNCOUNTED: usize = usize::MAX;

pub(super) fn emit<S: Serializer>(
    serializer: S,
    mut fields: impl Iterator<Item = (u8, Vec<u8>)>,
) -> Result<S::Ok, S::Error> {
    let mut tuple = serializer.serialize_tuple(UNCOUNTED)?;
    fields.try_for_each(|field| tuple.serialize_element(&field))?;
    tuple.end()
}

pub(super) fn parse<'de, D: Deserializer<'de>>(
    deserializer: D,
    take: impl FnMut(u8, &[u8]) -> Result<(), crate::DropReason>,
) -> Result<(), D::Error> {
    deserializer.deserialize_tuple(UNCOUNTED, Fields(take))
}

struct Fields<F>(F);

impl<'de, F: FnMut(u8, &[u8]) -> Result<(), crate::DropReason>> Visitor<'de> for Fields<F> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("optional fields")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut fields: A) -> Result<(), A::Error> {
        // Any byte is a number, so only the end of the message fails here.
        while let Ok(Some(number)) = fields.next_element() {
            let value = fields.next_element()?.unwrap_or_default();
            (self.0)(number, value).map_err(|_| A::Error::custom("a malformed optional field"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::DropReason;
    use crate::wire::{decode, encode};

    #[derive(Debug, Default, PartialEq)]
    struct Options {
        list: Vec<u8>,
        count: u32,
    }
    optional_fields!(Options { 1 => list, 7 => count, });

    #[test]
    fn defaults_take_no_bytes_unknown_fields_are_skipped_and_cut_ones_refused() {
        let options = Options {
            list: Vec::new(),
            count: 300,
        };
        assert_eq!(encode(&Options::default()), []);
        assert_eq!(encode(&options), [7, 2, 0xac, 2]);
        assert_eq!(decode(&[]), Ok(Options::default()));
        assert_eq!(decode(&[3, 1, 9, 7, 2, 0xac, 2, 200, 0]), Ok(options));
        for cut in [&[7][..], &[7, 2, 0xac], &[7, 1, 0xac], &[3, 1]] {
            assert_eq!(decode::<Options>(cut), Err(DropReason::Malformed));
        }
    }
}
