//! What people have said of the network and its hosts: their names as typed, which hosts are
//! visitors', and where each stands. All of it is kept in the member directory.

mod marks;

pub use self::marks::{Marks, Place, copy_marks, edit_marks};

use std::collections::BTreeMap;

use meshcore::identity::{Name, NodeId};
use meshcore::{Node, limits, wire};
use serde::{Deserialize, Serialize};

use crate::linux::sys;
use crate::text::{self, TypedName};

/// The directory slot of a member's [`Description`].
const DESCRIPTION_SLOT: u8 = 5;

/// What a host says of itself. A title counts only for the name that is derived from it, so that it
/// gives no member a name that it could not have had anyway.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub host: Option<TypedName>,
    /// Only an admin's counts for others.
    pub network: Option<TypedName>,
    pub visitor: bool,
    /// Of public rooms, the newest last.
    pub rooms: Vec<TypedName>,
}

/// Names the picture of the site. Of the admins' the one with the highest version counts.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PictureRef {
    pub version: u32,
    /// Absent once it has been removed.
    pub hash: Option<PictureHash>,
}

pub type PictureHash = [u8; 16];

pub fn picture_hash(bytes: &[u8]) -> PictureHash {
    meshcore::hash("meshd site picture", &[bytes])
}

impl Description {
    pub fn of(node: &Node, member: NodeId) -> Self {
        let body = node.published(member, DESCRIPTION_SLOT);
        body.and_then(|body| wire::decode(body).ok())
            .unwrap_or_default()
    }

    /// Leaves out the oldest rooms if there is no room for all.
    pub fn publish(mut self, node: &mut Node) {
        while wire::encode(&self).len() > limits::RECORD_BODY && !self.rooms.is_empty() {
            self.rooms.remove(0);
        }
        let body = (self != Self::default()).then(|| wire::encode(&self));
        node.publish(sys::now(), DESCRIPTION_SLOT, body.unwrap_or_default());
    }
}

fn title_for(name: &Name, typed: Option<TypedName>) -> Option<String> {
    typed
        .filter(|typed| typed.name == *name)
        .map(|typed| typed.title)
}

pub struct Host {
    /// Its name as people are shown it.
    pub title: String,
    /// Its going raises no alarm.
    pub visitor: bool,
    pub place: Option<Place>,
}

/// Everything that the directory says of the site.
pub struct Site {
    pub title: String,
    /// One for each member.
    pub hosts: BTreeMap<NodeId, Host>,
    pub picture: Option<PictureRef>,
}

impl Site {
    /// A member's title, or its id until the directory has caught up.
    pub fn title_of(&self, id: NodeId) -> String {
        self.hosts
            .get(&id)
            .map_or_else(|| id.to_string(), |host| host.title.clone())
    }
    pub fn of(node: &Node) -> Self {
        let marks = Marks::merged(node);
        let network = &node.membership().network.name;
        let mut title = None;
        let mut hosts = BTreeMap::new();
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for member in node.members() {
            let own = Description::of(node, member.id);
            if node.policy().is_admin(member.key) || member.id == node.me().id {
                title = title.or(title_for(network, own.network));
            }
            let mark = marks.of(member.id);
            let name = member.name.to_string();
            let (title, unambiguous) = match mark.title {
                Some(given) => (given.title.clone(), format!("{given} ({name})")),
                None => (
                    title_for(&member.name, own.host).unwrap_or(name.clone()),
                    name,
                ),
            };
            alike
                .entry(text::likeness(&title))
                .or_default()
                .push((member.id, unambiguous));
            let host = Host {
                title,
                visitor: mark.visitor.unwrap_or(own.visitor),
                place: mark.place,
            };
            hosts.insert(member.id, host);
        }
        // Hosts whose titles look alike, perhaps in letters of different scripts, show their
        // labels.
        for (id, unambiguous) in alike
            .into_values()
            .filter(|group| group.len() > 1)
            .flatten()
        {
            hosts.entry(id).and_modify(|host| host.title = unambiguous);
        }
        Self {
            title: title.unwrap_or(network.to_string()),
            hosts,
            picture: marks.picture,
        }
    }
}

/// The titles that members have given to public rooms. This host's own come first.
pub fn room_titles(node: &Node) -> BTreeMap<Name, String> {
    let members = node.members().map(|member| member.id).chain([node.me().id]);
    let typed = members.flat_map(|id| Description::of(node, id).rooms);
    // One that began with a sign could pass for a private room's or a direct one's.
    let plain = typed.filter(|room| room.title.starts_with(char::is_alphanumeric));
    plain.map(|room| (room.name, room.title)).collect()
}
