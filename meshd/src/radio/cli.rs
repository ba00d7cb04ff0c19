//! `meshd channel`: showing the mesh's Wi-Fi channels, and moving it.

use std::io::IsTerminal;

use anyhow::Result;
use clap::Args;
use meshcore::identity::Channel;

use super::channel_move::{ChannelMove, ChannelView};
use super::control::Request;
use crate::admin::orders::Done;
use crate::control::Conversation;
use crate::control::listing::{self, Format};
use crate::state::StateDir;
use crate::text::terminal::{self, say};

#[derive(Args)]
pub struct Options {
    /// The channel to move to; only an admin may
    #[arg(value_name = "NUMBER")]
    channel: Option<Channel>,
    /// The channel for hosts' second radios [default: as it is, unless the first overlaps it]
    #[arg(long, value_name = "NUMBER")]
    second: Option<Channel>,
    /// Undo the move unless every member that was in reach answers within this time
    #[arg(long, value_name = "SECONDS", default_value_t = 90)]
    #[arg(value_parser = clap::value_parser!(u16).range(10..=900))]
    wait: u16,
    /// Move without a trial, even if members are left behind
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
}

fn describe(view: ChannelView) -> String {
    let trial = view.trying_channel.map_or(String::new(), |channel| {
        format!(" A move to channel {channel} is on trial.")
    });
    format!(
        "The mesh is on channel {}, with second radios on {}.{trial}",
        view.channel, view.second_channel
    )
}

pub fn run(state: &StateDir, options: Options) -> Result<()> {
    if options.channel.is_none() && options.second.is_none() {
        return listing::show(state, Request::Channels, options.format, describe);
    }
    let request = ChannelMove {
        channel: options.channel,
        second: options.second,
        wait_s: options.wait,
        force: options.force,
    };
    let conversation = Conversation::open(state, &Request::MoveChannel { request })?;
    if !options.force && std::io::stderr().is_terminal() {
        eprintln!("A move takes 15 to {} seconds.", options.wait + 10);
    }
    let done: Done = serde_json::from_value(conversation.without_timeout()?.finish()?)?;
    if options.format.json {
        let channels = crate::control::ask(state, &Request::Channels)?;
        return say(terminal::json(&channels, true)?);
    }
    say(done.message)
}
