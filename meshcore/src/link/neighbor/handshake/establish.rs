//! The end of a link handshake: checking the other side's credential, and making the link's keys.

use super::Established;
use crate::DropReason;
use crate::crypto::Noise;
use crate::identity::NodeId;
use crate::link::neighbor::keyring::{Keys, REPLAY_WIDTH};
use crate::link::peer::Generations;
use crate::link::{Endpoint, Neighbor};
use crate::shared::admission::Admission;
use crate::shared::context::Context;
use crate::wire::{self, Credential, LinkOffer, Record};

pub(super) fn admit(
    cx: &Context,
    admission: &dyn Admission,
    noise: &Noise,
    offer: &LinkOffer,
) -> Result<NodeId, DropReason> {
    if offer.version != wire::VERSION {
        return Err(DropReason::Unsupported);
    }
    let (node, key) = admission.admit(cx, &offer.credential)?;
    (noise.peer_holds(&key) && (node, offer.boot) != (cx.me, cx.boot))
        .then_some(node)
        .ok_or(DropReason::NotAdmitted)
}

/// The profile in an offer that was not admitted, if its sender holds the key that it names.
pub(super) fn refusal(noise: &Noise, offer: &LinkOffer) -> Option<Box<Record>> {
    let Credential::Profile(profile) = &offer.credential else {
        return None;
    };
    (noise.peer_holds(&profile.certificate.exchange_key)).then(|| profile.clone())
}

pub(super) fn establish(
    cx: &Context,
    endpoint: Endpoint,
    node: NodeId,
    noise: Noise,
    ours: &LinkOffer,
    theirs: LinkOffer,
) -> Established {
    let cipher = cx.config.cipher.agree(theirs.prefers_aes);
    let (sealer, opener) = noise.split(cipher, REPLAY_WIDTH);
    Established {
        endpoint,
        neighbor: Neighbor {
            node,
            boot: theirs.boot,
        },
        generations: Generations {
            ours: ours.generation,
            theirs: theirs.generation,
        },
        keys: Keys {
            local: ours.index,
            remote: theirs.index,
            cipher,
            sealer,
            opener,
        },
        max_datagram: theirs.max_datagram,
        profile: if let Credential::Profile(profile) = theirs.credential {
            Some(profile)
        } else {
            None
        },
    }
}
