//! Guest sessions on a clock that stands still.

use super::*;
use crate::chat::content::GuestId;
use crate::chat::page::guests::Identity;

const NOW: Instant = Instant::NEVER;

fn phone(number: usize) -> IpAddr {
    std::net::Ipv4Addr::from_bits(number as u32).into()
}

fn sessions() -> (GuestSessions, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    (
        GuestSessions::open(StateDir::new(Some(directory.path().into()))).unwrap(),
        directory,
    )
}

fn identity(number: usize, nickname: &str) -> Identity {
    Identity {
        nickname: nickname.into(),
        id: GuestId((number as u64).to_be_bytes()),
        address: phone(number),
    }
}

/// The nickname is its own ticket.
fn enter(sessions: &mut GuestSessions, number: usize, nickname: &str) -> Result<String, u16> {
    sessions
        .sign_in(NOW, "", nickname.into(), identity(number, nickname))
        .map_err(|refusal| refusal.status.as_u16())
}

fn speak(sessions: &mut GuestSessions, number: usize, nickname: &str) -> Result<(), u16> {
    let guest = sessions.identify(Instant::default(), phone(number), nickname);
    guest
        .and_then(|guest| sessions.may_speak(Instant::default(), &guest))
        .map_err(|refusal| refusal.status.as_u16())
}

#[test]
fn a_nickname_is_one_phones_and_cannot_imitate_a_line_of_the_log() {
    let (mut sessions, _directory) = sessions();
    assert_eq!(
        enter(&mut sessions, 1, "  <b>Zoë</b>\n x "),
        Ok("<b>Zoë</b> x".into())
    );
    assert_eq!(
        (
            enter(&mut sessions, 2, "<B>ZOË</B> X"),
            enter(&mut sessions, 1, "<b>zoë</b> x").is_ok()
        ),
        (Err(409), true)
    );
    assert!(enter(&mut sessions, 3, &"é".repeat(NICKNAME_CHARS)).is_ok());
    for bad in [
        "",
        "\u{200b}",
        "gate: hello",
        "a\u{202e}b",
        "a\x1b[2J",
        &"é".repeat(NICKNAME_CHARS + 1),
    ] {
        assert_eq!(enter(&mut sessions, 3, bad), Err(422), "{bad:?}");
    }
}

#[test]
fn a_new_nickname_or_a_restart_ends_neither_the_rate_nor_a_muting() {
    let (mut sessions, _directory) = sessions();
    enter(&mut sessions, 1, "a")
        .and(enter(&mut sessions, 1, "b"))
        .and(enter(&mut sessions, 2, "c"))
        .unwrap();
    for _ in 0..MESSAGE_RATE.burst {
        speak(&mut sessions, 1, "a").unwrap();
    }
    assert_eq!(
        [speak(&mut sessions, 1, "b"), speak(&mut sessions, 2, "c")],
        [Err(429), Ok(())]
    );
    sessions.set_muted("A", true).unwrap();
    let mut sessions = GuestSessions::open(sessions.state).unwrap();
    enter(&mut sessions, 1, "d").unwrap();
    assert_eq!(speak(&mut sessions, 1, "d"), Err(403));
    sessions.set_muted("d", false).unwrap();
    assert_eq!(speak(&mut sessions, 1, "d"), Ok(()));
}

#[test]
fn a_nickname_that_only_looks_the_same_is_taken() {
    let (mut sessions, _directory) = sessions();
    enter(&mut sessions, 1, "kate").unwrap();
    for alike in [
        "kate\u{200b}",
        "k\u{430}te",
        "\u{41a}ATE",
        "ka\u{3164}te",
        "k.ate",
    ] {
        assert_eq!(enter(&mut sessions, 2, alike), Err(409), "{alike:?}");
    }
    assert_eq!(
        (
            enter(&mut sessions, 2, "\u{3164}"),
            enter(&mut sessions, 2, "明").is_ok()
        ),
        (Err(422), true)
    );
    assert_eq!(text::likeness("Main-Tent 1"), text::skeleton("main-tent-1"));
}

#[test]
fn one_who_speaks_and_takes_another_nickname_is_muted_by_the_first() {
    let (mut sessions, _directory) = sessions();
    let now = Instant::default();
    sessions
        .sign_in(now, "", "kim".into(), identity(1, "kim"))
        .ok()
        .unwrap();
    speak(&mut sessions, 2, "kim").unwrap();
    sessions
        .sign_in(now, "kim", "lee".into(), identity(2, "lee"))
        .ok()
        .unwrap();
    sessions.set_muted("kim", true).unwrap();
    assert_eq!(speak(&mut sessions, 2, "lee"), Err(403));
    assert_eq!(
        [now, now + AWAY].map(|at| (sessions.count(at), sessions.list(at).len())),
        [(1, 2), (0, 1)]
    );
}

