//! Following the channel plan, and watching which cells the radios are in and which they hear.
//!
//! This says which cell each radio should be in, and `interfaces` puts it there.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::{Channel, Network, WifiMode};
use meshcore::wire::MacAddress;
use meshcore::{Instant, InterfaceId, Node, Random};
use tokio::sync::watch;

use super::{Activity, Merge, Plan, Schedule, Search};
use crate::host::Host;
use crate::linux::nl80211::{Bss, CellRequest, Radios};
use crate::linux::{Netdev, Netlink, sys};
use crate::monitor::views;
use crate::settings::{InterfaceName, RadioSlot, Settings};

/// How often the kernel's table of cells is read.
const SURVEY: Duration = Duration::from_secs(3);
/// A host that passes more packets than this between two surveys is busy.
const BUSY_PACKETS: u64 = 10;

pub type CellRequests = BTreeMap<RadioSlot, CellRequest>;
pub type CellReports = BTreeMap<RadioSlot, views::Cell>;

/// One radio that meshd runs.
struct Radio {
    interface: InterfaceName,
    cell: CellRequest,
    fixed_bssid: MacAddress,
    merge: Merge,
    /// What was heard before this may be of a cell that the radio has left.
    surveyed_at: Instant,
    joined: Option<MacAddress>,
    /// Whether the multicast rate is in force, once it has been set in the present cell.
    has_rate: Option<bool>,
}

pub struct Cells {
    schedule: Schedule,
    /// Only the first radio looks on other channels.
    search: Search,
    radios: BTreeMap<RadioSlot, Radio>,
    multicast_mbps: u32,
    requests: watch::Sender<CellRequests>,
    reports: watch::Sender<CellReports>,
    /// The node's count of packets at the last survey.
    packets: u64,
    random: Random,
}

impl Radio {
    fn new(slot: RadioSlot, interface: InterfaceName, network: &Network, now: Instant) -> Self {
        let (mut name, mut bssid) = (network.cell_name(), network.bssid());
        // Under the first cell's name, the second would look like a part of the mesh that has
        // missed a move.
        if slot == RadioSlot::Second {
            name += "-2";
            bssid.0[5] ^= 1;
        }
        Self {
            interface,
            cell: CellRequest {
                mode: network.cell.mode,
                name,
                channel: network.cell.channel,
                bssid,
                attempt: 0,
            },
            fixed_bssid: bssid,
            merge: Merge::new(bssid),
            surveyed_at: now,
            joined: None,
            has_rate: None,
        }
    }

    /// Returns whether the radio is to change cells.
    fn aim(&mut self, now: Instant, channel: Channel) -> bool {
        if channel != self.cell.channel {
            self.merge = Merge::new(self.fixed_bssid);
        }
        let cell = CellRequest {
            channel,
            bssid: self.merge.wanted,
            attempt: self.merge.attempt,
            ..self.cell.clone()
        };
        let is_new = cell != self.cell;
        if is_new {
            self.cell = cell;
            // The old cell is still heard while the radio leaves it.
            self.surveyed_at = now + SURVEY / 2;
            self.joined = None;
            self.has_rate = None;
        }
        is_new
    }

    /// Reads back the cell that was joined, and compares it with the others on its channel. Returns
    /// the channels on which the cell's name has just been heard.
    fn note_cells(&mut self, now: Instant, cells: &[Bss], activity: Activity) -> Vec<Channel> {
        let span = now - std::mem::replace(&mut self.surveyed_at, now);
        let heard = (cells.iter()).filter(|cell| cell.age < span && !cell.is_joined);
        let is_here = |cell: &&Bss| cell.channel == self.cell.channel;
        let joined = (cells.iter().filter(is_here)).find(|cell| cell.is_joined);
        let joined = joined.map(|cell| cell.bssid);
        if std::mem::replace(&mut self.joined, joined) != joined {
            self.has_rate = None;
        }
        if let Some(joined) = joined.filter(|_| self.cell.mode == WifiMode::Ibss) {
            let others: Vec<_> = heard
                .clone()
                .filter(is_here)
                .map(|cell| cell.bssid)
                .collect();
            self.merge
                .update(now, joined, &others, activity == Activity::Alone);
        }
        heard.map(|cell| cell.channel).collect()
    }

    fn report(&self, multicast_mbps: u32) -> views::Cell {
        views::Cell {
            interface: self.interface.to_string(),
            mode: self.cell.mode,
            name: self.cell.name.clone(),
            bssid: self.joined.unwrap_or(self.cell.bssid).to_string(),
            channel: self.cell.channel.number(),
            multicast_mbps: (self.has_rate == Some(true)).then_some(multicast_mbps),
            split_from: self.merge.split().map(|bssid| bssid.to_string()),
        }
    }
}

impl Cells {
    pub fn new(node: &Node, settings: &Settings) -> Result<Self> {
        let now = sys::now();
        let plan = Plan::in_force(node);
        let network = &node.membership().network;
        let radio = |(slot, name): (_, &InterfaceName)| {
            (slot, Radio::new(slot, name.clone(), network, now))
        };
        let mut cells = Self {
            schedule: Schedule::new(plan),
            search: Search::new(now, plan.settled.first),
            radios: settings.wifi.radios().map(radio).collect(),
            multicast_mbps: settings.wifi.multicast_mbps.0,
            requests: watch::Sender::default(),
            reports: watch::Sender::default(),
            packets: 0,
            random: sys::random()?,
        };
        cells.announce(now);
        Ok(cells)
    }

