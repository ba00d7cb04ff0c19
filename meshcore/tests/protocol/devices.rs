//! Devices behind members: who may have them, and whose addresses and names they are.

use std::net::IpAddr;

use meshcore::identity::{Name, NodeId};
use meshcore::sim::World;
use meshcore::{Command, limits};

use crate::kit::*;

fn id(world: &World, host: usize) -> NodeId {
    world.hosts[host].membership.id()
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn order(world: &mut World, commands: &[Command]) {
    let done = world.act(0, |node, now| node.commands(now, commands));
    done.unwrap().unwrap();
    world.run(secs(3));
}

fn allow(world: &mut World, host: usize, allowed: bool) {
    let commands = world.node(0).device_commands(id(world, host), allowed);
    order(world, &commands);
}

fn list(world: &mut World, host: usize, names: &[&str]) {
    let devices = Vec::from_iter((1..).zip(names.iter().map(|text| name(text))));
    assert!(
        world
            .act(host, |node, now| node.set_devices(now, &devices))
            .unwrap()
    );
    world.run(secs(3));
}

/// As host 0 resolves it.
fn addresses(world: &World, text: &str) -> Option<[IpAddr; 2]> {
    let (ipv4, ipv6) = world.node(0).addresses_of(&name(text))?;
    Some([ipv4.into(), ipv6.into()])
}

/// Whether a packet that `from` is given comes out at `to`.
fn passes(world: &mut World, [from, to]: [usize; 2], source: IpAddr, destination: IpAddr) -> bool {
    let packet = udp(source, destination, 9, b"x");
    world.hosts[to].received.clear();
    send(world, from, packet.clone());
    world.run(secs(2));
    world.hosts[to]
        .received
        .iter()
        .any(|(_, got)| *got == packet)
}

#[test]
fn a_device_counts_only_while_an_admin_allows_its_host_and_that_is_a_member() {
    let mut world = settled(1, &chain(3));
    list(&mut world, 2, &["kim", "lee"]);
    assert_eq!(addresses(&world, "kim"), None);
    allow(&mut world, 2, true);
    let [office, host, kim, lee] =
        ["n0", "n2", "kim", "lee"].map(|text| addresses(&world, text).unwrap());
    for family in 0..2 {
        for (other, at) in [(office, 0), (host, 2), (lee, 2)] {
            assert!(passes(&mut world, [2, at], kim[family], other[family]));
            assert!(passes(&mut world, [at, 2], other[family], kim[family]));
        }
        assert!(!passes(&mut world, [1, 0], kim[family], office[family]));
    }
    let group = "239.1.1.1".parse().unwrap();
    let drops = |world: &World| -> u64 {
        world
            .node(2)
            .counters()
            .drops()
            .map(|(_, count)| count)
            .sum()
    };
    let before = drops(&world);
    assert!(!passes(&mut world, [2, 1], kim[0], group));
    assert!(drops(&world) > before);

    allow(&mut world, 2, false);
    assert!(!passes(&mut world, [2, 0], kim[0], office[0]));
    assert!(!passes(&mut world, [2, 0], kim[1], office[1]));
    allow(&mut world, 2, true);
    assert_eq!(addresses(&world, "kim"), Some(kim));
    let revoke = Command::Revoke(id(&world, 2));
    order(&mut world, &[revoke]);
    assert_eq!(world.node(1).devices(), []);
}

#[test]
fn a_device_uses_an_uplink_that_its_host_does_not_and_no_gateway_can_pass_for_it() {
    let mut world = settled(1, &chain(3));
    list(&mut world, 2, &["kim"]);
    allow(&mut world, 2, true);
    let range = world.hosts[0].membership.network.device_range().into();
    let networks = ["0.0.0.0/0".parse().unwrap(), range];
    world.act(1, |node, now| node.offer_networks(now, &networks));
    let commands = networks.map(|network| Command::approve(id(&world, 1), network, true));
    order(&mut world, &commands);
    let [office, host, kim] = ["n0", "n2", "kim"].map(|text| addresses(&world, text).unwrap()[0]);
    let internet = "203.0.113.9".parse().unwrap();
    assert!(passes(&mut world, [2, 1], kim, internet));
    assert!(passes(&mut world, [1, 2], internet, kim));
    assert!(!passes(&mut world, [1, 2], internet, host));
    assert!(!passes(&mut world, [1, 0], kim, office));
}

#[test]
fn nobody_gains_a_name_that_a_member_or_a_device_had_first() {
    let mut world = settled(1, &chain(4));
    for host in [1, 2] {
        allow(&mut world, host, true);
    }
    let member = addresses(&world, "n3");
    list(&mut world, 1, &["kim", "lee", "n3"]);
    let kim = addresses(&world, "kim");
    assert!(kim.is_some() && addresses(&world, "n3") == member);
    list(&mut world, 2, &["lee"]);
    assert_eq!(addresses(&world, "lee"), None);
    world.act(3, |node, now| node.rename(now, name("kim")));
    world.run(secs(10));
    assert_eq!(addresses(&world, "kim"), kim);
}

#[test]
fn a_host_has_no_address_outside_its_subnet_and_no_list_longer_than_a_record() {
    let mut world = settled(1, &chain(2));
    allow(&mut world, 1, true);
    let devices = [
        (0, "a"),
        (limits::DEVICES, "b"),
        (limits::DEVICES, "c"),
        (limits::DEVICES + 1, "d"),
        (200, "e"),
    ];
    let devices = devices.map(|(number, text)| (number, name(text)));
    let long = vec![(1, name(&"x".repeat(60))); 11];
    let taken = world.act(1, |node, now| {
        [
            node.set_devices(now, &devices),
            node.set_devices(now, &long),
        ]
    });
    assert_eq!(taken, Some([true, false]));
    world.run(secs(3));
    let names = world
        .node(0)
        .devices()
        .iter()
        .map(|device| device.name.as_str());
    assert_eq!(Vec::from_iter(names), ["b"]);
}
