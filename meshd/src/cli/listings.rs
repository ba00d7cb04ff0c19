//! The daemon's answers, laid out for people.

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;

use super::table::{align, table};
use super::{Format, say};
use crate::control::views::{Group, Member, Neighbor, Route, Status, Trace, TracePath};
use crate::control::{self, Request};
use crate::state::StateDir;

pub(super) fn show<T: DeserializeOwned>(
    state: &StateDir,
    request: Request,
    format: Format,
    lay_out: impl FnOnce(T) -> String,
) -> Result<()> {
    let answer = control::ask(state, &request)?;
    if format.json {
        return say(super::json(&answer, true)?);
    }
    say(lay_out(serde_json::from_value(answer).context("the daemon is of another version; restart it")?))
}

pub fn status(status: Status) -> String {
    let counters = &status.counters;
    let mut rows = vec![
        ("name", format!("{} ({})", status.name, status.id)),
        (
            "network",
            format!("{}{}", status.network, if status.authority { " (this host is its authority)" } else { "" }),
        ),
        ("interface", status.interface),
        ("ipv4", format!("{} in {}", status.ipv4, status.ipv4_range)),
        ("ipv6", status.ipv6.to_string()),
        ("neighbors", status.neighbors.to_string()),
        ("members", status.members.to_string()),
        ("uptime", format!("{}:{:02}:{:02}", status.uptime_s / 3600, status.uptime_s / 60 % 60, status.uptime_s % 60)),
        ("packets", format!("{} sent, {} received, {} relayed", counters.sent, counters.delivered, counters.relayed)),
    ];
    let dropped = counters.dropped.iter().map(|(reason, count)| {
        format!("{count} {}", serde_json::json!(reason).as_str().unwrap_or_default().replace('_', " "))
    });
    rows.extend(Some(("dropped", dropped.collect::<Vec<_>>().join(", "))).filter(|row| !row.1.is_empty()));
    rows.extend(
        status
            .links
            .into_iter()
            .map(|it| ("link", format!("{}: {}", it.name, it.problem.as_deref().unwrap_or("in use")))),
    );
    rows.extend(status.cell.map(|it| {
        ("cell", format!("{} on {}: {}, channel {}, BSSID {}", it.name, it.interface, it.mode, it.channel, it.bssid))
    }));
    rows.extend(status.warnings.into_iter().map(|warning| ("WARNING", warning)));
    align(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
}

fn speed(mbps: Option<f64>) -> String {
    mbps.map_or("-".to_owned(), |mbps| format!("{mbps} Mb/s"))
}

pub fn neighbors(neighbors: Vec<Neighbor>) -> String {
    let row = |it: Neighbor| {
        [
            it.name,
            it.interface,
            if it.stalled { "stalled" } else { "up" }.to_owned(),
            it.signal_dbm.map_or("-".to_owned(), |dbm| format!("{dbm} dBm")),
            format!("{} %", it.inbound_percent),
            format!("{} %", it.outbound_percent),
            format!("{:.2}", it.cost),
            format!("{:.1} ms", it.rtt_ms),
            it.cipher.to_string(),
            speed(it.mbps),
        ]
    };
    let heading = ["NAME", "INTERFACE", "STATE", "SIGNAL", "IN", "OUT", "COST", "RTT", "CIPHER", "SPEED"];
    table(heading, neighbors.into_iter().map(row), "No neighbours are in range. `meshd doctor` may say why.")
}

pub fn members(members: Vec<Member>) -> String {
    let row = |it: Member| {
        [
            it.name,
            it.ipv4.to_string(),
            it.ipv6.to_string(),
            it.id.to_string(),
            if it.this_host { "this host" } else { "" }.into(),
        ]
    };
    table(["NAME", "IPV4", "IPV6", "ID", ""], members.into_iter().map(row), "")
}

pub fn routes(routes: Vec<Route>) -> String {
    let rows = routes.into_iter().flat_map(|Route { destination, paths, .. }| {
        paths.into_iter().map(move |it| {
            let state = if it.stalled {
                "stalled"
            } else if it.active {
                "active"
            } else {
                "standby"
            };
            [
                destination.clone(),
                it.next_hop,
                it.last_hop,
                it.hops.to_string(),
                format!("{:.2}", it.cost),
                state.to_owned(),
            ]
        })
    });
    table(
        ["DESTINATION", "NEXT HOP", "LAST HOP", "HOPS", "COST", "STATE"],
        rows,
        "No routes. They are found when traffic needs them.",
    )
}

pub fn groups(groups: Vec<Group>) -> String {
    let row = |it: Group| {
        let role = if it.member {
            "member"
        } else if it.sending {
            "sender"
        } else {
            "relay"
        };
        let or_dash = |text: String| if text.is_empty() { "-".to_owned() } else { text };
        let [leader, upstream] = [it.leader, it.upstream].map(|name| or_dash(name.unwrap_or_default()));
        let counters = it.counters;
        let [sent, received, relayed, repairs] =
            [counters.sent, counters.received, counters.relayed, counters.repairs].map(|it| it.to_string());
        [
            it.group.to_string(),
            role.into(),
            leader,
            upstream,
            or_dash(it.downstream.join(",")),
            sent,
            received,
            relayed,
            repairs,
        ]
    };
    let heading = ["GROUP", "ROLE", "LEADER", "UPSTREAM", "DOWNSTREAM", "SENT", "RECEIVED", "RELAYED", "REPAIRS"];
    table(heading, groups.into_iter().map(row), "This host is on no multicast tree.")
}

pub fn trace(trace: Trace) -> String {
    let path = |(index, path): (usize, TracePath)| {
        let role = if path.active { "active" } else { "standby" };
        let outcome = path.rtt_ms.map_or("broken".to_owned(), |rtt| format!("round trip {rtt:.1} ms"));
        let rows = (1..).zip(path.hops).map(|(hop, it): (u8, _)| {
            [
                hop.to_string(),
                it.name,
                format!("{} %", it.quality_percent),
                format!("{:.2}", it.cost),
                format!("{:.1} ms", it.rtt_ms),
                speed(it.mbps),
            ]
        });
        let hops = table(
            ["HOP", "NAME", "QUALITY", "COST", "LINK RTT", "SPEED"],
            rows,
            &format!("no answer through {}", path.next_hop),
        );
        format!("Path {} to {} ({role}): {outcome}\n  {}", index + 1, trace.destination, hops.replace('\n', "\n  "))
    };
    trace.paths.into_iter().enumerate().map(path).collect::<Vec<_>>().join("\n")
}
