//! Stores handing each other messages, with no network.

use meshcore::sim::World;

use super::intake::WAITING;
use super::*;
use crate::chat::content::{Body, Extras};
use crate::chat::message::{Draft, MAX_CLOCK, MAX_TEXT};
use crate::chat::room::Source;

pub struct Crew {
    pub stores: Vec<Store>,
    pub roster: watch::Sender<Arc<Roster>>,
    directories: Vec<tempfile::TempDir>,
}

pub fn text(words: &str) -> [Body; 1] {
    [Body::text(words.into(), Extras::default())]
}

impl Crew {
    /// Members n0, n1 and n2.
    pub fn new(messages: u32) -> Self {
        Self::of(
            3,
            Retention {
                messages,
                bytes: 1 << 30,
            },
        )
    }

    pub fn of(size: usize, retention: Retention) -> Self {
        let members: Vec<_> = World::new(1, size)
            .hosts
            .into_iter()
            .map(|host| host.membership)
            .collect();
        let roster = watch::Sender::new(Arc::new(Roster::of_memberships(&members)));
        let directories: Vec<_> = members
            .iter()
            .map(|_| {
                tempfile::tempdir_in("/dev/shm")
                    .or_else(|_| tempfile::tempdir())
                    .unwrap()
            })
            .collect();
        let stores = members
            .into_iter()
            .zip(&directories)
            .map(|(membership, place)| {
                Store::open(place.path(), membership, roster.subscribe(), retention).unwrap()
            });
        Self {
            stores: stores.collect(),
            roster,
            directories,
        }
    }

    pub fn restart(&mut self, who: usize) {
        self.restart_after(who, |_| {});
    }

    /// Does something to the chat folder while the store is closed.
    pub fn restart_after(&mut self, who: usize, meanwhile: impl FnOnce(&Path)) {
        let old = self.stores.remove(who);
        let (membership, roster, retention) =
            (old.membership.clone(), old.roster.clone(), old.retention);
        drop(old);
        meanwhile(self.directories[who].path());
        let store = Store::open(self.directories[who].path(), membership, roster, retention);
        self.stores.insert(who, store.unwrap());
    }

    /// Whether any file in a host's chat folder has these bytes.
    pub fn holds(&self, who: usize, bytes: impl AsRef<[u8]>) -> bool {
        let (folder, bytes) = (self.directories[who].path(), bytes.as_ref());
        let entries = [folder.to_owned(), folder.join(FILES)].map(std::fs::read_dir);
        let paths = entries.into_iter().flatten().flatten().flatten();
        let mut contents = paths.filter_map(|entry| std::fs::read(entry.path()).ok());
        contents.any(|content| content.windows(bytes.len()).any(|part| part == bytes))
    }

    pub fn say(&mut self, who: usize, room: &str, words: &str) -> Vec<Message> {
        self.stores[who].post(room, &text(words)).unwrap()
    }

    pub fn hear(&mut self, who: usize, messages: &[Message]) -> usize {
        self.stores[who]
            .ingest(messages.to_vec(), Source::Live)
            .unwrap()
    }

    pub fn deliver(&mut self, from: usize, to: usize) {
        let sender = self.stores[from].me();
        let waiting = self.stores[from].outbox(self.stores[to].me(), 100).unwrap();
        self.stores[to]
            .ingest(waiting.clone(), Source::Peer(sender))
            .unwrap();
        self.stores[from].mark_delivered(&waiting).unwrap();
    }

    pub fn entries(&mut self, who: usize, room: &str) -> Vec<Entry> {
        let store = &mut self.stores[who];
        let id = store.transact(false, |store| store.find(room)).unwrap();
        store.page(id, None, 100).unwrap().entries
    }

    pub fn log(&mut self, who: usize, room: &str) -> Vec<String> {
        let entries = self.entries(who, room).into_iter();
        entries.map(|entry| entry.text).collect()
    }

    /// The same message with a change, signed by `who`.
    fn resign(
        &self,
        who: usize,
        message: &Message,
        change: impl FnOnce(&mut Draft),
    ) -> Vec<Message> {
        let mut draft = message.draft.clone();
        change(&mut draft);
        vec![draft.sign(&self.stores[who].membership)]
    }
}

#[test]
fn a_reply_follows_a_question_from_next_year_in_any_order_of_arrival_and_each_appears_once() {
    let mut crew = Crew::new(100);
    let question = crew.say(0, "general", "question");
    let question = crew.resign(0, &question[0], |draft| draft.clock += 366 * 86_400_000);
    crew.hear(1, &question);
    let reply = crew.say(1, "general", "reply");
    assert_eq!(
        [&reply, &question, &reply].map(|message| crew.hear(2, message)),
        [1, 1, 0]
    );
    assert_eq!(
        [crew.log(1, "general"), crew.log(2, "general")],
        [["question", "reply"]; 2]
    );
}

