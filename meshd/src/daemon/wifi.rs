//! Keeping the chosen radio in the network's cell.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use meshcore::identity::Network;
use rtnetlink::packet_route::link::LinkFlags;
use tokio::task::spawn_blocking;

use super::loan::Loan;
use crate::net::radio::{self, Radios};
use crate::net::{Device, Netlink};
use crate::settings::InterfaceName;

pub struct Wifi {
    pub interface: InterfaceName,
    network: Network,
    multicast_mbps: u32,
    runtime: PathBuf,
    radios: Radios,
    /// The loan, and the index that the interface had when we set it up.
    held: Option<(Loan, Option<u32>)>,
}

impl Wifi {
    pub fn new(interface: InterfaceName, network: Network, multicast_mbps: u32, runtime: PathBuf) -> Result<Self> {
        Ok(Self { interface, network, multicast_mbps, runtime, radios: Radios::connect()?, held: None })
    }

    /// Does whatever is missing, which is nothing most of the time.
    pub async fn ensure(&mut self, netlink: &Netlink, device: &Device) -> Result<()> {
        let (cell, index) = (self.network.cell, device.index);
        radio::kill_switch(&device.name).map_or(Ok(()), |cure| Err(anyhow!(cure)))?;
        let (role, wanted) = (self.radios.role(device).await?, radio::role(cell.mode));
        if role != wanted || self.held.as_ref().is_none_or(|(_, set_up)| *set_up != Some(index)) {
            self.radios.check(device, cell.mode).await?;
            let (runtime, name, was_up) =
                (self.runtime.clone(), device.name.clone(), device.flags.contains(LinkFlags::Up));
            let network = self.network.clone();
            let loan = spawn_blocking(move || Loan::take(&runtime, &name, &network, role.into(), was_up)).await??;
            let (loan, set_up) = self.held.insert((loan, None));
            if loan.is_run_by_lender() {
                *set_up = Some(index);
                netlink.allow_link_local(device).await;
                return netlink.set_up(index, true).await;
            }
            // Going down also leaves whatever cell or access point it was in.
            netlink.set_up(index, false).await?;
            self.radios
                .set_role(index, wanted)
                .await
                .with_context(|| format!("its driver refuses {} mode", cell.mode))?;
            netlink.allow_link_local(device).await;
            *set_up = Some(index);
        } else {
            netlink.restore_link_local(device).await?;
        }
        netlink.set_up(index, true).await?;
        if self.held.as_ref().is_some_and(|(loan, _)| loan.is_run_by_lender()) {
            return Ok(());
        }
        self.radios.join(index, &self.network, self.multicast_mbps).await.with_context(|| {
            format!(
                "it cannot join the cell on channel {}; check that the country is set (`iw reg get`)",
                cell.channel.number()
            )
        })
    }

    /// Puts the radio back as it was.
    pub async fn release(&mut self, netlink: &Netlink) -> Result<()> {
        let Some((loan, _)) = self.held.take() else { return Ok(()) };
        let restored = async {
            if loan.is_run_by_lender() {
                return Ok(());
            }
            let Some(device) = netlink.devices().await?.into_iter().find(|device| device.name == loan.interface) else {
                return Ok(());
            };
            netlink.set_up(device.index, false).await?;
            self.radios.set_role(device.index, loan.role.into()).await?;
            netlink.set_up(device.index, loan.was_up).await
        };
        let (restored, runtime, network) = (restored.await, self.runtime.clone(), self.network.clone());
        spawn_blocking(move || loan.give_back(&runtime, &network)).await?.and(restored)
    }
}
