//! What the protocol is measured with. It depends on the protocol, and nothing there depends on it.

mod reference;
pub mod sim;

use self::reference::Adapter;
use crate::identity::Membership;
use crate::shared::context::Context;
use crate::wire::Record;
use crate::{Config, Instant, Node, Random, Scheme};

/// Like [`Node::new`], but with the reference protocol that `config` names, if it names one.
pub fn node_with_scheme(
    now: Instant,
    random: Random,
    membership: Membership,
    config: Config,
    directory: Vec<Record>,
) -> Node {
    if config.scheme == Scheme::Default {
        return Node::new(now, random, membership, config, directory);
    }
    let cx = Context::new(now, membership, config, random);
    Node::with_router(cx, directory, |cx| Box::new(Adapter::new(cx)))
}

#[cfg(test)]
impl Context {
    pub(crate) fn for_test() -> Self {
        let mut random = Random::insecure(1);
        let membership = sim::found_network(&mut random);
        Self::new(Instant::default(), membership, Config::default(), random)
    }
}
