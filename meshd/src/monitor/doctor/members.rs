//! What is wrong with the members: being alone, hosts that are lost, and hosts that soon may be.

use meshcore::identity::NodeId;
use meshcore::{Instant, Node};

use crate::monitor::reach::{Journal, State};
use crate::monitor::views::{self, HostReport, Member};
use crate::problems::{Check, Finding};
use crate::text;

const LOW_BATTERY_PERCENT: u8 = 20;
/// A Raspberry Pi slows itself down from here on.
const HOT_C: i8 = 85;
const BUSY_CHANNEL_PERCENT: u8 = 80;
/// A host's report counts until an organiser's host has had the time to ask twice more.
const REPORT_LIFETIME_S: u64 = 1500;
/// The channel's load changes faster than that.
const LOAD_LIFETIME_S: u64 = 30;
/// How long a host that has just joined may take to meet its first neighbour.
const FIRST_MEETING_S: u32 = 15;

fn titles(members: &[&Member]) -> String {
    let titles: Vec<_> = members
        .iter()
        .map(|member| member.condition.title.as_str())
        .collect();
    text::enumerate(&titles)
}

fn is_low(report: &HostReport) -> bool {
    report.on_battery
        && report
            .battery_percent
            .is_some_and(|percent| percent <= LOW_BATTERY_PERCENT)
}

pub fn examine_members(node: &Node, journal: &Journal, now: Instant) -> Vec<Finding> {
    let members = views::members(node, journal, now);
    let mut findings = match alone(node, &members, now) {
        Some(finding) => vec![finding],
        None => {
            let missing = members
                .iter()
                .filter(|member| member.condition.is_missing());
            let groups = journal.groups(missing.map(|member| member.id));
            groups.iter().map(|group| lost(&members, group)).collect()
        }
    };
    findings.extend(members.iter().flat_map(ailments));
    findings.extend(busy_channel(&members));
    findings
}

fn alone(node: &Node, members: &[Member], now: Instant) -> Option<Finding> {
    let has_joined = node.membership().authority_secret.is_none();
    let is_overdue = has_joined && node.host_report(now).uptime_s >= FIRST_MEETING_S;
    if node.links().iter().any(|link| !link.stalled) || members.len() == 1 && !is_overdue {
        return None;
    }
    let others = members.iter().filter(|member| !member.this_host);
    let seen = others.filter_map(|member| Some((member.condition.last_seen_s?, member)));
    let was_far = |member: &Member| {
        member.condition.last_seen_through.as_deref() != Some(node.me().name.as_str())
    };
    let (problem, toward) = match seen.min_by_key(|&(age, member)| (was_far(member), age)) {
        Some((age, last)) => (
            format!(
                "this host has no neighbour, and last heard of {} {} ago",
                last.condition.title,
                text::span(age)
            ),
            last.condition.title.as_str(),
        ),
        None => (
            "this host has met no neighbour since it started".to_owned(),
            "another host",
        ),
    };
    let cure = format!(
        "check its radio or cable, and that {toward} is on; then move it closer or raise its antenna"
    );
    Some(Finding::new(Check::Alone, problem, cure))
}

/// For hosts that were linked among themselves, and so were probably lost for one cause.
fn lost(all: &[Member], ids: &[NodeId]) -> Finding {
    let mut group: Vec<_> = all
        .iter()
        .filter(|member| ids.contains(&member.id))
        .collect();
    let through = |member: &Member| {
        let name = member.condition.last_seen_through.as_ref();
        all.iter().find(|other| Some(&other.name) == name)
    };
    // The one that linked the rest to us comes first.
    group.sort_by_key(|member| through(member).is_none_or(|other| other.condition.is_missing()));
    let first = group[0];
    let title = &first.condition.title;
    let verb = if group.len() > 1 { "are" } else { "is" };
    let seen = match group
        .iter()
        .filter_map(|member| member.condition.last_seen_s)
        .min()
    {
        Some(age) => format!("last seen {} ago", text::span(age)),
        None => "not seen by any host that is in reach".to_owned(),
    };
    let neighbor = through(first).map(|other| &other.condition);
    let beyond = neighbor.map_or(String::new(), |other| format!(" through {}", other.title));
    let problem = format!("{} {verb} out of reach, {seen}{beyond}", titles(&group));
    let go = match group.len() {
        1 => format!("go to {title}"),
        _ if neighbor.is_some() => format!("go to {title}, which linked the others to this host,"),
        _ => "go to the nearest of them".to_owned(),
    };
    let cure = match neighbor {
        Some(other) if other.state == State::Left => {
            format!(
                "start {} again, which was shut down and was the way there",
                other.title
            )
        }
        Some(other) if !other.reachable => format!(
            "put a relay where {} was, which was the way there",
            other.title
        ),
        _ if first.condition.host.as_ref().is_some_and(is_low) => {
            format!("{go} with a charger, since its battery was low")
        }
        Some(other) => format!(
            "{go} and check its power; if it runs, put a relay between it and {}",
            other.title
        ),
        None => format!(
            "{go} and check its power; if it is a visitor's, an admin can mark it so with `meshd visitor {}`",
            first.name
        ),
    };
    Finding::new(Check::LostMember, problem, cure).about(group.iter().map(|member| member.id))
}

