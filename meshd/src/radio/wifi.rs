//! Keeping one of the chosen radios in the cell that it should be in.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use rtnetlink::packet_route::link::LinkFlags;
use tokio::task::spawn_blocking;

use super::nftables;
use super::supplicant::Supplicant;
use super::takeover::{Found, Takeover};
use crate::linux::nl80211::{self, CellRequest, Radios, Role};
use crate::linux::{Netdev, Netlink};
use crate::settings::{self, RadioSlot, Settings};

struct Held {
    takeover: Takeover,
    /// The index that the interface had when we set it up.
    index: Option<u32>,
    /// What it was last asked to join.
    cell: Option<CellRequest>,
    /// How the kernel listed its filter.
    filter: Option<String>,
}

pub struct Wifi {
    multicast_mbps: u32,
    /// The one port that is open in the cell, unless all are.
    port: Option<u16>,
    /// Where the takeover is noted.
    note: PathBuf,
    radios: Radios,
    held: Option<Held>,
}

impl Wifi {
    pub fn new(slot: RadioSlot, settings: &Settings, runtime: &Path) -> Result<Self> {
        Ok(Self {
            multicast_mbps: settings.wifi.multicast_mbps.0,
            port: settings.wifi.filter.then_some(settings.port()),
            note: note(runtime, slot),
            radios: Radios::connect()?,
            held: None,
        })
    }

    /// Does whatever is missing, which is nothing most of the time. Returns whether the radio has
    /// changed cells.
    pub async fn ensure(
        &mut self,
        netlink: &Netlink,
        netdev: &Netdev,
        cell: &CellRequest,
    ) -> Result<bool> {
        nl80211::kill_switch(&netdev.name).map_or(Ok(()), |cure| Err(anyhow!(cure)))?;
        let role = self.radios.role(netdev).await?;
        let is_set_up = |held: &Held| {
            // wpa_supplicant changes the role when it joins, in its own time.
            let keeps_role = if held.takeover.is_run_by_manager() {
                Supplicant(&netdev.name).is_running()
            } else {
                role == nl80211::role(cell.mode)
            };
            held.index == Some(netdev.index) && keeps_role
        };
        if self.held.as_ref().is_some_and(is_set_up) {
            netlink.restore_link_local(netdev).await?;
        } else {
            self.take(netlink, netdev, role, cell).await?;
        }
        self.filter(netdev).await?;
        netlink.set_up(netdev.index, true).await?;
        if self.radios.saves_power(netdev.index).await {
            self.radios.set_power_saving(netdev.index, false).await;
        }
        self.join(netdev, cell).await
    }

    /// Sets the filter, which another program may have flushed.
    async fn filter(&mut self, netdev: &Netdev) -> Result<()> {
        let held = self.held.as_mut().context("it has not been taken over")?;
        let (name, port, before) = (netdev.name.clone(), self.port, held.filter.take());
        let set = move || match port {
            Some(port) => nftables::filter(&name, port, before),
            None => nftables::unfilter(&name).map(|()| None),
        };
        held.filter = spawn_blocking(set).await?.map_err(|error| {
            anyhow!("{error:#}, or set `wifi.filter = false` to open this host to anyone in range")
        })?;
        Ok(())
    }

    /// Takes the radio from its manager, and puts it into the cell's mode.
    async fn take(
        &mut self,
        netlink: &Netlink,
        netdev: &Netdev,
        role: Role,
        cell: &CellRequest,
    ) -> Result<()> {
        let index = netdev.index;
        (self.radios.capabilities(netdev).await?).check_mode(cell.mode)?;
        let found = Found {
            interface: netdev.name.clone(),
            role: role.into(),
            was_up: netdev.flags.contains(LinkFlags::Up),
            saved_power: self.radios.saves_power(index).await,
        };
        let note = self.note.clone();
        let cell_name = Some(cell.name.clone());
        let held = self.held.insert(Held {
            takeover: spawn_blocking(move || Takeover::take(&note, found, cell_name)).await??,
            index: None,
            cell: None,
            filter: None,
        });
        self.radios.remove_p2p_devices(index).await;
        self.radios.set_power_saving(index, false).await;
        if !held.takeover.is_run_by_manager() {
            // Going down also leaves whatever cell or access point it was in.
            netlink.set_up(index, false).await?;
            match self.radios.set_role(index, nl80211::role(cell.mode)).await {
                Err(error) if error.raw_os_error() == Some(libc::EBUSY) => bail!(
                    "its driver refuses {} mode while the radio has another interface; find that with `iw dev`, and stop the program that made it",
                    cell.mode
                ),
                other => other.with_context(|| format!("its driver refuses {} mode", cell.mode))?,
            }
            netlink.end_dormancy(index).await;
        }
        netlink.allow_link_local(netdev).await;
        held.index = Some(index);
        Ok(())
    }

