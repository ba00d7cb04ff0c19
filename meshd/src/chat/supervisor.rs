//! The chat supervisor, which starts chat beside the mesh and restarts it after a failure. Routing
//! goes on whatever happens to chat.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use meshcore::identity::Membership;
use tokio::sync::watch;

use super::{Chat, Limits, Retention};
use crate::host::Host;
use crate::host::current::Current;
use crate::problems::Check;

const RETRY: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub enum ChatState {
    #[default]
    Starting,
    Off,
    Failed(String),
    Open(Arc<Chat>),
}

/// The way to chat, whether or not it is running.
#[derive(Clone)]
pub struct ChatHandle(pub watch::Receiver<ChatState>);

impl ChatHandle {
    /// Waits for chat to open.
    pub async fn open(&self) -> Result<Arc<Chat>> {
        let mut state = self.0.clone();
        let started = state.wait_for(|state| !matches!(state, ChatState::Starting));
        match started.await?.clone() {
            ChatState::Open(chat) => Ok(chat),
            ChatState::Failed(why) => anyhow::bail!("{why}"),
            _ => anyhow::bail!(
                "chat is turned off on this host; it needs `chat.enabled` and `tunnel.enabled`"
            ),
        }
    }

    pub fn if_open(&self) -> Option<Arc<Chat>> {
        match &*self.0.borrow() {
            ChatState::Open(chat) => Some(chat.clone()),
            _ => None,
        }
    }

    /// Why chat is not running, if it should be.
    pub fn failure(&self) -> Option<String> {
        match &*self.0.borrow() {
            ChatState::Failed(why) => Some(why.clone()),
            _ => None,
        }
    }
}

impl Current<ChatHandle> {
    pub async fn open(&self) -> Result<Arc<Chat>> {
        self.get()?.open().await
    }

    pub fn if_open(&self) -> Option<Arc<Chat>> {
        self.get().ok()?.if_open()
    }
}

pub async fn run(
    host: Host,
    membership: Membership,
    state: watch::Sender<ChatState>,
) -> Result<()> {
    let settings = host.settings.borrow().clone();
    if !settings.chat.enabled || !settings.tunnel.enabled {
        state.send_replace(ChatState::Off);
        return std::future::pending().await;
    }
    let directory = host.state.chat_directory(&host.network);
    loop {
        let limits = Limits {
            history: Retention {
                messages: settings.chat.history.0,
                bytes: u64::from(settings.chat.history_mib.0) << 20,
            },
            file_bytes: u64::from(settings.chat.files_mib.0) << 20,
        };
        let engine = host.engine.clone();
        let error = match Chat::open(directory.clone(), membership.clone(), engine, limits).await {
            Err(error) => error,
            Ok(chat) => tokio::select! {
                ended = serve(&host, &chat, settings.tunnel.name.as_str(), &state) => return ended,
                Err(error) = report(&host, &chat) => error,
                Err(error) = chat.upkeep() => error,
            },
        };
        fail(&state, &error).await;
    }
}

/// Says why chat is not running, and waits until it is time to try again.
async fn fail(state: &watch::Sender<ChatState>, error: &anyhow::Error) {
    let why = format!("chat is not running: {error:#}");
    let before = state.send_replace(ChatState::Failed(why.clone()));
    if !matches!(before, ChatState::Failed(before) if before == why) {
        tracing::warn!("{why}");
    }
    tokio::time::sleep(RETRY).await;
}

/// Restarts chat's sockets whenever they fail. The history stays open meanwhile, so that two
/// threads never write it.
async fn serve(
    host: &Host,
    chat: &Arc<Chat>,
    interface: &str,
    state: &watch::Sender<ChatState>,
) -> Result<()> {
    let mut interface_state = host.interfaces.clone();
    loop {
        state.send_replace(ChatState::Open(chat.clone()));
        chat.update_roster().await?;
        let index = interface_state.borrow_and_update().tunnel_index;
        // Sockets are tied to the interface's index, which changes if it has to be made anew.
        let ended = tokio::select! {
            ended = chat.clone().serve(interface, index) => ended,
            Ok(()) = async { interface_state.wait_for(|now| now.tunnel_index != index).await.map(drop) } => continue,
        };
        let error = (ended.err()).unwrap_or_else(|| anyhow::anyhow!("its socket closed"));
        fail(state, &error).await;
    }
}

/// Passes the history's problems on to `doctor` and `status`.
async fn report(host: &Host, chat: &Chat) -> Result<()> {
    let mut problems = chat.problems.clone();
    loop {
        let messages = problems.borrow_and_update().clone();
        host.problems.report(Check::Chat, messages);
        problems.changed().await?;
    }
}