    pub fn requests(&self) -> watch::Receiver<CellRequests> {
        self.requests.subscribe()
    }

    pub fn reports(&self) -> watch::Receiver<CellReports> {
        self.reports.subscribe()
    }

    pub async fn follow(mut self, host: Host, netlink: Netlink) -> Result<()> {
        let nl80211 = Radios::connect()?;
        let mut directory = host.directory.subscribe();
        let mut survey_at = if self.radios.is_empty() {
            Instant::NEVER
        } else {
            sys::now() + SURVEY / 2
        };
        loop {
            if sys::now() >= survey_at {
                self.survey(&host, &netlink, &nl80211).await?;
                survey_at = sys::now() + SURVEY;
            }
            self.read_plan(&host).await?;
            let now = sys::now();
            self.announce(now);
            let wake_at = survey_at.min(self.schedule.deadline(now).unwrap_or(Instant::NEVER));
            tokio::select! {
                changed = directory.changed() => changed?,
                () = tokio::time::sleep(wake_at - now), if wake_at != Instant::NEVER => {}
            }
        }
    }

    async fn read_plan(&mut self, host: &Host) -> Result<()> {
        // The notice starts when the host is back among the neighbours that need it.
        if self.search.must_return() {
            return Ok(());
        }
        let plan = (host.node(|node| Plan::in_force(node))).await?;
        if self.schedule.learn(sys::now(), plan) {
            host.directory.save_soon();
        }
        if let Some(plan) = self.schedule.settled_plan(sys::now()) {
            (host.engine)
                .call(move |engine| plan.adopt(&mut engine.node, sys::now()))
                .await?;
        }
        Ok(())
    }

    /// Says which cell each radio should be in, and what is known of it.
    fn announce(&mut self, now: Instant) {
        let channels = self.schedule.channels(now);
        self.search.set_home(now, channels.first);
        let mut has_changed = self.requests.borrow().is_empty() && !self.radios.is_empty();
        for (slot, radio) in &mut self.radios {
            let channel = match slot {
                RadioSlot::First => self.search.channel(),
                RadioSlot::Second => channels.second,
            };
            if radio.aim(now, channel) {
                has_changed = true;
                tracing::debug!("{} is to join {:?}", radio.interface, radio.cell);
            }
        }
        let radios = self.radios.iter();
        if has_changed {
            let requests = radios
                .clone()
                .map(|(&slot, radio)| (slot, radio.cell.clone()));
            self.requests.send_replace(requests.collect());
        }
        let reports = radios.map(|(&slot, radio)| (slot, radio.report(self.multicast_mbps)));
        self.reports.send_replace(reports.collect());
    }

    async fn survey(&mut self, host: &Host, netlink: &Netlink, nl80211: &Radios) -> Result<()> {
        let look = host.node(|node| {
            let counters = node.counters();
            let links = node.links().into_iter();
            let linked: Vec<_> = links.map(|link| link.interface).collect();
            (counters.data_frames + counters.delivered, linked)
        });
        let (packets, linked) = look.await?;
        let is_busy = packets - std::mem::replace(&mut self.packets, packets) > BUSY_PACKETS;
        for netdev in netlink.netdevs().await.unwrap_or_default() {
            let activity = match linked.contains(&InterfaceId(netdev.index)) {
                false => Activity::Alone,
                true if is_busy => Activity::Busy,
                true => Activity::Idle,
            };
            let slot = host.settings.borrow().wifi.slot_of(&netdev.name);
            if let Some(slot) = slot {
                self.survey_radio(slot, &netdev, activity, nl80211).await;
            }
        }
        Ok(())
    }

    async fn survey_radio(
        &mut self,
        slot: RadioSlot,
        netdev: &Netdev,
        activity: Activity,
        nl80211: &Radios,
    ) {
        let Some(radio) = self.radios.get_mut(&slot) else {
            return;
        };
        let cells = nl80211.cells(netdev.index, &radio.cell).await;
        let now = sys::now();
        let heard = radio.note_cells(now, &cells, activity);
        if netdev.readiness().is_err() {
            radio.has_rate = None;
        } else if radio.has_rate.is_none() {
            let joined = cells.iter().find(|cell| cell.is_joined);
            let taken = nl80211.set_multicast_rate(netdev, self.multicast_mbps, joined);
            radio.has_rate = Some(taken.await);
        }
        // During a move the others are not yet, or no longer, where they will be.
        if slot == RadioSlot::Second || self.schedule.deadline(now).is_some() {
            return;
        }
        self.search.update(now, activity, &heard);
        if self.search.channel() == radio.cell.channel
            && self.search.is_scan_due(now, activity)
            && let Ok(capabilities) = nl80211.capabilities(netdev).await
        {
            let allowed = &capabilities.channels;
            let channels = self.search.scan(now, &mut self.random, activity, allowed);
            nl80211
                .scan(netdev.index, &radio.cell, &channels)
                .await
                .ok();
        }
    }
}
