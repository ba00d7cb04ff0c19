//! What is left of a removed message, and where.

use super::tests::Crew;
use super::*;
use crate::chat::content::{Body, Content, Extras, Offer, Order};
use crate::chat::files::{FileKey, partial};
use crate::chat::received::RANGES;
use crate::chat::roster::Standing;

const ADMIN: usize = 0;
const SECRET: &str = "a-home-address";

impl Crew {
    pub fn remove(&mut self, admin: usize, message: &Message) {
        self.stores[admin]
            .remove(&message.id().to_string())
            .unwrap();
    }

    #[track_caller]
    fn assert_digests_agree(&self) {
        let digest = |store: &Store| store.rooms[&store.default_room()].received.digest();
        assert_eq!(BTreeSet::from_iter(self.stores.iter().map(digest)).len(), 1);
    }

    /// Offers a file with this `content` in the default room.
    fn share(&mut self, who: usize, content: &str) -> (Message, FileKey) {
        let sha256 = meshcore::hash("test", &[content.as_bytes()]);
        let (name, size) = ("file".into(), content.len() as u64);
        let body = Body::file(Offer { name, size, sha256 }, None, Extras::default());
        let message = self.stores[who].post("general", &[body]).unwrap().remove(0);
        let key = FileKey {
            sha256,
            guest: None,
        };
        std::fs::write(self.place(who, key), content).unwrap();
        (message, key)
    }

    fn place(&self, who: usize, key: FileKey) -> PathBuf {
        std::fs::create_dir_all(self.stores[who].files()).unwrap();
        self.stores[who].files().join(key.name())
    }
}

#[test]
fn a_removed_text_stays_only_with_admins_and_reaches_no_newcomer() {
    let mut crew = Crew::with_admin();
    crew.say(1, "general", "before");
    let bad = crew.say(1, "general", &SECRET.repeat(200)).remove(0);
    crew.catch_up(ADMIN, 1);
    let reply_to = Some(bad.id());
    let reply = Body::text(
        "reply".into(),
        Extras {
            reply_to,
            ..Extras::default()
        },
    );
    crew.stores[ADMIN].post("general", &[reply]).unwrap();
    crew.remove(ADMIN, &bad);
    let (room, stream) = (bad.draft.room, bad.draft.stream);
    assert_eq!(crew.stores[ADMIN].range(room, stream, 1..2, 9).unwrap(), []);
    let newcomer = crew.stores[2].me();
    assert_eq!(
        crew.stores[ADMIN]
            .record_for(newcomer, &[bad.id()])
            .unwrap(),
        []
    );
    crew.catch_up(1, ADMIN);
    assert_eq!(crew.say(1, "general", "after")[0].draft.number, 2);
    crew.converge();
    assert_eq!(crew.hear(2, &[bad]), 0);
    crew.assert_digests_agree();
    for who in 0..3 {
        assert_eq!(crew.log(who, "general"), ["before", "reply", "after"]);
        assert_eq!(crew.entries(who, "general")[1].reply_to, None);
        assert_eq!(crew.holds(who, SECRET), who == ADMIN);
        crew.restart(who);
    }
    crew.assert_digests_agree();
}

#[test]
fn an_undo_brings_a_message_back_from_an_admin_that_had_only_the_record() {
    let mut crew = Crew::with_admin();
    crew.set_admins(&[ADMIN, 1]);
    crew.stores[2].join("crew").unwrap();
    crew.stores[1].join("crew").unwrap();
    let said = crew.say(2, "crew", SECRET);
    crew.hear(1, &said);
    crew.remove(1, &said[0]);
    crew.converge();
    assert!(!crew.holds(ADMIN, SECRET) && !crew.holds(2, SECRET));
    let missing = crew.stores[ADMIN].missing_from_record().unwrap();
    let record = crew.stores[1].record_for(crew.stores[ADMIN].me(), &missing);
    crew.stores[ADMIN].take_record(&record.unwrap()).unwrap();

    let mut roster = Roster::of_memberships(crew.stores.iter().map(|store| &store.membership));
    roster.admins.insert(crew.stores[ADMIN].me());
    let author = roster.known.get_mut(&crew.stores[2].me()).unwrap();
    author.rooms.push("crew".parse().unwrap());
    crew.roster.send_replace(Arc::new(roster));
    for store in &mut crew.stores {
        store.follow_roster().unwrap();
    }
    crew.catch_up_in(said[0].draft.room, 2, ADMIN);
    assert_eq!(crew.log(2, "crew"), [SECRET]);
}

#[test]
fn a_host_that_stops_being_an_admin_erases_its_record() {
    let mut crew = Crew::with_admin();
    crew.set_admins(&[ADMIN, 1]);
    let (offer, _) = crew.share(1, "the file's content");
    let said = crew.say(1, "general", SECRET).remove(0);
    crew.converge();
    for message in [&offer, &said] {
        crew.remove(ADMIN, message);
    }
    crew.converge();
    crew.restart(1);
    let held = |crew: &Crew| [SECRET, "the file's content"].map(|bytes| crew.holds(1, bytes));
    assert_eq!(held(&crew), [true; 2]);
    crew.set_admins(&[ADMIN]);
    assert_eq!(held(&crew), [false; 2]);
}

