//! Chat's requests on the control socket.

use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::SendFlags;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::supervisor::ChatHandle;
use super::{ChatRequest, Consent, Requester};
use crate::control::{Client, Message};
use crate::host::Host;
use crate::host::current::Current;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Chat { request: ChatRequest },
}

impl Message for Request {
    const IS_WITHDRAWABLE: bool = true;
}

pub async fn answer(
    host: &Current<Host>,
    chat: &Current<ChatHandle>,
    request: Request,
    client: &mut Client,
) -> Result<Value> {
    let Request::Chat { request } = request;
    client.require_group()?;
    if matches!(request, ChatRequest::Order(_)) {
        client.require_root()?;
    }
    let directory = host.get()?.directory;
    let answer = chat.open().await?.converse(request.clone(), client).await?;
    if let ChatRequest::Join { room } = request {
        directory.note_room_title(&room).await?;
    }
    Ok(answer)
}

impl Requester for Client {
    async fn item(&mut self, item: &(impl Serialize + Sync)) -> Result<()> {
        self.send_item(item).await
    }

    async fn gone(&mut self) {
        self.stream.read_u8().await.ok();
    }

    /// This begins the answer with a space, and then looks whether the client has given up. A
    /// client that gives up first says so, and then looks for the space. So either the change is
    /// not made, or the client knows that it must wait for the rest of the answer.
    fn consent(&self) -> Result<Arc<Consent>> {
        let socket = self.stream.get_ref().as_fd().try_clone_to_owned()?;
        Ok(Arc::new(move || {
            let mut hang_up = [PollFd::new(&socket, PollFlags::RDHUP)];
            rustix::net::send(&socket, b" ", SendFlags::NOSIGNAL | SendFlags::DONTWAIT).is_ok()
                && poll(&mut hang_up, Some(&Timespec::default())) == Ok(0)
        }))
    }

    fn stream(&mut self) -> &mut (impl AsyncRead + AsyncWrite + Send + Unpin) {
        &mut self.stream
    }
}
