//! The command line's end of the control socket.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use super::address::Place;
use super::{Request, Response};
use crate::state::StateDir;

const PATIENCE: Duration = Duration::from_secs(60);

/// `None` if no daemon is running.
fn connect(state: &StateDir) -> Result<Option<UnixStream>> {
    let attempt = || {
        let place = Place::open(state.runtime())?;
        UnixStream::connect(place.path()).or_else(|error| {
            let stream = UnixStream::connect_addr(&place.fallback()?).map_err(|_| error)?;
            let uid = rustix::net::sockopt::socket_peercred(&stream)?.uid;
            if uid.is_root() || uid.as_raw() == place.stat.st_uid {
                Ok(stream)
            } else {
                Err(io::ErrorKind::NotFound.into())
            }
        })
    };
    match attempt() as io::Result<_> {
        Ok(stream) => Ok(Some(stream)),
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => Ok(None),
        Err(error) => bail!("cannot reach the daemon through {}: {error}; try as root", state.runtime().display()),
    }
}

fn exchange(mut stream: UnixStream, request: &Request) -> Result<Value> {
    let mut line = String::new();
    stream.set_read_timeout(Some(PATIENCE))?;
    let sent = stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());
    let answered = sent.and_then(|()| BufReader::new(stream).read_line(&mut line));
    answered.ok().filter(|&len| len > 0).context("the daemon did not answer; see its log")?;
    match serde_json::from_str(&line).context("the daemon's answer is unreadable; restart it after an upgrade")? {
        Response::Ok(value) => Ok(value),
        Response::Error(message) => Err(anyhow!(message)),
    }
}

pub fn ask(state: &StateDir, request: &Request) -> Result<Value> {
    let absent = || format!("meshd is not running on {}; start it with {}", state.path().display(), state.start_hint());
    exchange(connect(state)?.with_context(absent)?, request)
}

/// Has a running daemon take up a changed membership. Whether there was one.
pub fn notify(state: &StateDir) -> Result<bool> {
    Ok(connect(state)?.map(|stream| exchange(stream, &Request::Reload)).transpose()?.is_some())
}

pub fn is_running(state: &StateDir) -> bool {
    connect(state).is_ok_and(|stream| stream.is_some())
}
