//! Keeping the responder listening on the mesh interface, and running speed tests.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use meshcore::identity::NodeId;

use super::Monitor;
use super::responder::{self, Speed};
use crate::directory::names::find_member;
use crate::directory::site::PictureHash;
use crate::linux::sys;
use crate::problems::Check;
use meshcore::limits::Rate;

const RETRY: Duration = Duration::from_secs(5);
/// The speed tests that this host starts, to whichever members.
const OWN_TESTS: Rate = Rate {
    burst: 10,
    spacing: Duration::from_secs(30),
};

impl responder::Source for Monitor {
    async fn member_at(&self, address: IpAddr) -> Option<NodeId> {
        // A device would use up its host's share.
        let look = move |node: &meshcore::Node| {
            let member = node.member_at(address)?;
            node.device_at(address).is_none().then_some(member.id)
        };
        self.host.node(move |node| look(node)).await.ok()?
    }

    async fn picture(&self, hash: PictureHash) -> Option<Vec<u8>> {
        self.held_picture(hash).await
    }
}

impl Monitor {
    pub async fn speed(&self, member: String) -> Result<Speed> {
        let interface = self.host.tunnel_name()?;
        let found = self.host.node(move |node| {
            let id = find_member(node, &member)?;
            ensure!(id != node.me().id, "that is this host; name another member");
            node.member(id).cloned().context("that is no member")
        });
        let member = found.await??;
        let used = self.speed_tests.try_lock();
        let mut used = used.context("this host is running a speed test already; wait for it")?;
        used.take(sys::now(), OWN_TESTS, 1).map_err(|wait| {
            anyhow!(
                "speed tests take air from everyone; try again in {} s",
                wait.as_secs() + 1
            )
        })?;
        let measured = responder::measure(&interface, member.ipv4, member.name.to_string()).await;
        measured.with_context(|| format!("cannot measure the speed to {}", member.name))
    }
}

pub async fn follow(monitor: Monitor) -> Result<()> {
    let Ok(interface) = monitor.host.tunnel_name() else {
        return std::future::pending().await;
    };
    let mut interface_state = monitor.host.interfaces.clone();
    loop {
        // The socket is tied to the interface's index, which changes if that is made anew.
        let index = interface_state.borrow_and_update().tunnel_index;
        let has_started = async {
            tokio::time::sleep(RETRY).await;
            monitor.host.problems.report(Check::Responder, Vec::new());
            interface_state
                .wait_for(|now| now.tunnel_index != index)
                .await
                .map(drop)
        };
        tokio::select! {
            Err(error) = responder::serve(&monitor, &interface) => {
                let problem = format!("other members cannot test their speed to this host: {error:#}; stop the program that has that port");
                monitor.host.problems.report(Check::Responder, vec![problem]);
                tokio::time::sleep(RETRY).await;
            }
            changed = has_started => changed?,
        }
    }
}
