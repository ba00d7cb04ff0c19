//! Printing the daemon's answer to a request.

use anyhow::{Context, Result};
use clap::Args;
use serde::de::DeserializeOwned;

use super::Message;
use crate::control;
use crate::state::StateDir;
use crate::text::terminal::say;

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
}

pub fn show<T: DeserializeOwned>(
    state: &StateDir,
    request: impl Message,
    format: Format,
    lay_out: impl FnOnce(T) -> String,
) -> Result<()> {
    let answer = control::ask(state, &request)?;
    if format.json {
        return say(crate::text::terminal::json(&answer, true)?);
    }
    say(lay_out(
        serde_json::from_value(answer).context("the daemon is of another version; restart it")?,
    ))
}
