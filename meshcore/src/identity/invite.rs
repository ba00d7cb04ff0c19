//! The one line of text that lets hosts join.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use super::{Grant, Network, Secret, Signature};
use crate::crypto::hash;
use crate::wire;

const PREFIX: &str = "MESHD";
const VERSION: &str = "1";
const CHECKSUM_LEN: usize = 4;
/// Each may take a pass over the rest of the text.
const MOST_IN_A_TEXT: usize = 64;

/// Whoever holds an invite can join, so it is as secret as a Wi-Fi password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invite {
    /// The network that it admits to.
    pub network: Network,
    pub(super) grant: Grant,
    pub(super) secret: Secret,
    pub(super) peers: Vec<String>,
    pub(super) titles: Vec<String>,
}

impl Invite {
    /// This invite with the distant peers that a joiner should call, each as `host:port`. They are
    /// not signed.
    pub fn with_peers(self, peers: Vec<String>) -> Self {
        Self { peers, ..self }
    }

    /// What was given to [`Self::with_peers`].
    pub fn peers(&self) -> &[String] {
        &self.peers
    }

    /// This invite with the names in it as they were typed, which are not signed either.
    pub fn with_titles(self, titles: Vec<String>) -> Self {
        Self { titles, ..self }
    }

    /// What was given to [`Self::with_titles`].
    pub fn titles(&self) -> &[String] {
        &self.titles
    }

    /// Whatever begins like an invite in `text`, such as a whole mail.
    pub fn find_all(text: &str) -> Vec<Result<Self, InviteError>> {
        let text = text.replace(is_wrapping, "").to_ascii_uppercase();
        let candidate = |(at, _)| {
            let rest: &str = &text[at..];
            let (version, digits) = rest[PREFIX.len()..].split_once('-')?;
            version.parse::<u32>().ok()?;
            // Only the length at its start tells where the invite ends and the next word begins.
            let end = framed_len(digits.as_bytes())
                .map(|len| rest.len() - digits.len() + BASE32_NOPAD.encode_len(len + CHECKSUM_LEN));
            Some(
                end.ok()
                    .and_then(|end| rest.get(..end))
                    .unwrap_or(rest)
                    .parse(),
            )
        };
        let found = text.match_indices(PREFIX).filter_map(candidate);
        found.take(MOST_IN_A_TEXT).collect()
    }

    /// The key by which members' certificates name this invite.
    pub fn key(&self) -> super::PublicKey {
        self.grant.invite_key
    }

    /// The invite's label and restrictions.
    pub fn terms(&self) -> super::Terms {
        self.grant.read_terms().unwrap_or_default()
    }
}

/// Why a text is not a usable invite.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InviteError {
    /// It lacks the prefix.
    #[error(
        "this is not a meshd invite, which begins with `meshd1-`; run `meshd invite` on the host that created the network"
    )]
    NotAnInvite,
    /// It has this format version, which is not ours.
    #[error(
        "this invite has format {0} and this meshd reads format {VERSION}; upgrade meshd on this host"
    )]
    Version(u32),
    /// It is shorter than it says.
    #[error("the invite is truncated; copy the whole line again")]
    Truncated,
    /// Its checksum or its encoding is wrong.
    #[error(
        "the invite is damaged: some characters are wrong; copy it again, or ask for a new one from `meshd invite`"
    )]
    Damaged,
    /// Its signature is wrong.
    #[error(
        "the invite was not signed by the network that it names; ask for a new one from `meshd invite`"
    )]
    Forged,
}

#[derive(Serialize, Deserialize)]
struct Body {
    network: Network,
    secret: Secret,
    terms: Vec<u8>,
    signature: Signature,
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    hash("meshd invite", &[bytes])
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            network,
            grant,
            secret,
            peers,
            titles,
        } = self.clone();
        let mut body = wire::encode(&Body {
            network,
            secret,
            terms: grant.terms,
            signature: grant.signature,
        });
        if !titles.is_empty() {
            body.extend(wire::encode(&(peers, titles)));
        } else if !peers.is_empty() {
            body.extend(wire::encode(&peers));
        }
        let mut bytes = [&(body.len() as u16).to_be_bytes()[..], &body].concat();
        bytes.extend(checksum(&bytes));
        f.write_str(
            &format!("{PREFIX}{VERSION}-{}", BASE32_NOPAD.encode(&bytes)).to_ascii_lowercase(),
        )
    }
}

/// What mail, chat and shells put around or inside a pasted line.
fn is_wrapping(c: char) -> bool {
    c.is_whitespace() || "\"'`<>\\“”„‘’‚«»\u{ad}\u{200b}\u{200e}\u{200f}\u{feff}".contains(c)
}

impl FromStr for Invite {
    type Err = InviteError;

