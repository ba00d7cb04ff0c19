//! Hosts in range that run a release with which this one cannot speak.

use std::cmp::Ordering;
use std::time::Duration;

use meshcore::{Instant, Node, wire};

use crate::problems::{Check, Finding};
use crate::text;

/// Longer than beacons are apart in a crowd.
const MEMORY: Duration = Duration::from_secs(60);

/// One finding for the older hosts, and one for the newer.
pub fn other_versions(node: &Node, now: Instant) -> impl Iterator<Item = Finding> {
    let network = &node.membership().network;
    let is_revoked =
        move |id| (node.policy().revoked()).any(|(key, _)| network.node_id(&key) == id);
    let sides = [
        (Ordering::Less, "an older", "upgrade meshd there"),
        (Ordering::Greater, "a newer", "upgrade meshd on this host"),
    ];
    sides.into_iter().filter_map(move |(side, age, cure)| {
        // A member that is in reach has been upgraded since, out of our hearing.
        let heard = node.heard_other_versions().filter(|&(id, version, at)| {
            version.cmp(&wire::VERSION) == side
                && now - at < MEMORY
                && !node.presence(now, id).reachable
                && !is_revoked(id)
        });
        let heard = Vec::from_iter(heard.map(|(id, ..)| node.member(id)));
        let members = || heard.iter().flatten();
        let mut names = Vec::from_iter(members().map(|member| member.name.to_string()));
        names.sort();
        match heard.len() - names.len() {
            0 => {}
            1 => names.push("a host that this one has not met".to_owned()),
            count => names.push(format!("{count} hosts that this one has not met")),
        }
        let runs = if heard.len() == 1 { "runs" } else { "run" };
        let problem = format!(
            "{} {runs} {age} meshd, with which this host cannot link",
            text::enumerate(&Vec::from_iter(names.iter().map(String::as_str)))
        );
        let finding = Finding::new(Check::Version, problem, cure);
        (!heard.is_empty()).then(|| finding.about(members().map(|member| member.id)))
    })
}

#[cfg(test)]
mod tests {
    use meshcore::identity::NodeId;
    use meshcore::sim::{Injection, Wire, World};

    use super::*;

    #[test]
    fn a_member_of_another_version_is_named_while_it_is_heard_and_out_of_reach() {
        let mut world = World::new(1, 3);
        world.connect(0, 1, Wire::default());
        world.connect(1, 2, Wire::default());
        world.start_all();
        world.run(Duration::from_secs(10));
        let (far, stranger) = (world.node(2).me().id, NodeId::default());
        let hear = |world: &mut World, beacons: &[(u8, NodeId)]| {
            for beacon in beacons {
                let beacon = wire::encode(beacon);
                world.inject_content(1, 0, Injection::Masked(wire::Kind::Beacon, &beacon));
            }
            world.run(Duration::from_millis(10));
            let findings = other_versions(world.node(0), world.now());
            Vec::from_iter(findings.map(|finding| (finding.problem, finding.members)))
        };
        assert_eq!(hear(&mut world, &[(1, far)]), []);
        world.kill(2);
        world.run(2 * MEMORY);
        let [older, newer] = [
            "n2 runs an older",
            "a host that this one has not met runs a newer",
        ]
        .map(|start| format!("{start} meshd, with which this host cannot link"));
        assert_eq!(
            hear(&mut world, &[(1, far), (wire::VERSION + 1, stranger)]),
            [(older, vec![far]), (newer, vec![])]
        );
        world.run(MEMORY);
        assert_eq!(hear(&mut world, &[]), []);
    }
}
