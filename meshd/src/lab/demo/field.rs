//! The demo's five hosts and the links between them.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::Namespace;

pub const HOSTS: [&str; 5] = ["gate", "bar", "camp", "field", "stage"];
const LINKS: [(&str, &str); 5] = [
    ("gate", "bar"),
    ("bar", "stage"),
    ("gate", "camp"),
    ("camp", "field"),
    ("field", "stage"),
];
pub const MAP: &str = "    gate ------- bar ------- stage\n       \\                     /\n        camp ---------- field";

pub struct Field {
    /// Holds a bridge for each link, so that a link can be cut with no carrier lost at either end.
    air: Namespace,
    hosts: Vec<Namespace>,
    daemons: Vec<Child>,
    directory: TempDir,
}

impl Field {
    pub fn build() -> Result<Self> {
        let hosts = HOSTS
            .iter()
            .map(|_| Namespace::new())
            .collect::<Result<_>>()?;
        let directory = tempfile::Builder::new()
            .prefix("meshd-demo-")
            .tempdir()
            .context("cannot make a temporary directory")?;
        let field = Self {
            air: Namespace::new()?,
            hosts,
            daemons: Vec::new(),
            directory,
        };
        // Only to save time: /proc/sys is read-only in some containers, and the demo works without.
        for host in field.hosts.iter() {
            host.sysctl("ipv6/conf/default/accept_dad", "0").ok();
        }
        for (number, (a, b)) in LINKS.into_iter().enumerate() {
            field.air.ip(&format!(
                "link add link{number} up type bridge mcast_snooping 0"
            ))?;
            for (host, other) in [(a, b), (b, a)] {
                let port = format!("{host}-{other}");
                let namespace = field.host(host);
                field.air.ip(&format!(
                    "link add {port} type veth peer name to-{other} netns {}\nlink set {port} master link{number} up",
                    namespace.path()
                ))?;
                namespace.ip(&format!("link set lo up\nlink set to-{other} up"))?;
            }
        }
        Ok(field)
    }

    pub fn host(&self, name: &str) -> &Namespace {
        &self.hosts[HOSTS
            .iter()
            .position(|&host| host == name)
            .expect("a host of the demo")]
    }

    pub fn state_dir(&self, host: &str) -> PathBuf {
        self.directory.path().join(host)
    }

    fn command(&self, host: &str, arguments: &[&str]) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .env_clear()
            .arg("--state-dir")
            .arg(self.state_dir(host))
            .args(["--config", "/dev/null"])
            .args(arguments);
        Ok(command)
    }

    pub fn meshd(&self, host: &str, arguments: &[&str], input: &str) -> Result<String> {
        self.host(host)
            .run(&mut self.command(host, arguments)?, input)
    }

    pub fn json<T: DeserializeOwned>(&self, host: &str, listing: &str) -> Result<T> {
        Ok(serde_json::from_str(&self.meshd(
            host,
            &[listing, "--json"],
            "",
        )?)?)
    }

    fn log(&self, host: &str) -> PathBuf {
        self.state_dir(host).join("log")
    }

    pub fn start(&mut self, host: &str) -> Result<()> {
        let mut command = self.command(host, &["run", "--until-stdin-closes"])?;
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(File::create(self.log(host))?);
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        self.daemons.push(self.host(host).spawn(&mut command)?);
        Ok(())
    }

    /// Fails with the last words of any daemon that has exited.
    pub fn check_daemons(&mut self) -> Result<()> {
        let ended = self
            .daemons
            .iter_mut()
            .position(|daemon| !matches!(daemon.try_wait(), Ok(None)));
        let Some(host) = ended.map(|index| HOSTS[index]) else {
            return Ok(());
        };
        anyhow::bail!(
            "{host}'s daemon stopped: {}",
            std::fs::read_to_string(self.log(host))?
                .lines()
                .last()
                .unwrap_or_default()
        )
    }

    pub fn set_link(&self, a: &str, b: &str, connected: bool) -> Result<()> {
        let number = LINKS
            .iter()
            .position(|&link| link == (a, b) || link == (b, a))
            .context("no such link")?;
        let master = if connected {
            format!("master link{number}")
        } else {
            "nomaster".to_owned()
        };
        self.air.ip(&format!("link set {a}-{b} {master}")).map(drop)
    }
}

impl Drop for Field {
    fn drop(&mut self) {
        for daemon in &mut self.daemons {
            daemon.kill().and_then(|()| daemon.wait()).ok();
        }
    }
}
