//! Finding the invite in what `join` was given: the line itself, a message around it, a file or
//! standard input.

use std::io::{IsTerminal, Read, Stdin};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use meshcore::identity::{Invite, InviteError};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{QueueSelector, tcflush};

use crate::text;

const INPUT_BYTES: u64 = 16_384;
/// A mail that has been saved as a file has headers, and perhaps pictures.
const FILE_BYTES: u64 = 1 << 20;
/// The lines of one paste follow each other within this time.
const PASTE_PAUSE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 200_000_000,
};

pub(super) fn read(argument: &str) -> Result<Invite> {
    let path = Path::new(argument);
    if argument == "-" {
        from_stdin()
    } else if !Invite::find_all(argument).is_empty() && !path.exists() {
        find(argument)
    } else if path.exists() {
        let bytes =
            text::read(path, FILE_BYTES).with_context(|| format!("cannot read {argument}"))?;
        in_bytes(&bytes).context(argument.to_owned())
    } else {
        bail!(
            "there is no file of that name, and {}",
            InviteError::NotAnInvite
        )
    }
}

fn in_bytes(bytes: &[u8]) -> Result<Invite> {
    find(&text::decode_lossy(bytes))
}

fn find(text: &str) -> Result<Invite> {
    // A mail in quoted-printable ends the parts of a long line with an equals sign.
    let found = Invite::find_all(&text.replace("=\n", ""));
    let mut valid = found.iter().flatten();
    if let Some(first) = valid.next() {
        ensure!(
            valid.all(|other| other.key() == first.key()),
            "there are several invites in that text; give only the one to use"
        );
        return Ok(first.clone());
    }
    Ok(found
        .into_iter()
        .next()
        .unwrap_or(Err(InviteError::NotAnInvite))?)
}

fn from_stdin() -> Result<Invite> {
    let stdin = std::io::stdin();
    if stdin.is_terminal() {
        return from_terminal(&stdin);
    }
    let mut bytes = Vec::new();
    let read = stdin.take(INPUT_BYTES).read_to_end(&mut bytes);
    let is_cut_off = read.context("cannot read the invite")? as u64 == INPUT_BYTES;
    match in_bytes(&bytes) {
        Err(_) if is_cut_off => {
            bail!("the first 16 KiB of the input hold no whole invite; give less text around it")
        }
        result => result,
    }
}

fn from_terminal(stdin: &Stdin) -> Result<Invite> {
    eprintln!(
        "Paste the invite, or the message that holds it, and press Enter. An empty line gives up."
    );
    let is_more_coming =
        || poll(&mut [PollFd::new(stdin, PollFlags::IN)], Some(&PASTE_PAUSE)) == Ok(1);
    let mut pasted = String::new();
    let mut is_in_paste = false;
    let result = loop {
        let line_len = stdin
            .read_line(&mut pasted)
            .context("cannot read the invite")?;
        let is_typed = !std::mem::take(&mut is_in_paste);
        if line_len > 0 && (pasted.len() as u64) < INPUT_BYTES && is_more_coming() {
            is_in_paste = true;
            continue;
        }
        // A paste's last line comes only with Enter. An empty line that is typed gives up.
        let result = find(&pasted);
        let cause = result.as_ref().err().and_then(|error| error.downcast_ref());
        let may_go_on = matches!(
            cause,
            Some(InviteError::Truncated | InviteError::NotAnInvite)
        ) && (pasted.len() as u64) < INPUT_BYTES;
        if !may_go_on || line_len == 0 || is_typed && line_len == 1 {
            break result;
        }
    };
    // What is left of the message would be run by the shell.
    tcflush(stdin, QueueSelector::IFlush).ok();
    result
}
