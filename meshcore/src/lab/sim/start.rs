//! Making a trial's stations and starting its run.

use std::rc::Rc;

use super::air::Media;
use super::clock::{SECOND, micros};
use super::environment::Environment;
use super::measurement::{Measurement, Outcome};
use super::run::{DRAIN, Run};
use super::station::{FullNode, ReferenceNode};
use super::trial::Trial;
use crate::identity::Membership;
use crate::{Config, Instant, Node, Random, Scheme};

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
