//! The chat supervisor, which starts chat beside the mesh and restarts it after a failure. Routing
//! goes on whatever happens to chat.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::Membership;
use tokio::sync::watch;

use super::Mesh;
use crate::chat::{Chat, Limits, Retention};

const RETRY: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub enum ChatState {
    #[default]
    Starting,
    Off,
    Failed(String),
    Open(Arc<Chat>),
}

impl Mesh {
    /// Waits for chat to open.
    pub async fn chat(&self) -> Result<Arc<Chat>> {
        match self
            .chat
            .clone()
            .wait_for(|state| !matches!(state, ChatState::Starting))
            .await?
            .clone()
        {
            ChatState::Open(chat) => Ok(chat),
            ChatState::Failed(why) => anyhow::bail!("{why}"),
            _ => anyhow::bail!(
                "chat is turned off on this host; it needs `chat.enabled` and `tunnel.enabled`"
            ),
        }
    }

    pub fn open_chat(&self) -> Option<Arc<Chat>> {
        if let ChatState::Open(chat) = &*self.chat.borrow() {
            Some(chat.clone())
        } else {
            None
        }
    }
}

pub async fn run(
    mesh: Mesh,
    directory: PathBuf,
    membership: Membership,
    state: watch::Sender<ChatState>,
) -> Result<()> {
    let settings = mesh.settings.borrow().clone();
    if !settings.chat.enabled || !settings.tunnel.enabled {
        state.send_replace(ChatState::Off);
        return std::future::pending().await;
    }
    let mut host_state = mesh.host_state.clone();
    loop {
        if !host_state.borrow().has_ipv6 {
            let why = format!(
                "chat is not running, because IPv6 is turned off on {0}; run `sudo sysctl net/ipv6/conf/{0}/disable_ipv6=0`",
                settings.tunnel.name
            );
            state.send_replace(ChatState::Failed(why));
            host_state.wait_for(|now| now.has_ipv6).await?;
        }
        let limits = Limits {
            history: Retention {
                messages: settings.chat.history.0,
                bytes: u64::from(settings.chat.history_mib.0) << 20,
            },
            file_bytes: u64::from(settings.chat.files_mib.0) << 20,
        };
        let error = match Chat::open(
            directory.clone(),
            membership.clone(),
            mesh.engine.clone(),
            limits,
        )
        .await
        {
            Err(error) => error,
            Ok(chat) => loop {
                state.send_replace(ChatState::Open(chat.clone()));
                chat.update_roster().await?;
                let index = host_state.borrow_and_update().tunnel_index;
                // Sockets are tied to the interface's index, which changes if it has to be made
                // anew.
                tokio::select! {
                    ended = chat.clone().serve(settings.tunnel.name.as_str(), index) => {
                        break ended.err().unwrap_or_else(|| anyhow::anyhow!("its socket closed"));
                    }
                    _ = async { host_state.wait_for(|now| now.tunnel_index != index || !now.has_ipv6).await.map(drop) } => {}
                }
                if !host_state.borrow().has_ipv6 {
                    break anyhow::anyhow!("IPv6 has been turned off");
                }
            },
        };
        let why = format!("chat is not running: {error:#}");
        if !matches!(state.send_replace(ChatState::Failed(why.clone())), ChatState::Failed(before) if before == why)
        {
            tracing::warn!("{why}");
        }
        tokio::time::sleep(RETRY).await;
    }
}
