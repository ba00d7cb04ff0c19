//! Having the daemon read its files again.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::Message;

/// What to read again.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command")]
pub enum Reload {
    #[serde(rename = "reload")]
    Membership,
    #[serde(rename = "reload_settings")]
    Everything,
}

impl Message for Reload {}

/// The way to ask for that from inside the daemon.
#[derive(Clone)]
pub struct Reloader(pub mpsc::Sender<(Reload, oneshot::Sender<Result<()>>)>);

impl Reloader {
    /// Returns once it is done.
    pub async fn reload(&self, what: Reload) -> Result<()> {
        let (reply, done) = oneshot::channel();
        self.0.send((what, reply)).await.ok();
        done.await.context("the daemon is stopping")?
    }
}
