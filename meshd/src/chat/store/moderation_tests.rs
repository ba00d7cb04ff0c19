//! Admins' orders, in whatever order hosts hear of them.

use super::guests::WRITERS_OF_HOST;
use super::orders::ORDERS_OF_MEMBER;
use super::tests::Crew;
use super::*;
use crate::chat::content::{Body, Content, Extras, GuestId, GuestRef, Order};
use crate::chat::moderation::MUTES;

const ADMIN: usize = 0;

impl Crew {
    pub fn with_admin() -> Self {
        let mut crew = Self::new(10_000);
        crew.set_admins(&[ADMIN]);
        crew
    }

    pub fn set_admins(&mut self, admins: &[usize]) {
        let mut roster = Roster::of_memberships(self.stores.iter().map(|store| &store.membership));
        roster.admins = admins.iter().map(|&who| self.stores[who].me()).collect();
        self.roster.send_replace(Arc::new(roster));
        for store in &mut self.stores {
            store.follow_roster().unwrap();
        }
    }

    fn guest(&self, host: usize, nickname: &str, id: Option<u8>) -> GuestRef {
        GuestRef {
            host: self.stores[host].me(),
            nickname: nickname.into(),
            id: id.map(|id| GuestId([id; 8])),
        }
    }

    fn guest_says(&mut self, guest: &GuestRef, text: &str) -> Vec<Message> {
        let body = Body {
            content: Content::Text {
                text: text.into(),
                guest: Some(guest.nickname.clone()),
            },
            extras: Extras {
                guest_id: guest.id,
                ..Extras::default()
            },
        };
        let host = self
            .stores
            .iter_mut()
            .find(|store| store.me() == guest.host);
        host.unwrap().post("general", &[body]).unwrap()
    }

    pub fn converge(&mut self) {
        for (who, from) in [(0, 1), (0, 2), (1, 0), (2, 0)] {
            self.catch_up(who, from);
        }
    }

    pub fn pinned(&self, who: usize) -> Option<String> {
        let mut standing = self.stores[who].announcements(true).unwrap().into_iter();
        standing
            .find(|notice| notice.pinned)
            .map(|notice| notice.text)
    }

    fn count(&self, who: usize, table: &str) -> u32 {
        let sql = format!("SELECT count(*) FROM {table}");
        self.stores[who]
            .db
            .query_row(&sql, [], |row| row.get(0))
            .unwrap()
    }
}

#[test]
fn a_removed_message_goes_everywhere_whether_it_or_the_order_comes_first() {
    let mut crew = Crew::with_admin();
    let bad = crew.say(1, "general", "bad @n0");
    crew.hear(ADMIN, &bad);
    crew.stores[ADMIN]
        .remove(&bad[0].id().to_string()[..10])
        .unwrap();
    let order = std::mem::take(&mut crew.stores[ADMIN].effects.notices);
    crew.hear(1, &order);
    crew.hear(2, &order);
    crew.restart(2);
    crew.hear(2, &bad);
    for who in 0..3 {
        let view = crew.stores[who].list().unwrap().remove(0);
        assert_eq!((view.messages, view.unread, view.alerts), (0, 0, 0));
        assert_eq!(crew.log(who, "general"), [""; 0]);
    }
}

#[test]
fn orders_count_only_while_their_author_is_an_admin_unless_another_adopts_them() {
    let mut crew = Crew::with_admin();
    let spam = crew.say(2, "general", "spam").remove(0);
    assert!(crew.stores[1].unpin(None).is_err());
    let claims = Extras {
        order: Some(Order::Announce { urgent: true }),
        ..Extras::default()
    };
    let orders = [
        Content::Order(Order::Remove(spam.id())).into(),
        Body::text("run".into(), claims),
    ];
    crew.stores[1].post("general", &orders).unwrap();
    crew.converge();
    let shown = |crew: &mut Crew| {
        (
            crew.log(2, "general").contains(&"spam".into()),
            crew.pinned(2),
        )
    };
    assert_eq!(shown(&mut crew), (true, None));
    assert!(
        crew.entries(2, "general")
            .iter()
            .all(|entry| !entry.alert && entry.announcement.is_none())
    );
    crew.set_admins(&[ADMIN, 1]);
    assert_eq!(shown(&mut crew), (false, Some("run".into())));
    crew.set_admins(&[ADMIN]);
    crew.converge();
    assert_eq!(shown(&mut crew), (true, None));
    crew.set_admins(&[ADMIN, 1]);
    let dismissed = crew.stores[1].me();
    crew.stores[ADMIN].adopt_orders(dismissed).unwrap();
    crew.converge();
    let before = crew.stores[2].shown;
    crew.set_admins(&[ADMIN]);
    assert_eq!(crew.stores[2].shown, before);
    assert_eq!(shown(&mut crew), (false, Some("run".into())));
}

