//! The bearer tokens of the organiser's page.
//!
//! A tab goes on calling a port that the daemon has given up, so whoever listens there next is sent
//! its token. A token therefore holds for one spell of listening: it is the SHA-256 of a key and of
//! that spell's nonce. A page is given its key, keeps it in memory and never sends it, and makes the
//! next token when an answer has a new nonce. Keys differ by address, so a program that has taken
//! the port gains nothing by passing on the nonce of a daemon that had to listen elsewhere.

use std::net::SocketAddr;

use anyhow::Result;
use data_encoding::HEXLOWER;
use meshcore::wire;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::privilege::Privilege;
use crate::linux::sys;
use crate::state::{PAGE_SECRET, StateDir};

pub struct Tokens {
    /// It outlasts restarts.
    pub secret: PageSecret,
    address: Option<SocketAddr>,
    nonce: [u8; 16],
}

impl Tokens {
    /// For one spell of listening. Without the last `secret`, open pages lose their rights.
    pub fn new(secret: Option<PageSecret>, address: Option<SocketAddr>) -> Result<Self> {
        let mut random = sys::random()?;
        Ok(Self {
            secret: secret.unwrap_or(PageSecret {
                key: random.bytes(),
                asked_at: None,
            }),
            address,
            nonce: random.bytes(),
        })
    }

    fn key(&self, privilege: Privilege) -> [u8; 16] {
        let purpose = wire::encode(&(privilege, self.address));
        meshcore::hash("meshd page key", &[&self.secret.key, &purpose])
    }

    pub fn token(&self, privilege: Privilege) -> String {
        let hash = digest(&SHA256, &[self.key(privilege), self.nonce].concat());
        HEXLOWER.encode(&hash.as_ref()[..16])
    }

    pub fn privilege_of(&self, token: &str) -> Option<Privilege> {
        let mut privileges = [Privilege::Chat, Privilege::Root].into_iter();
        privileges.find(|&privilege| is_same(&self.token(privilege), token))
    }

    /// What an answer tells a page whose token has `granted` so much.
    pub fn headers(&self, granted: Option<Privilege>) -> Vec<(&'static str, String)> {
        let key = granted.map(|privilege| ("meshd-key", self.key(privilege)));
        let headers = key.into_iter().chain([("meshd-nonce", self.nonce)]);
        headers
            .map(|(name, bytes)| (name, HEXLOWER.encode(&bytes)))
            .collect()
    }
}

pub fn is_same(ours: &str, given: &str) -> bool {
    ours.as_bytes().ct_eq(given.as_bytes()).into()
}

/// What the tokens of the organiser's page are made from.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct PageSecret {
    pub key: [u8; 32],
    /// Where the page is, if it is on only because `meshd web` has asked for it.
    pub asked_at: Option<std::net::SocketAddr>,
}

impl StateDir {
    pub fn page_secret(&self) -> Result<Option<PageSecret>> {
        self.load(PAGE_SECRET)
    }

    pub fn save_page_secret(&self, secret: Option<&PageSecret>) -> Result<()> {
        match secret {
            Some(secret) => self.store(PAGE_SECRET, secret),
            None => self.discard(PAGE_SECRET),
        }
    }
}

pub fn token() -> Result<String> {
    Ok(data_encoding::HEXLOWER.encode(&sys::random()?.bytes::<16>()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_holds_for_one_spell_and_a_key_for_one_address_and_privilege() {
        let at = |port| Some(SocketAddr::from(([127, 0, 0, 1], port)));
        let first = Tokens::new(None, at(8080)).unwrap();
        let [again, moved] =
            [8080, 8081].map(|port| Tokens::new(Some(first.secret), at(port)).unwrap());
        let token = first.token(Privilege::Chat);
        assert!(first.privilege_of(&token) == Some(Privilege::Chat));
        assert!(again.privilege_of(&token).is_none());
        let key = first.key(Privilege::Chat);
        assert_eq!(again.key(Privilege::Chat), key);
        assert_ne!(again.key(Privilege::Root), key);
        assert_ne!(moved.key(Privilege::Chat), key);
        assert_eq!(first.headers(None).len(), 1);
    }
}
