//! Whether a page is being served.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;

pub const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub enum Listening {
    #[default]
    Off,
    On(SocketAddr),
    Failed(String),
}

impl Listening {
    /// Why a page that should be served is not.
    pub fn problem(&self) -> Option<String> {
        match self {
            Self::Failed(why) => Some(why.clone()),
            Self::Off | Self::On(_) => None,
        }
    }
}

pub async fn off(page: &watch::Sender<Listening>) -> Result<()> {
    page.send_replace(Listening::Off);
    std::future::pending().await
}

/// Tells of a failure once, and waits before the next try.
pub async fn report(
    page: &watch::Sender<Listening>,
    serving: impl Future<Output = Result<()>>,
    setting: &str,
) {
    if let Err(error) = serving.await {
        let why = format!("{error:#}; mend that, or change `{setting}`");
        if !matches!(page.send_replace(Listening::Failed(why.clone())), Listening::Failed(before) if before == why)
        {
            tracing::warn!("{why}");
        }
    }
    tokio::time::sleep(RETRY).await;
}
