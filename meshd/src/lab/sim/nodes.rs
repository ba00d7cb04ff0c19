//! The nodes that a file gives, and the names by which flows may call them.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use meshcore::sim::{Layout, Media};

use crate::text::lookup_key;

pub struct Nodes {
    pub layout: Layout,
    pub names: Names,
    pub media: Media,
    pub moves: usize,
    /// What the file leaves open, and what was assumed in its place.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Named {
    Node(usize),
    Offline,
    Several,
}

/// A name is looked for as it is written before its looser form, and as an id before a label.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Id,
    LooseId,
    Label,
    LooseLabel,
}

#[derive(Default)]
pub struct Names(BTreeMap<(Kind, String), Named>);

/// Without letter case, and without the zeros that a spreadsheet adds to a number or takes away.
fn loose(name: &str) -> String {
    let (whole, fraction) = name.split_once(['.', ',']).unwrap_or((name, ""));
    match whole.parse::<u64>() {
        Ok(number) if fraction.bytes().all(|digit| digit == b'0') => number.to_string(),
        _ => name.to_lowercase(),
    }
}

impl Names {
    /// For nodes that are known by their numbers, from 0.
    pub fn numbered(count: usize) -> Self {
        let mut names = Self::default();
        (0..count).for_each(|index| names.add_id(&index.to_string(), Some(index)));
        names
    }

    /// A node that is offline has no index.
    pub fn add_id(&mut self, id: &str, index: Option<usize>) {
        self.add((Kind::Id, id.to_owned()), index);
        self.add((Kind::LooseId, loose(id)), index);
    }

    pub fn add_label(&mut self, label: &str, index: Option<usize>) {
        self.add((Kind::Label, label.trim().to_owned()), index);
        self.add((Kind::LooseLabel, loose(label.trim())), index);
    }

    fn add(&mut self, key: (Kind, String), index: Option<usize>) {
        let known = self.0.entry(key).or_insert(Named::Offline);
        *known = match (*known, index) {
            (known, None) => known,
            (Named::Offline, Some(index)) => Named::Node(index),
            (Named::Node(same), Some(index)) if same == index => Named::Node(index),
            _ => Named::Several,
        };
    }

    pub fn find(&self, name: &str) -> Result<usize> {
        let get = |kind, key: String| self.0.get(&(kind, key));
        let found = get(Kind::Id, name.to_owned())
            .or_else(|| get(Kind::Label, name.to_owned()))
            .or_else(|| get(Kind::LooseId, loose(name)))
            .or_else(|| get(Kind::LooseLabel, loose(name)))
            .or_else(|| get(Kind::LooseLabel, lookup_key(name)));
        match found {
            Some(&Named::Node(index)) => Ok(index),
            Some(Named::Offline) => bail!("the node {name} is offline in the map"),
            Some(Named::Several) => bail!("several nodes are called {name}; give the id of one"),
            None => bail!("there is no node {name}"),
        }
    }

    /// The node with this id. Where no id is a small number, nodes count from 0 in the file's order.
    pub fn find_number(&self, number: usize, count: usize) -> Result<usize> {
        let is_id = |number: usize| self.0.contains_key(&(Kind::Id, number.to_string()));
        if is_id(number) || number < count && (0..count).any(is_id) {
            return self.find(&number.to_string());
        }
        ensure!(
            number < count,
            "the nodes are numbered from 0 to {}",
            count - 1
        );
        Ok(number)
    }
}
