//! Running a network: admins' orders, invites, and the backup of the authority's key.

pub mod backup;
pub mod cli;
pub mod control;
pub mod invites;
pub mod issued;
pub mod notices;
pub mod orders;
pub mod plan;
pub mod routes;

use anyhow::{Context, Result};

use self::orders::{AdminRequest, Done, InviteView};
use self::plan::Plan;
use crate::chat::supervisor::ChatHandle;
use crate::host::Host;

#[derive(Clone)]
pub struct Admin {
    pub host: Host,
    /// It must hear of an admin that goes, to keep that admin's orders.
    pub chat: ChatHandle,
}

impl Admin {
    pub async fn invites(&self) -> Result<Vec<InviteView>> {
        let issued = self.host.state.invites(&self.host.network)?;
        self.host
            .node(|node| invites::list(node, issued).into_values().collect())
            .await
    }

    pub async fn order(&self, request: AdminRequest) -> Result<Done> {
        let issued = self.host.state.invites(&self.host.network)?;
        let plan = self.host.node(|node| Plan::new(node, issued, request));
        let plan = plan.await??;
        // A full disk must not stand in the way of a revocation.
        if let Some((admin, chat)) = plan.adopted.zip(self.chat.if_open())
            && let Err(error) = chat.adopt_orders(admin).await
        {
            tracing::warn!("the orders that the admin gave in chat will lapse: {error:#}");
        }
        let executed = self.host.node(|node| plan.execute(node).map(|()| plan));
        let Plan {
            message,
            replacement,
            ..
        } = executed.await??;
        (self.host.directory.save().await)
            .context("the order is in force and spreading, but is not saved on this host")?;
        let state = self.host.state.clone();
        let issue = move || {
            replacement
                .map(|replacement| replacement.issue(&state))
                .transpose()
        };
        let invite = (tokio::task::spawn_blocking(issue).await?).context(
            "the order is in force, but no invite could be made in place of the closed one",
        )?;
        Ok(Done { message, invite })
    }
}
