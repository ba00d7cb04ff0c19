//! What this host says of itself in the directory, and the file that keeps it.

use anyhow::Result;
use meshcore::identity::Network;

use super::Directory;
use super::site::Description;
use crate::problems::Check;
use crate::state::{DESCRIPTION, StateDir};
use crate::text::TypedName;

/// The rooms whose titles a host keeps. The oldest makes room.
const ROOM_TITLES: usize = 64;

impl Directory {
    /// Publishes what this host says of itself.
    pub async fn describe(&self) -> Result<()> {
        let description = self.state.description(&self.network);
        let problem = description.as_ref().err().map(|error| format!("{error:#}"));
        self.problems
            .report(Check::Description, Vec::from_iter(problem));
        if let Ok(description) = description {
            self.engine
                .call(|engine| description.publish(&mut engine.node))
                .await?;
        }
        Ok(())
    }

    /// Keeps the name of a public room as it was typed, if that says more than its label.
    pub async fn note_room_title(&self, room: &str) -> Result<()> {
        let typed = room.trim_start_matches('#').parse::<TypedName>().ok();
        let Some(typed) = typed
            .and_then(|typed| typed.if_titled())
            .filter(|_| !room.starts_with(['+', '@']))
        else {
            return Ok(());
        };
        let (state, network) = (self.state.clone(), self.network.clone());
        let save = move || {
            let mut description = state.description(&network)?;
            description.rooms.retain(|other| other.name != typed.name);
            description
                .rooms
                .drain(..(description.rooms.len() + 1).saturating_sub(ROOM_TITLES));
            description.rooms.push(typed);
            state.save_description(&network, &description)
        };
        let _turn = self.saving.lock().await;
        tokio::task::spawn_blocking(save).await??;
        self.describe().await
    }
}

impl StateDir {
    pub fn description(&self, network: &Network) -> Result<Description> {
        Ok(self.read_for(network, DESCRIPTION)?.unwrap_or_default())
    }

    /// A description that says nothing needs no file.
    pub fn save_description(&self, network: &Network, description: &Description) -> Result<()> {
        if *description == Description::default() {
            self.discard(DESCRIPTION)
        } else {
            self.write_for(network, DESCRIPTION, description)
        }
    }
}
