//! One room: its kind, its keys and counters, and who may read and write it.

use std::collections::BTreeSet;

use super::content::Body;
use super::keyring::Grant;
use super::message::Draft;
use super::received::ReceivedRanges;
use super::unconfirmed::Unconfirmed;
use anyhow::Result;
use meshcore::identity::{Name, NodeId};

use serde::{Deserialize, Serialize};

/// The room that every member starts in. It also carries admins' orders and sealed direct
/// messages, so a host that leaves it only stops showing it.
pub const DEFAULT_ROOM: &str = "general";

/// No wall clock is this far on: in milliseconds, it is the year 4199.
pub const CLOCK_HORIZON: u64 = 1 << 46;
/// How far one message moves a room's clock beyond the horizon, which is far too little to use the
/// clock up.
const CLOCK_STEP: u64 = 1 << 10;

/// How messages came to us.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Live,
    /// Over QUIC, from this member.
    Peer(NodeId),
}

/// Anyone may join a public room, the owner of a private one hands out its keys, and a direct one
/// is between two members.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Public {
        name: Name,
    },
    Private {
        name: Name,
        /// Its first owner, who is part of its id.
        #[serde(rename = "owner")]
        founder: NodeId,
        nonce: [u8; 16],
        /// The last is in force.
        epochs: Vec<Grant>,
    },
    Direct {
        peer: NodeId,
    },
}

/// A random value that stands for one state of a room.
pub type Revision = [u8; 8];

#[derive(Serialize, Deserialize)]
pub struct Room {
    pub kind: Kind,
    pub joined: bool,
    /// An admin's host has joined or left it by itself, as a guests' room.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_automatic: bool,
    /// This host was put out of it, and its users have not yet left it by themselves.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_closed: bool,
    /// This host has lost or refused messages of it, and has not yet fetched it afresh.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_incomplete: bool,
    /// The highest clock of its messages.
    pub clock: u64,
    pub count: u32,
    pub unread: u32,
    /// Those of the unread that are meant for this host.
    #[serde(default)]
    pub alerts: u32,
    #[serde(default, skip_serializing_if = "Unconfirmed::is_empty")]
    pub unconfirmed: Unconfirmed,
    /// In a private room of ours, those that are left out only because the directory does not list
    /// them. They get a key again if it does.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub suspended: BTreeSet<NodeId>,
    /// Members that this host knew to be removed, and that an owner who had not heard of that has brought back.
    /// Nothing is written here until they are removed again, or this host's users accept them.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub returned: BTreeSet<NodeId>,
    #[serde(skip)]
    pub key: i64,
    /// Drawn anew at each change. A counter would tell guests how busy other rooms are.
    #[serde(skip)]
    pub revision: Revision,
    /// The same, only for changes to messages that have been shown.
    #[serde(skip)]
    pub edition: Revision,
    /// The same, only for messages that have got further.
    #[serde(skip)]
    pub confirmations: Revision,
    #[serde(skip)]
    pub received: ReceivedRanges,
}

impl Room {
    pub fn epochs(&self) -> &[Grant] {
        if let Kind::Private { epochs, .. } = &self.kind {
            epochs
        } else {
            &[]
        }
    }

    /// Those who have the key in force, if it is private and this host is among them.
    pub fn members(&self) -> &[NodeId] {
        self.epochs().last().map_or(&[], |epoch| &epoch.members)
    }

    /// The member that hands out its keys, if it is private.
    pub fn owner(&self) -> Option<NodeId> {
        match self.kind {
            Kind::Private { founder, .. } => Some(
                self.epochs()
                    .last()
                    .and_then(|epoch| epoch.owner)
                    .unwrap_or(founder),
            ),
            _ => None,
        }
    }

    /// Moves the room's clock up to that of a member's message. The horizon moves out with each
    /// host that has been `revoked`, so the others have room again if that host had led them to it.
    pub fn follow_clock(&mut self, clock: u64, revoked: usize) {
        let horizon = CLOCK_HORIZON * (1 + revoked as u64);
        self.clock = self
            .clock
            .max(clock.min(horizon.max(self.clock + CLOCK_STEP)));
    }

    /// Whether it has a multicast group that we should be in.
    pub fn is_live(&self) -> bool {
        (self.joined && !self.is_direct()) || self.is_default()
    }

    pub fn is_direct(&self) -> bool {
        matches!(self.kind, Kind::Direct { .. })
    }

    pub fn is_default(&self) -> bool {
        matches!(&self.kind, Kind::Public { name } if name.as_str() == DEFAULT_ROOM)
    }

    /// Whether `member` may have its messages and files from us.
    pub fn admits(&self, member: NodeId) -> bool {
        match &self.kind {
            Kind::Public { .. } => true,
            Kind::Private { .. } => self.members().contains(&member),
            Kind::Direct { peer } => *peer == member,
        }
    }

    /// Whether to store a message. A removed member's live messages are refused. Those that a
    /// remaining member hands over are accepted, so that all histories agree.
    pub fn accepts(&self, draft: &Draft, source: Source) -> bool {
        let sender = if let Source::Peer(peer) = source {
            peer
        } else {
            draft.stream.author
        };
        self.is_live() && self.admits(sender)
    }

    /// What there is to show of a message, if anything.
    pub fn read(&self, draft: &Draft) -> Option<Body> {
        let author = draft.stream.author;
        let body = match &self.kind {
            Kind::Private { epochs, .. } => {
                // Two members that were apart may each have made an epoch with this number.
                let mut epochs = (epochs.iter())
                    .filter(|epoch| epoch.number == draft.epoch && epoch.members.contains(&author));
                Body::decode(&epochs.find_map(|epoch| epoch.open(author, &draft.body))?)
            }
            _ => Body::decode(&draft.body),
        };
        body.filter(Body::is_for_people)
    }
}

pub fn room_name(text: &str) -> Result<Name> {
    crate::text::name(text.trim_start_matches(['#', '+']))
}

/// A room as commands name it, from how someone typed it.
pub fn room_key(text: &str) -> String {
    let text = text.trim().trim_start_matches('#');
    match text.split_at_checked(1) {
        Some((sign @ ("+" | "@"), name)) => format!("{sign}{}", crate::text::lookup_key(name)),
        _ => room_name(text).map_or(text.to_owned(), |name| name.to_string()),
    }
}
