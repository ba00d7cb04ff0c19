//! The messages by which neighbours compare their directories.

use super::{Digest, Record, RecordKey, Stamp};

/// A step in bringing two neighbours' directories level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DirectoryMessage {
    /// The digest of the sender's whole directory.
    Announce(Digest),
    /// The sender's digest for each bucket. It asks for an inventory of the buckets that differ.
    Summary(Vec<Digest>),
    /// The sender's records in the buckets that differ.
    Inventory(Vec<(RecordKey, Stamp)>),
    /// Asks for these records.
    Want(Vec<RecordKey>),
    /// One record that was asked for.
    Record(Box<Record>),
}
