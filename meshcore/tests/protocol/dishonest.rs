//! The promise of docs/reference/security.md, on random graphs: one member sends well-formed, correctly
//! signed messages of every type, and a minute after it is revoked everything works for the others.
//! `MESHCORE_CASES` sets the number of seeds.

mod forger;

use meshcore::identity::Terms;
use meshcore::sim::Fault;

use self::forger::Forger;
use crate::admin::{command, id, invite, knows, rejoin};
use crate::invariants::{random_graph, seeds};
use crate::kit::*;
use crate::multicast::{group, heard, report, stream};

const AUTHORITY: usize = 0;

/// The honest hosts come first, then the forger, and last a host that joins afterwards.
struct Scene {
    seed: u64,
    world: World,
    honest: usize,
    links: Vec<(usize, usize)>,
    forger_neighbors: Vec<usize>,
}

impl Scene {
    fn new(seed: u64) -> Self {
        let mut links = random_graph(seed);
        let honest = links.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap();
        let mut random = Random::insecure(seed);
        let forger_neighbors: Vec<_> = (0..3).map(|_| random.below(honest)).collect();
        links.extend(forger_neighbors.iter().map(|&neighbor| (honest, neighbor)));
        links.push((honest + 1, random.below(honest)));
        let mut world = build(seed, &links);
        (0..=honest).for_each(|host| world.start(host));
        world.run(secs(15));
        for host in (0..=honest).filter(|host| host % 2 == 0 || *host == honest) {
            report(&mut world, host, group(1), true);
        }
        world.run(secs(5));
        Self {
            seed,
            world,
            honest,
            links,
            forger_neighbors,
        }
    }

    /// The forger sends its messages while the others use the network.
    fn attack(&mut self, is_admin: bool) {
        let Self { world, honest, .. } = self;
        let mut forger = Forger::new(world, *honest, is_admin);
        world.set_faults(
            *honest,
            [Fault::ForgesGroupCounters, Fault::DropsShare(0.5)],
        );
        for round in 0..100 {
            for _ in 0..15 {
                let to = self.forger_neighbors[world.random.below(3)];
                forger.send_something(world, to);
            }
            let [from, to] = [(); 2].map(|()| world.random.below(*honest));
            Flow::new(from, to).send(world);
            stream(world, from, group(1 + round % 2), 0..1);
            world.run(ms(80));
        }
    }

    /// The links between the authority's half of the hosts and the forger's.
    fn links_between_halves(&self) -> Vec<(usize, usize)> {
        let is_near = |host: usize| host < self.honest / 2;
        let crosses = |&(a, b): &(usize, usize)| is_near(a) != is_near(b);
        self.links.iter().copied().filter(crosses).collect()
    }

    fn assert_unicast_works(&mut self) {
        for from in 0..self.honest {
            let to = (from + 1 + self.world.random.below(self.honest - 1)) % self.honest;
            assert_heals(&mut self.world, from, to, secs(2));
        }
    }

    /// In a group that was in use, and in one that the forger named before anyone joined it.
    fn assert_multicast_works(&mut self) {
        let world = &mut self.world;
        let members: Vec<_> = (0..self.honest).step_by(2).collect();
        for &host in &members {
            report(world, host, group(2), true);
        }
        world.run(secs(15));
        for (source, number) in [(0, 1), (1, 1), (2, 2), (3, 2)] {
            stream(world, source, group(number), 0..1);
            world.run(secs(8));
            world
                .hosts
                .iter_mut()
                .for_each(|host| host.received.clear());
            stream(world, source, group(number), 1..6);
            world.run(secs(1));
            for &host in members.iter().filter(|&&host| host != source) {
                assert_eq!(
                    heard(world, host),
                    [1, 2, 3, 4, 5],
                    "seed {}: group {number}, {source} to {host}",
                    self.seed
                );
            }
        }
    }

    fn assert_directory_is_whole(&self) {
        let Self {
            seed,
            world,
            honest,
            ..
        } = self;
        let stamps = |host| {
            Vec::from_iter(
                world
                    .node(host)
                    .export_directory()
                    .iter()
                    .map(wire::Record::stamp),
            )
        };
        for host in 0..*honest {
            let node = world.node(host);
            assert!(
                stamps(host) == stamps(AUTHORITY),
                "seed {seed}: the directory of {host} differs"
            );
            assert_eq!(
                (node.members().count(), node.revocation()),
                (*honest, None),
                "seed {seed}"
            );
            for other in &world.hosts[..*honest] {
                let member = node.member_named(&other.membership.name).unwrap();
                assert_eq!(member.id, other.membership.id(), "seed {seed}");
                assert_eq!(
                    node.member_at(member.ipv4.into()),
                    Some(member),
                    "seed {seed}"
                );
            }
        }
    }

    fn assert_invites_work(&mut self) {
        let Self {
            seed,
            world,
            honest,
            ..
        } = self;
        let late = *honest + 1;
        let terms = Terms {
            host: Some("late".parse().unwrap()),
            ..Terms::default()
        };
        let for_one = invite(world, AUTHORITY, terms);
        for is_first in [true, false] {
            rejoin(world, late, &for_one, "late", None);
            assert!(
                (0..*honest).all(|host| knows(world, host, late) == is_first),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_minute_after_a_dishonest_member_is_revoked_everything_works_for_the_others() {
    for seed in seeds() {
        let mut scene = Scene::new(seed);
        let forger = id(&scene.world, scene.honest);
        let is_admin = seed % 3 == 0;
        let mut commands = vec![Command::Revoke(forger)];
        if is_admin {
            command(&mut scene.world, AUTHORITY, Command::Appoint(forger)).unwrap();
            commands.insert(
                0,
                Command::Dismiss {
                    admin: forger,
                    undo: true,
                },
            );
        }
        scene.attack(is_admin);
        let revoked = scene
            .world
            .act(AUTHORITY, |node, now| node.commands(now, &commands));
        assert_eq!(revoked, Some(Ok(())), "seed {seed}");
        scene.world.run(secs(60));
        scene.assert_directory_is_whole();
        scene.assert_unicast_works();
        scene.assert_multicast_works();
        scene.assert_invites_work();
    }
}

#[test]
fn forgery_in_a_partition_that_hears_of_the_revocation_late_does_not_outlast_it() {
    for seed in seeds() {
        let mut scene = Scene::new(seed);
        let forger = id(&scene.world, scene.honest);
        let between = scene.links_between_halves();
        for &(a, b) in &between {
            scene.world.cut(a, b);
        }
        command(&mut scene.world, AUTHORITY, Command::Revoke(forger)).unwrap();
        scene.world.run(secs(60));
        scene.attack(false);
        for &(a, b) in &between {
            scene.world.connect(a, b, Wire::default());
        }
        let is_admitted =
            |scene: &Scene| (0..scene.honest).any(|host| knows(&scene.world, host, scene.honest));
        let deadline = scene.world.now() + secs(60);
        while is_admitted(&scene) {
            assert!(scene.world.now() < deadline, "seed {seed}: not revoked");
            scene.attack(false);
        }
        scene.world.run(secs(60));
        scene.assert_unicast_works();
        scene.assert_multicast_works();
    }
}
