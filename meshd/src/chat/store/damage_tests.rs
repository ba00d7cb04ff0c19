//! A history whose files are damaged, and a change that its asker no longer wants.

use std::fs;

use super::tests::{Crew, text};
use super::*;

const LINES: usize = 60;

fn line(number: usize) -> String {
    format!("line-{number:02} {}", "words ".repeat(40))
}

fn edit_database(folder: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
    let path = folder.join(schema::FILE);
    let mut bytes = fs::read(&path).unwrap();
    edit(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn place_of(bytes: &[u8], words: &str) -> usize {
    let mut windows = bytes.windows(words.len());
    windows.rposition(|part| part == words.as_bytes()).unwrap()
}

fn blank_page_with(bytes: &mut [u8], words: &str) {
    let start = place_of(bytes, words) / 1024 * 1024;
    bytes[start..start + 1024].fill(0);
}

impl Crew {
    /// Hosts 0 and 1 share a public room, a private room of each, and direct messages.
    fn with_rooms() -> Self {
        let mut crew = Self::with_admin();
        for (who, other, private) in [(0, 1, "theirs"), (1, 0, "ours")] {
            crew.stores[who].join("crew").unwrap();
            crew.stores[who]
                .create_private(private, &[format!("n{other}")])
                .unwrap();
            crew.say(who, &format!("@n{other}"), private);
            crew.deliver(who, other);
            let said = crew.say(who, &format!("+{private}"), "sealed");
            crew.hear(other, &said);
        }
        for number in 0..LINES {
            let said = crew.say(number % 2, "crew", &line(number));
            crew.hear(1 - number % 2, &said);
        }
        crew
    }

    /// Has host 1 fetch its incomplete rooms, the direct one first, and checks that it is whole.
    #[track_caller]
    fn assert_mends(&mut self) {
        assert!(self.stores[1].problems.borrow()[0].contains("was damaged"));
        let direct = RoomId::direct(self.stores[0].me(), self.stores[1].me());
        assert!(self.stores[1].rooms[&direct].is_incomplete);
        self.catch_up_in(direct, 1, 0);
        let said = self.say(1, "crew", "afterwards");
        assert_eq!(self.hear(0, &said), 1);
        for room in Vec::from_iter(self.stores[0].rooms.keys().copied()) {
            self.catch_up_in(room, 1, 0);
        }
        let sorted = |mut log: Vec<String>| {
            log.sort();
            log
        };
        for (theirs, ours) in [
            ("crew", "crew"),
            ("+ours", "+ours"),
            ("+theirs", "+theirs"),
            ("@n1", "@n0"),
        ] {
            assert_eq!(sorted(self.log(1, ours)), sorted(self.log(0, theirs)));
        }
        self.stores[1]
            .post("+ours", &text("it still has the key"))
            .unwrap();
    }
}

#[test]
fn a_history_is_rebuilt_with_its_rooms_wherever_it_is_damaged() {
    let damages: [fn(&mut Vec<u8>); 7] = [
        |bytes| bytes[..4096].fill(7),
        |bytes| bytes[60..64].fill(0),
        |bytes| bytes[60..64].fill(0xff),
        |bytes| bytes[100..1024].fill(0),
        |bytes| blank_page_with(bytes, "line-30"),
        |bytes| bytes.truncate(bytes.len() / 2),
        Vec::clear,
    ];
    for damage in damages {
        let mut crew = Crew::with_rooms();
        crew.restart_after(1, |folder| edit_database(folder, damage));
        crew.assert_mends();
    }
}

#[test]
fn what_can_be_read_is_kept_and_what_no_other_host_has_is_still_sent() {
    let mut crew = Crew::with_rooms();
    crew.say(1, "@n2", "waiting");
    crew.restart_after(1, |folder| {
        edit_database(folder, |bytes| blank_page_with(bytes, "line-30"))
    });
    let log = crew.log(1, "crew");
    assert!(
        log.len() >= LINES - 3 && log.ends_with(&[line(LINES - 1)]),
        "{}",
        log.len()
    );
    crew.deliver(1, 2);
    assert_eq!(crew.log(2, "@n1"), ["waiting"]);
}

#[test]
fn a_changed_letter_is_found_when_it_is_read_and_is_never_shown() {
    let mut crew = Crew::with_rooms();
    crew.restart_after(1, |folder| {
        edit_database(folder, |bytes| {
            while bytes.windows(7).any(|part| part == b"line-30") {
                let at = place_of(bytes, "line-30");
                bytes[at] = b'm';
            }
        });
    });
    let said = crew.say(1, "crew", "in this run");
    crew.hear(0, &said);
    let read = crew.stores[1].attempt(|store| store.page(said[0].draft.room, None, 100));
    assert_eq!(Fault::of(&read.err().unwrap()), Some(Fault::Damaged));
    assert_ne!(crew.stores[1].stream, said[0].draft.stream);
    crew.assert_mends();
}

#[test]
fn a_damaged_list_of_rooms_is_written_again_and_without_both_the_keys_come_from_other_members() {
    let mut crew = Crew::with_rooms();
    let spoil_list = |folder: &Path| {
        let path = folder.join(room_list::FILE);
        fs::write(
            &path,
            fs::read_to_string(&path).unwrap().replace("crew", "crow"),
        )
        .unwrap();
    };
    crew.restart_after(1, spoil_list);
    assert!(crew.stores[1].find("crow").is_err() && crew.stores[1].read_room_list().is_some());
    let mut roster = Roster::of_memberships(crew.stores.iter().map(|store| &store.membership));
    let ours = roster.known.get_mut(&crew.stores[1].me()).unwrap();
    ours.rooms = crew.stores[1].announced();
    crew.roster.send_replace(Arc::new(roster));
    crew.restart_after(1, |folder| {
        spoil_list(folder);
        edit_database(folder, |bytes| bytes.fill(7));
    });
    crew.assert_mends();
}

#[test]
fn the_damaged_file_is_kept_until_a_message_is_removed() {
    let mut crew = Crew::with_rooms();
    let bad = crew.say(0, "general", "a-home-address");
    crew.hear(1, &bad);
    crew.restart_after(1, |folder| {
        edit_database(folder, |bytes| bytes[..100].fill(7))
    });
    assert!(crew.stores[1].set_aside_path().exists() && crew.holds(1, "a-home-address"));
    crew.remove(0, &bad[0]);
    crew.catch_up(1, 0);
    assert!(!crew.holds(1, "a-home-address"));
}

#[test]
fn a_lock_is_reported_until_a_write_succeeds_again() {
    let mut crew = Crew::new(100);
    let store = &mut crew.stores[0];
    let other = Connection::open(store.directory.join(schema::FILE)).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert!(
        store
            .attempt(|store| store.post("general", &text("x")))
            .is_err()
    );
    store.upkeep();
    assert!(store.problems.borrow()[0].contains("locked"));
    drop(other);
    store.upkeep();
    assert!(store.problems.borrow().is_empty());
}

#[test]
fn nothing_is_posted_for_an_asker_that_has_given_up() {
    let mut crew = Crew::new(100);
    let refusal: Arc<Consent> = Arc::new(|| false);
    crew.stores[0].consent = Some(Arc::downgrade(&refusal));
    assert!(crew.stores[0].post("general", &text("late")).is_err());
    crew.stores[0].consent = None;
    assert_eq!(crew.say(0, "general", "again")[0].draft.number, 0);
    assert_eq!(crew.log(0, "general"), ["again"]);
}
