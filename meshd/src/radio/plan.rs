//! The channel plan, which admins publish in the directory. The greatest of their plans counts.

use std::time::Duration;

use anyhow::{Result, ensure};
use meshcore::identity::{Channel, NodeId};
use meshcore::{Instant, Node, wire};
use serde::{Deserialize, Serialize};

/// The directory slot of an admin's plan.
const SLOT: u8 = 4;
/// An admin's serial number rises by at most this at a time. So a dishonest admin cannot use the
/// numbers up, and its plan is gone with its appointment.
const LONGEST_STEP: u64 = 1 << 20;
/// Channels whose centres are nearer than this share the air.
const CHANNEL_WIDTH_MHZ: u32 = 20;

/// The channels of hosts' first and second radios.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Channels {
    pub first: Channel,
    pub second: Channel,
}

/// A move that every host undoes by itself unless a later plan confirms it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trial {
    pub channels: Channels,
    pub seconds: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub serial: u64,
    pub settled: Channels,
    pub trial: Option<Trial>,
}

/// Whether two channels share the air.
pub fn overlap(a: Channel, b: Channel) -> bool {
    a.megahertz().abs_diff(b.megahertz()) < CHANNEL_WIDTH_MHZ
}

impl Channels {
    /// With a second channel that is allowed everywhere, and far from the first.
    pub fn around(first: Channel) -> Self {
        let second = if first.number() <= 6 { 11 } else { 1 };
        Self {
            first,
            second: Channel::try_from(second).expect("these are channels"),
        }
    }

    /// These channels after a move. The second stays unless it is given or the first overlaps it.
    pub fn moved(self, first: Option<Channel>, second: Option<Channel>) -> Result<Self> {
        let first = first.unwrap_or(self.first);
        let kept = Some(self.second).filter(|&kept| !overlap(first, kept));
        let second = second.or(kept).unwrap_or(Self::around(first).second);
        ensure!(
            !overlap(first, second),
            "channels {} and {} overlap, so a second radio would gain nothing; choose them at least four apart",
            first.number(),
            second.number()
        );
        Ok(Self { first, second })
    }
}

impl Trial {
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }
}

impl Plan {
    /// What holds until an admin publishes a plan.
    fn initial(node: &Node) -> Self {
        Self {
            serial: 0,
            settled: Channels::around(node.membership().network.cell.channel),
            trial: None,
        }
    }

    /// A plan without its trial outranks the same plan with it, so any admin can end a trial
    /// without outranking its confirmation. The bytes only break ties.
    fn rank(&self) -> (u64, bool, Vec<u8>) {
        (self.serial, self.trial.is_none(), wire::encode(self))
    }

    fn published_by(node: &Node, admin: NodeId) -> Option<Self> {
        wire::decode(node.published(admin, SLOT)?).ok()
    }

    fn own(node: &Node) -> Self {
        Self::published_by(node, node.me().id).unwrap_or(Self::initial(node))
    }

    pub fn in_force(node: &Node) -> Self {
        let admins = (node.members()).filter(|member| node.policy().is_admin(member.key));
        let plans = admins.filter_map(|admin| Self::published_by(node, admin.id));
        plans.max_by_key(Self::rank).unwrap_or(Self::initial(node))
    }

    /// Publishes a plan that replaces the one in force. This host must be an admin.
    pub fn publish(
        node: &mut Node,
        now: Instant,
        settled: Channels,
        trial: Option<Trial>,
    ) -> Result<Self> {
        let replaced = Self::in_force(node);
        ensure!(
            replaced.is_within_reach(node),
            "a dishonest admin's channel plan overrides every other; remove that admin with `meshd admin remove NAME`"
        );
        let plan = Self {
            serial: replaced.serial.saturating_add(1),
            settled,
            trial,
        };
        node.publish(now, SLOT, wire::encode(&plan));
        Ok(plan)
    }

    fn is_within_reach(&self, node: &Node) -> bool {
        self.serial <= Self::own(node).serial.saturating_add(LONGEST_STEP)
    }

    /// On an admin's host, publishes this plan without its trial. That ends the trial everywhere,
    /// and lets the plan outlast its author's appointment.
    pub fn adopt(self, node: &mut Node, now: Instant) {
        let settled = Self {
            trial: None,
            ..self
        };
        if node.is_admin() && self.is_within_reach(node) && settled.rank() > Self::own(node).rank()
        {
            node.publish(now, SLOT, wire::encode(&settled));
        }
    }
}

#[cfg(test)]
pub mod tests {
    use meshcore::identity::{Cell, Membership, WifiMode};
    use meshcore::{Command, Random};

    use super::*;

    pub fn channel(number: u8) -> Channel {
        number.try_into().unwrap()
    }