#[test]
fn a_members_order_erases_nothing() {
    let mut crew = Crew::with_admin();
    let said = crew.say(2, "general", SECRET).remove(0);
    let order = Content::Order(Order::Remove(said.id())).into();
    crew.stores[1].post("general", &[order]).unwrap();
    crew.converge();
    assert!((0..3).all(|who| crew.log(who, "general") == [SECRET]));
}

#[test]
fn a_private_message_loses_its_sealed_bytes() {
    let mut crew = Crew::with_admin();
    crew.stores[1]
        .create_private("bar", &["n0".into()])
        .unwrap();
    crew.deliver(1, ADMIN);
    let said = crew.say(1, "+bar", SECRET);
    crew.hear(ADMIN, &said);
    assert!(crew.holds(1, &said[0].draft.body));
    crew.remove(ADMIN, &said[0]);
    crew.converge();
    assert!(!crew.holds(1, &said[0].draft.body));
}

#[test]
fn a_file_goes_with_its_last_message_and_so_does_a_part_of_it() {
    let mut crew = Crew::with_admin();
    let [(first, key), (second, _)] = [(); 2].map(|()| crew.share(1, SECRET));
    crew.converge();
    std::fs::write(partial(&crew.place(2, key)), SECRET).unwrap();
    for (offer, is_kept) in [(first, true), (second, false)] {
        crew.remove(ADMIN, &offer);
        crew.converge();
        assert_eq!(crew.holds(1, SECRET), is_kept);
    }
    assert!(!crew.holds(2, SECRET));
}

#[test]
fn many_scattered_removals_leave_no_trace_and_block_no_later_message() {
    let mut crew = Crew::with_admin();
    let mut random = crate::linux::sys::random().unwrap();
    let line = |number: usize| {
        let word = if number % 2 == 1 { SECRET } else { "kept" };
        let repeats = 1 + usize::from(random.bytes::<1>()[0] % 24);
        Body::text(word.repeat(repeats), Extras::default())
    };
    let lines = Vec::from_iter((0..2 * RANGES + 40).map(line));
    let said = crew.stores[1].post("general", &lines).unwrap();
    crew.catch_up(ADMIN, 1);
    let order = |bad: &Message| Content::Order(Order::Remove(bad.id())).into();
    let orders = Vec::from_iter(said.iter().skip(1).step_by(2).map(order));
    let orders = crew.stores[ADMIN].post("general", &orders).unwrap();
    crew.hear(1, &orders);
    crew.say(1, "general", "later");
    // A newcomer that meets the gaps before the orders needs a second fetch.
    crew.converge();
    crew.converge();
    crew.assert_digests_agree();
    assert_eq!(crew.log(2, "general").last().unwrap(), "later");
    crew.stores[1].upkeep();
    assert!(!crew.holds(1, SECRET));
}

#[test]
fn a_final_purge_leaves_no_text_and_no_file() {
    let mut crew = Crew::with_admin();
    let (offer, key) = crew.share(2, "the file's content");
    let said = [(); 2].map(|()| crew.say(2, "general", SECRET).remove(0));
    crew.converge();
    std::fs::write(crew.place(1, key), "the file's content").unwrap();
    crew.stores[1].note_file(offer.id()).unwrap();
    crew.remove(ADMIN, &said[0]);
    crew.set_standings(&[(2, Standing::Erased)]);
    for who in [ADMIN, 1] {
        assert!(!crew.holds(who, SECRET) && !crew.holds(who, "the file's content"));
    }
}

#[test]
fn what_an_earlier_release_only_hid_is_erased_on_opening() {
    let mut crew = Crew::with_admin();
    let bad = crew.say(1, "general", SECRET);
    crew.hear(ADMIN, &bad);
    crew.remove(ADMIN, &bad[0]);
    crew.catch_up(2, ADMIN);
    let draft = &bad[0].draft;
    let store_hidden = |store: &mut Store| {
        let room = store.edit(draft.room)?;
        room.received.add(draft.stream, draft.number);
        let key = room.key;
        store.pending.streams.insert((draft.room, draft.stream));
        let row = params![
            key,
            bad[0].id().0,
            wire::encode(&draft.stream),
            wire::encode(&bad[0])
        ];
        store.db.execute(
            "INSERT INTO messages (room, clock, id, stream, number, signed, shown, waiting) VALUES (?, 1, ?, ?, 0, ?, NULL, 0)",
            row,
        )?;
        let sql = "DROP TABLE removed; DROP TABLE remnants; PRAGMA user_version = 4";
        Ok(store.db.execute_batch(sql)?)
    };
    crew.stores[2].transact(false, store_hidden).unwrap();
    assert!(crew.holds(2, SECRET));
    crew.restart(2);
    assert!(!crew.holds(2, SECRET));
    crew.converge();
    crew.assert_digests_agree();
}

#[test]
fn removing_the_pinned_announcement_pins_no_earlier_one_for_a_newcomer() {
    let mut crew = Crew::with_admin();
    for text in ["first", "second"] {
        crew.stores[ADMIN]
            .announce(text.into(), false, None)
            .unwrap();
    }
    let second = crew.stores[ADMIN].effects.notices.pop().unwrap();
    crew.remove(ADMIN, &second);
    crew.converge();
    assert!((0..3).all(|who| crew.pinned(who).is_none()));
}
