//! Admins' marks on hosts. Each admin publishes all that it knows, and for each host the mark with
//! the highest version counts. So admins who were apart lose only changes to the same host, and
//! marks outlast the admin that made them once another has copied them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use meshcore::identity::NodeId;
use meshcore::wire::{self, Address};
use meshcore::{Node, Refusal, limits};
use serde::{Deserialize, Serialize};

use super::{PictureHash, PictureRef};
use crate::linux::sys;
use crate::text::TypedName;

/// The directory slots that hold an admin's marks, each a [`Part`].
const SLOTS: RangeInclusive<u8> = 6..=11;

/// A point on the picture of the site, from its top left, in 10,000ths of its width and height.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub x: u16,
    pub y: u16,
}

impl Place {
    const WHOLE: u16 = 10_000;

    fn is_valid(self) -> bool {
        self.x <= Self::WHOLE && self.y <= Self::WHOLE
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    version: u32,
    pub place: Option<Place>,
    /// These two override what the host says of itself.
    pub visitor: Option<bool>,
    pub title: Option<TypedName>,
}

#[derive(Default, Serialize, Deserialize)]
struct Part {
    picture: Option<PictureRef>,
    marks: Vec<(Address, Mark)>,
}

#[derive(Default)]
pub struct Marks {
    pub(super) picture: Option<PictureRef>,
    marks: BTreeMap<Address, Mark>,
}

/// Versions wrap, so that a dishonest admin cannot leave one that nothing replaces.
fn is_newer(version: u32, other: u32) -> bool {
    version.wrapping_sub(other).cast_signed() > 0
}

impl Marks {
    pub(super) fn merged(node: &Node) -> Self {
        let mut merged = Self::default();
        let admins = node
            .members()
            .filter(|member| node.policy().is_admin(member.key));
        let bodies =
            admins.flat_map(|admin| SLOTS.filter_map(|slot| node.published(admin.id, slot)));
        for part in bodies.filter_map(|body| wire::decode::<Part>(body).ok()) {
            if let Some(theirs) = part.picture
                && merged
                    .picture
                    .is_none_or(|known| is_newer(theirs.version, known.version))
            {
                merged.picture = Some(theirs);
            }
            for (host, mut mark) in part.marks {
                mark.place = mark.place.filter(|place| place.is_valid());
                if (merged.marks.get(&host))
                    .is_none_or(|known| is_newer(mark.version, known.version))
                {
                    merged.marks.insert(host, mark);
                }
            }
        }
        merged
    }

    pub(super) fn of(&self, host: NodeId) -> Mark {
        self.marks.get(&host.into()).cloned().unwrap_or_default()
    }

    pub fn change(&mut self, host: NodeId, change: impl FnOnce(&mut Mark)) {
        let mark = self.marks.entry(host.into()).or_default();
        change(mark);
        mark.version = mark.version.wrapping_add(1);
    }

    pub fn set_picture(&mut self, hash: Option<PictureHash>) {
        let version = self.picture.map_or(0, |old| old.version.wrapping_add(1));
        self.picture = Some(PictureRef { version, hash });
    }

    /// The body of each slot that is needed.
    fn into_bodies(self) -> Vec<Vec<u8>> {
        let mut bodies = Vec::new();
        let mut part = Part {
            picture: self.picture,
            marks: Vec::new(),
        };
        for entry in self.marks {
            part.marks.push(entry);
            if wire::encode(&part).len() > limits::RECORD_BODY {
                let marks = Vec::from_iter(part.marks.pop());
                bodies.push(wire::encode(&part));
                part = Part {
                    picture: None,
                    marks,
                };
            }
        }
        if part.picture.is_some() || !part.marks.is_empty() {
            bodies.push(wire::encode(&part));
        }
        bodies
    }
}

/// On an admin's host, publishes the other admins' marks as its own too.
pub fn copy_marks(node: &mut Node) {
    edit_marks(node, |_, _| Ok(())).ok();
}

/// Changes the marks and publishes them, if this host is an admin.
pub fn edit_marks(
    node: &mut Node,
    edit: impl FnOnce(&Node, &mut Marks) -> Result<()>,
) -> Result<()> {
    ensure!(node.is_admin(), Refusal::NotAdmin);
    let mut marks = Marks::merged(node);
    edit(node, &mut marks)?;
    let members: Vec<Address> = node.members().map(|member| member.id.into()).collect();
    marks
        .marks
        .retain(|host, _| members.binary_search(host).is_ok());
    let mut places = marks.marks.values().filter_map(|mark| mark.place);
    ensure!(
        places.all(Place::is_valid),
        "a place's x and y run from 0 to {}",
        Place::WHOLE
    );
    let mut bodies = marks.into_bodies().into_iter();
    ensure!(
        bodies.len() <= SLOTS.count(),
        "there is no room for more places, titles and visitors; revoke hosts that are gone, or shorten titles"
    );
    for slot in SLOTS {
        node.publish(sys::now(), slot, bodies.next().unwrap_or_default());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_places_of_three_hundred_hosts_fit_and_those_of_four_hundred_do_not() {
        let slots_for = |hosts: u16| {
            let mut marks = Marks::default();
            marks.set_picture(Some([7; 16]));
            for number in 0..hosts {
                let [high, low] = number.to_be_bytes();
                let id = NodeId::from_bytes([high, low, 0, 0, 0, 0, 0, 0]);
                marks.change(id, |mark| mark.place = Some(Place { x: 9000, y: 9000 }));
            }
            let bodies = marks.into_bodies();
            assert!(bodies.iter().all(|body| body.len() <= limits::RECORD_BODY));
            let parts = bodies
                .iter()
                .map(|body| wire::decode::<Part>(body).unwrap());
            assert_eq!(
                parts.map(|part| part.marks.len()).sum::<usize>(),
                usize::from(hosts)
            );
            bodies.len()
        };
        assert_eq!(
            [300, 400].map(|hosts| slots_for(hosts) <= SLOTS.count()),
            [true, false]
        );
    }
}
