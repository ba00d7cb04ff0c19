//! `meshd setup`: writing a set-up file to a host's card, and carrying it out on that host.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use meshcore::identity::Invite;

use super::{Enrolment, doctor, membership};
use crate::control;
use crate::daemon::settings::AllSettings;
use crate::monitor::control::Request;
use crate::monitor::views::{Neighbor, Status};
use crate::problems::Check;
use crate::radio::channel_move::ChannelView;
use crate::settings::InterfaceName;
use crate::settings::setup_file::card::{self, Candidate, FILE, FILE_BYTES};
use crate::settings::setup_file::{NEWLINE, Setup};
use crate::state::{LinkChoices, StateDir};
use crate::text::terminal::say;
use crate::text::{self, TypedName};

/// Where Raspberry Pi OS and Ubuntu mount the boot partition, where they used to, and the settings.
const PLACES: [&str; 3] = ["/boot/firmware", "/boot", "/etc/meshd"];
const RESULT: &str = "meshd-result.txt";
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
            let mut files = match directory {
                Some(directory) => card::candidates(&directory)?,
                // A system has only some of these places.
                None => (PLACES.iter())
                    .flat_map(|place| card::candidates(place.as_ref()))
                    .flatten()
                    .collect(),
            };
            let member = state.membership().ok().flatten();
            let joined_with = member.map(|member| member.certificate.grant.invite_key);
            match card::choose(&mut files, joined_with) {
                Some(file) => apply(
                    state,
                    config,
                    file,
                    &files,
                    Duration::from_secs(wait.into()),
                ),
                None => say(format_args!(
                    "There is no {FILE}, so there is nothing to do."
                )),
            }
        }
    }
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

/// Fails for the places on and around a card that are easily taken for its boot partition.
fn check_place(directory: &Path) -> Result<()> {
    let shown = directory.display();
    ensure!(
        directory.is_dir(),
        "{shown} is not a directory; mount the card, and name its boot partition"
    );
    let is_boot = |place: &Path| place.join("config.txt").is_file();
    let is_root = |place: &Path| place.join("etc").is_dir() && place.join("usr").is_dir();
    if is_boot(directory) {
        return Ok(());
    }
    ensure!(
        !is_root(directory),
        "{shown} is a system's root, where the host does not look; name the card's boot partition, or {}",
        directory.join("etc/meshd").display()
    );
    let mut inside = fs::read_dir(directory)?.flatten().map(|entry| entry.path());
    if let Some(boot) = inside.find(|place| is_boot(place)) {
        bail!(
            "{shown} is not the card's boot partition; name {}",
            boot.display()
        );
    }
    if !PLACES.iter().any(|place| directory.ends_with(&place[1..])) {
        eprintln!(
            "Warning: {shown} does not look like a boot partition. The host looks for the file only in {}.",
            text::enumerate(&PLACES)
        );
    }
    Ok(())
}

/// The file to write over. Fails if the host would find a second invite beside it.
fn file_to_write(directory: &Path) -> Result<PathBuf> {
    let mut files = card::candidates(directory)?;
    files.retain(|file| file.has_the_usual_name() || file.unused().is_some());
    if let Some(second) = files.get(1) {
        bail!(
            "{} has an invite already; delete it first",
            second.path.display()
        );
    }
    Ok(files.pop().map_or(directory.join(FILE), |file| file.path))
}

