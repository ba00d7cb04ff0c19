//! What a dishonest member can do to the history: any datagram, any request, and any message under
//! its own signature.

use std::ops::Range;
use std::sync::Arc;

use meshcore::identity::Membership;
use meshcore::wire::{decode, encode};

use super::exchange::{BATCH, PeerRequest};
use super::live::Datagram;
use super::message::{Content, Draft, Epoch, Message, Offer, RoomId, Stream};
use super::received::Ranges;
use super::room::Source;
use super::store::{Retention, Store};
use super::{DEFAULT_ROOM, Roster};

fn general(member: &Membership) -> RoomId {
    RoomId::public(
        &member.network,
        &DEFAULT_ROOM.parse().expect("a valid name"),
    )
}

/// Inputs for [`chat`] that get past the first checks.
pub fn chat_samples(us: &Membership, them: &Membership) -> Vec<Vec<u8>> {
    let stream = Stream {
        author: them.id(),
        run: [1; 8],
    };
    let nonce = [2; 16];
    let public = general(us);
    let epoch = Epoch {
        number: 1,
        members: vec![us.id(), them.id()],
        key: Some(them.network.secret.clone()),
    };
    let text = Content::Text {
        text: "hello".into(),
        guest: Some("kim".into()),
    };
    let sealed = epoch
        .seal(&mut meshcore::Random::insecure(1), them.id(), encode(&text))
        .unwrap_or_default();
    let bodies = [
        (public, 0, encode(&text)),
        (
            public,
            0,
            encode(&Content::File(Offer {
                name: "a".into(),
                size: 1,
                sha256: [0; 32],
            })),
        ),
        (
            RoomId::direct(us.id(), them.id()),
            0,
            encode(&Content::RoomKey {
                nonce,
                name: us.name.clone(),
                epoch,
            }),
        ),
        (RoomId::private(them.id(), nonce), 1, sealed),
    ];
    let draft = |(number, (room, epoch, body))| Draft {
        room,
        stream,
        number,
        clock: 1,
        time: 1,
        epoch,
        body,
    };
    let drafts: Vec<_> = (0..).zip(bodies).map(draft).collect();
    let message = drafts[0].clone().sign(them);
    vec![
        encode(&drafts),
        encode(&Datagram::Message(Box::new(message.clone()))),
        encode(&PeerRequest::Deliver(vec![message])),
        encode(&PeerRequest::CatchUp {
            room: public,
            buckets: Box::default(),
        }),
        encode(&vec![(stream, vec![0..2u32, 4..9])]),
    ]
}

/// Reads `bytes` as each thing that `them` could send. The history must take it or refuse it, and
/// open again.
pub fn chat(us: &Membership, them: &Membership, bytes: &[u8]) -> bool {
    let (_, roster) = tokio::sync::watch::channel(Arc::new(Roster::of_memberships([us, them])));
    let place = tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .expect("there is a temporary directory");
    let retention = Retention {
        messages: 100,
        bytes: 1 << 20,
    };
    let open = || {
        Store::open(place.path(), us.clone(), roster.clone(), retention).expect("the history opens")
    };
    let mut store = open();
    let room = general(us);
    let mut messages: Vec<Message> = decode::<Vec<Draft>>(bytes)
        .into_iter()
        .flatten()
        .map(|message| message.sign(them))
        .collect();
    if let Ok(Datagram::Message(message)) = decode(bytes) {
        messages.push(*message);
    }
    if let Ok(PeerRequest::Deliver(delivered)) = decode(bytes) {
        messages.extend(delivered);
    }
    let stored = store
        .ingest(messages, Source::Peer(them.id()))
        .expect("bad messages are skipped");
    let received = &store.room(room).expect("everyone is in it").received;
    let differing = if let Ok(PeerRequest::CatchUp { buckets, .. }) = decode(bytes) {
        Some(received.differing(&buckets))
    } else {
        None
    };
    let missing = decode::<Vec<(Stream, Ranges)>>(bytes).map(|theirs| received.missing(theirs));
    for (stream, numbers) in decode::<Vec<(Stream, Range<u32>)>>(bytes)
        .into_iter()
        .flatten()
    {
        store
            .range(room, stream, numbers, BATCH)
            .expect("any range can be asked for");
    }
    store
        .post(
            DEFAULT_ROOM,
            &[Content::Text {
                text: "still here".into(),
                guest: None,
            }],
        )
        .expect("nobody can silence a room");
    drop(store);
    let store = open();
    assert!(
        !store.list().is_empty()
            && !store
                .arrivals(0)
                .expect("the history is readable")
                .0
                .is_empty()
    );
    stored > 0 || differing.is_some() || missing.is_ok()
}
