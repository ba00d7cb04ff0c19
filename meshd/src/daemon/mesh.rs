//! A handle on the running mesh, from which each request is given the feature that it is for.

use tokio::sync::watch;

use crate::access::devices::Devices;
use crate::access::guests::network::GuestNetwork;
use crate::admin::Admin;
use crate::chat::supervisor::ChatHandle;
use crate::host::Host;
use crate::monitor::Monitor;
use crate::problems::Check;
use crate::radio::cells::CellReports;

#[derive(Clone)]
pub struct Mesh {
    pub host: Host,
    pub admin: Admin,
    pub chat: ChatHandle,
    pub monitor: Monitor,
    pub cells: watch::Receiver<CellReports>,
    pub guests: GuestNetwork,
    pub devices: Devices,
    pub started: meshcore::Instant,
}

impl Mesh {
    /// What is wrong with the background tasks and the features.
    pub fn problems(&self) -> Vec<(Check, String)> {
        let failures = self.host.problems.failures().into_iter();
        let damage = self.host.state.damage().into_iter();
        failures
            .map(|why| (Check::MeshInterface, why))
            .chain(self.chat.failure().map(|why| (Check::Chat, why)))
            .chain(self.guests.problems())
            .chain(damage.map(|why| (Check::State, why)))
            .chain(self.host.problems.reported())
            .collect()
    }
}
