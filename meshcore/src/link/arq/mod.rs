//! ARQ (automatic repeat request) for one link: it gets frames across, or finds out quickly that it
//! cannot.

mod codel;
mod liveness;
mod queue;
mod receiver;
mod round_trip;
mod sender;
mod window;

pub(super) use self::codel::AgeLimits;
pub(super) use self::queue::{Queue, flow_key};
pub(super) use self::receiver::Receiver;
pub(super) use self::round_trip::RoundTrip;
pub(super) use self::sender::Sender;

use super::channel::Channel;
use super::metric::Estimator;
use crate::Instant;
use crate::tuning::arq::{PROMPT_ACK_FADING_SHARE, PROMPT_ACK_LOAD};

/// The datagram of a status, in bytes.
pub(super) const STATUS_LEN: usize = 33;

/// What a link's sender consults and informs.
pub(super) struct Conditions<'a> {
    pub channel: &'a mut Channel,
    pub estimator: &'a mut Estimator,
}

impl Conditions<'_> {
    /// Whether each packet's acknowledgement is checked promptly, whatever the air budget says. A
    /// slow flow would otherwise lose seconds in a fade before anything asked for it. A nearly full
    /// channel is spared the extra frames. On a radio that reports no signals any link seems likely
    /// to fade, and they take air for no clear gain.
    fn needs_prompt_acks(&self) -> bool {
        let radio = self.channel.radio().filter(|radio| radio.reports_signals());
        self.estimator.may_fade()
            && radio.is_some_and(|radio| radio.fading_share() > PROMPT_ACK_FADING_SHARE)
            && self.channel.load() < PROMPT_ACK_LOAD
    }
}

/// One transmission, of a frame or a probe.
#[derive(Clone, Copy, Default)]
struct Sent {
    /// Counts transmissions, from 1.
    order: u64,
    at: Instant,
    /// How long the neighbour may hold its acknowledgement.
    hold: std::time::Duration,
    /// Its traffic class may have taken it past frames that were sent before it.
    may_overtake: bool,
}
