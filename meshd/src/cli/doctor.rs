//! `meshd doctor`, which must also work when nothing else does.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::control;
use crate::control::listing::Format;
use crate::daemon::settings::AllSettings;
use crate::interfaces::doctor::examine_host;
use crate::linux::{self, Netlink};
use crate::problems::{Check, Finding};
use crate::state::StateDir;
use crate::text::printable;
use crate::text::terminal::say;

fn without_daemon(
    state: &StateDir,
    config: Option<&Path>,
    why: &anyhow::Error,
) -> Result<Vec<Finding>> {
    let finding =
        |check, error: &anyhow::Error| Finding::from_message(check, &format!("{error:#}"));
    let mut findings = vec![finding(
        if control::is_running(state) {
            Check::Membership
        } else {
            Check::Daemon
        },
        why,
    )];
    // Only root can read the membership, and its absence is not what an ordinary user should be
    // told about.
    let unreadable = state
        .membership()
        .err()
        .filter(|_| rustix::process::geteuid().is_root());
    findings.extend(unreadable.map(|error| finding(Check::Membership, &error)));
    match AllSettings::load(config) {
        Ok(settings) => {
            let netdevs = linux::blocking(async { Netlink::connect()?.netdevs().await })?;
            findings.extend(examine_host(
                &settings.complete(state).unwrap_or(settings).shared,
                &netdevs,
            ));
        }
        Err(error) => findings.push(Finding::new(
            Check::Settings,
            format!("{error:#}"),
            "correct that setting",
        )),
    }
    Ok(findings)
}

pub(super) fn findings(state: &StateDir, config: Option<&Path>) -> Result<Vec<Finding>> {
    match control::ask(state, &crate::daemon::Request::Doctor) {
        Ok(answer) => Ok(serde_json::from_value(answer)?),
        Err(why) => without_daemon(state, config, &why),
    }
}

pub(super) fn doctor(state: &StateDir, config: Option<&Path>, format: Format) -> Result<()> {
    let findings = findings(state, config)?;
    if format.json {
        say(serde_json::to_string_pretty(&findings)?)?;
    } else if findings.is_empty() {
        say("No problems found.")?;
    } else {
        findings.iter().try_for_each(|finding| {
            say(format_args!(
                "Problem: {}.\n   Cure: {}.\n",
                printable(&finding.problem),
                printable(&finding.cure)
            ))
        })?;
    }
    ensure!(
        findings.is_empty(),
        "found {} problem{}",
        findings.len(),
        if findings.len() == 1 { "" } else { "s" }
    );
    Ok(())
}
