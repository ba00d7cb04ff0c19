//! `meshd setup`: writing a set-up file to a host's card, and carrying it out on that host.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use meshcore::identity::Invite;

use super::{Enrolment, doctor, membership};
use crate::control::admin::ChannelView;
use crate::control::views::{Neighbor, Status};
use crate::control::{self, Request};
use crate::settings::InterfaceName;
use crate::setup_file::{NEWLINE, Setup};
use crate::state::{LinkChoices, StateDir};
use crate::terminal::say;
use crate::text::{self, TypedName};

/// Where Raspberry Pi OS and Ubuntu mount the boot partition, where they used to, and the settings.
const PLACES: [&str; 3] = ["/boot/firmware", "/boot", "/etc/meshd"];
const FILE: &str = "meshd-setup.txt";
/// Windows hides a name's ending, so people add a second, or leave it out.
const NAMES: [&str; 3] = [FILE, "meshd-setup.txt.txt", "meshd-setup"];
const RESULT: &str = "meshd-result.txt";
const FILE_BYTES: u64 = 65_536;
/// A USB adapter may appear some seconds after the service starts.
const RADIO_WAIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_secs(1);

#[derive(Subcommand)]
pub enum Command {
    /// Write a set-up file, with an invite for that one host, to its card
    Write {
        /// The card's boot partition, such as /media/kim/bootfs
        directory: PathBuf,
        /// The host's name in the network
        #[arg(long, value_name = "HOST")]
        name: TypedName,
        /// Its radio, such as wlan0; give the flag twice for two
        #[arg(long, value_name = "IFACE")]
        wifi: Vec<InterfaceName>,
    },
    /// Carry out this host's set-up file, and leave the outcome beside it; the package does this at
    /// each start
    Apply {
        /// Where the file is [default: /boot/firmware, /boot or /etc/meshd]
        directory: Option<PathBuf>,
        /// How long to wait for a neighbour before the outcome is written
        #[arg(long, value_name = "SECONDS", default_value_t = 60)]
        wait: u16,
    },
}

pub(super) fn run(state: &StateDir, config: Option<&Path>, command: Command) -> Result<()> {
    match command {
        Command::Write {
            directory,
            name,
            wifi,
        } => write(state, &directory, name, wifi),
        Command::Apply { directory, wait } => {
            let places = directory.map_or(PLACES.map(PathBuf::from).into(), |place| vec![place]);
            let files: Vec<_> = places.iter().flat_map(|place| files_in(place)).collect();
            // A file that has been used stays, and must not hide a new one.
            let is_used = |path: &&PathBuf| read(path).is_ok_and(|setup| setup.invite.is_none());
            match files.iter().min_by_key(is_used) {
                Some(path) => apply(state, config, path, Duration::from_secs(wait.into())),
                None => say(format_args!(
                    "There is no {FILE}, so there is nothing to do."
                )),
            }
        }
    }
}

fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let is_named = |entry: &fs::DirEntry| {
        (NAMES.iter()).any(|name| entry.file_name().eq_ignore_ascii_case(name))
    };
    let mut files: Vec<_> = entries.filter(is_named).map(|entry| entry.path()).collect();
    files.retain(|path| path.is_file());
    files.sort();
    files
}