#[test]
fn an_appointment_that_comes_just_before_a_restart_is_carried_out_after_it() {
    let mut crew = Crew::with_admin();
    let spam = crew.say(2, "general", "spam").remove(0);
    let order = [Content::Order(Order::Remove(spam.id())).into()];
    let order = crew.stores[1].post("general", &order).unwrap();
    crew.hear(2, &order);
    let mut roster = Roster::of_memberships(crew.stores.iter().map(|store| &store.membership));
    roster.admins.insert(crew.stores[1].me());
    crew.roster.send_replace(Arc::new(roster));
    crew.restart(2);
    crew.stores[2].follow_roster().unwrap();
    assert_eq!(crew.log(2, "general"), [""; 0]);
}

#[test]
fn a_mute_hides_what_a_host_that_was_away_took_meanwhile_and_spares_a_namesake() {
    for id in [None, Some(1)] {
        let mut crew = Crew::with_admin();
        let kim = crew.guest(1, "Kim", id);
        crew.guest_says(&kim, "before");
        crew.converge();
        let as_typed = crew.guest(1, "kim", id);
        crew.stores[ADMIN].set_muted(as_typed, true).unwrap();
        crew.guest_says(&kim, "meanwhile");
        crew.guest_says(&crew.guest(2, "Kim", Some(2)), "namesake");
        if id.is_some() {
            crew.guest_says(&crew.guest(2, "Lee", id), "elsewhere");
        }
        crew.converge();
        for who in 0..3 {
            assert_eq!(crew.log(who, "general"), ["before", "namesake"]);
            assert!(crew.stores[who].moderation.borrow().is_muted(&kim));
        }
        crew.stores[ADMIN].set_muted(kim.clone(), false).unwrap();
        crew.converge();
        assert!(!crew.stores[1].moderation.borrow().is_muted(&kim));
        assert_eq!(crew.log(1, "general"), crew.log(ADMIN, "general"));
    }
}

#[test]
fn a_host_that_has_left_the_default_room_sees_only_announcements_until_it_joins_again() {
    let mut crew = Crew::with_admin();
    crew.stores[1].leave("general").unwrap();
    crew.say(ADMIN, "general", "chatter");
    crew.stores[ADMIN]
        .announce("storm".into(), true, None)
        .unwrap();
    crew.converge();
    let entries = crew.entries(1, "general");
    assert!(entries.len() == 1 && entries[0].alert);
    assert_eq!(crew.pinned(1).unwrap(), "storm");
    crew.stores[ADMIN].unpin(None).unwrap();
    crew.converge();
    crew.stores[1].join("general").unwrap();
    assert_eq!(crew.log(1, "general"), ["chatter", "storm"]);
    assert_eq!(crew.pinned(1), None);
}

#[test]
fn an_upgraded_host_carries_out_the_orders_that_it_had_stored() {
    let mut crew = Crew::with_admin();
    let bad = crew.guest_says(&crew.guest(1, "kim", None), "bad");
    crew.hear(ADMIN, &bad);
    crew.stores[ADMIN].remove(&bad[0].id().to_string()).unwrap();
    let orders = std::mem::take(&mut crew.stores[ADMIN].effects.notices);
    crew.downgrade(1, &orders);
    crew.restart(1);
    assert_eq!(crew.log(1, "general"), [""; 0]);
    assert_eq!(
        crew.stores[1].known_guests().unwrap(),
        [crew.guest(1, "kim", None)]
    );
}

#[test]
fn an_admin_joins_every_hosts_guest_rooms_in_turn_and_not_one_that_it_has_left() {
    let mut crew = Crew::of(
        6,
        Retention {
            messages: 100,
            bytes: 1 << 20,
        },
    );
    let open = |crew: &Crew, last_hosts_room: &str| {
        let mut roster = Roster::of_memberships(crew.stores.iter().map(|store| &store.membership));
        roster.admins.insert(crew.stores[ADMIN].me());
        for (host, store) in crew.stores.iter().enumerate() {
            let rooms = (0..99).map(|room| format!("r{host}-{room}"));
            let rooms = if host == 5 {
                vec![last_hosts_room.into()]
            } else {
                Vec::from_iter(rooms)
            };
            let known = roster.known.get_mut(&store.me()).unwrap();
            known.guest_rooms = rooms.iter().map(|room| room.parse().unwrap()).collect();
        }
        crew.roster.send_replace(Arc::new(roster));
    };
    open(&crew, "late");
    let joined = |store: &mut Store| {
        store.join_guest_rooms().unwrap();
        let rooms = store.list().unwrap().into_iter().filter(|room| room.joined);
        Vec::from_iter(rooms.map(|room| room.name))
    };
    assert_eq!(joined(&mut crew.stores[1]), ["general"]);
    assert_eq!(joined(&mut crew.stores[ADMIN]).len(), 48);
    open(&crew, "r5-0");
    let rooms = joined(&mut crew.stores[ADMIN]);
    assert!(rooms.len() == 48 && rooms.contains(&"r5-0".into()));
    crew.stores[ADMIN].leave("r5-0").unwrap();
    assert!(!joined(&mut crew.stores[ADMIN]).contains(&"r5-0".into()));
}

