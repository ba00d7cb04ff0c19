//! The invites that an admin's host has made.

use anyhow::{Context, Result};
use meshcore::identity::{Invite, Network, PublicKey, Terms};
use serde::{Deserialize, Serialize};

use crate::state::{ISSUED_INVITES, StateDir};
use crate::text::TypedName;

/// The oldest are forgotten, and are then listed only while a member has used them.
const INVITES: usize = 4096;

/// Enough to list and close an invite, and not to use it.
#[derive(Clone, Serialize, Deserialize)]
pub struct IssuedInvite {
    pub key: PublicKey,
    pub terms: Terms,
    /// Its label as it was typed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<TypedName>,
    /// The distant peers that it names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<String>,
    authority: PublicKey,
}

#[derive(Default, Serialize, Deserialize)]
struct Issued {
    invites: Vec<IssuedInvite>,
}

impl StateDir {
    fn issued(&self) -> Result<Issued> {
        Ok(self.load(ISSUED_INVITES)?.unwrap_or_default())
    }

    pub fn invites(&self, network: &Network) -> Result<Vec<IssuedInvite>> {
        Ok(self
            .issued()?
            .invites
            .into_iter()
            .filter(|invite| invite.authority == network.authority)
            .collect())
    }

    /// With a `host`, only that one can join.
    pub fn issue_invite(
        &self,
        label: Option<TypedName>,
        host: Option<TypedName>,
        peers: Vec<String>,
    ) -> Result<Invite> {
        let name = |typed: &Option<TypedName>| typed.clone().map(|typed| typed.name);
        let terms = Terms {
            label: name(&label),
            host: name(&host),
            inviter: None,
        };
        let membership = self
            .membership()?
            .context("this host is in no network; run `meshd create NETWORK` first")?;
        let directory = if membership.authority_secret.is_some() {
            Vec::new()
        } else {
            self.directory(&membership.network)?
        };
        let invite = membership.invite_on(&mut crate::linux::sys::random()?, terms, &directory).with_context(|| {
            format!(
                "only the host that created {} and its admins can make invites; run this there, or pass on an invite of theirs",
                membership.network.name
            )
        })?;
        let titles = [self.description(&membership.network)?.network, host];
        let titles = titles.iter().flatten().filter_map(TypedName::if_titled);
        let invite = invite
            .with_titles(titles.map(String::from).collect())
            .with_peers(peers.clone());
        let mut issued = self.issued()?;
        issued
            .invites
            .drain(..(issued.invites.len() + 1).saturating_sub(INVITES));
        issued.invites.push(IssuedInvite {
            key: invite.key(),
            terms: invite.terms(),
            title: label.and_then(|label| label.if_titled()),
            peers,
            authority: invite.network.authority,
        });
        self.store(ISSUED_INVITES, &issued).map(|()| invite)
    }
}