fn read(path: &Path) -> Result<Setup> {
    let read = || Setup::parse(&text::read(path, FILE_BYTES)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Writes over the file's old bytes, so that none of them stays in a block that has been freed. The
/// text is on the card when this returns.
fn overwrite(path: &Path, text: &str, mode: u32) -> Result<()> {
    let write = || {
        let mut options = OpenOptions::new();
        // A card from someone else may hold a link to one of this machine's files.
        options.custom_flags(libc::O_NOFOLLOW).mode(mode);
        let file = options
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)?;
        let old_len = file.metadata()?.len().min(FILE_BYTES) as usize;
        let padding = vec![b' '; old_len.saturating_sub(text.len())];
        file.write_all_at(&[text.as_bytes(), &padding].concat(), 0)?;
        file.sync_all()?;
        file.set_len(text.len() as u64)?;
        file.sync_all()?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

fn write(
    state: &StateDir,
    directory: &Path,
    name: TypedName,
    wifi: Vec<InterfaceName>,
) -> Result<()> {
    ensure!(
        directory.is_dir(),
        "{} is not a directory; mount the card, and name its boot partition",
        directory.display()
    );
    membership::check_radio_count(&wifi)?;
    let members = control::ask(state, &Request::Members).unwrap_or_default();
    if (members.as_array().into_iter().flatten()).any(|member| member["name"] == name.name.as_str())
    {
        eprintln!(
            "Warning: a member is called {name} already. If this card replaces it, run `meshd revoke {}`.",
            name.name
        );
    }
    let invite = state.issue_invite(None, Some(name.clone()), Vec::new())?;
    let channels = control::ask(state, &Request::Channels).ok();
    let channels = channels.and_then(|view| serde_json::from_value::<ChannelView>(view).ok());
    let channel = channels.and_then(|view| view.channel.try_into().ok());
    let links = if wifi.is_empty() {
        " Without --wifi, it will use only cables and access points."
    } else {
        ""
    };
    let message = format!(
        "At its next start the host joins {} as {}, and writes {RESULT} beside that file.{links}",
        invite.network.name,
        name.in_full()
    );
    let setup = Setup {
        name: Some(name),
        wifi,
        channel: channel.filter(|&channel| channel != invite.network.cell.channel),
        invite: Some(invite),
    };
    let path = files_in(directory)
        .into_iter()
        .next()
        .unwrap_or(directory.join(FILE));
    overwrite(&path, &setup.to_text(), 0o600)?;
    fs::remove_file(directory.join(RESULT)).ok();
    say(format_args!("Wrote {}. {message}", path.display()))
}

/// Repeats `attempt` until it succeeds or `limit` has passed.
fn retry<T>(limit: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let end = Instant::now() + limit;
    loop {
        match attempt() {
            Err(_) if Instant::now() + POLL < end => std::thread::sleep(POLL),
            result => return result,
        }
    }
}

/// Makes this host a member on the terms of the file, unless a start that was cut short already has.
fn join(state: &StateDir, setup: &Setup, invite: &Invite, wait: Duration) -> Result<()> {
    if let (Some(name), Some(meant)) = (&setup.name, invite.terms().host) {
        ensure!(
            name.name == meant,
            "this invite is for one host; write `name = {meant}`, or ask for another invite"
        );
    }
    let mut host = Enrolment {
        name: setup.name.clone(),
        wifi: setup.wifi.clone(),
        force: true,
        visitor: false,
    };
    let new = membership::accept(invite, &mut host)?;
    retry(RADIO_WAIT.min(wait), || {
        membership::describe_radios(&new, setup.channel, &host.wifi)
    })?;
    let old = state.membership().ok().flatten();
    ensure!(
        old.as_ref()
            .is_none_or(|old| old.authority_secret.is_none()),
        "this host created a network, and holds its authority's key; to give that up, run `meshd leave` on it"
    );
    // A second key would be refused by an invite for one host.
    let same =
        old.filter(|old| old.certificate.grant == new.certificate.grant && old.name == new.name);
    let description =
        membership::describe(&host, membership::title_in(invite, &invite.network.name));
    let links = LinkChoices {
        radios: host.wifi,
        peers: membership::peers_of(invite)?,
    };
    match same {
        Some(_) => state.set_links(&links),
        None => state.enrol(&new, &links, true).map(drop),
    }?;
    state.save_description(&new.network, &description)
}

/// Joins if the file has an invite, and then removes that.
fn take_invite(state: &StateDir, path: &Path, wait: Duration) -> Result<()> {
    let mut setup = read(path)?;
    let Some(invite) = setup.invite.take() else {
        ensure!(
            state.membership()?.is_some(),
            "{} has no invite; put one after `invite =`",
            path.display()
        );
        return Ok(());
    };
    join(state, &setup, &invite, wait)?;
    let removed = overwrite(path, &setup.to_text(), 0o600);
    control::notify(state).context("this host has joined, but the daemon reports")?;
    removed.context("this host has joined, but its invite is still on the card")
}

/// The outcome's lines, once the daemon has a neighbour or has had `wait` to find one.
fn outcome(state: &StateDir, config: Option<&Path>, wait: Duration) -> Result<Vec<String>> {
    let neighbors = retry(wait, || {
        let found: Vec<Neighbor> =
            serde_json::from_value(control::ask(state, &Request::Neighbors)?)?;
        ensure!(!found.is_empty(), "none");
        Ok(found)
    });
    let member = state
        .membership()?
        .context("this host has left the network")?;
    let joined = format!(
        "This host is {} in the network {}.",
        member.name, member.network.name
    );
    let mut lines = vec![match neighbors {
        Ok(_) => format!("OK. {joined} It has found a neighbour."),
        Err(_) => format!("ALONE. {joined} It has found no neighbour, and goes on looking."),
    }];
    if let Ok(status) = control::ask(state, &Request::Status) {
        let status: Status = serde_json::from_value(status)?;
        lines.push(format!(
            "Its addresses are {} and {}.",
            status.ipv4, status.ipv6
        ));
        lines.extend(
            status
                .warnings
                .iter()
                .map(|warning| format!("Warning: {warning}.")),
        );
    }
    // What is wrong with other hosts changes from one start to the next, and is no matter for this
    // card.
    let findings = doctor::findings(state, config)?.into_iter();
    for finding in findings.filter(|finding| finding.members.iter().all(|&id| id == member.id())) {
        lines.push(format!("Problem: {}.", finding.problem));
        lines.push(format!("   Cure: {}.", finding.cure));
    }
    Ok(lines)
}

fn apply(state: &StateDir, config: Option<&Path>, path: &Path, wait: Duration) -> Result<()> {
    let result_path = path.with_file_name(RESULT);
    let report = |lines: &[String]| {
        let lines: Vec<_> = lines.iter().map(|line| text::printable(line)).collect();
        let text = lines.join(NEWLINE) + NEWLINE;
        // Most starts have the outcome of the last, and need not write to the card.
        if fs::read(&result_path).is_ok_and(|old| old == text.as_bytes()) {
            return Ok(());
        }
        overwrite(&result_path, &text, 0o644)
    };
    let has_invite = read(path).is_ok_and(|setup| setup.invite.is_some());
    let lines = take_invite(state, path, wait).and_then(|()| {
        if has_invite {
            report(&["JOINED. This host is looking for a neighbour.".to_owned()])?;
        }
        outcome(state, config, wait)
    });
    match lines {
        Ok(lines) => report(&lines).and_then(|()| say(&lines[0])),
        Err(error) => {
            let next = format!("Correct {FILE}, and start the host again.");
            report(&[format!("FAILED: {error:#}."), next]).ok();
            Err(error)
        }
    }
}
