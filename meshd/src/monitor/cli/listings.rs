//! The daemon's answers, laid out for people.

use crate::monitor::reach::EventView;
use crate::monitor::responder::Speed;
use crate::monitor::views::{
    Cell, Group, HostReport, Member, Neighbor, Route, Status, Trace, TracePath,
};
use crate::text::named;
use crate::text::table::{align, table};

/// What there is to say of a host's power, temperature and channel.
pub fn health(report: &HostReport) -> String {
    let source = if report.on_battery {
        "on battery"
    } else {
        "plugged in"
    };
    let parts = [
        report
            .battery_percent
            .map(|percent| format!("{source}, {percent} %")),
        (report.undervoltage == Some(true)).then(|| "undervoltage".to_owned()),
        report.temperature_c.map(|degrees| format!("{degrees} °C")),
        report
            .channel_load_percent
            .map(|percent| format!("channel {percent} % busy")),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(", ")
}

pub fn status(status: Status) -> String {
    let counters = &status.counters;
    let mut rows = vec![
        ("name", format!("{} ({})", status.name, status.id)),
        (
            "title",
            Some(status.title)
                .filter(|title| *title != status.name)
                .unwrap_or_default(),
        ),
        (
            "network",
            format!(
                "{}{}",
                named(&status.network_title, &status.network),
                if status.authority {
                    " (this host is its authority)"
                } else {
                    ""
                }
            ),
        ),
        ("interface", status.interface),
        ("ipv4", format!("{} in {}", status.ipv4, status.ipv4_range)),
        ("ipv6", status.ipv6.to_string()),
        ("neighbors", status.neighbors.to_string()),
        ("members", status.members.to_string()),
        ("in reach", status.reachable.to_string()),
        (
            "health",
            status.host.as_ref().map(health).unwrap_or_default(),
        ),
        (
            "uptime",
            format!(
                "{}:{:02}:{:02}",
                status.uptime_s / 3600,
                status.uptime_s / 60 % 60,
                status.uptime_s % 60
            ),
        ),
        (
            "packets",
            format!(
                "{} sent, {} received, {} relayed",
                counters.sent, counters.delivered, counters.relayed
            ),
        ),
    ];
    let dropped = counters.dropped.iter().map(|(reason, count)| {
        format!(
            "{count} {}",
            serde_json::json!(reason)
                .as_str()
                .unwrap_or_default()
                .replace('_', " ")
        )
    });
    rows.push(("dropped", dropped.collect::<Vec<_>>().join(", ")));
    rows.retain(|(_, value)| !value.is_empty());
    rows.extend(status.links.into_iter().map(|link| {
        (
            "link",
            format!(
                "{}: {}",
                link.name,
                link.problem.as_deref().unwrap_or("in use")
            ),
        )
    }));
    let cells = status.cell.into_iter().chain(status.second_cell);
    rows.extend(cells.map(|cell| ("cell", describe_cell(&cell))));
    rows.extend(
        status
            .warnings
            .into_iter()
            .map(|warning| ("WARNING", warning)),
    );
    align(
        rows.into_iter()
            .map(|(label, value)| [label.to_owned(), value]),
    )
}

fn describe_cell(cell: &Cell) -> String {
    let rate = (cell.multicast_mbps).map_or("the driver's own rate".into(), |mbps| {
        format!("{mbps} Mb/s")
    });
    format!(
        "{} on {}: {}, channel {}, BSSID {}, multicast at {rate}",
        cell.name, cell.interface, cell.mode, cell.channel, cell.bssid
    )
}

fn speed(mbps: Option<f64>) -> String {
    mbps.map_or("-".to_owned(), |mbps| format!("{mbps} Mb/s"))
}

pub fn neighbors(neighbors: Vec<Neighbor>) -> String {
    let row = |neighbor: Neighbor| {
        [
            neighbor.name,
            neighbor.interface,
            if neighbor.stalled { "stalled" } else { "up" }.to_owned(),
            neighbor
                .signal_dbm
                .map_or("-".to_owned(), |dbm| format!("{dbm} dBm")),
            format!("{} %", neighbor.inbound_percent),
            format!("{} %", neighbor.outbound_percent),
            format!("{:.2}", neighbor.cost),
            format!("{:.1} ms", neighbor.rtt_ms),
            neighbor.cipher.to_string(),
            speed(neighbor.mbps),
        ]
    };
    let heading = [
        "NAME",
        "INTERFACE",
        "STATE",
        "SIGNAL",
        "IN",
        "OUT",
        "COST",
        "RTT",
        "CIPHER",
        "SPEED",
    ];
    table(
        heading,
        neighbors.into_iter().map(row),
        "No neighbours are in range. `meshd doctor` may say why.",
    )
}

pub fn members(members: Vec<Member>) -> String {
    let row = |member: Member| {
        [
            named(&member.condition.title, &member.name),
            member.ipv4.to_string(),
            member.ipv6.to_string(),
            member.id.to_string(),
            if member.this_host {
                "this host".into()
            } else {
                member.condition.summary()
            },
        ]
    };
    table(
        ["NAME", "IPV4", "IPV6", "ID", "STATE"],
        members.into_iter().map(row),
        "",
    )
}

pub fn timeline(events: Vec<EventView>) -> String {
    let row = |event: EventView| {
        [
            format!("{} ago", crate::text::span(event.age_s)),
            event.text,
        ]
    };
    table(
        ["WHEN", "WHAT"],
        events.into_iter().rev().map(row),
        "Nothing has happened yet.",
    )
}

pub fn measured_speed(speed: Speed) -> String {
    let delay = match speed.rtt_ms.zip(speed.max_rtt_ms) {
        Some((median, longest)) => {
            format!("{median:.1} ms there and back, at most {longest:.1} ms")
        }
        None => "no probe came back".to_owned(),
    };
    let rows = [
        (
            format!("to {}", speed.destination),
            format!("{} Mb/s", speed.send_mbps),
        ),
        (
            format!("from {}", speed.destination),
            format!("{} Mb/s", speed.receive_mbps),
        ),
        ("loss".to_owned(), format!("{} %", speed.loss_percent)),
        ("delay".to_owned(), delay),
    ];
    align(rows.map(<[String; 2]>::from))
}

pub fn routes(routes: Vec<Route>) -> String {
    let rows = routes.into_iter().flat_map(
        |Route {
             destination, paths, ..
         }| {
            paths.into_iter().map(move |path| {
                let state = if path.stalled {
                    "stalled"
                } else if path.active {
                    "active"
                } else {
                    "standby"
                };
                [
                    destination.clone(),
                    path.next_hop,
                    path.last_hop,
                    path.hops.to_string(),
                    format!("{:.2}", path.cost),
                    state.to_owned(),
                ]
            })
        },
    );
    table(
        [
            "DESTINATION",
            "NEXT HOP",
            "LAST HOP",
            "HOPS",
            "COST",
            "STATE",
        ],
        rows,
        "No routes. They are found when traffic needs them.",
    )
}

pub fn groups(groups: Vec<Group>) -> String {
    let row = |group: Group| {
        let role = if group.member {
            "member"
        } else if group.sending {
            "sender"
        } else {
            "relay"
        };
        let or_dash = |text: String| {
            if text.is_empty() {
                "-".to_owned()
            } else {
                text
            }
        };
        let [leader, upstream] =
            [group.leader, group.upstream].map(|name| or_dash(name.unwrap_or_default()));
        let counters = group.counters;
        let [sent, received, relayed, repairs] = [
            counters.sent,
            counters.received,
            counters.relayed,
            counters.repairs,
        ]
        .map(|count| count.to_string());
        [
            group.group.to_string(),
            role.into(),
            leader,
            upstream,
            or_dash(group.downstream.join(",")),
            sent,
            received,
            relayed,
            repairs,
        ]
    };
    let heading = [
        "GROUP",
        "ROLE",
        "LEADER",
        "UPSTREAM",
        "DOWNSTREAM",
        "SENT",
        "RECEIVED",
        "RELAYED",
        "REPAIRS",
    ];
    table(
        heading,
        groups.into_iter().map(row),
        "This host is on no multicast tree.",
    )
}

pub fn trace(trace: Trace) -> String {
    let path = |(index, path): (usize, TracePath)| {
        let role = if path.active { "active" } else { "standby" };
        let outcome = path
            .rtt_ms
            .map_or("broken".to_owned(), |rtt| format!("round trip {rtt:.1} ms"));
        let rows = (1..).zip(path.hops).map(|(hop, measured): (u8, _)| {
            [
                hop.to_string(),
                measured.name,
                format!("{} %", measured.quality_percent),
                format!("{:.2}", measured.cost),
                format!("{:.1} ms", measured.rtt_ms),
                speed(measured.mbps),
            ]
        });
        let hops = table(
            ["HOP", "NAME", "QUALITY", "COST", "LINK RTT", "SPEED"],
            rows,
            &format!("no answer through {}", path.next_hop),
        );
        format!(
            "Path {} to {} ({role}): {outcome}\n  {}",
            index + 1,
            trace.destination,
            hops.replace('\n', "\n  ")
        )
    };
    trace
        .paths
        .into_iter()
        .enumerate()
        .map(path)
        .collect::<Vec<_>>()
        .join("\n")
}

/// Lines for /etc/hosts.
pub fn hosts(members: Vec<Member>) -> String {
    let lines = |member: Member| {
        [member.ipv4.to_string(), member.ipv6.to_string()]
            .map(|address| format!("{address} {}.{}", member.name, crate::dns::DOMAIN))
    };
    members
        .into_iter()
        .flat_map(lines)
        .collect::<Vec<_>>()
        .join("\n")
}
