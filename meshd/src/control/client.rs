//! The command line's end of the control socket.

use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::address::Place;
use super::reload::Reload;
use super::{Message, Response};
use crate::state::StateDir;

const TIMEOUT: Duration = Duration::from_secs(60);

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
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
            ) =>
        {
            Ok(None)
        }
        Err(error) => bail!(
            "cannot reach the daemon through {}: {error}; try as root",
            state.runtime().display()
        ),
    }
}

/// One request, and the items and answer that follow it.
pub struct Conversation {
    pub stream: BufReader<UnixStream>,
    /// The daemon carries out such a request only while its client is waiting.
    is_withdrawable: bool,
}

impl Conversation {
    pub fn open<M: Message>(state: &StateDir, request: &M) -> Result<Self> {
        let absent = || {
            format!(
                "meshd is not running on {}; start it with {}",
                state.path().display(),
                state.start_hint()
            )
        };
        let mut stream = connect(state)?.with_context(absent)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        // If the daemon stopped listening, its answer says why.
        stream
            .write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())
            .ok();
        Ok(Self {
            stream: BufReader::new(stream),
            is_withdrawable: M::IS_WITHDRAWABLE,
        })
    }

    /// For items that may be any time apart.
    pub fn without_timeout(self) -> Result<Self> {
        Ok(self
            .stream
            .get_ref()
            .set_read_timeout(None)
            .map(|()| self)?)
    }

    /// Withdraws the request when its time is up. If the answer has begun by then, the daemon may
    /// be committing a change, and only the rest says whether it did.
    fn read_line(&mut self, line: &mut Vec<u8>) -> io::Result<usize> {
        match self.stream.read_until(b'\n', line) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            ended => return ended,
        }
        let socket = self.stream.get_ref();
        socket.shutdown(Shutdown::Write)?;
        if line.is_empty() && rustix::io::ioctl_fionread(socket)? == 0 {
            return Err(io::ErrorKind::TimedOut.into());
        }
        socket.set_read_timeout(None)?;
        self.stream.read_until(b'\n', line)
    }

    fn response(&mut self) -> Result<Response> {
        let mut line = Vec::new();
        self.read_line(&mut line).ok();
        match line[..] {
            [.., b'\n'] => {}
            [] if self.is_withdrawable => {
                bail!("the daemon did not answer, and nothing was posted or changed; see its log")
            }
            [b' ', ..] => bail!(
                "the daemon ended in the midst of storing this, so it may be stored; look at `meshd chat log` before you try again"
            ),
            _ => bail!("the daemon did not answer; see its log"),
        }
        match serde_json::from_slice(&line)
            .context("the daemon's answer is unreadable; restart it after an upgrade")?
        {
            Response::Error(message) => Err(anyhow!(message)),
            response => Ok(response),
        }
    }

    /// `None` once the daemon has finished.
    pub fn item<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        Ok(if let Response::Item(item) = self.response()? {
            Some(serde_json::from_value(item)?)
        } else {
            None
        })
    }

    pub fn finish(mut self) -> Result<Value> {
        loop {
            if let Response::Ok(value) = self.response()? {
                return Ok(value);
            }
        }
    }
}

pub fn ask(state: &StateDir, request: &impl Message) -> Result<Value> {
    Conversation::open(state, request)?.finish()
}

/// Has a running daemon take up a changed membership. Whether there was one.
pub fn notify(state: &StateDir) -> Result<bool> {
    if is_running(state) {
        ask(state, &Reload::Membership).map(|_| true)
    } else {
        Ok(false)
    }
}

pub fn is_running(state: &StateDir) -> bool {
    connect(state).is_ok_and(|stream| stream.is_some())
}
