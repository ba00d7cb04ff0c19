//! What one author can and cannot do to the others' history, before and after it is revoked.

use meshcore::identity::Secret;

use super::tests::{Crew, text};
use super::*;
use crate::chat::content::{Content, Offer};
use crate::chat::message::{Draft, Epoch, MAX_CLOCK, MAX_TEXT};
use crate::chat::room::{CLOCK_HORIZON, Source};
use crate::chat::roster::Standing;

const RETENTION: Retention = Retention {
    messages: 100,
    bytes: 1 << 20,
};
/// The dishonest member.
const ROGUE: usize = 2;

impl Crew {
    /// Gives each listed member its standing, makes all others ordinary, and tells every store.
    pub fn set_standings(&mut self, standings: &[(usize, Standing)]) {
        let mut roster = Roster::of_memberships(self.stores.iter().map(|store| &store.membership));
        for &(who, standing) in standings {
            let id = self.stores[who].me();
            let known = roster.known.get_mut(&id).unwrap();
            known.is_member = false;
            known.is_dismissed = standing == Standing::Erased;
            roster
                .purged
                .extend((standing != Standing::Revoked).then_some(wire::Address::from(id)));
        }
        self.roster.send_replace(Arc::new(roster));
        for store in &mut self.stores {
            store.follow_roster().unwrap();
        }
    }

    /// A message in the default room, in any run and with any clock.
    fn forge(&self, who: usize, run: u64, number: u32, clock: u64) -> Message {
        let store = &self.stores[who];
        let stream = Stream {
            author: store.me(),
            run: run.to_le_bytes(),
        };
        let body = text("junk")[0].encode();
        let draft = Draft {
            room: store.default_room(),
            stream,
            number,
            clock,
            time: 0,
            epoch: 0,
            body,
        };
        draft.sign(&store.membership)
    }

    /// Does in the default room what a fetch over QUIC does.
    pub fn catch_up(&mut self, who: usize, from: usize) {
        self.catch_up_in(self.stores[from].default_room(), who, from);
    }

    pub fn catch_up_in(&mut self, room: RoomId, who: usize, from: usize) {
        let peer = self.stores[from].me();
        let ours = &self.stores[who].rooms[&room].received;
        let theirs = self.stores[from].rooms[&room]
            .received
            .differing(&ours.buckets());
        for (stream, numbers) in self.stores[who].missing(room, theirs).unwrap() {
            let batch = self.stores[from]
                .range(room, stream, numbers, 1000)
                .unwrap();
            self.stores[who].ingest(batch, Source::Peer(peer)).unwrap();
        }
    }

    /// The bytes that one store keeps of an author, counted afresh.
    fn bytes_of(&self, who: usize, author: usize) -> u64 {
        let sql = "SELECT total(length(signed) + 256) FROM messages WHERE substr(stream, 1, 8) = ?";
        let author = [self.stores[author].me().to_bytes()];
        self.stores[who]
            .db
            .query_row(sql, author, |row| row.get::<_, f64>(0))
            .unwrap() as u64
    }

    /// Hosts 0 and 1 speak in turn, and both show just that at the end of the room.
    #[track_caller]
    fn assert_conversation_works(&mut self, room: &str) {
        let lines = Vec::from_iter((0..6).map(|turn| format!("line {turn}")));
        for (turn, line) in lines.iter().enumerate() {
            let said = self.say(turn % 2, room, line);
            assert_eq!(self.hear(1 - turn % 2, &said), 1);
        }
        for who in 0..2 {
            let log = self.log(who, room);
            assert!(log.ends_with(&lines), "host {who} shows {log:?}");
        }
    }
}

#[test]
fn a_flood_with_the_greatest_clock_pushes_out_only_its_authors_messages() {
    let mut crew = Crew::of(3, RETENTION);
    crew.assert_conversation_works("general");
    let flood = Vec::from_iter((0..1000).map(|number| crew.forge(ROGUE, 0, number, MAX_CLOCK - 1)));
    for who in 0..2 {
        crew.hear(who, &flood);
    }
    crew.say(0, "general", "later");
    let mut log = crew.log(0, "general");
    log.retain(|line| line != "junk");
    assert_eq!((log.len(), log.last()), (7, Some(&"later".into())));
    crew.set_standings(&[(ROGUE, Standing::Revoked)]);
    crew.assert_conversation_works("general");
}

