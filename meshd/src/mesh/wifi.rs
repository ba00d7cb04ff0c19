//! Keeping the chosen radio in the network's cell.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use meshcore::identity::Network;
use rtnetlink::packet_route::link::LinkFlags;
use tokio::task::spawn_blocking;

use super::radio_takeover::Takeover;
use crate::net::radio::{self, Radios};
use crate::net::{Device, Netlink};
use crate::settings::InterfaceName;

pub struct Wifi {
    pub interface: InterfaceName,
    network: Network,
    multicast_mbps: u32,
    runtime: PathBuf,
    radios: Radios,
    /// The takeover, and the index that the interface had when we set it up.
    held: Option<(Takeover, Option<u32>)>,
}

impl Wifi {
    pub fn new(
        interface: InterfaceName,
        network: Network,
        multicast_mbps: u32,
        runtime: PathBuf,
    ) -> Result<Self> {
        Ok(Self {
            interface,
            network,
            multicast_mbps,
            runtime,
            radios: Radios::connect()?,
            held: None,
        })
    }

    /// Does whatever is missing, which is nothing most of the time.
    pub async fn ensure(&mut self, netlink: &Netlink, device: &Device) -> Result<()> {
        let cell = self.network.cell;
        let index = device.index;
        radio::kill_switch(&device.name).map_or(Ok(()), |cure| Err(anyhow!(cure)))?;
        let (role, wanted) = (self.radios.role(device).await?, radio::role(cell.mode));
        if role != wanted
            || self
                .held
                .as_ref()
                .is_none_or(|(_, set_up)| *set_up != Some(index))
        {
            self.radios.check(device, cell.mode).await?;
            let runtime = self.runtime.clone();
            let name = device.name.clone();
            let was_up = device.flags.contains(LinkFlags::Up);
            let network = self.network.clone();
            let takeover = spawn_blocking(move || {
                Takeover::take(&runtime, &name, &network, role.into(), was_up)
            })
            .await??;
            let (takeover, set_up) = self.held.insert((takeover, None));
            if takeover.is_run_by_manager() {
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
        if self
            .held
            .as_ref()
            .is_some_and(|(takeover, _)| takeover.is_run_by_manager())
        {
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
        let Some((takeover, _)) = self.held.take() else {
            return Ok(());
        };
        let restored = async {
            if takeover.is_run_by_manager() {
                return Ok(());
            }
            let Some(device) = netlink
                .devices()
                .await?
                .into_iter()
                .find(|device| device.name == takeover.interface)
            else {
                return Ok(());
            };
            netlink.set_up(device.index, false).await?;
            self.radios
                .set_role(device.index, takeover.role.into())
                .await?;
            netlink.set_up(device.index, takeover.was_up).await
        };
        let restored = restored.await;
        let runtime = self.runtime.clone();
        let network = self.network.clone();
        spawn_blocking(move || takeover.give_back(&runtime, &network))
            .await?
            .and(restored)
    }
}
