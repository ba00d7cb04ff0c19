//! Two properties of MAODV trees on random graphs: never a cycle, and in the end one leader and
//! full delivery.

use std::collections::BTreeSet;

use meshcore::wire::{Message, MulticastMessage};

use crate::invariants::{random_graph, seeds};
use crate::kit::*;
use crate::multicast::{group, heard, report, stream};

struct Trial {
    world: World,
    members: BTreeSet<usize>,
    seed: u64,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut world = settled_with(seed, &random_graph(seed), |world| {
            for wire in world.wires.values_mut() {
                *wire = Wire {
                    delay: world.random.up_to(ms(5)),
                    jitter: ms(3),
                    duplication: 0.02,
                    ..Wire::default()
                };
            }
        });
        let size = world.hosts.len();
        let members = (0..size)
            .filter(|&host| host < 3 || world.random.below(2) == 0)
            .collect();
        Self {
            world,
            members,
            seed,
        }
    }

    fn join_at_once(&mut self) {
        for &host in &self.members {
            report(&mut self.world, host, group(1), true);
        }
    }

    fn place(&self, host: usize) -> Option<GroupReport> {
        self.world.running(host)?.groups().pop()
    }

    fn upstream(&self, host: usize) -> Option<usize> {
        let run = self.place(host)?.upstream?;
        (0..self.world.hosts.len()).find(|&other| {
            self.world
                .running(other)
                .is_some_and(|node| node.as_neighbor() == run)
        })
    }

    /// A new cycle must pass through the host that just acted.
    fn run(&mut self, span: Duration) {
        let until = self.world.now() + span;
        while let Some(host) = self.world.step(until) {
            let mut ancestors =
                std::iter::successors(self.upstream(host), |&other| self.upstream(other)).take(100);
            assert!(
                !ancestors.any(|ancestor| ancestor == host),
                "seed {}: a cycle through {host}",
                self.seed
            );
        }
    }

    fn cut_tree_link(&mut self) {
        let links: Vec<_> = (0..self.world.hosts.len())
            .filter_map(|host| Some((host, self.upstream(host)?)))
            .collect();
        if let Some(&(a, b)) = links.get(self.world.random.below(links.len())) {
            self.world.cut(a, b);
        }
    }

    fn leaders(&self) -> Vec<usize> {
        let leads = |&host: &usize| {
            self.place(host)
                .is_some_and(|place| place.leader.is_some() && place.upstream.is_none())
        };
        (0..self.world.hosts.len()).filter(leads).collect()
    }

    /// Runs with traffic, so that cuts are noticed at once.
    fn run_busy(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / 100 {
            for host in self.members.clone().into_iter().take(2) {
                let packet = udp(self.world.node(host).me().ipv4.into(), group(1), 7, b"busy");
                send(&mut self.world, host, packet);
            }
            self.run(ms(100));
        }
    }

    fn component(&self, start: usize) -> BTreeSet<usize> {
        let mut found = BTreeSet::from([start]);
        let mut stack = vec![start];
        while let Some(host) = stack.pop() {
            let next = self
                .world
                .wires
                .keys()
                .filter(|(from, to)| *from == host && self.world.running(*to).is_some());
            stack.extend(
                next.map(|(_, to)| *to)
                    .filter(|&to| found.insert(to))
                    .collect::<Vec<_>>(),
            );
        }
        found
    }

    fn assert_settles(mut self, within: Duration) {
        self.run(within);
        let components: BTreeSet<_> = self
            .members
            .iter()
            .map(|&member| self.component(member))
            .collect();
        for component in components {
            let leaders: Vec<_> = self
                .leaders()
                .into_iter()
                .filter(|leader| component.contains(leader))
                .collect();
            assert!(
                matches!(leaders[..], [leader] if self.members.contains(&leader)),
                "seed {}: leaders {leaders:?}",
                self.seed
            );
            let members: Vec<_> = self.members.intersection(&component).copied().collect();
            stream(&mut self.world, members[0], group(1), 0..5);
            self.run(ms(500));
            for &member in &members {
                let leader = self
                    .place(member)
                    .unwrap()
                    .leader
                    .map(|id| index(&self.world, id));
                assert_eq!(
                    leader,
                    Some(leaders[0]),
                    "seed {}: host {member}",
                    self.seed
                );
                assert!(
                    member == members[0] || heard(&self.world, member) == [0, 1, 2, 3, 4],
                    "seed {}: host {member}",
                    self.seed
                );
            }
        }
    }

    /// Splits the hosts three ways before anyone joins, and returns the wires that would join them
    /// again.
    fn split_and_join(&mut self) -> Vec<((usize, usize), Wire)> {
        let between = self
            .world
            .wires
            .extract_if(.., |(a, b), _| a % 3 != b % 3)
            .collect();
        self.run(secs(15));
        self.join_at_once();
        self.run(secs(5 + self.seed % 2 * 30));
        assert!(self.leaders().len() >= 3);
        between
    }
}

