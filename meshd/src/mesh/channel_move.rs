//! An admin's move of the whole mesh to other channels. It is a trial until every member that
//! answered before it has answered again.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use meshcore::identity::NodeId;
use meshcore::{Instant, Refusal};

use super::Mesh;
use crate::control::admin::{ChannelMove, ChannelView, Done};
use crate::net::Netlink;
use crate::net::radio::Radios;
use crate::settings::RadioSlot;
use crate::sys;
use crate::wifi::{Channels, NOTICE, Plan, Trial};

/// The topology queries that find who is in reach before a move. One answer may be lost.
const ROUNDS_BEFORE: usize = 3;
const ROUND: Duration = Duration::from_secs(1);
/// How long a trial outlasts the admin's wait, for its confirmation to reach every host.
const CONFIRMATION_S: u16 = 15;

/// Members' names.
type Members = BTreeMap<NodeId, String>;

async fn plan_in_force(mesh: &Mesh) -> Result<Plan> {
    (mesh.engine.call(|engine| Plan::in_force(&engine.node))).await
}

pub async fn channels(mesh: Mesh) -> Result<ChannelView> {
    let Plan { settled, trial, .. } = plan_in_force(&mesh).await?;
    Ok(ChannelView {
        channel: settled.first.number(),
        second_channel: settled.second.number(),
        trying_channel: trial.map(|trial| trial.channels.first.number()),
    })
}

/// Runs one topology query, and returns the other members that have answered any since `since`.
async fn answering(mesh: &Mesh, since: Instant) -> Result<Members> {
    mesh.map(None, None, ROUND).await?;
    let members = mesh.engine.call(move |engine| {
        let node = &engine.node;
        let recent = node.topology().filter(|answer| answer.at >= since);
        let addresses: std::collections::BTreeSet<_> =
            recent.map(|answer| answer.sighting.node).collect();
        node.members()
            .filter(|member| member.id != node.me().id && addresses.contains(&member.id.into()))
            .map(|member| (member.id, member.name.to_string()))
            .collect()
    });
    members.await
}

/// Fails if one of this host's own radios may not send on its new channel.
async fn check_own_radios(mesh: &Mesh, to: Channels) -> Result<()> {
    let wifi = mesh.settings.borrow().wifi.clone();
    for device in Netlink::connect()?.devices().await? {
        let channel = match wifi.slot_of(&device.name) {
            Some(RadioSlot::First) => to.first,
            Some(RadioSlot::Second) => to.second,
            None => continue,
        };
        (Radios::connect()?.capabilities(&device).await?).check_channel(channel)?;
    }
    Ok(())
}

/// Replaces the plan `expected`, unless another admin has done so.
async fn publish(
    mesh: &Mesh,
    expected: Plan,
    settled: Channels,
    trial: Option<Trial>,
) -> Result<Plan> {
    let published = mesh.engine.call(move |engine| {
        ensure!(
            Plan::in_force(&engine.node) == expected,
            "another admin has changed the channel meanwhile; `meshd channel` shows it"
        );
        Plan::publish(&mut engine.node, sys::now(), settled, trial)
    });
    let plan = published.await??;
    mesh.directory.send_replace(());
    Ok(plan)
}

/// Tries the channels `to` for at most `wait_s`, and returns how many other members moved.
async fn try_channels(mesh: &Mesh, from: Plan, to: Channels, wait_s: u16) -> Result<usize> {
    let started = sys::now();
    let mut missing = Members::new();
    for _ in 0..ROUNDS_BEFORE {
        missing.extend(answering(mesh, started).await?);
    }
    let count = missing.len();
    let trial = Trial {
        channels: to,
        seconds: wait_s.saturating_add(CONFIRMATION_S),
    };
    let tried = publish(mesh, from, from.settled, Some(trial)).await?;
    let deadline = sys::now() + NOTICE + Duration::from_secs(wait_s.into());
    // Hosts that learned of the move later also switch later, and until then their answers prove
    // nothing.
    tokio::time::sleep(2 * NOTICE).await;
    let switched = sys::now();
    while !missing.is_empty() && sys::now() < deadline {
        let answered = answering(mesh, switched).await?;
        missing.retain(|id, _| !answered.contains_key(id));
    }
    if missing.is_empty() {
        return publish(mesh, tried, to, None).await.map(|_| count);
    }
    publish(mesh, tried, from.settled, None).await?;
    let mut names: Vec<_> = missing.into_values().collect();
    names.sort_unstable();
    bail!(
        "the move is undone, because these members were out of reach after it: {}; they may run an older meshd, or be barred from that channel, or hear too much noise on it. Try another channel, or add --force to leave them behind",
        names.join(", ")
    )
}

async fn carry_out(mesh: Mesh, request: ChannelMove) -> Result<Done> {
    let is_admin = mesh.engine.call(|engine| engine.node.is_admin()).await?;
    ensure!(is_admin, Refusal::NotAdmin);
    let from = plan_in_force(&mesh).await?;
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
        publish(&mesh, from, to, None).await?;
        format!("The mesh is moving to {place}.")
    } else {
        check_own_radios(&mesh, to).await?;
        let count = try_channels(&mesh, from, to, request.wait_s).await?;
        format!("The mesh is on {place}. Other members that were in reach, and still are: {count}.")
    };
    mesh.save_now.notify_one();
    Ok(Done {
        message,
        invite: None,
    })
}

/// Moves the mesh. A move that has begun goes on even if its client has gone.
pub async fn move_mesh(mesh: Mesh, request: ChannelMove) -> Result<Done> {
    let outcome = tokio::spawn(carry_out(mesh, request)).await;
    outcome.context("the daemon is stopping")?
}
