//! `rename` and `visitor`.

use anyhow::{Context, Result, bail};
use clap::Args;
use meshcore::identity::Membership;

use crate::control;
use crate::directory::names;
use crate::host::NO_NETWORK;
use crate::monitor::control::Request;
use crate::monitor::site::SiteEdit;
use crate::monitor::views::Member;
use crate::state::StateDir;
use crate::text::TypedName;
use crate::text::terminal::say;

#[derive(Args)]
pub struct Rename {
    /// The new name, such as "Main Gate"
    name: TypedName,
    /// On an admin's host, change what another member is shown as; its name in DNS stays
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
}

#[derive(Args)]
pub struct Visitor {
    /// The member's name, id or address
    name: String,
    /// Raise an alarm again when it goes
    #[arg(long)]
    off: bool,
}

fn edit(state: &StateDir, edit: SiteEdit) -> Result<()> {
    control::ask(state, &Request::EditSite { edit }).map(drop)
}

pub(super) fn visitor(state: &StateDir, Visitor { name, off }: Visitor) -> Result<()> {
    edit(
        state,
        SiteEdit::Visitor {
            member: name,
            visitor: !off,
        },
    )
}

pub(super) fn rename(
    state: &StateDir,
    Rename {
        name: typed,
        member,
    }: Rename,
) -> Result<()> {
    if let Some(member) = member {
        edit(
            state,
            SiteEdit::Title {
                member,
                title: Some(typed.clone()),
            },
        )?;
        return say(format_args!(
            "That member is now shown as {typed}. Its name in DNS stays."
        ));
    }
    let membership = state.membership()?.context(NO_NETWORK)?;
    let terms = membership
        .certificate
        .grant
        .read_terms()
        .unwrap_or_default();
    if let Some(fixed) = terms.host.filter(|fixed| *fixed != typed.name) {
        bail!(
            "this host's invite was made for the name {fixed}, so other members accept no other; \
             an admin can change what it is shown as, with `meshd rename --member {fixed} NAME`"
        );
    }
    let members = control::ask(state, &Request::Members).ok();
    let members: Vec<Member> = members
        .map(serde_json::from_value)
        .transpose()?
        .unwrap_or_default();
    let others = members.iter().filter(|member| !member.this_host);
    if names::find(typed.name.as_str(), others.map(Member::names)).is_ok() {
        bail!(
            "another member is called {} already; choose another name",
            typed.name
        );
    }
    let mut description = state.description(&membership.network)?;
    description.host = typed.if_titled();
    state.save_description(&membership.network, &description)?;
    state.amend(&Membership {
        name: typed.name.clone(),
        ..membership
    })?;
    control::notify(state).context("the name is saved, but the daemon reports")?;
    say(format_args!("This host is now {}.", typed.in_full()))
}