    fn from_str(text: &str) -> Result<Self, InviteError> {
        let text = text.replace(is_wrapping, "").to_ascii_uppercase();
        let (version, digits) = text
            .strip_prefix(PREFIX)
            .and_then(|rest| rest.split_once('-'))
            .ok_or(InviteError::NotAnInvite)?;
        if version != VERSION {
            return Err(version
                .parse()
                .map_or(InviteError::NotAnInvite, InviteError::Version));
        }
        let bytes = unframe(digits.trim_end_matches(['.', ',']).as_bytes())?;
        let (body, rest) = postcard::take_from_bytes(&bytes).map_err(|_| InviteError::Damaged)?;
        let Body {
            network,
            secret,
            terms,
            signature,
        } = body;
        let grant = Grant {
            invite_key: secret.public_key(),
            terms,
            signature,
        };
        if !grant.is_valid(&network) {
            return Err(InviteError::Forged);
        }
        let (peers, rest) = postcard::take_from_bytes(rest).unwrap_or_default();
        Ok(Self {
            network,
            grant,
            secret,
            peers,
            titles: wire::decode(rest).unwrap_or_default(),
        })
    }
}

fn decode(digits: &[u8]) -> Result<Vec<u8>, InviteError> {
    BASE32_NOPAD
        .decode(digits)
        .map_err(|_| InviteError::Damaged)
}

/// The bytes before the checksum, as the first two say.
fn framed_len(digits: &[u8]) -> Result<usize, InviteError> {
    let start = decode(digits.get(..8).ok_or(InviteError::Truncated)?)?;
    Ok(2 + usize::from(u16::from_be_bytes([start[0], start[1]])))
}

/// The body between the length, which tells truncation from other damage, and the checksum.
fn unframe(digits: &[u8]) -> Result<Vec<u8>, InviteError> {
    let end = framed_len(digits)?;
    if digits.len() < BASE32_NOPAD.encode_len(end + CHECKSUM_LEN) {
        return Err(InviteError::Truncated);
    }
    let bytes = decode(digits)?;
    if bytes[end..] != checksum(&bytes[..end]) {
        return Err(InviteError::Damaged);
    }
    Ok(bytes[2..end].to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;
    use crate::identity::Membership;

    fn invite(seed: u64) -> Invite {
        let mut random = Random::insecure(seed);
        crate::sim::found_network(&mut random)
            .invite(&mut random)
            .unwrap()
    }

    #[test]
    fn an_invite_is_found_among_words_and_across_quoted_lines() {
        let invite = invite(1).with_titles(vec!["Fête".to_owned()]);
        let line = invite.to_string();
        let (start, end) = line.split_at(70);
        let mail = format!("Zoë, install meshd - then:\n> {start}\n> {end}\nSee you at 7");
        assert_eq!(Invite::find_all(&mail), [Ok(invite)]);
        assert_eq!(Invite::find_all(start), [Err(InviteError::Truncated)]);
    }

    #[test]
    fn peers_follow_the_body_that_version_1_reads() {
        let with_peers = invite(1).with_peers(vec!["camp:6377".to_owned()]);
        assert_eq!(with_peers.to_string().parse(), Ok(with_peers.clone()));
        let body =
            |invite: Invite| unframe(&invite.to_string().to_uppercase().as_bytes()[7..]).unwrap();
        assert_eq!(
            body(with_peers),
            [&body(invite(1))[..], b"\x01\x09camp:6377"].concat()
        );
    }

    #[test]
    fn an_invite_survives_pasting() {
        let text = invite(1).to_string();
        let (left, right) = text.split_at(70);
        for pasted in [
            format!("  \"{text}\"\n"),
            format!("‘{left}\r\n> {right}’."),
            format!("\u{feff}`{left} \\\n\t{right}`"),
            text.to_uppercase(),
        ] {
            assert_eq!(pasted.parse(), Ok(invite(1)), "{pasted}");
        }
    }

    #[test]
    fn every_truncation_and_every_wrong_character_is_named() {
        let text = invite(1).to_string();
        for at in "meshd1-".len()..text.len() {
            assert_eq!(text[..at].parse::<Invite>(), Err(InviteError::Truncated));
            let wrong = if &text[at..=at] == "a" { "b" } else { "a" };
            let error = format!("{}{wrong}{}", &text[..at], &text[at + 1..])
                .parse::<Invite>()
                .unwrap_err();
            let in_length = at < "meshd1-".len() + 4;
            assert!(
                error == InviteError::Damaged || in_length && error == InviteError::Truncated,
                "{at}: {error}"
            );
        }
    }

    #[test]
    fn other_text_and_later_formats_are_named() {
        assert_eq!(
            "tskey-auth-k123".parse::<Invite>(),
            Err(InviteError::NotAnInvite)
        );
        assert_eq!("".parse::<Invite>(), Err(InviteError::NotAnInvite));
        assert_eq!("meshd2-abc".parse::<Invite>(), Err(InviteError::Version(2)));
        assert_eq!(
            "meshd1-ääääääää".parse::<Invite>(),
            Err(InviteError::Damaged)
        );
    }

    #[test]
    fn a_grant_from_another_authority_admits_nobody() {
        let foreign = Invite {
            network: invite(1).network,
            ..invite(2)
        };
        assert_eq!(
            foreign.to_string().parse::<Invite>(),
            Err(InviteError::Forged)
        );
        let join =
            |invite| Membership::join(&mut Random::insecure(3), &invite, "x".parse().unwrap());
        assert!(!join(foreign).is_consistent());
        assert!(join(invite(1)).is_consistent());
    }
}
