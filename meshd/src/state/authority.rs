//! What only an admin's host stores: the invites that it made, and backups of the authority's key.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use meshcore::identity::{Invite, Membership, Network, PublicKey, Secret, Terms};
use serde::{Deserialize, Serialize};

use super::StateDir;
use super::file::{self, Existing};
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
    authority: PublicKey,
}

#[derive(Default, Serialize, Deserialize)]
struct Issued {
    invites: Vec<IssuedInvite>,
}

#[derive(Serialize, Deserialize)]
pub struct Backup {
    pub network: Network,
    pub authority_secret: Secret,
}

impl Backup {
    pub fn read(path: &Path) -> Result<Self> {
        let backup: Option<Self> = file::read(path, "give a file that `meshd admin backup` wrote")?;
        let backup = backup.with_context(|| format!("there is no file {}", path.display()))?;
        ensure!(
            backup.authority_secret.public_key() == backup.network.authority,
            "{} is damaged: its key is not its network's",
            path.display()
        );
        Ok(backup)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        ensure!(
            !path.exists(),
            "{} exists already; name a new file",
            path.display()
        );
        file::write(
            &std::path::absolute(path)?,
            self,
            Existing::RefuseAndKeepOwner,
        )
    }
}

impl StateDir {
    fn issued(&self) -> Result<Issued> {
        let cure = "delete it; invites that nobody has used will then not be listed";
        Ok(file::read(&self.path.join("invites.json"), cure)?.unwrap_or_default())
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
        let invite = membership.invite_on(&mut crate::sys::random()?, terms, &directory).with_context(|| {
            format!(
                "only the host that created {} and its admins can make invites; run this there, or pass on an invite of theirs",
                membership.network.name
            )
        })?;
        let titles = [self.description(&membership.network)?.network, host];
        let titles = titles.iter().flatten().filter_map(TypedName::if_titled);
        let invite = invite.with_titles(titles.map(String::from).collect());
        let mut issued = self.issued()?;
        issued
            .invites
            .drain(..(issued.invites.len() + 1).saturating_sub(INVITES));
        issued.invites.push(IssuedInvite {
            key: invite.key(),
            terms: invite.terms(),
            title: label.and_then(|label| label.if_titled()),
            authority: invite.network.authority,
        });
        file::write(&self.path.join("invites.json"), &issued, Existing::Replace).map(|()| invite)
    }

    /// Changes the membership and keeps all that belongs to it.
    pub fn amend(&self, membership: &Membership) -> Result<()> {
        file::write(&self.membership_path(), membership, Existing::Replace)
    }
}
