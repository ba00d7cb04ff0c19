//! Private rooms that change their owner.

use std::collections::BTreeSet;

use super::tests::Crew;
use super::{Closure, Retention, RoomView};
use crate::chat::message::RoomId;

/// n0 owns a room with n1 and n2 in it, and n3 is outside.
fn crew() -> (Crew, RoomId) {
    let mut crew = Crew::of(
        4,
        Retention {
            messages: 1000,
            bytes: 1 << 30,
        },
    );
    crew.stores[0]
        .create_private("bar", &["n1".into(), "n2".into()])
        .unwrap();
    deliver(&mut crew, &[0]);
    let id = crew.stores[0].find("+bar").unwrap();
    (crew, id)
}

fn deliver(crew: &mut Crew, senders: &[usize]) {
    for &from in senders {
        for to in (0..4).filter(|&to| to != from) {
            crew.deliver(from, to);
        }
    }
}

fn change(crew: &mut Crew, who: usize, id: RoomId, name: &str, add: bool) -> anyhow::Result<()> {
    crew.stores[who].transact(true, |store| store.change_members(id, &[name.into()], add))
}

fn take_over(crew: &mut Crew, who: usize, id: RoomId) {
    crew.stores[who]
        .hand_over(id, None, &BTreeSet::new())
        .unwrap();
}

fn view(crew: &Crew, who: usize, id: RoomId) -> RoomView {
    crew.stores[who].view(id).unwrap()
}

#[test]
fn a_new_owner_changes_members_in_the_same_room_in_whatever_order_the_keys_come() {
    for senders in [[0, 1], [1, 0]] {
        let (mut crew, id) = crew();
        let key = view(&crew, 2, id).key;
        assert!(change(&mut crew, 1, id, "n3", true).is_err());
        crew.stores[0]
            .hand_over(id, Some("n1"), &BTreeSet::new())
            .unwrap();
        crew.deliver(0, 1);
        assert!(change(&mut crew, 0, id, "n3", true).is_err());
        change(&mut crew, 1, id, "n3", true).unwrap();
        change(&mut crew, 1, id, "n0", false).unwrap();
        deliver(&mut crew, &senders);
        let said = crew.say(3, &key, "hello");
        for who in 0..3 {
            crew.restart(who);
            crew.hear(who, &said);
        }
        assert_eq!([0, 1, 2].map(|who| crew.log(who, &key).len()), [0, 1, 1]);
        assert_eq!(view(&crew, 0, id).closed, Some(Closure::Removed));
        assert_eq!(view(&crew, 2, id).owner.unwrap(), "n1");
    }
}

#[test]
fn of_two_that_take_a_room_at_once_all_agree_on_one_and_read_both() {
    let (mut crew, id) = crew();
    take_over(&mut crew, 1, id);
    take_over(&mut crew, 2, id);
    let said = [crew.say(1, "+bar", "one"), crew.say(2, "+bar", "two")].concat();
    deliver(&mut crew, &[2, 1]);
    let owners = BTreeSet::from_iter((0..3).map(|who| view(&crew, who, id).owner.unwrap()));
    assert!(owners.len() == 1 && !owners.contains("n0"));
    for who in 0..3 {
        crew.hear(who, &said);
        assert_eq!(crew.log(who, "+bar").len(), 2);
    }
}

#[test]
fn one_who_has_been_removed_cannot_stay_by_taking_the_room_or_push_out_its_keys() {
    for senders in [[0, 2], [2, 0]] {
        let (mut crew, id) = crew();
        let earlier = crew.say(0, "+bar", "earlier");
        crew.hear(1, &earlier);
        change(&mut crew, 0, id, "n2", false).unwrap();
        take_over(&mut crew, 2, id);
        change(&mut crew, 2, id, "n3", true).unwrap();
        deliver(&mut crew, &senders);
        let secret = crew.say(1, "+bar", "secret");
        for who in [0, 2, 3] {
            crew.hear(who, &secret);
        }
        assert_eq!(crew.log(0, "+bar"), ["earlier", "secret"]);
        assert!(crew.log(2, "+bar").is_empty() && crew.log(3, "+bar").is_empty());

        // n3 has the room as n2 gave it, and knows no better.
        take_over(&mut crew, 3, id);
        for _ in 0..300 {
            change(&mut crew, 3, id, "n1", true).unwrap();
            crew.deliver(3, 1);
        }
        assert_eq!(view(&crew, 1, id).owner.unwrap(), "n0");
        assert_eq!(crew.log(1, "+bar"), ["earlier", "secret"]);
    }
}

#[test]
fn nobody_who_knew_of_a_removal_writes_to_the_removed_when_the_old_owner_undoes_it_unawares() {
    let (mut crew, id) = crew();
    take_over(&mut crew, 1, id);
    change(&mut crew, 1, id, "n2", false).unwrap();
    change(&mut crew, 0, id, "n3", true).unwrap();
    deliver(&mut crew, &[1, 0]);
    crew.restart(1);
    let refusal = crew.stores[1]
        .post("+bar", &super::tests::text("secret"))
        .unwrap_err();
    assert!(
        refusal.to_string().starts_with("n2 was removed"),
        "{refusal}"
    );
    change(&mut crew, 0, id, "n2", false).unwrap();
    deliver(&mut crew, &[0]);
    let said = crew.say(1, "+bar", "secret");
    assert_eq!(
        [0, 2, 3].map(|who| {
            crew.hear(who, &said);
            crew.log(who, "+bar").len()
        }),
        [1, 0, 1]
    );
}

#[test]
fn one_who_is_removed_and_added_by_the_next_owner_is_in_whichever_it_hears_first() {
    for senders in [[0, 1], [1, 0]] {
        let (mut crew, id) = crew();
        change(&mut crew, 0, id, "n2", false).unwrap();
        crew.stores[0]
            .hand_over(id, Some("n1"), &BTreeSet::new())
            .unwrap();
        crew.deliver(0, 1);
        change(&mut crew, 1, id, "n3", true).unwrap();
        change(&mut crew, 1, id, "n2", true).unwrap();
        deliver(&mut crew, &senders);
        let said = crew.say(2, "+bar", "back");
        crew.hear(3, &said);
        assert_eq!(crew.log(3, "+bar"), ["back"]);
    }
}
