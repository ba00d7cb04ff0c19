//! What a message says. The order of fields and variants is the format.
//!
//! Messages are signed and stored, so new variants and fields go at the end. A host stores and passes
//! on a message whose variant it does not know, and shows nothing of it.

use meshcore::identity::{Name, NodeId};
use meshcore::wire;
use serde::{Deserialize, Serialize};

use super::message::{Epoch, MessageId, RoomId, from_hex};

/// The longest nickname. A member's own software could send a longer one, so readers cut it.
pub const NICKNAME_CHARS: usize = 32;
/// A photo's preview is ten rows of ten pixels, each of red, green and blue.
pub const PREVIEW_BYTES: usize = 10 * 10 * 3;

/// The first part of a body.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// With a nickname, the author is passing on what a guest or a device said.
    Text {
        text: String,
        guest: Option<String>,
    },
    File(Offer),
    /// In histories of formats 1 and 2: a [`RoomGrant`] of a room that its author founded and owns.
    RoomKey {
        nonce: [u8; 16],
        name: Name,
        epoch: Epoch,
    },
    /// In the default room. It counts while its author is an admin.
    Order(Order),
    /// In the default room: a whole direct message, which only the recipient can open.
    Envelope {
        recipient: NodeId,
        sealed: Vec<u8>,
    },
    /// In the default room: the author has stored what these envelopes held.
    Opened(Vec<MessageId>),
    /// In a direct room.
    RoomGrant(RoomGrant),
}

/// A private room has a new epoch. One without its recipient in it has no key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoomGrant {
    pub founder: NodeId,
    pub nonce: [u8; 16],
    pub name: Name,
    pub owner: NodeId,
    pub epoch: Epoch,
}

/// A file that can be fetched from those who hold it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// The sender's word, never a path.
    pub name: String,
    pub size: u64,
    pub sha256: [u8; 32],
}

/// What an admin decides for every host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Pins the message that carries it, in place of any other.
    Announce {
        urgent: bool,
    },
    Unpin,
    Remove(MessageId),
    Mute(Mute),
    Unmute(GuestRef),
    /// Pins the message that carries it as urgent. It stands whatever is pinned later.
    Alarm,
    /// Ends an alarm.
    Withdraw(MessageId),
}

/// A guest who may only read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mute {
    pub guest: GuestRef,
    /// In each room, the clock of the guest's last message that the admin had. Later ones, which a
    /// host took before it heard of this order, are hidden.
    pub last_clocks: Vec<(RoomId, u64)>,
}

/// The hash of a secret that a guest's browser keeps. It stays the same under another nickname and
/// at another host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GuestId(pub [u8; 8]);

/// One guest of one host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GuestRef {
    pub host: NodeId,
    pub nickname: String,
    /// Messages of format 1 have none.
    pub id: Option<GuestId>,
}

impl GuestRef {
    /// Whether both are one person. Only where an id is missing does the nickname tell.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self.id, other.id) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => {
                self.host == other.host
                    && self.nickname.to_lowercase() == other.nickname.to_lowercase()
            }
        }
    }
}

/// Chosen by a page for each message, so that one that it sends twice is posted once.
pub type Token = [u8; 8];

pub fn parse_token(hex: &str) -> anyhow::Result<Token> {
    from_hex(hex).ok_or_else(|| anyhow::anyhow!("a token has 16 hexadecimal digits"))
}

/// What a reader's page shows of a file before it is fetched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Media {
    Photo {
        width: u16,
        height: u16,
        preview: Vec<u8>,
    },
    Voice,
}

/// What may follow the [`Content`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extras {
    pub token: Option<Token>,
    pub reply_to: Option<MessageId>,
    pub guest_id: Option<GuestId>,
    /// A guest's or a device's file. The content is then a text that gives only the nickname.
    pub guest_file: Option<Offer>,
    pub media: Option<Media>,
    /// An order that goes with a text, as an announcement does.
    pub order: Option<Order>,
    /// The nickname is that of one of the author's devices, and so of one of the crew.
    pub is_from_device: bool,
}

/// A message's body, once any room key is off it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Body {
    pub content: Content,
    pub extras: Extras,
}