    pub fn on(first: u8) -> Channels {
        Channels::around(channel(first))
    }

    const NOW: Instant = Instant::NEVER;

    /// `host` after a restart with what these nodes know.
    fn knowing(host: &Membership, nodes: &[&Node]) -> Node {
        let records = nodes.iter().flat_map(|node| node.export_directory());
        Node::new(
            Instant::default(),
            Random::insecure(2),
            host.clone(),
            Default::default(),
            records.collect(),
        )
    }

    /// The authority of a network on channel 1, and a member.
    fn two_hosts() -> (Node, Node) {
        let random = &mut Random::insecure(1);
        let name = |text: &str| text.parse().unwrap();
        let cell = Cell {
            mode: WifiMode::Ibss,
            channel: channel(1),
        };
        let range = "10.16.0.0/12".parse().unwrap();
        let founder = Membership::create(random, name("fair"), range, cell, name("office"));
        let invite = founder.invite(random).unwrap();
        let member = knowing(&Membership::join(random, &invite, name("deputy")), &[]);
        (knowing(&founder, &[&member]), member)
    }

    fn learn(node: &mut Node, from: &Node) {
        *node = knowing(node.membership(), &[node, from]);
    }

    fn dismiss(office: &mut Node, deputy: &Node) {
        let admin = deputy.me().id;
        let dismissal = Command::Dismiss { admin, undo: false };
        office.command(NOW, dismissal).unwrap();
    }

    #[test]
    fn only_an_admins_plan_counts_and_an_adopted_one_outlasts_its_author() {
        let (mut office, mut deputy) = two_hosts();
        Plan::publish(&mut deputy, NOW, on(6), None).unwrap();
        learn(&mut office, &deputy);
        assert_eq!(Plan::in_force(&office).settled, on(1));
        (office.command(NOW, Command::Appoint(deputy.me().id))).unwrap();
        Plan::in_force(&office).adopt(&mut office, NOW);
        dismiss(&mut office, &deputy);
        assert_eq!(Plan::in_force(&office).settled, on(6));
    }

    #[test]
    fn a_forged_serial_number_goes_with_its_author() {
        let (mut office, mut deputy) = two_hosts();
        let forged = Plan {
            serial: u64::MAX,
            settled: on(6),
            trial: None,
        };
        deputy.publish(NOW, SLOT, wire::encode(&forged));
        learn(&mut office, &deputy);
        (office.command(NOW, Command::Appoint(deputy.me().id))).unwrap();
        Plan::in_force(&office).adopt(&mut office, NOW);
        assert!(Plan::publish(&mut office, NOW, on(11), None).is_err());
        dismiss(&mut office, &deputy);
        Plan::publish(&mut office, NOW, on(11), None).unwrap();
        assert_eq!(Plan::in_force(&office).settled, on(11));
    }

    #[test]
    fn another_admin_can_end_a_trial_but_not_undo_its_confirmation() {
        let (mut office, mut deputy) = two_hosts();
        (office.command(NOW, Command::Appoint(deputy.me().id))).unwrap();
        let trial = Some(Trial {
            channels: on(6),
            seconds: 60,
        });
        Plan::publish(&mut office, NOW, on(1), trial).unwrap();
        learn(&mut deputy, &office);
        Plan::in_force(&deputy).adopt(&mut deputy, NOW);
        assert_eq!(Plan::in_force(&deputy).trial, None);
        Plan::publish(&mut office, NOW, on(6), None).unwrap();
        learn(&mut deputy, &office);
        assert_eq!(Plan::in_force(&deputy).settled, on(6));
    }

    #[test]
    fn the_second_channel_never_overlaps_the_first() {
        for first in (0..=u8::MAX).filter_map(|number| Channel::try_from(number).ok()) {
            assert!(!overlap(first, Channels::around(first).second));
            assert!(on(1).moved(Some(first), None).is_ok());
        }
        let with_36 = on(1).moved(None, Some(channel(36))).unwrap();
        let moved = with_36.moved(Some(channel(11)), None).unwrap();
        assert_eq!((moved.first.number(), moved.second.number()), (11, 36));
        assert!(on(1).moved(None, Some(channel(4))).is_err());
    }

    #[test]
    fn a_plan_has_these_bytes() {
        let plan = Plan {
            serial: 2,
            settled: on(1),
            trial: Some(Trial {
                channels: on(36),
                seconds: 75,
            }),
        };
        assert_eq!(wire::encode(&plan), [2, 1, 11, 1, 36, 1, 75]);
        assert_eq!(wire::decode(&[2, 1, 11, 1, 36, 1, 75]), Ok(plan));
        assert!(wire::decode::<Plan>(&[2, 14, 11, 0]).is_err());
    }
}
