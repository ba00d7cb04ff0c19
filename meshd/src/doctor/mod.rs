//! `meshd doctor`: the usual reasons why a host sees nobody, each with its cure.

mod host;
mod mesh;
mod radio;

pub use host::{examine_host, overlaps, overlaps_here};
pub use mesh::{CLONE_WARNING, examine_mesh, other_scheme};
pub use radio::examine_radios;

use serde::{Deserialize, Serialize};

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
    Upgrade,
    SplitCell,
    PowerSaving,
    Gateway,
    Peer,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub check: Check,
    pub problem: String,
    pub cure: String,
}

impl Finding {
    pub fn new(check: Check, problem: impl Into<String>, cure: impl Into<String>) -> Self {
        Self {
            check,
            problem: problem.into(),
            cure: cure.into(),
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
