//! Admins' confirmations of who holds which name and IPv4 address.
//!
//! A member's confirmations are numbered, and only those with its highest serial number count. So a
//! confirmation lapses when an admin sees the member give the name or address up.

use std::collections::{BTreeMap, BTreeSet};

use crate::identity::NodeId;
use crate::limits;
use crate::wire::{Confirmation, NameHash, Order};

/// What fits in one record.
const ENTRIES_PER_ORDER: usize = 28;
const LAST_SERIAL: u8 = limits::CONFIRMATIONS_OF_ONE - 1;

/// How far admins vouch for a claim, from the strongest to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Confirmed,
    /// The member has used up its confirmations, so this one can no longer be withdrawn.
    ConfirmedLast,
    Unconfirmed,
}

/// One member's confirmations with the highest serial number. Admins who did not know of each other
/// may have given several.
#[derive(Clone, Default)]
struct Latest {
    serial: u8,
    names: BTreeSet<NameHash>,
    ipv4_attempts: BTreeSet<u8>,
}

#[derive(Clone, Default)]
pub(super) struct Confirmations(BTreeMap<NodeId, Latest>);

impl Confirmations {
    /// Applies the entries of one order.
    pub fn apply(&mut self, entries: &[Confirmation]) {
        let mut serials = BTreeMap::new();
        for entry in entries {
            let latest = self.0.entry(entry.member).or_default();
            if let Some(serial) = entry.serial() {
                serials.insert(entry.member, serial);
                if serial > latest.serial {
                    *latest = Latest {
                        serial,
                        ..Latest::default()
                    };
                }
            } else if serials.get(&entry.member).copied().unwrap_or(0) == latest.serial {
                latest.names.extend(entry.name);
                latest.ipv4_attempts.extend(entry.ipv4_attempt);
            }
        }
    }

    fn standing(&self, member: NodeId, is_listed: impl Fn(&Latest) -> bool) -> Standing {
        match self.0.get(&member).filter(|latest| is_listed(latest)) {
            Some(latest) if latest.serial < LAST_SERIAL => Standing::Confirmed,
            Some(_) => Standing::ConfirmedLast,
            None => Standing::Unconfirmed,
        }
    }

    pub fn of_name(&self, member: NodeId, name: NameHash) -> Standing {
        self.standing(member, |latest| latest.names.contains(&name))
    }

    pub fn of_address(&self, member: NodeId, attempt: u8) -> Standing {
        self.standing(member, |latest| latest.ipv4_attempts.contains(&attempt))
    }

    /// The entries that make `held` the member's only confirmation, if it needs and may have one.
    fn entries_for(&self, held: Confirmation) -> Vec<Confirmation> {
        let Some(latest) = self.0.get(&held.member) else {
            let holds_any = held.name.is_some() || held.ipv4_attempt.is_some();
            return Vec::from_iter(holds_any.then_some(held));
        };
        let is_current = latest.names.iter().eq(&held.name)
            && latest.ipv4_attempts.iter().eq(&held.ipv4_attempt);
        if is_current || latest.serial >= LAST_SERIAL {
            return Vec::new();
        }
        vec![
            Confirmation::numbering(held.member, latest.serial + 1),
            held,
        ]
    }

    /// The orders that bring the confirmations in line with what each member holds.
    pub fn orders_for(&self, holdings: impl Iterator<Item = Confirmation>) -> Vec<Order> {
        let mut lists: Vec<Vec<Confirmation>> = Vec::new();
        for entries in holdings.map(|held| self.entries_for(held)) {
            match lists.last_mut() {
                Some(list) if list.len() + entries.len() <= ENTRIES_PER_ORDER => {
                    list.extend(entries)
                }
                _ if entries.is_empty() => {}
                _ => lists.push(entries),
            }
        }
        lists.into_iter().map(Order::Confirm).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_confirmation_counts_in_whichever_order_they_come() {
        let member = NodeId::default();
        let names = ["old", "new"].map(|name| NameHash::of(&name.parse().unwrap()));
        let [old, new] = names.map(|name| Confirmation {
            member,
            name: Some(name),
            ipv4_attempt: None,
        });
        let orders = [vec![old], vec![Confirmation::numbering(member, 1), new]];
        for sequence in [[0, 1], [1, 0]] {
            let mut confirmations = Confirmations::default();
            for index in sequence {
                confirmations.apply(&orders[index]);
            }
            assert_eq!(
                names.map(|name| confirmations.of_name(member, name)),
                [Standing::Unconfirmed, Standing::Confirmed]
            );
            assert_eq!(confirmations.orders_for([new].into_iter()), []);
        }
    }
}