#[test]
fn a_browser_keeps_its_nickname_at_a_new_address_and_staff_names_are_refused() {
    let (mut sessions, _directory) = sessions();
    let hebrew = "\u{5d3}\u{5df}\u{200f}!";
    assert_eq!(enter(&mut sessions, 1, hebrew), Ok(hebrew.into()));
    let moved = Identity {
        address: phone(2),
        ..identity(1, hebrew)
    };
    assert!(sessions.sign_in(NOW, "", "new".into(), moved).is_ok());
    assert_eq!(enter(&mut sessions, 3, hebrew), Err(409));
    assert_eq!(enter(&mut sessions, 3, "Organiser"), Err(409));
}

#[test]
fn tables_and_shared_rates_stop_at_their_limits() {
    let (mut sessions, _directory) = sessions();
    for number in 0..=GUESTS_PER_ADDRESS {
        drop(enter(&mut sessions, 0, &format!("x{number}")));
    }
    assert_eq!(sessions.count(NOW), GUESTS_PER_ADDRESS);
    for number in 1..=GUESTS {
        drop(enter(&mut sessions, number, &number.to_string()));
    }
    let heard = (1..=GUESTS)
        .filter(|&number| speak(&mut sessions, number, &number.to_string()).is_ok())
        .count();
    assert_eq!(
        (sessions.count(Instant::default()), heard),
        (GUESTS, TOTAL_MESSAGE_RATE.burst as usize)
    );
    let served = (0..200)
        .filter(|_| {
            sessions
                .charge(Instant::default(), phone(0), Counted::Request)
                .is_ok()
        })
        .count();
    for number in 0..=ADDRESSES {
        drop(sessions.charge(Instant::default(), phone(number), Counted::Request));
    }
    assert_eq!(
        (served, sessions.usage.len()),
        (REQUEST_RATE.burst as usize, ADDRESSES)
    );
    sessions.muted = vec![
        Muted {
            nickname: String::new(),
            address: phone(0),
            id: None
        };
        MUTED
    ];
    assert!(
        sessions
            .set_muted(&GUESTS.to_string(), true)
            .unwrap_err()
            .to_string()
            .contains("limit")
    );
}

#[test]
fn a_restart_keeps_tickets_nicknames_quotas_and_those_who_can_be_muted() {
    let (mut before, _directory) = sessions();
    let now = Instant::default();
    for (old, nickname) in [("", "kim"), ("kim", "lee")] {
        (before.sign_in(now, old, nickname.into(), identity(1, nickname)))
            .ok()
            .unwrap();
        speak(&mut before, 1, nickname).unwrap();
    }
    before.usage(now, phone(1)).uploads = Limiter::full_at(now + AWAY);
    let file = serde_json::to_string(&before.snapshot(now)).unwrap();

    let (mut after, _directory) = sessions();
    after.restore(now, serde_json::from_str(&file).unwrap());
    assert_eq!(after.phones(now), [phone(1)].into());
    assert_eq!(
        after.identify(now, phone(1), "lee").ok().unwrap().id,
        identity(1, "").id
    );
    assert!(
        after
            .sign_in(now, "", "other".into(), identity(2, "Lee"))
            .is_err()
    );
    assert_eq!(after.rates(now, phone(1)).uploads.until_full(now), AWAY);
    after.set_muted("kim", true).unwrap();
    assert_eq!(speak(&mut after, 1, "lee"), Err(403));
    let why = after.check_free(now, "lee").unwrap_err().to_string();
    assert!(why.contains("\"kim\" was muted on the same phone"), "{why}");
}

#[test]
fn reading_and_writing_need_no_save_and_a_guest_who_has_gone_needs_one() {
    let (mut sessions, _directory) = sessions();
    let now = Instant::default();
    (sessions.sign_in(now, "", "kim".into(), identity(1, "kim")))
        .ok()
        .unwrap();
    sessions.snapshot(now);
    let saved = sessions.revision();
    sessions
        .charge(now, phone(1), Counted::Request)
        .ok()
        .unwrap();
    speak(&mut sessions, 1, "kim").unwrap();
    sessions.note_absences(now);
    assert_eq!(sessions.revision(), saved);
    sessions.note_absences(now + AWAY);
    assert!(sessions.revision() > saved);
    let file = serde_json::to_value(sessions.snapshot(now + AWAY)).unwrap();
    assert_eq!(file["guests"], serde_json::json!([]));
}

#[test]
fn one_who_picks_a_muted_guests_old_nickname_can_write_and_the_muted_one_cannot_at_any_address() {
    let (mut sessions, _directory) = sessions();
    let now = Instant::default();
    enter(&mut sessions, 1, "kim").unwrap();
    sessions.set_muted("kim", true).unwrap();
    let moved = Identity {
        address: phone(3),
        ..identity(1, "lee")
    };
    assert!(
        sessions
            .sign_in(now, "kim", "lee".into(), moved.clone())
            .is_ok()
    );
    assert!(
        sessions
            .sign_in(now, "", "other".into(), identity(2, "kim"))
            .is_ok()
    );
    assert!(sessions.is_muted(&moved) && !sessions.is_muted(&identity(2, "kim")));
}