    /// Returns whether the radio has left another cell. It stays there if it may not use the new
    /// one's channel.
    async fn join(&mut self, netdev: &Netdev, cell: &CellRequest) -> Result<bool> {
        let held = self.held.as_mut().context("it has not been taken over")?;
        let is_new = held.cell.as_ref() != Some(cell);
        let has_left = is_new && held.cell.is_some();
        if is_new {
            (self.radios.capabilities(netdev).await?).check_channel(cell.channel)?;
        }
        if !held.takeover.is_run_by_manager() {
            if has_left {
                self.radios.leave(netdev.index, cell.mode).await;
            }
            let joined = self.radios.join(netdev.index, cell, self.multicast_mbps);
            joined.await.with_context(|| {
                format!(
                    "it cannot join the cell on channel {}; check that the country is set (`iw reg get`)",
                    cell.channel.number()
                )
            })?;
        } else if is_new {
            let (name, cell) = (netdev.name.clone(), cell.clone());
            spawn_blocking(move || Supplicant(&name).join(&cell)).await??;
        }
        held.cell = Some(cell.clone());
        Ok(has_left)
    }

    /// Takes the radio out of its cell, and puts it back as it was, also after a takeover that was
    /// left unfinished or made by a daemon that was killed.
    pub async fn release(&mut self) {
        let held = self.held.take().map(|held| held.takeover);
        if let Some(takeover) = held.or_else(|| Takeover::noted(&self.note)) {
            give_back(takeover, self.note.clone()).await;
        }
    }
}

fn note(runtime: &Path, slot: RadioSlot) -> PathBuf {
    runtime.join(match slot {
        RadioSlot::First => "radio-loan.json",
        RadioSlot::Second => "second-radio.json",
    })
}

/// Gives back the radios that an earlier run has kept, as when it was killed, unless this run is to
/// use them in the same slot. `wanted` is `None` on a host that is in no network.
pub async fn release_unwanted_radios(runtime: &Path, wanted: Option<&settings::Wifi>) {
    for slot in [RadioSlot::First, RadioSlot::Second] {
        let note = note(runtime, slot);
        if let Some(takeover) = Takeover::noted(&note)
            && wanted.and_then(|wifi| wifi.slot_of(&takeover.found.interface)) != Some(slot)
        {
            give_back(takeover, note).await;
        }
    }
}

async fn give_back(takeover: Takeover, note: PathBuf) {
    let interface = takeover.found.interface.clone();
    let restored = restore(&takeover).await;
    let given = spawn_blocking(move || {
        // Its manager needs more than the filter lets through.
        let unfiltered = nftables::unfilter(&takeover.found.interface);
        takeover.give_back(&note).and(unfiltered)
    })
    .await;
    let given = given.unwrap_or_else(|error| Err(error.into()));
    if let Err(error) = given.and(restored) {
        tracing::warn!("cannot give {interface} back: {error:#}");
    }
}

async fn restore(takeover: &Takeover) -> Result<()> {
    let found = &takeover.found;
    // A task that was stopped may have left a dump unfinished on a shared connection.
    let netlink = Netlink::connect()?;
    let radios = Radios::connect()?;
    let netdevs = netlink.netdevs().await?;
    let Some(netdev) = netdevs.iter().find(|netdev| netdev.name == found.interface) else {
        return Ok(());
    };
    if !takeover.is_run_by_manager() {
        netlink.set_up(netdev.index, false).await?;
        radios.set_role(netdev.index, found.role.into()).await?;
        netlink.set_up(netdev.index, found.was_up).await?;
    }
    if found.saved_power {
        radios.set_power_saving(netdev.index, true).await;
    }
    Ok(())
}
