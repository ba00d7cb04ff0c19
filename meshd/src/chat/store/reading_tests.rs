//! Unread marks, replies and search.

use super::tests::{Crew, text};
use crate::chat::content::{Body, Content, Extras};
use crate::chat::message::Message;
use crate::text::Search;

fn reply(parent: &[Message]) -> [Body; 1] {
    let reply_to = Some(parent[0].id());
    [Body::text(
        "yes".into(),
        Extras {
            reply_to,
            ..Extras::default()
        },
    )]
}

#[test]
fn mentions_and_replies_are_alerts_and_a_hosts_own_guests_are_unread() {
    let mut crew = Crew::new(100);
    let question = crew.say(0, "general", "ready, @n0?");
    let guest = Content::Text {
        text: "hi".into(),
        guest: Some("kim".into()),
    };
    let of_guest = crew.stores[0].post("general", &[guest.into()]).unwrap();
    crew.catch_up(1, 0);
    crew.stores[1].post("general", &reply(&question)).unwrap();
    crew.stores[1].post("general", &reply(&of_guest)).unwrap();
    crew.say(1, "general", "@N0 come");
    crew.say(1, "general", "@n01 come");
    crew.catch_up(0, 1);
    let entries = crew.entries(0, "general");
    let alerts = Vec::from_iter(entries.iter().map(|entry| entry.alert));
    assert_eq!(alerts, [false, false, true, false, true, false]);
    assert_eq!(
        entries[3].reply_to.as_ref().unwrap().author_title,
        "kim (guest via n0)"
    );
    crew.restart(0);
    let room = crew.stores[0].default_room();
    for expected in [(5, 2), (0, 0)] {
        let view = crew.stores[0].view(room).unwrap();
        assert_eq!((view.unread, view.alerts), expected);
        crew.stores[0].mark_read(room, None).unwrap();
    }
}

#[test]
fn looking_at_a_direct_room_changes_nothing() {
    let mut crew = Crew::new(100);
    crew.say(0, "@n1", "hello");
    let changed = crew.stores[0].changed.subscribe();
    crew.log(0, "@n1");
    assert!(!changed.has_changed().unwrap());
}

#[test]
fn a_reply_cannot_quote_another_room() {
    let mut crew = Crew::new(100);
    let secret = crew.say(0, "@n1", "secret");
    crew.stores[0].post("general", &reply(&secret)).unwrap();
    assert_eq!(crew.entries(0, "general")[0].reply_to, None);
}

#[test]
fn a_search_goes_through_a_sealed_room_in_slices_and_misses_nothing() {
    let mut crew = Crew::new(10_000);
    let store = &mut crew.stores[0];
    store.create_private("bar", &[]).unwrap();
    let words = |number| if number % 700 == 0 { "Lost Dog" } else { "dog" };
    let bodies = Vec::from_iter((0..2101).flat_map(|number| text(words(number))));
    let room = store.post("+bar", &bodies).unwrap()[0].draft.room;
    let search = Search::new("dog lost").unwrap();
    for (limit, expected) in [(50, vec![3, 1]), (2, vec![2, 2, 0])] {
        let mut found = Vec::new();
        let mut before = None;
        while found.is_empty() || before.is_some() {
            let page = store.search(room, &search, before, limit).unwrap();
            found.push(page.entries.len());
            before = page.earlier;
        }
        assert_eq!(found, expected);
    }
}

#[test]
fn a_members_name_in_place_of_a_room_suggests_a_direct_message() {
    let mut crew = Crew::new(100);
    let error = crew.stores[0].post("N1", &text("hi")).unwrap_err();
    assert!(
        error.to_string().contains("write @n1 for that member"),
        "{error}"
    );
}

#[test]
fn a_late_message_stays_unread_when_later_ones_are_seen_and_counts_follow_what_is_kept() {
    let mut crew = Crew::new(3);
    let room = crew.stores[0].default_room();
    let late = crew.say(1, "general", "medic needed, @n0");
    crew.hear(2, &late);
    let counts = |crew: &Crew| {
        let view = crew.stores[0].view(room).unwrap();
        (view.unread, view.alerts)
    };
    let later = crew.say(2, "general", "later");
    crew.hear(0, &later);
    crew.hear(0, &late);
    crew.stores[0]
        .mark_read(room, Some(&[later[0].id()]))
        .unwrap();
    crew.restart(0);
    let unread = crew.stores[0].unread(room).unwrap();
    assert_eq!(
        (unread[0].id(), counts(&crew)),
        (&*late[0].id().to_string(), (1, 1))
    );
    for _ in 0..3 {
        let more = crew.say(1, "general", "more");
        crew.hear(0, &more);
    }
    assert_eq!(counts(&crew), (2, 0));
}

#[test]
fn the_count_of_an_earlier_format_becomes_marks_on_others_latest_messages() {
    let mut crew = Crew::new(100);
    let room = crew.stores[0].default_room();
    let said = ["read", "@n0 come", "now"].map(|text| crew.say(1, "general", text).remove(0));
    crew.hear(0, &said);
    crew.stores[0]
        .mark_read(room, Some(&[said[0].id()]))
        .unwrap();
    crew.say(0, "general", "from a script");
    let marked = crew.stores[0].unread(room).unwrap();
    (crew.stores[0].db)
        .execute_batch("UPDATE messages SET unread = 0")
        .unwrap();
    crew.restart(0);
    assert_eq!(
        (marked.len(), crew.stores[0].unread(room).unwrap()),
        (2, marked)
    );
}
