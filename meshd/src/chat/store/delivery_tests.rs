//! How far messages have got: receipts, envelopes, and sending once.

use super::Delivery::{Delivered, Others, ThisHost};
use super::direct::ENVELOPES;
use super::tests::Crew;
use super::*;
use crate::chat::content::{Body, Content, Extras, GuestId};
use crate::chat::message::{MAX_TEXT, MessageId};

impl Crew {
    fn deliveries(&mut self, who: usize, room: &str) -> Vec<Delivery> {
        let entries = self.entries(who, room).into_iter();
        entries.map(|entry| entry.delivery.unwrap()).collect()
    }

    /// Does in the default room what a receipt query does.
    fn ask_receipt(&mut self, who: usize, witness: usize) {
        let room = self.stores[who].default_room();
        let [asker, peer] = [who, witness].map(|host| self.stores[host].me());
        let streams = self.stores[who].unconfirmed_streams(room).unwrap();
        let receipt = self.stores[witness].receipt(room, asker, &streams).unwrap();
        self.stores[who].take_receipt(room, peer, &receipt).unwrap();
    }

    fn deposit(&mut self, who: usize, recipient: usize) -> Vec<Message> {
        let peer = self.stores[recipient].me();
        self.stores[who].deposit(peer).unwrap();
        std::mem::take(&mut self.stores[who].effects.notices)
    }

    /// Leaves a history in format 1, with the same messages.
    pub fn downgrade(&mut self, who: usize, more: &[Message]) {
        let store = &mut self.stores[who];
        let room = store.default_room();
        let store_unread = |store: &mut Store| {
            for message in more {
                let draft = &message.draft;
                let room = store.edit(room)?;
                room.received.add(draft.stream, draft.number);
                room.count += 1;
                let row = params![
                    { room.key },
                    draft.clock as i64,
                    message.id().0,
                    wire::encode(&draft.stream),
                    draft.number,
                    wire::encode(message)
                ];
                store.db.execute(
                    "INSERT INTO messages (room, clock, id, stream, number, signed, shown, waiting) VALUES (?, ?, ?, ?, ?, ?, NULL, 0)",
                    row,
                )?;
                store.pending.streams.insert((draft.room, draft.stream));
            }
            store.edit(room)?.unconfirmed = Default::default();
            Ok(())
        };
        store.transact(false, store_unread).unwrap();
        let tables = [
            "orders",
            "guests",
            "envelopes",
            "unfetched",
            "tokens",
            "backfill",
            "removed",
            "remnants",
        ];
        let sql = tables.map(|table| format!("DROP TABLE {table};")).concat();
        store
            .db
            .execute_batch(&(sql + "PRAGMA user_version = 3"))
            .unwrap();
    }
}

#[test]
fn a_message_is_on_this_host_only_until_another_has_stored_it_also_across_a_restart() {
    let mut crew = Crew::new(100);
    let first = crew.say(0, "general", "first");
    crew.say(0, "general", "lost");
    let third = crew.say(0, "general", "third");
    crew.ask_receipt(0, 1);
    assert_eq!(crew.deliveries(0, "general"), [ThisHost; 3]);
    crew.hear(1, &[first, third].concat());
    crew.restart(0);
    crew.ask_receipt(0, 1);
    assert_eq!(crew.deliveries(0, "general"), [Others, ThisHost, Others]);

    let (room, peer) = (crew.stores[0].default_room(), crew.stores[1].me());
    for is_confirmed in [false, true] {
        let digest = crew.stores[1].rooms[&room].received.digest();
        let taken = crew.stores[0].take_digest(room, peer, digest);
        assert_eq!(taken.unwrap(), is_confirmed);
        crew.catch_up(1, 0);
    }
    assert_eq!(crew.entries(0, "general")[1].delivery, Some(Others));
    assert_eq!(crew.stores[0].unconfirmed_streams(room).unwrap(), []);
}

#[test]
fn a_stranger_to_a_private_room_neither_gets_nor_gives_a_receipt() {
    let mut crew = Crew::new(100);
    crew.stores[0]
        .create_private("bar", &["n1".into()])
        .unwrap();
    let draft = crew.say(0, "+bar", "secret").remove(0).draft;
    let stranger = crew.stores[2].me();
    let store = &mut crew.stores[0];
    assert_eq!(
        store
            .receipt(draft.room, stranger, &[draft.stream])
            .unwrap(),
        []
    );
    let claim = vec![(draft.stream, vec![0..1, 2..9])];
    assert!(!store.take_receipt(draft.room, stranger, &claim).unwrap());
}