impl From<Content> for Body {
    fn from(content: Content) -> Self {
        Self {
            content,
            extras: Extras::default(),
        }
    }
}

impl Body {
    /// A text of this host's own.
    pub fn text(text: String, extras: Extras) -> Self {
        let content = Content::Text { text, guest: None };
        Self { content, extras }
    }

    /// An offer, of this host's own or of a guest's.
    pub fn file(offer: Offer, guest: Option<String>, mut extras: Extras) -> Self {
        let content = if guest.is_some() {
            let text = String::new();
            extras.guest_file = Some(offer);
            Content::Text { text, guest }
        } else {
            Content::File(offer)
        };
        Self { content, extras }
    }

    /// A body without extras is its content alone.
    pub fn encode(&self) -> Vec<u8> {
        if self.extras == Extras::default() {
            wire::encode(&self.content)
        } else {
            wire::encode(&(&self.content, &self.extras))
        }
    }

    /// Extras that cannot be read are left out.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        match wire::decode(bytes) {
            Ok((content, extras)) => Some(Self { content, extras }),
            Err(_) => wire::decode::<Content>(bytes).ok().map(Self::from),
        }
    }

    /// Whether it is for people to read, and not for their daemons.
    pub fn is_for_people(&self) -> bool {
        matches!(self.content, Content::Text { .. } | Content::File(_))
    }

    /// The name of the guest or the device on whose behalf its author signed it.
    pub fn nickname(&self) -> Option<String> {
        let Content::Text { guest, .. } = &self.content else {
            return None;
        };
        Some(guest.as_ref()?.chars().take(NICKNAME_CHARS).collect())
    }

    /// The guest on whose behalf `host` signed it.
    pub fn guest(&self, host: NodeId) -> Option<GuestRef> {
        let nickname = self.nickname().filter(|_| !self.extras.is_from_device)?;
        let id = self.extras.guest_id;
        Some(GuestRef { host, nickname, id })
    }

    /// Whether a guest or a device wrote it.
    pub fn is_relayed(&self) -> bool {
        matches!(self.content, Content::Text { guest: Some(_), .. })
    }

    pub fn offer(&self) -> Option<&Offer> {
        match &self.content {
            Content::File(offer) => Some(offer),
            _ => (self.extras.guest_file.as_ref()).filter(|_| self.is_relayed()),
        }
    }

    pub fn order(&self) -> Option<&Order> {
        match &self.content {
            Content::Order(order) => Some(order),
            Content::Text { guest: None, .. } => self.extras.order.as_ref(),
            _ => None,
        }
    }

    /// What a search looks through, and a reply quotes: the text, or the file's name.
    pub fn words(&self) -> &str {
        match (self.offer(), &self.content) {
            (Some(offer), _) => &offer.name,
            (None, Content::Text { text, .. }) => text,
            _ => "",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extras_follow_the_bytes_of_the_first_release() {
        let plain = Body::text("hi".into(), Extras::default());
        assert_eq!(plain.encode(), b"\0\x02hi\0");
        let extras = Extras {
            reply_to: Some(MessageId([7; 16])),
            order: Some(Order::Announce { urgent: true }),
            ..Extras::default()
        };
        let extended = Body::text("hi".into(), extras);
        let bytes = [&b"\0\x02hi\0\0\x01"[..], &[7; 16], b"\0\0\0\x01\0\x01\0"].concat();
        assert_eq!(extended.encode(), bytes);
        assert_eq!(Body::decode(&bytes), Some(extended));
        assert_eq!(Body::decode(&bytes[..12]), Some(plain));
    }

    #[test]
    fn a_guests_file_is_that_guests_offer() {
        let offer = Offer {
            name: "dog.jpg".into(),
            size: 2048,
            sha256: [0; 32],
        };
        let body = Body::file(offer.clone(), Some("kim".into()), Extras::default());
        let body = Body::decode(&body.encode()).unwrap();
        assert_eq!(
            (body.nickname().unwrap().as_str(), body.words()),
            ("kim", "dog.jpg")
        );
        assert_eq!(body.offer(), Some(&offer));
    }
}
