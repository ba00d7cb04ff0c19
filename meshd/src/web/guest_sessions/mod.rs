//! Guest sessions: who the guests are, how much each may say, and who is muted.
//!
//! A nickname costs nothing to change, so limits and muting also go by the phone's address.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::http::StatusCode;
use meshcore::limits::Rate;
use meshcore::{Instant, Limiter};
use serde::{Deserialize, Serialize};

use super::guard::Refusal;
use crate::state::{Muted, StateDir};
use crate::text;
use meshcore::BoundedMap;

const NICKNAME_CHARS: usize = 32;
/// Guests signed in, in all and from one address, and addresses whose rates are kept. The one least
/// recently seen makes room.
const GUESTS: usize = 1024;
const GUESTS_PER_ADDRESS: usize = 4;
const ADDRESSES: usize = 2048;
/// The latest messages whose writers can be muted, though they have since taken another nickname.
const SPEAKERS: usize = 1024;
/// Further guests cannot be muted.
const MUTED: usize = 1024;
/// A nickname is free again after its guest has been away this long.
const AWAY: Duration = Duration::from_secs(3600);
const REQUEST_RATE: Rate = Rate {
    per_second: 20,
    burst: 100,
};
const MESSAGE_RATE: Rate = Rate {
    per_second: 1,
    burst: 5,
};
/// For all guests of this host together, since every message crosses the mesh.
const TOTAL_MESSAGE_RATE: Rate = Rate {
    per_second: 10,
    burst: 50,
};

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct GuestView {
    pub nickname: String,
    pub address: IpAddr,
    pub muted: bool,
}

struct Guest {
    nickname: String,
    likeness: String,
    address: IpAddr,
    seen: Instant,
}

#[derive(Default)]
struct Usage {
    requests: Limiter,
    messages: Limiter,
}

pub struct GuestSessions {
    state: StateDir,
    /// By the ticket in the guest's cookie.
    guests: BoundedMap<String, Guest, GUESTS>,
    usage: BoundedMap<IpAddr, Usage, ADDRESSES>,
    /// Newest first, each as it would be muted.
    speakers: VecDeque<Muted>,
    muted: Vec<Muted>,
    messages: Limiter,
}

pub fn taken() -> Refusal {
    Refusal::new(
        StatusCode::CONFLICT,
        "That name is taken. Try another.".into(),
    )
}

fn too_fast() -> Refusal {
    Refusal::new(
        StatusCode::TOO_MANY_REQUESTS,
        "That was too fast. Wait a moment and try again.".into(),
    )
}

fn is_same(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// Checks a nickname and normalises its spaces. It may have no colon, since that ends the author's
/// name in `meshd chat log`.
fn tidy(nickname: &str) -> Result<String, Refusal> {
    let nickname = nickname.split_whitespace().collect::<Vec<_>>().join(" ");
    if nickname.chars().count() > NICKNAME_CHARS
        || text::likeness(&nickname).is_empty()
        || nickname.chars().any(|c| c == ':' || text::is_hidden(c))
    {
        let why = format!(
            "A nickname has up to {NICKNAME_CHARS} characters, with a letter or digit and no colon."
        );
        return Err(Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, why));
    }
    Ok(nickname)
}

impl GuestSessions {
    pub fn open(state: StateDir) -> Result<Self> {
        let muted = state.muted()?;
        Ok(Self {
            state,
            guests: BoundedMap::default(),
            usage: BoundedMap::default(),
            speakers: VecDeque::new(),
            muted,
            messages: Limiter::default(),
        })
    }

    fn usage(&mut self, now: Instant, address: IpAddr) -> &mut Usage {
        self.usage
            .touch_or_insert_with(now, address, Usage::default)
    }

    pub(super) fn count_request(&mut self, now: Instant, address: IpAddr) -> Result<(), Refusal> {
        self.usage(now, address)
            .requests
            .allow(now, REQUEST_RATE)
            .then_some(())
            .ok_or_else(too_fast)
    }

    /// The same phone may take its nickname again, as when it moves from the sign-in window to a
    /// browser.
    pub(super) fn sign_in(
        &mut self,
        now: Instant,
        address: IpAddr,
        old: &str,
        ticket: String,
        nickname: &str,
    ) -> Result<String, Refusal> {
        let nickname = tidy(nickname)?;
        let likeness = text::likeness(&nickname);
        self.guests.retain(|_, guest| now - guest.seen < AWAY);
        if self.guests.iter().any(|(ticket, guest)| {
            guest.likeness == likeness && guest.address != address && ticket != old
        }) {
            return Err(taken());
        }
        self.guests
            .retain(|ticket, guest| ticket != old && guest.likeness != likeness);
        self.make_room_for(address);
        self.guests.insert(
            now,
            ticket,
            Guest {
                nickname: nickname.clone(),
                likeness,
                address,
                seen: now,
            },
        );
        Ok(nickname)
    }

