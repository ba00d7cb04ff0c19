//! The daemon's end of the control socket. Anyone on the host may connect; who is asking decides what is allowed.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::address::Place;
use super::{Request, Response};

/// Clients served at once. Further ones wait.
const CLIENTS: usize = 64;
const REQUEST_BYTES: u64 = 65_536;
/// For a client to send its request, and to take the answer.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Server {
    listener: UnixListener,
    place: Place,
}

impl Server {
    /// The caller must hold the state directory's lock, which shows that any socket already there is stale.
    pub fn bind(runtime: &Path) -> Result<Self> {
        let bind = || {
            let place = Place::open(runtime)?;
            fs::remove_file(place.path()).ok();
            let listener = match std::os::unix::net::UnixListener::bind(place.path()) {
                Ok(listener) => fs::set_permissions(place.path(), Permissions::from_mode(0o666)).map(|()| listener)?,
                Err(_) => std::os::unix::net::UnixListener::bind_addr(&place.fallback()?)?,
            };
            listener.set_nonblocking(true)?;
            std::io::Result::Ok(Self { listener: UnixListener::from_std(listener)?, place })
        };
        bind().with_context(|| format!("cannot make the control socket in {}", runtime.display()))
    }

    pub async fn serve<F>(&self, answer: impl Fn(Request) -> F + Clone + Send + 'static)
    where
        F: Future<Output = Result<Value>> + Send,
    {
        let slots = Arc::new(Semaphore::new(CLIENTS));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let Ok((mut stream, _)) = self.listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let answer = answer.clone();
            tokio::spawn(async move {
                let result = match read_request(&mut stream).await {
                    Ok(request) => answer(request).await,
                    Err(error) => Err(error),
                };
                let response = result.map_or_else(|error| Response::Error(format!("{error:#}")), Response::Ok);
                let line = serde_json::to_string(&response).unwrap_or_default() + "\n";
                timeout(PATIENCE, stream.write_all(line.as_bytes())).await.ok();
                drop(slot);
            });
        }
    }
}

async fn read_request(stream: &mut UnixStream) -> Result<Request> {
    let (uid, mut line) = (stream.peer_cred()?.uid(), String::new());
    timeout(PATIENCE, BufReader::new(stream.take(REQUEST_BYTES)).read_line(&mut line))
        .await
        .context("no request came")??;
    let request: Request =
        serde_json::from_str(&line).context("the daemon does not know this request; restart it after an upgrade")?;
    if request.is_privileged() && uid != 0 && uid != rustix::process::geteuid().as_raw() {
        bail!("changing anything needs root; run this with sudo");
    }
    Ok(request)
}

impl Drop for Server {
    fn drop(&mut self) {
        fs::remove_file(self.place.path()).ok();
    }
}