fn write(
    state: &StateDir,
    directory: &Path,
    name: TypedName,
    wifi: Vec<InterfaceName>,
) -> Result<()> {
    check_place(directory)?;
    let path = file_to_write(directory)?;
    // The host reads a comma in a name as a list, so the radios are checked as it will read them.
    let radios = Setup {
        wifi,
        ..Setup::default()
    };
    let mut setup = Setup::parse(radios.to_text().as_bytes())?;
    membership::check_radio_count(&setup.wifi)?;
    let members = control::ask(state, &Request::Members).unwrap_or_default();
    if (members.as_array().into_iter().flatten()).any(|member| member["name"] == name.name.as_str())
    {
        eprintln!(
            "Warning: a member is called {name} already. If this card replaces it, run `meshd revoke {}`.",
            name.name
        );
    }
    let invite = state.issue_invite(None, Some(name.clone()), Vec::new())?;
    let channels = control::ask(state, &crate::radio::control::Request::Channels).ok();
    let channels = channels.and_then(|view| serde_json::from_value::<ChannelView>(view).ok());
    let channel = channels.and_then(|view| view.channel.try_into().ok());
    let links = if setup.wifi.is_empty() {
        " Without --wifi, it will use only cables and access points."
    } else {
        ""
    };
    let message = format!(
        "At its next start the host joins {} as {}, and writes {RESULT} beside that file.{links}",
        invite.network.name,
        name.in_full()
    );
    if channel.is_none() && !setup.wifi.is_empty() {
        eprintln!(
            "Warning: the daemon is not running, so the card does not say whether the mesh has moved to another channel."
        );
    }
    setup.name = Some(name);
    setup.channel = channel.filter(|&channel| channel != invite.network.cell.channel);
    setup.invite = Some(invite);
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

/// Joins if the file has an invite, and then removes that, also from the file's copies. Returns
/// warnings.
fn take_invite(
    state: &StateDir,
    config: Option<&Path>,
    file: Candidate,
    others: &[Candidate],
    wait: Duration,
) -> Result<Vec<String>> {
    let Candidate { path, setup, .. } = file;
    let mut setup = setup?;
    card::check_rivals(&setup, &path, others)?;
    let unread = others.iter().filter_map(|other| other.setup.as_ref().err());
    let mut warnings: Vec<_> = unread
        .map(|error| format!("{error:#}. If it is left over, delete it"))
        .collect();
    let Some(invite) = setup.invite.take() else {
        let member = (state.membership()?).with_context(|| {
            format!("{} has no invite; put one after `invite =`", path.display())
        })?;
        let radios = AllSettings::load(config)?.complete(state)?.shared.wifi;
        let is_new = |radio: &InterfaceName| radios.slot_of(radio.as_str()).is_none();
        if setup.name.is_some_and(|typed| typed.name != member.name)
            || setup.wifi.iter().any(is_new)
        {
            warnings.push(format!(
                "the name or the radios in {} are not this host's, and count only together with a new invite",
                path.display()
            ));
        }
        return Ok(warnings);
    };
    join(state, &setup, &invite, wait)?;
    let copies = others.iter().filter(|other| other.unused().is_some());
    let mut paths = [&path].into_iter().chain(copies.map(|copy| &copy.path));
    let removed = paths.try_for_each(|path| overwrite(path, &setup.to_text(), 0o600));
    control::notify(state).context("this host has joined, but the daemon reports")?;
    removed.context("this host has joined, but its invite is still on the card")?;
    Ok(warnings)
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
        Err(_) if control::is_running(state) => {
            format!("ALONE. {joined} It has found no neighbour, and goes on looking.")
        }
        Err(_) => {
            format!("ALONE. {joined} Its daemon is not running, so it cannot find a neighbour.")
        }
    }];
    if let Ok(status) = control::ask(state, &crate::daemon::Request::Status) {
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
        // A host that has been revoked, or whose daemon cannot start, will never find anyone.
        if matches!(finding.check, Check::Membership | Check::Settings) {
            lines[0] = format!(
                "FAILED: this host has joined as {}, but cannot take part.",
                member.name
            );
        }
        lines.push(format!("Problem: {}.", finding.problem));
        lines.push(format!("   Cure: {}.", finding.cure));
    }
    Ok(lines)
}

fn apply(
    state: &StateDir,
    config: Option<&Path>,
    file: Candidate,
    others: &[Candidate],
    wait: Duration,
) -> Result<()> {
    let result_path = file.path.with_file_name(RESULT);
    let report = |lines: &[String]| {
        let lines: Vec<_> = lines.iter().map(|line| text::printable(line)).collect();
        let text = lines.join(NEWLINE) + NEWLINE;
        // Most starts have the outcome of the last, and need not write to the card.
        if fs::read(&result_path).is_ok_and(|old| old == text.as_bytes()) {
            return Ok(());
        }
        overwrite(&result_path, &text, 0o644)
    };
    let has_invite = file.unused().is_some();
    let lines = take_invite(state, config, file, others, wait).and_then(|warnings| {
        if has_invite {
            report(&["JOINED. This host is looking for a neighbour.".to_owned()])?;
        }
        let mut lines = outcome(state, config, wait)?;
        lines.extend(
            warnings
                .iter()
                .map(|warning| format!("Warning: {warning}.")),
        );
        Ok(lines)
    });
    match lines {
        Ok(lines) => {
            report(&lines)?;
            ensure!(
                !lines[0].starts_with("FAILED"),
                "this host cannot take part; {} says why",
                result_path.display()
            );
            say(&lines[0])
        }
        Err(error) => {
            let next = "Correct that, and start the host again.".to_owned();
            report(&[format!("FAILED: {error:#}."), next]).ok();
            Err(error)
        }
    }
}