    /// Signs out the idlest guest of an address that has as many as one address may.
    fn make_room_for(&mut self, address: IpAddr) {
        let same_address = || {
            self.guests
                .iter()
                .filter(move |(_, guest)| guest.address == address)
        };
        if same_address().count() < GUESTS_PER_ADDRESS {
            return;
        }
        let idlest = same_address()
            .min_by_key(|(_, guest)| guest.seen)
            .map(|(ticket, _)| ticket.clone());
        if let Some(ticket) = idlest {
            self.guests.remove(&ticket);
        }
    }

    pub(super) fn nickname(&mut self, now: Instant, ticket: &str) -> Result<String, Refusal> {
        let guest = self.guests.touch(now, ticket).ok_or(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "Pick a nickname first.".into(),
        ))?;
        guest.seen = now;
        Ok(guest.nickname.clone())
    }

    fn is_muted(&self, nickname: &str, address: IpAddr) -> bool {
        self.muted
            .iter()
            .any(|guest| is_same(&guest.nickname, nickname) || guest.address == address)
    }

    /// The nickname to speak under.
    pub(super) fn may_speak(
        &mut self,
        now: Instant,
        address: IpAddr,
        ticket: &str,
    ) -> Result<String, Refusal> {
        let nickname = self.nickname(now, ticket)?;
        if self.is_muted(&nickname, address) {
            return Err(Refusal::forbidden(
                "The organiser has muted you. You can still read.",
            ));
        }
        let allowed = self.usage(now, address).messages.allow(now, MESSAGE_RATE)
            && self.messages.allow(now, TOTAL_MESSAGE_RATE);
        if !allowed {
            return Err(too_fast());
        }
        if let Some(guest) = self.guests.get_mut(ticket) {
            guest.address = address;
        }
        self.speakers.truncate(SPEAKERS - 1);
        self.speakers.push_front(Muted {
            nickname: nickname.clone(),
            address,
        });
        Ok(nickname)
    }

    fn present(&self, now: Instant) -> impl Iterator<Item = &Guest> {
        self.guests
            .values()
            .filter(move |guest| now - guest.seen < AWAY)
    }

    pub fn count(&self, now: Instant) -> usize {
        self.present(now).count()
    }

    /// Those signed in, and those muted.
    pub fn list(&self, now: Instant) -> Vec<GuestView> {
        let muted = self
            .muted
            .iter()
            .map(|guest| (&guest.nickname, guest.address));
        let all: BTreeMap<_, _> = muted
            .chain(
                self.present(now)
                    .map(|guest| (&guest.nickname, guest.address)),
            )
            .collect();
        let view = |(nickname, address): (&String, _)| GuestView {
            nickname: nickname.clone(),
            address,
            muted: self.is_muted(nickname, address),
        };
        all.into_iter().map(view).collect()
    }

    pub fn set_muted(&mut self, nickname: &str, muted: bool) -> Result<()> {
        let earlier = self
            .muted
            .iter()
            .filter(|_| !muted)
            .chain(&self.speakers)
            .map(|guest| (&guest.nickname, guest.address));
        let mut known = earlier.chain(
            self.guests
                .values()
                .map(|guest| (&guest.nickname, guest.address)),
        );
        let Some((nickname, address)) = known
            .find(|(known, _)| is_same(known, nickname.trim()))
            .map(|(known, address)| (known.clone(), address))
        else {
            anyhow::bail!(
                "no guest of this host is called {nickname:?}; `meshd guests list` lists them"
            )
        };
        let mut list = self.muted.clone();
        list.retain(|guest| {
            !is_same(&guest.nickname, &nickname) && (muted || guest.address != address)
        });
        ensure!(
            !muted || list.len() < MUTED,
            "{MUTED} guests are muted, which is the limit; unmute one"
        );
        list.extend(muted.then_some(Muted { nickname, address }));
        self.state.save_muted(&list).map(|()| self.muted = list)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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

    /// The nickname is its own ticket.
    fn enter(sessions: &mut GuestSessions, number: usize, nickname: &str) -> Result<String, u16> {
        sessions
            .sign_in(NOW, phone(number), "", nickname.into(), nickname)
            .map_err(|refusal| refusal.status.as_u16())
    }

    fn speak(sessions: &mut GuestSessions, number: usize, nickname: &str) -> Result<(), u16> {
        sessions
            .may_speak(Instant::default(), phone(number), nickname)
            .map(drop)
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
            .sign_in(now, phone(1), "", "kim".into(), "kim")
            .ok()
            .unwrap();
        speak(&mut sessions, 2, "kim").unwrap();
        sessions
            .sign_in(now, phone(2), "kim", "lee".into(), "lee")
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
            .filter(|_| sessions.count_request(Instant::default(), phone(0)).is_ok())
            .count();
        for number in 0..=ADDRESSES {
            drop(sessions.count_request(Instant::default(), phone(number)));
        }
        assert_eq!(
            (served, sessions.usage.len()),
            (REQUEST_RATE.burst as usize, ADDRESSES)
        );
        sessions.muted = vec![
            Muted {
                nickname: String::new(),
                address: phone(0)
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
}