#[test]
fn a_room_that_is_full_of_runs_still_takes_a_new_one_from_another_author() {
    let mut crew = Crew::of(10, RETENTION);
    let room = crew.stores[0].default_room();
    let authors = Vec::from_iter(crew.stores[2..].iter().map(Store::me));
    for store in &mut crew.stores[..2] {
        let fill = |store: &mut Store| {
            for (&author, run) in authors
                .iter()
                .flat_map(|author| (0..2048_u64).map(move |run| (author, run)))
            {
                let stream = Stream {
                    author,
                    run: run.to_le_bytes(),
                };
                assert!(store.edit(room)?.received.add(stream, 0));
                store.pending.streams.insert((room, stream));
            }
            Ok(())
        };
        store.transact(false, fill).unwrap();
    }
    crew.restart(0);
    crew.assert_conversation_works("general");
}

#[test]
fn direct_messages_stay_within_their_authors_quota_and_all_within_the_bound() {
    let mut crew = Crew::of(12, RETENTION);
    crew.say(1, "@n0", "keep this");
    crew.deliver(1, 0);
    for sender in 2..12 {
        for _ in 0..50 {
            crew.say(sender, "@n0", &"x".repeat(MAX_TEXT));
        }
        crew.deliver(sender, 0);
        assert!((1..=RETENTION.bytes / 8).contains(&crew.bytes_of(0, sender)));
    }
    let all: u64 = (0..12).map(|author| crew.bytes_of(0, author)).sum();
    assert!(
        (RETENTION.bytes * 9 / 10..=RETENTION.bytes).contains(&all),
        "{all}"
    );
    assert_eq!(crew.log(0, "@n1"), ["keep this"]);
}

#[test]
fn an_author_that_is_over_its_rate_waits_and_nobody_else_does() {
    let mut crew = Crew::of(3, RETENTION);
    let rogue = crew.stores[ROGUE].me();
    // A bucket that was emptied an hour from now is empty now, however slowly this test runs.
    let later = crate::linux::sys::now() + std::time::Duration::from_secs(3600);
    let limiter = crew.stores[0]
        .limiters
        .touch_or_insert_with(later, rogue, Limiter::default);
    assert!(limiter.allow(later, RETENTION.author_rate()));
    let said = crew.say(ROGUE, "general", "too fast");
    assert_eq!([0, 1].map(|who| crew.hear(who, &said)), [0, 1]);
    crew.catch_up(0, 1);
    assert_eq!(crew.log(0, "general"), ["too fast"]);
}

#[test]
fn a_purge_erases_after_a_final_revocation_and_otherwise_can_be_undone() {
    let mut crew = Crew::of(3, RETENTION);
    let [before, after] = ["before", "after"].map(|words| crew.say(ROGUE, "general", words));
    crew.hear(0, &before);
    crew.set_standings(&[(ROGUE, Standing::Hidden)]);
    crew.restart(0);
    assert_eq!((crew.hear(0, &after), crew.log(0, "general")), (0, vec![]));
    crew.set_standings(&[]);
    assert_eq!(crew.log(0, "general"), ["before"]);
    crew.set_standings(&[(ROGUE, Standing::Erased)]);
    assert_eq!((crew.hear(0, &before), crew.bytes_of(0, ROGUE)), (0, 0));
    crew.restart(0);
    let room = crew.stores[0].default_room();
    assert_eq!(crew.stores[0].rooms[&room].received.digest(), [0; 8]);
}

#[test]
fn a_revocation_rekeys_private_rooms_and_undoing_it_lets_the_member_back() {
    let mut crew = Crew::of(3, RETENTION);
    crew.stores[0]
        .create_private("bar", &["n1".into(), "n2".into()])
        .unwrap();
    let hand_out_keys = |crew: &mut Crew| (1..3).for_each(|member| crew.deliver(0, member));
    hand_out_keys(&mut crew);
    for (standings, words) in [
        (&[(ROGUE, Standing::Revoked)][..], "secret"),
        (&[], "welcome back"),
    ] {
        crew.set_standings(standings);
        hand_out_keys(&mut crew);
        let said = crew.say(1, "+bar", words);
        crew.hear(0, &said);
        crew.hear(ROGUE, &said);
    }
    assert_eq!(crew.log(0, "+bar"), ["secret", "welcome back"]);
    assert_eq!(crew.log(ROGUE, "+bar"), ["welcome back"]);
}

