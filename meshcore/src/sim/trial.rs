//! One run on the simulated radio: stations, their traffic, and what is measured.

use std::rc::Rc;

use super::air::{Media, Radio};
use super::environment::Environment;
use super::measurement::{Measurement, Outcome};
use super::run::{DRAIN, Run, SECOND, micros};
use super::station::{FullNode, ReferenceNode};
use super::terrain::Layout;
use crate::identity::Membership;
use crate::{Config, Instant, Node, Random, Scheme};

/// Where a [`Flow`] goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Destination {
    /// The index of a node.
    Node(usize),
    /// An index into [`Trial::groups`].
    Group(usize),
    /// Each packet to another address that no member has, as a scanner sends them. They are not
    /// measured.
    Unused,
}

/// A stream of UDP packets at a constant rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    /// The index of the sending node.
    pub source: usize,
    /// Where its packets go.
    pub destination: Destination,
    /// When the first packet is sent.
    pub start_s: f64,
    /// When it ends.
    pub stop_s: f64,
    /// Its rate.
    pub packets_per_s: f64,
    /// The UDP payload of each packet, which is at least 4.
    pub bytes: usize,
}

/// Everything that decides one run.
#[derive(Clone, Debug, PartialEq)]
pub struct Trial {
    /// The nodes and who hears whom.
    pub layout: Layout,
    /// The radio that every node has.
    pub radio: Radio,
    /// The routing protocol.
    pub scheme: Scheme,
    /// The traffic.
    pub flows: Vec<Flow>,
    /// The members of each multicast group.
    pub groups: Vec<Vec<usize>>,
    /// When the flows end at the latest.
    pub duration_s: f64,
    /// Nothing before this is measured.
    pub warmup_s: f64,
    /// The nodes have never met, and must first exchange the directory. Otherwise they all start
    /// with it.
    pub cold_start: bool,
    /// The seed of all randomness.
    pub seed: u64,
}

impl Trial {
    /// Runs in the default [`Environment`]. `progress` is told of each simulated second.
    pub fn run(&self, progress: &dyn Fn()) -> Outcome {
        self.run_in(Environment::default(), progress, &mut |_, _| {})
            .outcome
    }

    /// `progress` is told of each simulated second. With the default scheme, `observer` is shown a
    /// node and its index after each thing that happens to it.
    pub fn run_in(
        &self,
        environment: Environment,
        progress: &dyn Fn(),
        observer: &mut dyn FnMut(usize, &Node),
    ) -> Measurement {
        self.run_over(&Media::new(), environment, progress, observer)
    }

    /// Like [`Self::run_in`], on a graph whose links are not all like the radio's.
    pub fn run_over(
        &self,
        media: &Media,
        environment: Environment,
        progress: &dyn Fn(),
        observer: &mut dyn FnMut(usize, &Node),
    ) -> Measurement {
        let mut random = Random::insecure(self.seed);
        if self.scheme == Scheme::Default {
            let stations = self.nodes(&mut random);
            Run::new(self, environment, media, stations, random, observer).run(progress)
        } else {
            let stations = (0..self.layout.nodes()).map(|index| {
                ReferenceNode::new(
                    self.scheme,
                    index,
                    Config::default().max_paths,
                    random.fork(),
                )
            });
            Run::new(
                self,
                environment,
                media,
                stations.collect(),
                random,
                observer,
            )
            .run(progress)
        }
    }

    /// The simulated seconds that [`Self::run`] reports.
    pub fn seconds(&self) -> u64 {
        (micros(self.duration_s) + DRAIN) / SECOND
    }

    fn nodes(&self, random: &mut Random) -> Vec<FullNode> {
        let founder = super::found_network(random);
        let invite = founder
            .invite(random)
            .expect("the founder is the authority");
        // The faster cipher changes nothing but the time that a run takes.
        let config = Config {
            cipher: crate::Cipher::Aes256Gcm,
            ..Config::default()
        };
        let mut nodes = Vec::new();
        let mut addresses = std::collections::BTreeSet::new();
        while nodes.len() < self.layout.nodes() {
            let membership = Membership::join(
                random,
                &invite,
                format!("n{}", nodes.len()).parse().expect("a valid name"),
            );
            // Members that have met have settled any clash of addresses.
            if addresses.insert(membership.network.ipv4(membership.id(), 0)) || self.cold_start {
                nodes.push(Node::new(
                    Instant::default(),
                    random.fork(),
                    membership,
                    config.clone(),
                    Vec::new(),
                ));
            }
        }
        if !self.cold_start {
            Node::introduce(&mut nodes);
        }
        let ids: Rc<[_]> = nodes.iter().map(|node| node.me().id).collect();
        nodes
            .into_iter()
            .enumerate()
            .map(|(index, node)| FullNode::new(node, index, ids.clone()))
            .collect()
    }
}
