//! `meshd demo`: real daemons in namespaces that touch none of the machine's interfaces.

mod field;
mod group;
mod namespace;
mod phone;
mod ping;
mod script;

pub use self::group::GroupSocket;
pub use self::namespace::Namespace;
pub use self::ping::Pinger;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{getegid, geteuid};
use rustix::thread::UnshareFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::field::{Field, HOSTS};
use crate::linux::sys;
use crate::text::terminal::say;

/// The keeper's last line, which tells the command that started it to return.
const KEPT: &str = "\0kept";

#[derive(clap::Args)]
pub struct Options {
    /// Leave the hosts running afterwards, and say how to get a shell on each
    #[arg(long)]
    keep: bool,
    /// Be the background process that holds the namespaces for --keep.
    #[arg(long, hide = true)]
    keeper: bool,
}

/// Set by a signal, so that the demo ends by returning and everything is dropped.
struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    fn catch() -> Result<Self> {
        let flag = Arc::new(AtomicBool::new(false));
        [SIGINT, SIGTERM, SIGHUP]
            .into_iter()
            .try_for_each(|signal| signal_hook::flag::register(signal, flag.clone()).map(drop))?;
        Ok(Self(flag))
    }

    fn check(&self) -> Result<()> {
        ensure!(
            !self.0.load(Ordering::Relaxed),
            "interrupted; the demo has been removed"
        );
        Ok(())
    }
}

pub(crate) fn run(options: Options) -> Result<()> {
    if options.keep {
        return start_keeper();
    }
    File::options().read(true).write(true).open("/dev/net/tun").context(
        "the demo needs /dev/net/tun; run `sudo modprobe tun` if it is missing, or `sudo meshd demo` if only root may open it",
    )?;
    let unprivileged = gain_privileges()?;
    let interrupt = Interrupt::catch()?;
    let mut field = Field::build()?;
    let told = script::tell(&mut field, &interrupt);
    interrupt.check().and(told)?;
    if options.keeper {
        return keep(&field, &interrupt, unprivileged);
    }
    drop(field);
    say("\nThe demo has been removed. With --keep it stays up for you to explore.")
}

/// Becomes root of a new user namespace, unless we may already make network namespaces. Whether it
/// did.
fn gain_privileges() -> Result<bool> {
    let uid = geteuid().as_raw();
    let gid = getegid().as_raw();
    let capabilities = rustix::thread::capabilities(None)?.effective;
    if capabilities.contains(
        rustix::thread::CapabilitySet::SYS_ADMIN | rustix::thread::CapabilitySet::NET_ADMIN,
    ) {
        return Ok(false);
    }
    sys::unshare(UnshareFlags::NEWUSER)
        .and_then(|()| fs::write("/proc/self/setgroups", "deny"))
        .and_then(|()| fs::write("/proc/self/uid_map", format!("0 {uid} 1")))
        .and_then(|()| fs::write("/proc/self/gid_map", format!("0 {gid} 1")))
        .context("this system does not let you make a user namespace; run `sudo meshd demo`")?;
    Ok(true)
}

fn start_keeper() -> Result<()> {
    let mut keeper = Command::new(std::env::current_exe()?)
        .args(["demo", "--keeper"])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    for line in keeper
        .stdout
        .take()
        .into_iter()
        .flat_map(|out| BufReader::new(out).lines())
        .map_while(Result::ok)
    {
        if line == KEPT {
            return Ok(());
        }
        say(line)?;
    }
    // The keeper has said what went wrong.
    std::process::exit(keeper.wait()?.code().unwrap_or(1))
}

fn keep(field: &Field, interrupt: &Interrupt, unprivileged: bool) -> Result<()> {
    let pid = std::process::id();
    let (sudo, enter) = if unprivileged {
        (
            "",
            format!(" --user=/proc/{pid}/ns/user --preserve-credentials"),
        )
    } else {
        ("sudo ", String::new())
    };
    say("\nThe hosts stay up. For a shell in which `meshd` and `ping` see one host:\n")?;
    for host in HOSTS {
        let namespace = field.host(host).path();
        let state = field.state_dir(host);
        say(format_args!(
            "    {sudo}nsenter{enter} --net={namespace} env MESHD_STATE_DIR={} sh    # {host}",
            state.display()
        ))?;
    }
    say(format_args!("\nTo remove the demo: {sudo}kill {pid}"))?;
    rustix::process::setsid().ok();
    rustix::stdio::dup2_stderr(File::options().write(true).open("/dev/null")?)?;
    say(KEPT)?;
    while interrupt.check().is_ok() {
        std::thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}
