//! What the tasks that serve guests tell each other.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use super::dns::GuestAccess;
use super::plan::GuestPlan;
use super::settings::{AccessPoint, GuestSettings};
use crate::problems::Check;
use crate::settings::InterfaceName;

/// Gigabit Ethernet negotiates for up to about four seconds.
const CARRIER_TIMEOUT: Duration = Duration::from_secs(5);

/// Longer than hostapd is given to end.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);

/// An interface's name, and whether the rules that confine its guests are in force.
type Confinement = Option<(String, Result<(), String>)>;

/// What the tasks that serve guests tell each other.
#[derive(Clone)]
pub struct GuestNetwork {
    pub settings: watch::Sender<GuestSettings>,
    pub access: watch::Sender<GuestAccess>,
    pub(super) confinement: watch::Sender<Confinement>,
    /// The interface on which there may be guests, whose rules must therefore stay.
    pub(super) open_on: watch::Sender<Option<InterfaceName>>,
    /// What of the settings cannot be had.
    pub(super) problems: watch::Sender<Vec<String>>,
    /// The access point that is running or has failed, and why it has. It is absent once all has
    /// been given back.
    pub outcome: watch::Sender<Option<(AccessPoint, Result<(), String>)>>,
    /// What is wrong with one that is running: its cable, another DHCP server on that, and other
    /// firewalls.
    pub(super) has_no_carrier: watch::Sender<bool>,
    pub(super) rival: watch::Sender<Option<Ipv4Addr>>,
    pub(super) blocked: watch::Sender<Vec<String>>,
    /// Why the last interface could not be given back, if it could not.
    pub unreturned: watch::Sender<Option<String>>,
    /// Held while a command starts or stops the network.
    pub command: Arc<Mutex<()>>,
}

impl GuestNetwork {
    pub fn new(settings: GuestSettings) -> Self {
        Self {
            settings: watch::Sender::new(settings),
            access: Default::default(),
            confinement: Default::default(),
            open_on: Default::default(),
            problems: Default::default(),
            outcome: Default::default(),
            has_no_carrier: Default::default(),
            rival: Default::default(),
            blocked: Default::default(),
            unreturned: Default::default(),
            command: Default::default(),
        }
    }

    fn no_carrier(interface: &InterfaceName) -> String {
        format!(
            "the guests' interface {interface} has no carrier; plug its cable in, and switch on what is at the other end"
        )
    }

    /// Waits for the link of a cable that has just been brought up.
    pub async fn until_carrier(&self, interface: &InterfaceName) -> Result<()> {
        let mut has_none = self.has_no_carrier.subscribe();
        let found = timeout(CARRIER_TIMEOUT, has_none.wait_for(|has_none| !has_none)).await;
        found
            .map(drop)
            .map_err(|_| anyhow!(Self::no_carrier(interface)))
    }

    pub fn take_plan(&self, plan: GuestPlan, confinement: Confinement) {
        let has_internet = plan.rules.is_some_and(|rules| rules.internet.is_some());
        self.access.send_modify(|access| {
            access.services = plan.names;
            access.has_internet = has_internet;
        });
        self.problems.send_replace(plan.problems);
        self.confinement.send_replace(confinement);
    }

    pub fn problems(&self) -> Vec<(Check, String)> {
        let mut all = Vec::new();
        match &*self.outcome.borrow() {
            Some((_, Err(why))) => all.push(why.clone()),
            Some((AccessPoint { interface, .. }, Ok(()))) => {
                all.extend(
                    self.has_no_carrier
                        .borrow()
                        .then(|| Self::no_carrier(interface)),
                );
                all.extend(self.rival.borrow().map(|server| {
                    format!("a phone on {interface} has chosen the DHCP server {server} instead of this host; turn DHCP off on that access point or router")
                }));
                all.extend(self.blocked.borrow().clone());
            }
            None => {}
        }
        all.extend(self.unreturned.borrow().clone());
        all.extend(self.problems.borrow().clone());
        Vec::from_iter(all.into_iter().map(|message| (Check::Guests, message)))
    }

    /// Waits until no interface has guests but the one that `settings` have rules for.
    pub async fn until_others_closed(&self, settings: &GuestSettings) {
        let wanted = settings.access_point.as_ref();
        let is_covered = |open: &Option<InterfaceName>| {
            open.is_none() || open.as_ref() == wanted.map(|wanted| &wanted.interface)
        };
        let mut newer = self.open_on.subscribe();
        // The settings may have changed back meanwhile.
        timeout(RELEASE_TIMEOUT, newer.wait_for(is_covered))
            .await
            .ok();
    }

    /// Waits until the guests of `interface` are confined, or no longer are.
    pub(super) async fn until_confined(&self, interface: &str, wanted: bool) -> Result<()> {
        let state = |now: &Confinement| {
            now.clone()
                .filter(|(name, _)| name == interface)
                .map(|(_, state)| state)
        };
        let is_settled = |now: &Confinement| match state(now) {
            Some(Ok(())) => wanted,
            Some(Err(_)) => true,
            None => !wanted,
        };
        let settled = state(&*self.confinement.subscribe().wait_for(is_settled).await?);
        settled.unwrap_or(Ok(())).map_err(|why| anyhow!(why))
    }
}
