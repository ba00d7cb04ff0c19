//! The daemon's end of the control socket. Anyone on the host may connect; who is asking decides
//! what is allowed.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Response;
use super::address::Place;
use crate::limits::connections::{ConnectionLimits, Connections};

/// Root's clients served at once. Further ones wait.
const ROOT_CLIENTS: usize = 128;
/// The clients of one other user, and of all together. Further ones are refused, so that they never
/// stand before root's.
const OTHER_CLIENTS: ConnectionLimits = ConnectionLimits {
    total: 256,
    per_peer: 64,
};
const REQUEST_BYTES: u64 = 262_144;
/// For a client to send its request, and to take each line of the answer.
const TIMEOUT: Duration = Duration::from_secs(10);

pub trait Handler: Clone + Send + 'static {
    type Request: DeserializeOwned + Send;

    /// The group whose users may chat and use the organiser's page.
    fn group(&self) -> String;

    fn answer(
        &self,
        request: Self::Request,
        client: &mut Client,
    ) -> impl Future<Output = Result<Value>> + Send;
}

pub struct Client {
    pub stream: BufReader<UnixStream>,
    group: String,
}

impl Client {
    fn is_privileged(&self) -> bool {
        self.stream
            .get_ref()
            .peer_cred()
            .is_ok_and(|peer| peer.uid() == 0 || peer.uid() == rustix::process::geteuid().as_raw())
    }

    /// Fails unless the client is root or the daemon's own user.
    pub fn require_root(&self) -> Result<()> {
        ensure!(
            self.is_privileged(),
            "changing anything needs root; run this with sudo"
        );
        Ok(())
    }

    /// Fails unless the client is privileged or in the daemon's group.
    pub fn require_group(&self) -> Result<()> {
        let group = &self.group;
        let is_member = || {
            let gid = nix::unistd::Group::from_name(group).ok()??.gid.as_raw();
            let stream = self.stream.get_ref();
            Some(
                stream.peer_cred().ok()?.gid() == gid
                    || crate::linux::sys::peer_groups(stream.as_fd())
                        .ok()?
                        .contains(&gid),
            )
        };
        ensure!(
            self.is_privileged() || is_member() == Some(true),
            "this needs root or the group {group}; run `sudo adduser $USER {group}` and log in again"
        );
        Ok(())
    }

    async fn serve(mut self, handler: impl Handler) {
        let result = match self.request().await {
            Ok(request) => handler.answer(request, &mut self).await,
            Err(error) => Err(error),
        };
        let response =
            result.map_or_else(|error| Response::Error(format!("{error:#}")), Response::Ok);
        self.send(response).await.ok();
    }

    /// Says that there is no room, without waiting for the client.
    fn refuse(self) {
        let why = "too many programs are connected to the daemon; close some, or use sudo";
        if let Ok(line) = serde_json::to_string(&Response::Error(why.into()))
            && let Ok(mut stream) = self.stream.into_inner().into_std()
        {
            writeln!(stream, "{line}").ok();
        }
    }

    /// Sends one of the items that come before the answer.
    pub async fn send_item(&mut self, item: &(impl Serialize + Sync)) -> Result<()> {
        self.send(Response::Item(serde_json::to_value(item)?)).await
    }

    async fn send(&mut self, response: Response) -> Result<()> {
        let line = serde_json::to_string(&response)? + "\n";
        Ok(timeout(TIMEOUT, self.stream.write_all(line.as_bytes()))
            .await
            .ok()
            .context("the client is not reading")??)
    }

    async fn request<R: DeserializeOwned>(&mut self) -> Result<R> {
        let mut line = String::new();
        let len = timeout(
            TIMEOUT,
            (&mut self.stream).take(REQUEST_BYTES).read_line(&mut line),
        )
        .await
        .ok()
        .context("no request came")??;
        ensure!((len as u64) < REQUEST_BYTES, "the request is too long");
        serde_json::from_str(&line)
            .context("the daemon does not know this request; restart it after an upgrade")
    }
}

/// The listening socket, which is removed when this is dropped.
pub struct Server {
    listener: UnixListener,
    place: Place,
}

impl Server {
    /// The caller must hold the state directory's lock, which shows that any socket already there
    /// is stale.
    pub fn bind(runtime: &Path) -> Result<Self> {
        let bind = || {
            let place = Place::open(runtime)?;
            fs::remove_file(place.path()).ok();
            let listener = match std::os::unix::net::UnixListener::bind(place.path()) {
                Ok(listener) => fs::set_permissions(place.path(), Permissions::from_mode(0o666))
                    .map(|()| listener)?,
                Err(_) => std::os::unix::net::UnixListener::bind_addr(&place.fallback()?)?,
            };
            listener.set_nonblocking(true)?;
            std::io::Result::Ok(Self {
                listener: UnixListener::from_std(listener)?,
                place,
            })
        };
        bind().with_context(|| format!("cannot make the control socket in {}", runtime.display()))
    }

    pub async fn serve(&self, handler: impl Handler) {
        let mut clients = JoinSet::new();
        let unprivileged = Connections::default();
        loop {
            let stream = tokio::select! {
                biased;
                Some(_) = clients.join_next() => continue,
                accepted = self.listener.accept(), if clients.len() - unprivileged.count() < ROOT_CLIENTS => accepted,
            };
            let Ok((stream, _)) = stream else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let user = stream.peer_cred().map(|peer| peer.uid()).ok();
            let client = Client {
                stream: BufReader::new(stream),
                group: handler.group(),
            };
            if client.is_privileged() {
                clients.spawn(client.serve(handler.clone()));
            } else if let Some(permit) = unprivileged.admit(user, OTHER_CLIENTS) {
                clients.spawn(permit.during(client.serve(handler.clone())));
            } else {
                client.refuse();
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        fs::remove_file(self.place.path()).ok();
    }
}
