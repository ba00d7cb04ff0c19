//! `meshd web`, and the addresses of the organiser's pages.

use anyhow::Result;
use clap::Args;

use super::control::Request;
use super::organiser::Opened;
use crate::control;
use crate::control::listing::{self, Format};
use crate::state::StateDir;
use crate::text::terminal::say;

/// Prints the address of one of the organiser's pages, with this user's token.
pub fn print_page(state: &StateDir, page: &str) -> Result<()> {
    let opened: Opened = serde_json::from_value(control::ask(state, &Request::OpenWeb)?)?;
    say(opened.url.replace("/#", &format!("/{page}#")))
}

#[derive(Args)]
pub struct Options {
    /// Turn it off again
    #[arg(long)]
    off: bool,
    /// Give the lasting token that only reads, for Prometheus or a screen on the wall
    #[arg(long, conflicts_with = "off")]
    read_only: bool,
    /// End the rights of all open pages, or with --read-only replace that token
    #[arg(long, conflicts_with = "off")]
    renew: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(state: &StateDir, options: Options) -> Result<()> {
    let Options {
        off,
        read_only,
        renew,
        format,
    } = options;
    let request = if off {
        return control::ask(state, &Request::CloseWeb).map(drop);
    } else if read_only {
        Request::OpenWebToRead { renew }
    } else if renew {
        Request::RenewWeb
    } else {
        Request::OpenWeb
    };
    listing::show(state, request, format, |opened: Opened| opened.url)
}
