//! An admin's move of the whole mesh to other channels. It is a trial until every member that
//! answered before it has answered again.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use meshcore::identity::{Channel, NodeId};
use meshcore::{Instant, Refusal};
use serde::{Deserialize, Serialize};

use super::{Channels, NOTICE, Plan, Trial};
use crate::admin::orders::Done;
use crate::host::Host;
use crate::linux::nl80211::Radios;
use crate::linux::{Netlink, sys};
use crate::monitor::Monitor;
use crate::settings::RadioSlot;

/// The topology queries that find who is in reach before a move. One answer may be lost.
const ROUNDS_BEFORE: usize = 3;
const ROUND: Duration = Duration::from_secs(1);
/// How long a trial outlasts the admin's wait, for its confirmation to reach every host.
const CONFIRMATION_S: u16 = 15;

/// Members' names.
type Members = BTreeMap<NodeId, String>;

/// A move of the whole mesh. A channel that is left out stays, if it can.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ChannelMove {
    pub channel: Option<Channel>,
    pub second: Option<Channel>,
    /// How long members may take to answer on the new channel.
    pub wait_s: u16,
    /// Moves without a trial.
    pub force: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ChannelView {
    pub channel: u8,
    /// For hosts' second radios.
    pub second_channel: u8,
    /// Present while a move is on trial.
    pub trying_channel: Option<u8>,
}

async fn plan_in_force(host: &Host) -> Result<Plan> {
    (host.node(|node| Plan::in_force(node))).await
}

pub async fn channels(host: &Host) -> Result<ChannelView> {
    let Plan { settled, trial, .. } = plan_in_force(host).await?;
    Ok(ChannelView {
        channel: settled.first.number(),
        second_channel: settled.second.number(),
        trying_channel: trial.map(|trial| trial.channels.first.number()),
    })
}

/// Runs one topology query, and returns the other members that have answered any since `since`.
async fn answering(monitor: &Monitor, since: Instant) -> Result<Members> {
    monitor.map(None, None, ROUND).await?;
    let members = monitor.host.node(move |node| {
        let recent = node.topology().filter(|answer| answer.at >= since);
        let addresses: std::collections::BTreeSet<_> =
            recent.map(|answer| answer.report.node).collect();
        node.members()
            .filter(|member| member.id != node.me().id && addresses.contains(&member.id.into()))
            .map(|member| (member.id, member.name.to_string()))
            .collect()
    });
    members.await
}

/// Fails if one of this host's own radios may not send on its new channel.
async fn check_own_radios(host: &Host, to: Channels) -> Result<()> {
    let wifi = host.settings.borrow().wifi.clone();
    for netdev in Netlink::connect()?.netdevs().await? {
        let channel = match wifi.slot_of(&netdev.name) {
            Some(RadioSlot::First) => to.first,
            Some(RadioSlot::Second) => to.second,
            None => continue,
        };
        (Radios::connect()?.capabilities(&netdev).await?).check_channel(channel)?;
    }
    Ok(())
}

/// Replaces the plan `expected`, unless another admin has done so.
async fn publish(
    host: &Host,
    expected: Plan,
    settled: Channels,
    trial: Option<Trial>,
) -> Result<Plan> {
    let published = host.node(move |node| {
        ensure!(
            Plan::in_force(node) == expected,
            "another admin has changed the channel meanwhile; `meshd channel` shows it"
        );
        Plan::publish(node, sys::now(), settled, trial)
    });
    let plan = published.await??;
    host.directory.note_change();
    Ok(plan)
}

/// Tries the channels `to` for at most `wait_s`, and returns how many other members moved.
async fn try_channels(monitor: &Monitor, from: Plan, to: Channels, wait_s: u16) -> Result<usize> {
    let host = &monitor.host;
    let started = sys::now();
    let mut missing = Members::new();
    for _ in 0..ROUNDS_BEFORE {
        missing.extend(answering(monitor, started).await?);
    }
    let count = missing.len();
    let trial = Trial {
        channels: to,
        seconds: wait_s.saturating_add(CONFIRMATION_S),
    };
    let tried = publish(host, from, from.settled, Some(trial)).await?;
    let deadline = sys::now() + NOTICE + Duration::from_secs(wait_s.into());
    // Hosts that learned of the move later also switch later, and until then their answers prove
    // nothing.
    tokio::time::sleep(2 * NOTICE).await;
    let switched = sys::now();
    while !missing.is_empty() && sys::now() < deadline {
        let answered = answering(monitor, switched).await?;
        missing.retain(|id, _| !answered.contains_key(id));
    }
    if missing.is_empty() {
        return publish(host, tried, to, None).await.map(|_| count);
    }
    publish(host, tried, from.settled, None).await?;
    let mut names: Vec<_> = missing.into_values().collect();
    names.sort_unstable();
    bail!(
        "the move is undone, because these members were out of reach after it: {}; they may be barred from that channel, or hear too much noise on it. Try another channel, or add --force to leave them behind",
        names.join(", ")
    )
}

async fn carry_out(monitor: Monitor, request: ChannelMove) -> Result<Done> {
    let host = &monitor.host;
    let is_admin = host.node(|node| node.is_admin()).await?;
    ensure!(is_admin, Refusal::NotAdmin);
    let from = plan_in_force(host).await?;
    ensure!(
        from.trial.is_none(),
        "a move is under way; wait until `meshd channel` shows that it is over"
    );
    let to = from.settled.moved(request.channel, request.second)?;
    let place = format!(
        "channel {}, with second radios on {}",
        to.first.number(),
        to.second.number()
    );
    let message = if to == from.settled {
        format!("The mesh is already on {place}.")
    } else if request.force {
        publish(host, from, to, None).await?;
        format!("The mesh is moving to {place}.")
    } else {
        check_own_radios(host, to).await?;
        let count = try_channels(&monitor, from, to, request.wait_s).await?;
        format!("The mesh is on {place}. Other members that were in reach, and still are: {count}.")
    };
    host.directory.save_soon();
    Ok(Done {
        message,
        invite: None,
    })
}

/// Moves the mesh. A move that has begun goes on even if its client has gone.
pub async fn move_mesh(monitor: Monitor, request: ChannelMove) -> Result<Done> {
    let outcome = tokio::spawn(carry_out(monitor, request)).await;
    outcome.context("the daemon is stopping")?
}
