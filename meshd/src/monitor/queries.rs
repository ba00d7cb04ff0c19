//! The queries that the control socket and the organiser's page share.

use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use tokio::sync::broadcast;

use super::reach::EventView;
use super::survey::Survey;
use super::{Monitor, views};
use crate::directory::names::find_member;
use crate::directory::site::Site;
use crate::host::Host;
use crate::linux::nl80211::Radios;
use crate::linux::sys;

pub async fn neighbors(host: &Host) -> Result<Vec<views::Neighbor>> {
    let names = host.interfaces.borrow().names.clone();
    let radios = Radios::connect()?;
    let mut signals = std::collections::BTreeMap::new();
    for interface in names.keys() {
        let Some(role) = radios.role_of(interface.0).await else {
            continue;
        };
        let readings = radios
            .stations(interface.0, role)
            .await
            .into_iter()
            .map(|station| station.reading);
        signals.extend(readings.filter_map(|reading| Some((reading.mac.0, reading.signal?.0))));
    }
    host.node(move |node| views::neighbors(node, &names, &signals))
        .await
}

pub async fn survey(host: &Host) -> Result<Survey> {
    let title = host.node(|node| Site::of(node).title_of(node.me().id));
    Ok(Survey::new(title.await?, neighbors(host).await?))
}

impl Monitor {
    pub async fn members(&self) -> Result<Vec<views::Member>> {
        (self.with_journal(|node, journal| views::members(node, journal, sys::now()))).await
    }

    pub async fn trace(&self, member: String) -> Result<views::Trace> {
        anyhow::ensure!(
            self.host.settings.borrow().scheme() == meshcore::Scheme::Default,
            "only the default routing scheme can trace; see `meshd routes`"
        );
        let mut results = self.traces.subscribe();
        let start = self.host.node(move |node| {
            let destination = find_member(node, &member)?;
            if destination == node.me().id {
                bail!("that is this host; name another member");
            }
            Ok((
                destination,
                node.trace(sys::now(), destination)
                    .context("too many traces are running; try again")?,
            ))
        });
        let (destination, wanted) = start.await??;
        let result = async {
            loop {
                match results.recv().await {
                    Ok((id, paths)) if id == wanted => break paths,
                    Err(broadcast::error::RecvError::Closed) => break Vec::new(),
                    _ => {}
                }
            }
        };
        let paths = tokio::time::timeout(std::time::Duration::from_secs(12), result)
            .await
            .unwrap_or_default();
        let trace = self
            .host
            .node(move |node| views::trace(node, destination, paths))
            .await?;
        if trace.paths.is_empty() {
            bail!(
                "no path to {} was found; it is off or out of range",
                trace.destination
            );
        }
        Ok(trace)
    }

    pub fn timeline(&self) -> Vec<EventView> {
        self.journal.lock().timeline(sys::now())
    }

    /// The multicast group of a room, whose tree the map can show.
    pub async fn group_of(&self, room: String) -> Result<IpAddr> {
        self.chat.open().await?.group(room).await
    }
}