#[test]
fn orders_guests_and_mutes_stop_at_their_limits() {
    let mut crew = Crew::with_admin();
    let orders = vec![Content::Order(Order::Unpin).into(); ORDERS_OF_MEMBER as usize + 1];
    crew.stores[1].post("general", &orders).unwrap();
    assert_eq!(crew.count(1, "orders"), ORDERS_OF_MEMBER);

    let draft = crew.say(1, "general", "x").remove(0).draft;
    let guests = Vec::from_iter((0..=WRITERS_OF_HOST).map(|n| crew.guest(1, &n.to_string(), None)));
    let note_all = |store: &mut Store| {
        guests
            .iter()
            .try_for_each(|guest| store.note_guest(guest, &draft))
    };
    crew.stores[1].transact(false, note_all).unwrap();
    assert_eq!(crew.count(1, "guests"), WRITERS_OF_HOST);

    let mut full = Moderation::default();
    for guest in guests {
        let mute = crate::chat::content::Mute {
            guest,
            last_clocks: Vec::new(),
        };
        full.apply(crate::chat::message::MessageId([0; 16]), Order::Mute(mute));
    }
    assert_eq!(full.mutes.len(), MUTES);
    let kim = crew.guest(1, "kim", None);
    crew.stores[ADMIN].moderation.send_replace(Arc::new(full));
    let refusal = crew.stores[ADMIN].set_muted(kim, true).unwrap_err();
    assert!(refusal.to_string().contains("limit"));
}

#[test]
fn a_namesake_of_a_muted_guest_is_heard_and_the_muted_guests_earlier_words_stay() {
    let mut crew = Crew::with_admin();
    let (first, second) = (crew.guest(1, "Kim", Some(1)), crew.guest(1, "Kim", Some(2)));
    crew.guest_says(&first, "before");
    crew.guest_says(&second, "namesake");
    crew.converge();
    crew.stores[ADMIN].set_muted(first.clone(), true).unwrap();
    crew.guest_says(&first, "after");
    crew.guest_says(&second, "still here");
    crew.converge();
    for who in 0..3 {
        assert_eq!(
            crew.log(who, "general"),
            ["before", "namesake", "still here"]
        );
    }
}

#[test]
fn an_urgent_announcement_stands_until_it_is_itself_taken_down_and_a_token_makes_it_once() {
    let mut crew = Crew::with_admin();
    let standing = |crew: &Crew| {
        Vec::from_iter(
            crew.stores[2]
                .announcements(true)
                .unwrap()
                .into_iter()
                .map(|it| it.text),
        )
    };
    for (text, urgent, token) in [
        ("evacuate", true, 1),
        ("evacuate", true, 1),
        ("lunch", false, 2),
        ("buses", false, 3),
    ] {
        crew.stores[ADMIN]
            .announce(text.into(), urgent, Some([token; 8]))
            .unwrap();
    }
    crew.converge();
    assert_eq!(standing(&crew), ["evacuate", "buses"]);
    for left in [&["evacuate"][..], &[]] {
        crew.stores[ADMIN].unpin(None).unwrap();
        crew.converge();
        assert_eq!(standing(&crew), left);
    }
    assert_eq!(crew.stores[2].announcements(false).unwrap().len(), 3);
}

#[test]
fn what_a_guest_sent_at_two_hosts_is_shown_counted_and_removed_as_one_unless_the_words_differ() {
    let mut crew = Crew::with_admin();
    let body = |text: &str| Body {
        content: Content::Text {
            text: text.into(),
            guest: Some("Kim".into()),
        },
        extras: Extras {
            guest_id: Some(GuestId([1; 8])),
            token: Some([7; 8]),
            ..Extras::default()
        },
    };
    let twins = [1, 2].map(|who| crew.stores[who].post("general", &[body("help")]).unwrap());
    let forged = crew.stores[ADMIN]
        .post("general", &[body("all is well")])
        .unwrap();
    crew.hear(1, &twins[1]);
    crew.hear(2, &twins[0]);
    crew.converge();
    let ids = |crew: &mut Crew, who| {
        Vec::from_iter(
            crew.entries(who, "general")
                .into_iter()
                .map(|entry| entry.id),
        )
    };
    let shown = ids(&mut crew, ADMIN);
    for who in 0..3 {
        crew.restart(who);
        assert_eq!(ids(&mut crew, who), shown);
        assert_eq!(
            (shown.len(), crew.stores[who].list().unwrap()[0].unread),
            (2, 2)
        );
    }
    let kept = forged[0].id().to_string();
    crew.stores[ADMIN]
        .remove(shown.iter().find(|id| **id != kept).unwrap())
        .unwrap();
    crew.converge();
    for who in 0..3 {
        crew.restart(who);
        assert_eq!(crew.log(who, "general"), ["all is well"]);
    }
}
