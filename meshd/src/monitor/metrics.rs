//! `/metrics`. Names may be added; none may change.

use anyhow::Result;
use meshcore::Counters;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::views::{Condition, Member, Neighbor, Status};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;
type Gauges = Family<Labels, Gauge<f64, std::sync::atomic::AtomicU64>>;

pub fn encode(
    status: &Status,
    neighbors: &[Neighbor],
    members: &[Member],
    guests: usize,
) -> Result<String> {
    let mut registry = Registry::with_prefix("meshd");
    register_traffic(&mut registry, &status.counters);
    register_state(&mut registry, status, guests);
    register_drops(&mut registry, &status.counters)?;
    register_links(&mut registry, neighbors);
    register_members(&mut registry, members);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(text)
}

fn register_traffic(registry: &mut Registry, counters: &Counters) {
    for (name, help, value) in [
        (
            "packets_sent",
            "IP packets from this host to other members",
            counters.sent,
        ),
        (
            "packets_received",
            "IP packets from other members to this host",
            counters.delivered,
        ),
        (
            "packets_relayed",
            "Packets passed on for others",
            counters.relayed,
        ),
        (
            "data_bytes",
            "Bytes sent in datagrams that carry an IP packet",
            counters.data_bytes,
        ),
        (
            "retransmissions",
            "Frames sent again on the same link",
            counters.retransmitted,
        ),
        (
            "packets_salvaged",
            "Packets taken off a silent link and sent another way",
            counters.salvaged,
        ),
        (
            "failovers",
            "Times that a silent link's packets were sent another way",
            counters.failovers,
        ),
        (
            "suspicions",
            "Times that a next hop was suspected of dropping packets",
            counters.suspicions,
        ),
        (
            "route_requests",
            "Route requests that this host started",
            counters.requests,
        ),
        (
            "link_handshakes",
            "Finished handshakes with neighbours",
            counters.link_handshakes,
        ),
        (
            "session_handshakes",
            "Finished end-to-end handshakes",
            counters.session_handshakes,
        ),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
}

fn register_state(registry: &mut Registry, status: &Status, guests: usize) {
    for (name, help, value) in [
        ("members", "Members in the directory", status.members),
        (
            "members_reachable",
            "Members in reach, this host included",
            status.reachable,
        ),
        ("neighbors", "Members in direct range", status.neighbors),
        ("guests", "Guests who have picked a nickname", guests),
        (
            "warnings",
            "Warnings that `meshd status` shows",
            status.warnings.len(),
        ),
        (
            "uptime_seconds",
            "Time since the mesh started",
            status.uptime_s as usize,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
}

fn register_drops(registry: &mut Registry, counters: &Counters) -> Result<()> {
    let drops = Family::<Labels, Counter>::default();
    for (reason, count) in counters.drops() {
        let reason = serde_json::to_value(reason)?
            .as_str()
            .unwrap_or_default()
            .to_owned();
        drops.get_or_create(&vec![("reason", reason)]).inc_by(count);
    }
    registry.register("dropped", "Datagrams and packets dropped, by reason", drops);
    Ok(())
}

fn register_members(registry: &mut Registry, members: &[Member]) {
    let mut per_member = |name, help, value: fn(&Condition) -> Option<f64>| {
        let family = Gauges::default();
        for member in members {
            if let Some(value) = value(&member.condition) {
                family
                    .get_or_create(&vec![("member", member.name.clone())])
                    .set(value);
            }
        }
        registry.register(name, help, family);
    };
    per_member(
        "member_reachable",
        "1 while the member is in reach",
        |member| Some(u8::from(member.reachable).into()),
    );
    per_member(
        "member_missing",
        "1 while it is lost, unless it shut down or is a visitor's",
        |member| Some(u8::from(member.is_missing()).into()),
    );
    per_member(
        "member_last_seen_seconds",
        "Time since it was last known to run",
        |member| member.last_seen_s.map(|age| age as f64),
    );
    per_member("member_battery_ratio", "Charge of its battery", |member| {
        Some(f64::from(member.host.as_ref()?.battery_percent?) / 100.0)
    });
    per_member(
        "member_undervoltage",
        "1 if its supply has lately been too weak",
        |member| Some(u8::from(member.host.as_ref()?.undervoltage?).into()),
    );
    per_member(
        "member_temperature_celsius",
        "Its hottest sensor",
        |member| member.host.as_ref()?.temperature_c.map(f64::from),
    );
    per_member(
        "member_channel_load_ratio",
        "Load on its busiest radio channel",
        |member| Some(f64::from(member.host.as_ref()?.channel_load_percent?) / 100.0),
    );
}

fn register_links(registry: &mut Registry, neighbors: &[Neighbor]) {
    let mut per_link = |name, help, value: fn(&Neighbor) -> Option<f64>| {
        let family = Gauges::default();
        for (link, value) in neighbors
            .iter()
            .filter_map(|link| Some((link, value(link)?)))
        {
            let interface = link.interface.replace(['"', '\\'], "_");
            family
                .get_or_create(&vec![
                    ("neighbor", link.name.clone()),
                    ("interface", interface),
                ])
                .set(value);
        }
        registry.register(name, help, family);
    };
    per_link(
        "link_quality_ratio",
        "Chance that a frame crosses at the first try",
        |neighbor| Some(f64::from(neighbor.quality_percent) / 100.0),
    );
    per_link("link_rtt_seconds", "Smoothed round trip", |neighbor| {
        Some(neighbor.rtt_ms / 1000.0)
    });
    per_link(
        "link_stalled",
        "1 while the neighbour does not answer",
        |neighbor| Some(u8::from(neighbor.stalled).into()),
    );
    per_link(
        "link_signal_dbm",
        "Signal strength, on a radio",
        |neighbor| neighbor.signal_dbm.map(f64::from),
    );
    per_link(
        "link_speed_bits_per_second",
        "Estimated speed, if nothing else uses the channel",
        |link| link.mbps.map(|mbps| (mbps * 1e6).round()),
    );
}
