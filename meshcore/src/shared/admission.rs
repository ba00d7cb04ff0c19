//! What the link and session layers need to know of the directory.

use crate::DropReason;
use crate::identity::{ExchangeKey, NodeId};
use crate::shared::context::Context;
use crate::wire::{Credential, Digest};

/// Decides who may be a neighbour or a peer.
pub(crate) trait Admission {
    /// Checks a credential. Returns the member's id, and the key that it must prove that it holds.
    fn admit(
        &self,
        cx: &Context,
        credential: &Credential,
    ) -> Result<(NodeId, ExchangeKey), DropReason>;

    /// The digest of the directory that these decisions rest on. Hosts with the same digest know
    /// each other's certificates.
    fn directory_digest(&self) -> Digest;
}