#[test]
fn a_direct_message_and_its_receipt_cross_a_host_that_cannot_read_them() {
    let mut crew = Crew::new(100);
    let longest = "psst".repeat(MAX_TEXT / 4);
    let extras = Extras {
        token: Some([1; 8]),
        reply_to: Some(MessageId([2; 16])),
        ..Extras::default()
    };
    crew.stores[0]
        .post("@n2", &[Body::text(longest.clone(), extras)])
        .unwrap();
    let envelopes = crew.deposit(0, 2);
    assert_eq!((envelopes.len(), crew.deposit(0, 2).len()), (1, 0));
    assert!(
        !wire::encode(&envelopes)
            .windows(8)
            .any(|bytes| bytes == b"psstpsst")
    );
    assert_eq!(crew.deliveries(0, "@n2"), [ThisHost]);
    crew.catch_up(1, 0);
    crew.ask_receipt(0, 1);
    assert_eq!(crew.deliveries(0, "@n2"), [Others]);

    // Only the recipient's word counts.
    let claim = Content::Opened(vec![envelopes[0].id()]);
    let claim = crew.stores[1].post("general", &[claim.into()]).unwrap();
    crew.hear(0, &claim);
    assert_eq!(crew.deliveries(0, "@n2"), [Others]);

    crew.stores[2].leave("general").unwrap();
    crew.catch_up(2, 1);
    crew.deliver(2, 0);
    assert_eq!(crew.log(2, "@n0"), [longest]);
    crew.catch_up(1, 2);
    crew.catch_up(0, 1);
    assert_eq!(crew.deliveries(0, "@n2"), [Delivered]);
    assert_eq!(crew.stores[0].addressees().unwrap(), []);
    let carrier = crew.stores[1].list().unwrap();
    assert_eq!(
        (carrier.len(), carrier[0].messages, carrier[0].unread),
        (1, 0, 0)
    );
}

#[test]
fn a_message_that_comes_both_ways_is_shown_once_and_envelopes_are_bounded() {
    let mut crew = Crew::new(1000);
    for number in 0..=ENVELOPES {
        crew.say(0, "@n2", &number.to_string());
    }
    let envelopes = crew.deposit(0, 2);
    assert_eq!(envelopes.len(), ENVELOPES as usize);
    crew.hear(2, &envelopes[..50]);
    crew.deliver(0, 2);
    crew.hear(2, &envelopes[50..]);
    assert_eq!(crew.deposit(0, 2).len(), 1);
    crew.catch_up(2, 0);
    let direct = crew.stores[2].list().unwrap().pop().unwrap();
    assert_eq!(
        (direct.messages, direct.alerts),
        (ENVELOPES + 1, ENVELOPES + 1)
    );
}

#[test]
fn an_envelope_can_hold_only_its_authors_message_to_its_recipient() {
    let mut crew = Crew::new(100);
    let key = crew.stores[2].membership.exchange_secret.exchange_key();
    let recipient = crew.stores[2].me();
    let mut forged = crew.say(1, "@n2", "real");
    forged[0].draft.body[2] ^= 1;
    let others = crew.say(0, "@n2", "not n1's");
    for message in [forged, others, crew.say(1, "@n0", "not for n2")].concat() {
        let sealed = key.seal(
            &mut Random::insecure(1),
            ENVELOPE_LABEL,
            &wire::encode(&message),
        );
        let envelope = Content::Envelope {
            recipient,
            sealed: sealed.unwrap(),
        };
        let envelope = crew.stores[1].post("general", &[envelope.into()]).unwrap();
        assert_eq!(crew.hear(2, &envelope), 1);
    }
    assert_eq!(crew.stores[2].arrivals(0).unwrap().0, []);
}

#[test]
fn an_upgraded_host_opens_the_envelopes_that_it_had_stored_and_has_its_own_messages_confirmed() {
    let mut crew = Crew::new(100);
    crew.say(2, "general", "old");
    crew.say(0, "@n2", "psst");
    let envelopes = crew.deposit(0, 2);
    crew.downgrade(2, &envelopes);
    crew.restart(2);
    assert_eq!(crew.log(2, "@n0"), ["psst"]);
    assert_eq!(crew.deliveries(2, "general"), [ThisHost]);
    crew.catch_up(0, 2);
    crew.ask_receipt(2, 0);
    assert_eq!(crew.deliveries(2, "general"), [Others]);
    assert_eq!(crew.deliveries(0, "@n2"), [Delivered]);
}

#[test]
fn what_a_page_sends_again_is_posted_once_after_a_restart_and_at_another_host() {
    let mut crew = Crew::new(100);
    let from = |guest| Body {
        content: Content::Text {
            text: "help".into(),
            guest: Some("kim".into()),
        },
        extras: Extras {
            token: Some([7; 8]),
            guest_id: Some(GuestId([guest; 8])),
            ..Extras::default()
        },
    };
    let first = crew.stores[0].post("general", &[from(1)]).unwrap();
    crew.restart(0);
    crew.catch_up(1, 0);
    for host in [0, 1] {
        assert_eq!(
            crew.stores[host].post("general", &[from(1)]).unwrap(),
            first
        );
    }
    assert_ne!(crew.stores[0].post("general", &[from(2)]).unwrap(), first);
}
