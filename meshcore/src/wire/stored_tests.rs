//! The messages and extensions that the second release added, as it wrote them. Their types are
//! private, so this cannot be with the other tests of stored formats.

use super::*;

fn stored(what: &str) -> Vec<u8> {
    let mut rows = include_str!("../../../tests/stored/v2/messages.txt").lines();
    let row = rows.find(|row| row.contains(what)).unwrap();
    let (_, hex) = row.rsplit_once(' ').unwrap();
    data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap()
}

fn extension<T: serde::de::DeserializeOwned>(what: &str) -> T {
    match AnyMessage::parse_all(&stored(what)).next() {
        Some(Ok(AnyMessage::Version1(_, extension))) => decode(extension).unwrap(),
        other => panic!("{what}: {other:?}"),
    }
}

#[test]
fn extensions_mean_what_they_did() {
    let hello: HelloExtension = extension("a hello");
    assert_eq!((hello.ack_hold_ms, hello.updates[0].seq), (25, SeqNo(300)));
    assert!(hello.trees[0].is_busy && hello.heartbeats.unwrap().first == 5);
    let report: ReportExtension = extension("a topology report");
    let host = report.host.unwrap();
    assert_eq!(report.traffic[0].kbps(), 256.0);
    assert_eq!((host.uptime_s, host.channel_load_percent), (3600, Some(5)));
    assert_eq!(
        extension::<[u8; 1]>("a goodbye"),
        LinkMessage::ONLY_THIS_LINK
    );
}

#[test]
fn messages_are_read_and_written_the_same() {
    for what in ["an offer", "a NACK", "the latest", "an introduction"] {
        let bytes = stored(what);
        let (meaning, written) = match AnyMessage::parse_all(&bytes).next() {
            Some(Ok(AnyMessage::Recovery(message))) => {
                let meaning = match message {
                    RecoveryMessage::Offer { .. } => "an offer",
                    RecoveryMessage::Nack { .. } => "a NACK",
                    RecoveryMessage::Latest { .. } => "the latest",
                };
                (meaning, message.emit())
            }
            Some(Ok(AnyMessage::Introduction(message))) => ("an introduction", message.emit()),
            other => panic!("{what}: {other:?}"),
        };
        assert_eq!((meaning, written), (what, bytes.clone()));
    }
    for what in ["a loss", "a delivery test", "a delivery count", "a gateway"] {
        let bytes = stored(what);
        assert_eq!(InBand::parse(&bytes).map(InBand::emit), Some(bytes));
    }
}
