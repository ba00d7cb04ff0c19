//! What a dishonest member can do to the history: any datagram, any request, and any message under
//! its own signature.

use std::ops::Range;
use std::sync::Arc;

use meshcore::identity::Membership;
use meshcore::wire::{decode, encode};

use super::content::{Body, Content, Extras, GuestId, GuestRef, Media, Mute, Offer, Order};
use super::exchange::{BATCH, PeerRequest};
use super::live::Datagram;
use super::message::{Draft, Epoch, Message, MessageId, RoomId, Stream};
use super::received::Ranges;
use super::room::Source;
use super::store::{ENVELOPE_LABEL, Retention, Store};
use super::{DEFAULT_ROOM, Roster};

fn general(member: &Membership) -> RoomId {
    RoomId::public(
        &member.network,
        &DEFAULT_ROOM.parse().expect("a valid name"),
    )
}

/// The QUIC endpoint on `mesh0` with which `us` would call `them`. It needs a Tokio runtime.
pub fn chat_endpoint(us: &Membership, them: &Membership) -> anyhow::Result<quinn::Endpoint> {
    let (_, roster) = tokio::sync::watch::channel(Arc::new(Roster::of_memberships([us, them])));
    Ok(super::quic::Quic::bind("mesh0", us, roster)?.endpoint)
}

/// One of each body with extras, an order or an envelope.
fn rare_samples(us: &Membership, them: &Membership) -> [Body; 6] {
    let guest = GuestRef {
        host: them.id(),
        nickname: "kim".into(),
        id: Some(GuestId([3; 8])),
    };
    let extras = Extras {
        token: Some([4; 8]),
        reply_to: Some(MessageId([5; 16])),
        guest_id: guest.id,
        media: Some(Media::Voice),
        order: Some(Order::Announce { urgent: true }),
        ..Extras::default()
    };
    let direct = Draft {
        room: RoomId::direct(us.id(), them.id()),
        stream: Stream {
            author: them.id(),
            run: [6; 8],
        },
        number: 0,
        clock: 1,
        time: 1,
        epoch: 0,
        body: Body::text("psst".into(), Extras::default()).encode(),
    };
    let random = &mut meshcore::Random::insecure(2);
    let key = us.exchange_secret.exchange_key();
    let sealed = key.seal(random, ENVELOPE_LABEL, &encode(&direct.sign(them)));
    let envelope = Content::Envelope {
        recipient: us.id(),
        sealed: sealed.unwrap_or_default(),
    };
    let last_clocks = vec![(general(us), 0)];
    let mute = Mute {
        guest: guest.clone(),
        last_clocks,
    };
    [
        Body::text("@n0 hello".into(), extras),
        envelope.into(),
        Content::Opened(vec![MessageId([5; 16])]).into(),
        Content::Order(Order::Mute(mute)).into(),
        Content::Order(Order::Unmute(guest)).into(),
        Content::Order(Order::Remove(MessageId([5; 16]))).into(),
    ]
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
    let later = rare_samples(us, them).map(|body| (public, 0, body.encode()));
    let bodies = bodies.into_iter().chain(later);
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
        encode(&Datagram::ReceiptQuery(public, vec![stream])),
        encode(&Datagram::Receipt(public, vec![(stream, vec![0..2, 4..9])])),
    ]
}

/// Reads `bytes` as each thing that `them` could send. The history must take it or refuse it, and
/// open again.
pub fn chat(us: &Membership, them: &Membership, bytes: &[u8]) -> bool {
    let mut roster = Roster::of_memberships([us, them]);
    roster.admins.insert(them.id());
    let (_, roster) = tokio::sync::watch::channel(Arc::new(roster));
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
            &[Body::text("still here".into(), Extras::default())],
        )
        .expect("nobody can silence a room");
    let is_about_receipts = match decode(bytes) {
        Ok(Datagram::ReceiptQuery(room, streams)) => {
            store.receipt(room, them.id(), &streams).is_ok()
        }
        Ok(Datagram::Receipt(room, mut receipt)) => {
            for (stream, _) in &mut receipt {
                *stream = store.stream;
            }
            store.take_receipt(room, them.id(), &receipt).is_ok()
        }
        _ => false,
    };
    drop(store);
    let store = open();
    assert!(
        store.list().is_ok_and(|rooms| !rooms.is_empty())
            && store.announcements(false).is_ok()
            && !store
                .arrivals(0)
                .expect("the history is readable")
                .0
                .is_empty()
    );
    stored > 0 || differing.is_some() || missing.is_ok() || is_about_receipts
}
