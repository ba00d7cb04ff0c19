//! What is wrong, in the form in which every feature reports it to `status` and `doctor`.

use std::collections::BTreeMap;

use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

/// Part of the JSON interface: kinds may be added; none may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Check {
    Daemon,
    Membership,
    Settings,
    Interface,
    Ipv6,
    Rfkill,
    Radio,
    Firewall,
    ForeignNetwork,
    Scheme,
    OneWay,
    AddressOverlap,
    Clone,
    MeshInterface,
    Web,
    SplitCell,
    PowerSaving,
    Gateway,
    Peer,
    Alone,
    LostMember,
    Battery,
    Undervoltage,
    Temperature,
    ChannelLoad,
    #[serde(rename = "service")]
    Responder,
    Description,
    Devices,
    Guests,
    Chat,
    State,
    Waiting,
}

/// Part of the JSON interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Urgency {
    /// Hosts are cut off now.
    Now,
    /// Something works badly, or is about to fail.
    #[default]
    Soon,
    Later,
}

impl Check {
    fn urgency(self) -> Urgency {
        match self {
            Self::Daemon
            | Self::Membership
            | Self::Settings
            | Self::Rfkill
            | Self::Radio
            | Self::Firewall
            | Self::ForeignNetwork
            | Self::Clone
            | Self::SplitCell
            | Self::Alone
            | Self::LostMember => Urgency::Now,
            Self::Interface
            | Self::Ipv6
            | Self::Scheme
            | Self::AddressOverlap
            | Self::MeshInterface
            | Self::Gateway
            | Self::Devices
            | Self::Guests
            | Self::Chat
            | Self::State
            | Self::Waiting
            | Self::Peer
            | Self::Battery
            | Self::Undervoltage
            | Self::Temperature
            | Self::OneWay => Urgency::Soon,
            Self::Web
            | Self::PowerSaving
            | Self::ChannelLoad
            | Self::Responder
            | Self::Description => Urgency::Later,
        }
    }
}

/// Puts the most urgent first: a cause before what it causes, and then what concerns most hosts.
pub fn sort(findings: &mut [Finding]) {
    if findings.iter().any(|finding| finding.check == Check::Alone) {
        let causes = [
            Check::Interface,
            Check::Ipv6,
            Check::Scheme,
            Check::OneWay,
            Check::Peer,
        ];
        for finding in findings
            .iter_mut()
            .filter(|finding| causes.contains(&finding.check))
        {
            finding.urgency = Urgency::Now;
        }
    }
    findings.sort_by_key(|finding| {
        let is_effect = matches!(finding.check, Check::Alone | Check::LostMember);
        (
            finding.urgency,
            is_effect,
            std::cmp::Reverse(finding.members.len()),
        )
    });
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub check: Check,
    pub problem: String,
    pub cure: String,
    #[serde(default)]
    pub urgency: Urgency,
    /// The ids of the members that it is about, if it is about particular ones.
    #[serde(default)]
    pub members: Vec<NodeId>,
}

impl Finding {
    pub fn new(check: Check, problem: impl Into<String>, cure: impl Into<String>) -> Self {
        Self {
            check,
            problem: problem.into(),
            cure: cure.into(),
            urgency: check.urgency(),
            members: Vec::new(),
        }
    }

    pub fn about(self, members: impl IntoIterator<Item = NodeId>) -> Self {
        Self {
            members: members.into_iter().collect(),
            ..self
        }
    }

    /// From one of our messages, which give the problem and then the cure after a semicolon.
    pub fn from_message(check: Check, message: &str) -> Self {
        let (problem, cure) = message
            .split_once("; ")
            .unwrap_or((message, "see the daemon's log"));
        Self::new(check, problem, cure)
    }
}

/// A background task whose failure leaves the mesh running.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    Saving,
    Policy,
    Resolver,
}

/// Where features report what is wrong with them. Each message has its cure after a semicolon.
#[derive(Clone, Default)]
pub struct Problems {
    failures: watch::Sender<BTreeMap<Task, String>>,
    by_check: watch::Sender<BTreeMap<Check, Vec<String>>>,
}

impl Problems {
    /// Replaces the messages of one check, and logs the new ones.
    pub fn report(&self, check: Check, messages: Vec<String>) {
        self.by_check.send_modify(|all| {
            let old = all.entry(check).or_default();
            for message in messages.iter().filter(|message| !old.contains(message)) {
                tracing::warn!("{message}");
            }
            *old = messages;
        });
    }

    /// Notes why a task has failed, or that it works again.
    pub fn set_failure(&self, task: Task, failure: Option<String>) {
        self.failures.send_modify(|all| {
            all.remove(&task);
            all.extend(failure.map(|failure| (task, failure)));
        });
    }

    pub fn failure(&self, task: Task) -> Option<String> {
        self.failures.borrow().get(&task).cloned()
    }

    pub fn failures(&self) -> Vec<String> {
        self.failures.borrow().values().cloned().collect()
    }

    pub fn reported(&self) -> Vec<(Check, String)> {
        let mut all = Vec::new();
        for (&check, messages) in self.by_check.borrow().iter() {
            all.extend(messages.iter().map(|message| (check, message.clone())));
        }
        all
    }
}