fn ailments(member: &Member) -> Vec<Finding> {
    let condition = &member.condition;
    let matters = condition.reachable && (member.this_host || !condition.visitor);
    let Some(report) = condition
        .host
        .as_ref()
        .filter(|report| matters && report.age_s <= REPORT_LIFETIME_S)
    else {
        return Vec::new();
    };
    let title = &condition.title;
    let battery = report
        .battery_percent
        .filter(|_| is_low(report))
        .map(|percent| {
            Finding::new(
                Check::Battery,
                format!("the battery of {title} is down to {percent} %"),
                "plug it in, or swap its battery",
            )
        });
    let supply = (report.undervoltage == Some(true)).then(|| {
        let problem =
            format!("the supply of {title} is too weak, which makes its radio and its card fail");
        Finding::new(
            Check::Undervoltage,
            problem,
            "give it a stronger supply or a shorter cable",
        )
    });
    let heat = report
        .temperature_c
        .filter(|&degrees| degrees >= HOT_C)
        .map(|degrees| {
            Finding::new(
                Check::Temperature,
                format!("{title} is at {degrees} °C"),
                "put it in the shade, and open its case",
            )
        });
    let findings = [battery, supply, heat].into_iter().flatten();
    findings.map(|finding| finding.about([member.id])).collect()
}

fn busy_channel(members: &[Member]) -> Option<Finding> {
    let is_busy = |member: &&Member| {
        let report = member
            .condition
            .host
            .as_ref()
            .filter(|report| report.age_s <= LOAD_LIFETIME_S);
        report.and_then(|report| report.channel_load_percent) >= Some(BUSY_CHANNEL_PERCENT)
    };
    let busy: Vec<_> = members.iter().filter(is_busy).collect();
    let problem = format!("the radio channel is nearly full around {}", titles(&busy));
    let cure = "look on the map for the busiest links and run a cable there, or move the mesh with `meshd channel NUMBER`";
    (!busy.is_empty()).then(|| {
        Finding::new(Check::ChannelLoad, problem, cure).about(busy.iter().map(|member| member.id))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn member(number: u8, mut fields: Value) -> Member {
        let name = format!("h{number}");
        let fixed = json!({
            "name": name, "title": name, "id": NodeId::from_bytes([number; 8]), "ipv4": "10.0.0.1", "ipv6": "::1",
            "this_host": false, "admin": false, "reachable": fields["state"] == "in_reach",
        });
        fields
            .as_object_mut()
            .unwrap()
            .extend(fixed.as_object().unwrap().clone());
        serde_json::from_value(fields).unwrap()
    }

    fn report(battery_percent: u8, on_battery: bool, temperature_c: i8) -> Value {
        json!({
            "age_s": 1, "version": "", "uptime_s": 1, "sending_kbps": 0, "receiving_kbps": 0, "undervoltage": temperature_c > 80,
            "battery_percent": battery_percent, "on_battery": on_battery, "temperature_c": temperature_c, "channel_load_percent": 90,
        })
    }

    #[test]
    fn the_cure_for_lost_hosts_names_the_place_to_walk_to() {
        let lost_through =
            |name: &str| json!({ "state": "lost", "last_seen_s": 200, "last_seen_through": name });
        let mut drained = lost_through("h0");
        drained["host"] = report(4, true, 40);
        let all = [
            member(0, json!({ "state": "in_reach" })),
            member(1, lost_through("h2")),
            member(2, lost_through("h0")),
            member(3, json!({ "state": "left" })),
            member(4, lost_through("h3")),
            member(5, drained),
        ];
        let finding = |numbers: &[usize]| {
            lost(
                &all,
                &numbers.iter().map(|&at| all[at].id).collect::<Vec<_>>(),
            )
        };
        assert_eq!(
            finding(&[1, 2]).problem,
            "h2 and h1 are out of reach, last seen 3 min ago through h0"
        );
        assert!(
            finding(&[1, 2])
                .cure
                .starts_with("go to h2, which linked the others")
        );
        assert!(finding(&[4]).cure.starts_with("start h3 again"));
        assert!(finding(&[5]).cure.starts_with("go to h5 with a charger"));
    }

    #[test]
    fn a_host_is_reported_for_its_battery_supply_heat_or_channel_but_a_visitors_is_not() {
        let host = |host, visitor| {
            member(
                0,
                json!({ "state": "in_reach", "host": host, "visitor": visitor }),
            )
        };
        let checks =
            |member| Vec::from_iter(ailments(&member).into_iter().map(|finding| finding.check));
        assert_eq!(
            checks(host(report(20, true, 85), false)),
            [Check::Battery, Check::Undervoltage, Check::Temperature]
        );
        assert_eq!(checks(host(report(5, false, 70), false)), []);
        assert_eq!(checks(host(report(5, true, 90), true)), []);
        assert!(busy_channel(&[host(report(5, true, 90), false)]).is_some());
    }
}
