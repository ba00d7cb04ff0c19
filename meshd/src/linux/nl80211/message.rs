//! An nl80211 message as its attributes' bytes.
//!
//! `wl-nl80211` writes our requests. It gives up on a whole answer if one attribute is not as it
//! expects, such as the 32-bit airtime metric of an 802.11s station, so answers are read here.

use netlink_packet_generic::{GenlFamily, GenlHeader};
use rtnetlink::packet_core::{
    DecodeError, DefaultNla, Emitable, NlasIterator, ParseableParametrized,
};
use wl_nl80211::{Nl80211Attr, Nl80211Command};

#[derive(Clone, Debug)]
pub(super) struct Message {
    command: u8,
    bytes: Vec<u8>,
}

/// A list of attributes, or the value of one.
#[derive(Clone, Copy)]
pub(super) struct Attributes<'a>(pub &'a [u8]);

/// An attribute that `wl-nl80211` has no name for.
pub(super) fn raw(kind: u16, value: impl Into<Vec<u8>>) -> Nl80211Attr {
    Nl80211Attr::Other(DefaultNla::new(kind, value.into()))
}

pub(super) fn encode(attributes: &[Nl80211Attr]) -> Vec<u8> {
    let mut bytes = vec![0; attributes.buffer_len()];
    attributes.emit(&mut bytes);
    bytes
}

impl Message {
    pub fn new(command: Nl80211Command, attributes: &[Nl80211Attr]) -> Self {
        Self {
            command: command.into(),
            bytes: encode(attributes),
        }
    }

    pub fn attributes(&self) -> Attributes<'_> {
        Attributes(&self.bytes)
    }
}

impl<'a> Attributes<'a> {
    /// Each attribute's kind and value.
    fn entries(self) -> impl Iterator<Item = (u16, Self)> {
        let attributes = NlasIterator::new(self.0).map_while(Result::ok);
        attributes.filter_map(|attribute| {
            let (kind, len) = (attribute.kind(), attribute.length().into());
            Some((kind, Self(attribute.into_inner().get(4..len)?)))
        })
    }

    pub fn values(self) -> impl Iterator<Item = Self> {
        self.entries().map(|(_, value)| value)
    }

    pub fn get(self, wanted: u16) -> Option<Self> {
        self.entries()
            .find_map(|(kind, value)| (kind == wanted).then_some(value))
    }

    pub fn array<const LEN: usize>(self, kind: u16) -> Option<[u8; LEN]> {
        self.get(kind)?.0.first_chunk().copied()
    }

    pub fn number(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }
}

impl GenlFamily for Message {
    fn family_name() -> &'static str {
        "nl80211"
    }

    fn version(&self) -> u8 {
        1
    }

    fn command(&self) -> u8 {
        self.command
    }
}

impl Emitable for Message {
    fn buffer_len(&self) -> usize {
        self.bytes.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer[..self.bytes.len()].copy_from_slice(&self.bytes);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Message {
    fn parse_with_param(bytes: &[u8], header: GenlHeader) -> Result<Self, DecodeError> {
        Ok(Self {
            command: header.cmd,
            bytes: bytes.to_vec(),
        })
    }
}
