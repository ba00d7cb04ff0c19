//! This host's copy of the member directory. Its spare copy has only the orders that decide who is
//! a member. They seldom change, and the other members have the rest.

use anyhow::Result;
use data_encoding::BASE64;
use meshcore::identity::{Network, PublicKey};
use meshcore::wire::{self, AdminRecord, Order, Record};
use serde::{Deserialize, Serialize};

use super::StateDir;
use super::names::DIRECTORY;
use super::recovery::spare_of;

#[derive(PartialEq, Serialize, Deserialize)]
struct Saved {
    authority: PublicKey,
    records: Vec<SavedRecord>,
}

/// In its wire form, in base 64.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct SavedRecord(Record);

impl TryFrom<String> for SavedRecord {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = BASE64.decode(text.as_bytes()).ok();
        let record = bytes.and_then(|bytes| wire::decode(&bytes).ok());
        record.map(Self).ok_or("a record is unreadable")
    }
}

impl From<SavedRecord> for String {
    fn from(SavedRecord(record): SavedRecord) -> Self {
        BASE64.encode(&wire::encode(&record))
    }
}

impl StateDir {
    fn saved_directories(&self) -> Result<[Option<Saved>; 2]> {
        Ok([
            self.read_or_set_aside(DIRECTORY)?,
            self.read_or_set_aside(&spare_of(DIRECTORY))?,
        ])
    }

    /// The records of both copies, since damage to one may leave it readable.
    pub fn directory(&self, network: &Network) -> Result<Vec<Record>> {
        let saved = self.saved_directories()?.into_iter().flatten();
        let ours = saved.filter(|saved| saved.authority == network.authority);
        Ok(ours
            .flat_map(|saved| saved.records)
            .map(|saved| saved.0)
            .collect())
    }

    /// Whether damage has left this host with no word of who is revoked.
    pub fn has_lost_directory(&self) -> bool {
        matches!(self.saved_directories(), Ok([None, None])) && self.was_damaged(DIRECTORY)
    }

    pub fn save_directory(&self, network: &Network, records: &[Record]) -> Result<()> {
        let saved = |is_wanted: fn(&&Record) -> bool| Saved {
            authority: network.authority,
            records: records
                .iter()
                .filter(is_wanted)
                .cloned()
                .map(SavedRecord)
                .collect(),
        };
        self.store(DIRECTORY, &saved(|_| true))?;
        let orders = saved(|record| {
            AdminRecord::read(record)
                .is_some_and(|record| !matches!(record.order, Order::Confirm(_)))
        });
        let spare = spare_of(DIRECTORY);
        if self.read_or_set_aside(&spare)?.as_ref() != Some(&orders) {
            self.store(&spare, &orders)?;
        }
        Ok(())
    }
}