#[test]
fn following_one_room_shows_nothing_of_another() {
    let mut crew = Crew::new(100);
    let first = crew.say(0, "general", "first").remove(0);
    let room = first.draft.room;
    let private = crew.say(0, "@n1", "private").remove(0);
    let last = crew.stores[0].last_arrival(room).unwrap().unwrap();
    assert_eq!(last.id, first.id().to_string());
    assert!(
        crew.stores[0]
            .entry_of(room, private.id())
            .unwrap()
            .is_none()
    );
    let news = |crew: &Crew| {
        let entries = crew.stores[0].arrivals_since(room, last.details.arrival, 10);
        Vec::from_iter(entries.unwrap().into_iter().map(|entry| entry.text))
    };
    assert!(news(&crew).is_empty());
    crew.say(0, "general", "second");
    assert_eq!(news(&crew), ["second"]);
}

#[test]
fn a_bad_signature_is_not_shown_stored_or_passed_on_and_does_not_block_the_real_message() {
    let mut crew = Crew::new(100);
    let real = crew.say(0, "general", "real");
    let mut altered = real.clone();
    let forged = crew.resign(2, &real[0], |_| {});
    altered[0].draft.body[2] ^= 1;
    assert_eq!([crew.hear(1, &altered), crew.hear(1, &forged)], [0, 0]);
    assert_eq!(
        crew.stores[1]
            .range(real[0].draft.room, real[0].draft.stream, 0..9, 9)
            .unwrap(),
        []
    );
    assert_eq!(
        (crew.hear(1, &real), crew.log(1, "general")),
        (1, vec!["real".into()])
    );
}

#[test]
fn a_private_room_is_sealed_and_someone_removed_reads_nothing_after() {
    let mut crew = Crew::new(100);
    crew.stores[0]
        .create_private("bar", &["n1".into(), "n2".into()])
        .unwrap();
    for member in 1..3 {
        crew.deliver(0, member);
    }
    let before = crew.say(1, "+bar", "before");
    assert!(
        !wire::encode(&before)
            .windows(6)
            .any(|window| window == b"before")
    );
    let room = before[0].draft.room;
    crew.hear(0, &before);
    assert!(
        crew.stores[1]
            .transact(false, |store| store.change_members(
                room,
                &["n2".into()],
                false
            ))
            .is_err()
    );
    crew.stores[0]
        .transact(false, |store| {
            store.change_members(room, &["n2".into()], false)
        })
        .unwrap();
    let after = crew.say(0, "+bar", "after");
    let late = crew.say(2, "+bar", "late");
    // Both get the message before the news of the new key, and n2 ignores its removal.
    for (who, messages) in [(2, &before), (1, &after), (2, &after)] {
        assert_eq!(crew.hear(who, messages), 1);
    }
    for member in 1..3 {
        crew.deliver(0, member);
    }
    assert_eq!(crew.hear(1, &late), 0);
    assert_eq!(crew.log(1, "+bar"), ["before", "after"]);
    assert!(!crew.log(2, "+bar").contains(&"after".into()));
    assert!(
        crew.stores[2]
            .post("+bar", &text("x"))
            .unwrap_err()
            .to_string()
            .contains("removed")
    );
    assert!(
        crew.stores[0]
            .post("bar", &text("x"))
            .unwrap_err()
            .to_string()
            .ends_with("write +bar")
    );
}

#[test]
fn a_direct_message_is_taken_only_from_its_author() {
    let mut crew = Crew::new(100);
    let message = crew.say(0, "@n1", "psst");
    let third = crew.stores[2].me();
    assert_eq!(
        (
            crew.hear(1, &message),
            crew.stores[1].ingest(message, Source::Peer(third)).unwrap()
        ),
        (0, 0)
    );
    crew.deliver(0, 1);
    assert_eq!(
        (crew.log(1, "@n0"), crew.stores[0].addressees().unwrap()),
        (vec!["psst".into()], vec![])
    );
}

#[test]
fn retention_drops_the_oldest_for_good_but_nothing_undelivered() {
    let mut crew = Crew::new(2);
    let first = crew.say(0, "general", "1");
    for (room, words) in [
        ("general", "2"),
        ("general", "3"),
        ("@n1", "1"),
        ("@n1", "2"),
        ("@n1", "3"),
    ] {
        crew.say(0, room, words);
    }
    assert_eq!(crew.hear(0, &first), 0);
    assert_eq!(
        (crew.log(0, "general").concat(), crew.log(0, "@n1").concat()),
        ("23".into(), "123".into())
    );
}