#[test]
fn simultaneous_first_joins() {
    for mut trial in seeds().map(Trial::new) {
        trial.join_at_once();
        trial.assert_settles(secs(5));
    }
}

#[test]
fn two_breaks_at_once() {
    for mut trial in seeds().map(Trial::new) {
        trial.join_at_once();
        trial.run(secs(5));
        for _ in 0..3 {
            for _ in 0..2 {
                trial.cut_tree_link();
            }
            trial.run_busy(ms(300 * (trial.seed % 8)));
        }
        trial.assert_settles(secs(25));
    }
}

#[test]
fn three_way_merges() {
    for mut trial in seeds().map(Trial::new) {
        let between = trial.split_and_join();
        trial.world.wires.extend(between);
        trial.assert_settles(secs(10));
    }
}

#[test]
fn a_leader_dies_in_mid_merge() {
    for mut trial in seeds().map(Trial::new) {
        let between = trial.split_and_join();
        let before = trial.leaders();
        trial.world.wires.extend(between);
        while trial.leaders() == before {
            trial.run(ms(2));
        }
        let victim = before[trial.world.random.below(before.len())];
        trial.world.kill(victim);
        trial.members.remove(&victim);
        if trial.seed % 2 == 0 {
            trial.world.start(victim);
        }
        trial.assert_settles(secs(25));
    }
}

#[test]
fn each_kind_of_control_message_is_lost() {
    use MulticastMessage::*;
    let kinds: [fn(&MulticastMessage) -> bool; 10] = [
        |message| matches!(message, Request(_)),
        |message| matches!(message, Reply { .. }),
        |message| matches!(message, Activate(_)),
        |message| matches!(message, Refresh(_)),
        |message| matches!(message, Update { .. }),
        |message| matches!(message, Prune { .. }),
        |message| matches!(message, Refuse { .. }),
        |message| matches!(message, Lead { .. }),
        |message| matches!(message, Hello(_)),
        |message| matches!(message, Alert { .. }),
    ];
    for (mut trial, is_lost) in seeds().map(Trial::new).zip(kinds.into_iter().cycle()) {
        let size = trial.world.hosts.len();
        let share = if trial.seed / 10 % 2 == 0 { 0.5 } else { 1.0 };
        for host in 0..size {
            let mut random = trial.world.random.fork();
            let loses = move |message: &Message| matches!(message, Message::Multicast(inner) if is_lost(inner) && random.fraction() < share);
            trial.world.lose_messages(host, Some(Box::new(loses)));
        }
        trial.join_at_once();
        for round in 0..6 {
            trial.run_busy(secs(3));
            trial.cut_tree_link();
            if let Some(leader) = trial
                .leaders()
                .pop()
                .filter(|_| round % 2 == 1 && trial.members.len() > 2)
            {
                trial.members.remove(&leader);
                report(&mut trial.world, leader, group(1), false);
            }
        }
        trial.run(secs(trial.seed % 3 * 120));
        for host in 0..size {
            trial.world.lose_messages(host, None);
        }
        trial.assert_settles(secs(210));
    }
}