#[test]
fn nobody_writes_under_a_key_that_a_revoked_owner_knows() {
    let mut crew = Crew::of(3, RETENTION);
    crew.stores[ROGUE]
        .create_private("den", &["n0".into()])
        .unwrap();
    crew.deliver(ROGUE, 0);
    crew.say(0, "+den", "before");
    crew.set_standings(&[(ROGUE, Standing::Revoked)]);
    let error = crew.stores[0].post("+den", &text("after")).unwrap_err();
    assert!(error.to_string().contains("no longer a member"), "{error}");
    assert_eq!(crew.log(0, "+den"), ["before"]);
}

/// A correctly signed message from the rogue, for one of the `rooms`, with its numbers at the
/// edges.
fn arbitrary_message(crew: &Crew, random: &mut Random, rooms: &[RoomId]) -> Message {
    let rogue = &crew.stores[ROGUE];
    let mut near =
        |edges: &[u64]| edges[random.below(edges.len())].saturating_sub(random.below(3) as u64);
    let clock = near(&[0, 1 << 41, CLOCK_HORIZON, 2 * CLOCK_HORIZON, MAX_CLOCK]);
    let [number, epoch, run] = [(); 3].map(|()| near(&[0, 5, 300, u32::MAX.into()]) as u32);
    let content = match random.below(4) {
        0 => Content::RoomKey {
            nonce: [random.below(20) as u8; 16],
            name: "bar".parse().unwrap(),
            epoch: Epoch {
                number: epoch,
                members: crew.stores.iter().map(Store::me).collect(),
                key: (random.below(4) > 0).then(|| Secret::generate(random)),
            },
        },
        1 => Content::File(Offer {
            name: "../x".into(),
            size: u64::MAX,
            sha256: [0; 32],
        }),
        _ => Content::Text {
            text: "x".repeat(random.below(MAX_TEXT)),
            guest: None,
        },
    };
    let run = if random.below(2) == 0 {
        u64::from(run).to_le_bytes()
    } else {
        random.bytes()
    };
    let draft = Draft {
        room: rooms[random.below(rooms.len())],
        stream: Stream {
            author: rogue.me(),
            run,
        },
        number,
        clock,
        time: clock as i64,
        epoch,
        body: wire::encode(&content),
    };
    draft.sign(&rogue.membership)
}

/// `MESHCORE_CASES` sets the number of seeds.
#[test]
fn whatever_one_member_signs_the_others_keep_their_history_and_can_talk_once_it_is_revoked() {
    for seed in 0..std::env::var("MESHCORE_CASES").map_or(8, |cases| cases.parse().unwrap()) {
        println!("seed {seed}");
        let mut random = Random::insecure(seed);
        let mut crew = Crew::of(3, RETENTION);
        crew.stores[0]
            .create_private("bar", &["n1".into(), "n2".into()])
            .unwrap();
        crew.deliver(0, 1);
        let private = crew.say(0, "+bar", "private")[0].draft.room;
        let rogue = crew.stores[ROGUE].me();
        let mut honest = Vec::new();
        for round in 0..20 {
            let victim = random.below(2);
            let rooms = [
                crew.stores[0].default_room(),
                private,
                RoomId::direct(rogue, crew.stores[victim].me()),
                RoomId::private(rogue, [random.below(20) as u8; 16]),
            ];
            let batch =
                Vec::from_iter((0..40).map(|_| arbitrary_message(&crew, &mut random, &rooms)));
            let source = if round % 4 == 0 {
                Source::Live
            } else {
                Source::Peer(rogue)
            };
            crew.stores[victim].ingest(batch, source).unwrap();
            honest.push(format!("honest {round}"));
            crew.say(random.below(2), "general", &honest[round]);
            if random.below(8) == 0 {
                crew.restart(victim);
            }
            assert!(crew.bytes_of(victim, ROGUE) <= RETENTION.bytes / 8);
        }
        let standing = [Standing::Revoked, Standing::Hidden, Standing::Erased][seed as usize % 3];
        crew.set_standings(&[(ROGUE, standing)]);
        crew.deliver(0, 1);
        crew.catch_up(0, 1);
        crew.catch_up(1, 0);
        for who in 0..2 {
            let log = crew.log(who, "general");
            assert!(
                honest.iter().all(|line| log.contains(line)),
                "host {who} shows {log:?}"
            );
            assert!(standing == Standing::Revoked || log.len() == honest.len());
            crew.stores[who].join("fresh").unwrap();
        }
        for room in ["general", "+bar", "fresh"] {
            crew.assert_conversation_works(room);
        }
    }
}