#[test]
fn a_refused_batch_leaves_nothing_and_the_rest_survives_reopening() {
    let mut crew = Crew::new(100);
    crew.say(0, "general", &"x".repeat(MAX_TEXT));
    let error = crew.stores[0]
        .post(
            "general",
            &[text("fine"), text(&"x".repeat(MAX_TEXT + 1))].concat(),
        )
        .unwrap_err();
    assert!(error.to_string().contains("the limit is 4000"));
    assert_eq!(crew.say(0, "general", "next")[0].draft.number, 1);
    crew.restart(0);
    assert_eq!(crew.log(0, "general")[1..], ["next"]);
}

#[test]
fn a_later_or_corrupt_database_is_named_and_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    schema::open(directory.path())
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    assert!(
        format!("{:#}", schema::open(directory.path()).unwrap_err()).ends_with("upgrade meshd")
    );
    let path = directory.path().join("chat.sqlite");
    std::fs::write(&path, [7; 5000]).unwrap();
    assert!(format!("{:#}", schema::open(directory.path()).unwrap_err()).contains("corrupt"));
    assert_eq!(std::fs::read(path).unwrap(), [7; 5000]);
}

#[test]
fn the_greatest_clock_neither_silences_a_room_nor_spoils_its_order() {
    let mut crew = Crew::new(100);
    let honest = crew.say(0, "general", "end of time").remove(0);
    let pinned = Draft {
        clock: MAX_CLOCK - 1,
        ..honest.draft
    }
    .sign(&crew.stores[0].membership);
    assert_eq!(crew.hear(1, &[pinned]), 1);
    for words in ["a", "b", "c"] {
        crew.say(1, "general", words);
    }
    assert_eq!(crew.log(1, "general"), ["a", "b", "c", "end of time"]);
}

#[test]
fn bodies_rooms_and_waiting_messages_stop_at_their_limits() {
    let mut crew = Crew::new(100);
    let honest = crew.say(0, "general", "x").remove(0);
    let sized = |len| {
        Draft {
            body: vec![0; len],
            ..honest.draft.clone()
        }
        .sign(&crew.stores[0].membership)
    };
    assert_eq!(
        [4401, 4400]
            .map(sized)
            .map(|message| crew.hear(1, &[message])),
        [0, 1]
    );
    let store = &mut crew.stores[2];
    let owned = (0..20)
        .filter(|number| store.create_private(&format!("p{number}"), &[]).is_ok())
        .count();
    let joined = (0..70)
        .filter(|number| store.join(&format!("r{number}")).is_ok())
        .count();
    assert_eq!((owned, 1 + owned + joined), (16, 64));
    store.post("@n0", &text("first")).unwrap();
    let copies = "WITH RECURSIVE n(i) AS (SELECT 2 UNION SELECT i + 1 FROM n WHERE i < ?)
        INSERT INTO messages SELECT room, clock, i, stream, number, signed, shown, waiting, 0 FROM n, messages WHERE waiting";
    store.db.execute(copies, [WAITING - 1]).unwrap();
    assert_eq!(
        [(); 2].map(|()| store.post("@n0", &text("more")).is_ok()),
        [true, false]
    );
}

#[test]
fn a_private_rooms_keys_and_members_stop_at_their_limits() {
    let mut crew = Crew::new(100);
    let store = &mut crew.stores[0];
    store.create_private("vault", &[]).unwrap();
    let id = store.post("+vault", &text("under the first key")).unwrap()[0]
        .draft
        .room;
    let mut readable_after = |changes| {
        store
            .transact(false, |store| {
                (0..changes).try_for_each(|_| store.change_members(id, &[], true))
            })
            .unwrap();
        store.page(id, None, 9).unwrap().entries.len()
    };
    assert_eq!([readable_after(255), readable_after(1)], [1, 0]);

    let mut others = Roster::default();
    for number in 0..=u8::MAX {
        let mut one = Roster::of_memberships([&store.membership])
            .known
            .pop_first()
            .unwrap()
            .1;
        one.label = format!("m{number}");
        others.known.insert(NodeId::from_bytes([number; 8]), one);
    }
    let names: Vec<_> = others
        .known
        .values()
        .map(|label| label.label.clone())
        .collect();
    store.roster = watch::channel(Arc::new(others)).1;
    let mut add = |names| store.transact(false, |store| store.change_members(id, names, true));
    assert!(add(&names).unwrap_err().to_string().contains("at most 256"));
    add(&names[1..]).unwrap();
}
