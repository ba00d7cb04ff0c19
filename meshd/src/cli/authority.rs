//! `meshd admin`: appointing admins, and backing up and restoring the authority's key.

use std::io::IsTerminal;
use std::path::PathBuf;

use age::secrecy::SecretString;
use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use meshcore::identity::Membership;
use zeroize::Zeroizing;

use super::{Enrolment, membership};
use crate::admin::backup::Backup;
use crate::admin::cli::{Orders, order, whether_to_undo};
use crate::admin::orders::AdminRequest;
use crate::control;
use crate::state::StateDir;
use crate::text::terminal::say;

#[derive(Subcommand)]
pub(super) enum AdminCommand {
    /// Let a member invite, revoke and approve gateways
    Add { name: String },
    /// Make an admin an ordinary member, for good; its invites are closed
    Remove {
        name: String,
        #[command(flatten)]
        orders: Orders,
    },
    /// Write the authority's key to a new file, encrypted with a passphrase from the terminal or
    /// from standard input
    Backup {
        file: PathBuf,
        /// Use no passphrase, so that whoever has the file rules the network
        #[arg(long)]
        unencrypted: bool,
    },
    /// Make this host the authority from a backup, joining the network if need be
    Restore {
        file: PathBuf,
        #[command(flatten)]
        host: Enrolment,
    },
}

/// From the terminal, or else the first line of standard input.
fn passphrase(is_new: bool) -> Result<SecretString> {
    let mut typed = Zeroizing::new(String::new());
    if std::io::stdin().is_terminal() {
        *typed = rpassword::prompt_password("The backup's passphrase: ")?;
        let again = || rpassword::prompt_password("Once more: ").map(Zeroizing::new);
        ensure!(!is_new || typed == again()?, "the two passphrases differ");
    } else {
        (std::io::stdin().read_line(&mut typed)).context("cannot read the passphrase")?;
    }
    let passphrase = typed
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n']);
    ensure!(
        !passphrase.is_empty(),
        "the backup needs a passphrase; type it on a terminal, or give it on standard input{}",
        if is_new { ", or add --unencrypted" } else { "" }
    );
    Ok(passphrase.into())
}

pub(super) fn admins(state: &StateDir, command: AdminCommand) -> Result<()> {
    match command {
        AdminCommand::Add { name } => {
            order(state, AdminRequest::Appoint { member: name }).map(drop)
        }
        AdminCommand::Remove { name, orders } => {
            let undo = whether_to_undo(state, &name, orders)?;
            order(state, AdminRequest::Dismiss { member: name, undo }).map(drop)
        }
        AdminCommand::Backup { file, unencrypted } => {
            let Membership {
                network,
                authority_secret,
                ..
            } = state.membership()?.context("this host is in no network")?;
            let authority_secret = authority_secret.context(
                "this host is not the authority; run this on the host that created the network",
            )?;
            Backup {
                network,
                authority_secret,
            }
            .write(&file, || {
                (!unencrypted).then(|| passphrase(true)).transpose()
            })?;
            let secret = if unencrypted {
                "and secret"
            } else {
                "and apart from its passphrase"
            };
            say(format_args!(
                "Wrote {}. Keep it away from this host, {secret}.",
                file.display()
            ))
        }
        AdminCommand::Restore { file, host } => {
            let Backup {
                network,
                authority_secret,
            } = Backup::read(&file, || passphrase(false))?;
            if let Some(old) = state
                .membership()
                .ok()
                .flatten()
                .filter(|old| old.network == network && !host.force)
            {
                ensure!(
                    host.name.is_none() && host.wifi.is_empty(),
                    "this host is a member already; leave out --name and --wifi, or add --force"
                );
                state.amend(&Membership {
                    authority_secret: Some(authority_secret),
                    ..old
                })?;
                control::notify(state)?;
                return say(format_args!(
                    "This host is now the authority of {}.",
                    network.name
                ));
            }
            let restored = Membership::restore(
                &mut crate::linux::sys::random()?,
                &network,
                authority_secret,
                membership::host_name(&host)?,
            );
            membership::enrol(
                state,
                &restored.context("the backup is damaged")?,
                membership::Directions::default(),
                host,
                "Restored",
            )
        }
    }
}
