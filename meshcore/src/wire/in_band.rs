//! Control messages from end to end, which are sealed like IP packets so that a relay cannot tell
//! them apart.

use std::net::IpAddr;

/// A sealed payload that is no IP packet. An IP packet's first byte is at least 0x40, so the two
/// cannot be confused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InBand {
    /// Asks a gateway to show that it can be reached.
    GatewayProbe,
    GatewayReply,
    /// Tells a gateway that this address answered only through another.
    GatewayLeft(IpAddr),
    /// Asks the peer whether our data reaches it. The probes of one round count up from zero.
    LivenessProbe {
        number: u8,
    },
    LivenessReply,
    Delivery(DeliveryMessage),
}

/// A step in finding out whether a relay drops most of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DeliveryMessage {
    /// This share of the peer's recent packets has not come.
    Loss { percent: u8 },
    /// One packet of the delivery test with this number. Padding may follow it.
    Test { number: u8 },
    /// So many packets of that test have come.
    Count { number: u8, arrived: u8 },
}

const GATEWAY_PROBE: u8 = 0;
const GATEWAY_REPLY: u8 = 1;
const LIVENESS_PROBE: u8 = 2;
const LIVENESS_REPLY: u8 = 3;
const LOSS: u8 = 4;
const TEST: u8 = 5;
const COUNT: u8 = 6;
const GATEWAY_LEFT: u8 = 7;

impl InBand {
    /// Returns `None` for any other payload.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        match *payload {
            [GATEWAY_PROBE] => Some(Self::GatewayProbe),
            [GATEWAY_REPLY] => Some(Self::GatewayReply),
            [GATEWAY_LEFT, ref address @ ..] => super::decode(address).ok().map(Self::GatewayLeft),
            [LIVENESS_PROBE, number] => Some(Self::LivenessProbe { number }),
            [LIVENESS_REPLY] => Some(Self::LivenessReply),
            [LOSS, percent] => Some(Self::Delivery(DeliveryMessage::Loss { percent })),
            [TEST, number, ..] => Some(Self::Delivery(DeliveryMessage::Test { number })),
            [COUNT, number, arrived] => {
                Some(Self::Delivery(DeliveryMessage::Count { number, arrived }))
            }
            _ => None,
        }
    }

    /// Returns the payload to seal.
    pub fn emit(self) -> Vec<u8> {
        match self {
            Self::GatewayProbe => vec![GATEWAY_PROBE],
            Self::GatewayReply => vec![GATEWAY_REPLY],
            Self::GatewayLeft(address) => super::encode(&(GATEWAY_LEFT, address)),
            Self::LivenessProbe { number } => vec![LIVENESS_PROBE, number],
            Self::LivenessReply => vec![LIVENESS_REPLY],
            Self::Delivery(DeliveryMessage::Loss { percent }) => vec![LOSS, percent],
            Self::Delivery(DeliveryMessage::Test { number }) => vec![TEST, number],
            Self::Delivery(DeliveryMessage::Count { number, arrived }) => {
                vec![COUNT, number, arrived]
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_band_messages_have_these_bytes_and_nothing_else_passes_for_one() {
        let cases: [(InBand, &[u8]); 8] = [
            (
                InBand::GatewayLeft([192, 0, 2, 7].into()),
                &[7, 0, 192, 0, 2, 7],
            ),
            (InBand::GatewayProbe, &[0]),
            (InBand::GatewayReply, &[1]),
            (InBand::LivenessProbe { number: 7 }, &[2, 7]),
            (InBand::LivenessReply, &[3]),
            (
                InBand::Delivery(DeliveryMessage::Loss { percent: 80 }),
                &[4, 80],
            ),
            (
                InBand::Delivery(DeliveryMessage::Test { number: 7 }),
                &[5, 7],
            ),
            (
                InBand::Delivery(DeliveryMessage::Count {
                    number: 7,
                    arrived: 9,
                }),
                &[6, 7, 9],
            ),
        ];
        for (message, bytes) in cases {
            assert_eq!(message.emit(), bytes);
            assert_eq!(InBand::parse(bytes), Some(message));
        }
        for other in [&[][..], &[0, 0], &[2], &[4], &[0x45, 0]] {
            assert_eq!(InBand::parse(other), None);
        }
    }
}
