//! hostapd as a child of the daemon, so that it runs in the service's sandbox and ends with it.

use std::collections::VecDeque;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use data_encoding::HEXLOWER;
use meshcore::identity::Channel;
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader, Split};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

use crate::linux::sys;

/// Setting a country makes it wait some seconds for the new channels.
const START_TIMEOUT: Duration = Duration::from_secs(30);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// Its last lines, which say why it failed.
const KEPT_LINES: usize = 12;

/// A running access point.
pub struct Hostapd {
    child: Child,
    output: Split<BufReader<ChildStdout>>,
    last_lines: VecDeque<String>,
}

/// Its settings. Phones cannot reach each other.
fn configuration(interface: &str, radio: &GuestRadio) -> String {
    let channel = radio.channel.number();
    let band = if channel < 14 { 'g' } else { 'a' };
    let ssid = HEXLOWER.encode(radio.ssid.as_bytes());
    let mut text = format!(
        "interface={interface}\nssid2={ssid}\nutf8_ssid=1\nhw_mode={band}\nchannel={channel}\n\
         ieee80211n=1\nwmm_enabled=1\nap_isolate=1\nlogger_syslog=0\n"
    );
    if let Some(country) = &radio.country {
        text += &format!("country_code={country}\n");
    }
    if !radio.passphrase.is_empty() {
        text += "wpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\n";
        text += &format!("wpa_passphrase={}\n", radio.passphrase);
    }
    text
}

impl Hostapd {
    /// Writes its settings to `file`, and starts it.
    pub fn spawn(file: &Path, interface: &str, radio: &GuestRadio) -> Result<Self> {
        radio.check()?;
        let mut options = std::fs::File::options();
        let written = options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(file);
        (written.and_then(|mut out| out.write_all(configuration(interface, radio).as_bytes())))
            .with_context(|| format!("cannot write {}", file.display()))?;
        let start = |program: &str| {
            let mut command = Command::new(program);
            sys::end_with_us(command.as_std_mut());
            command
                .arg(file)
                .stdin(Stdio::null())
                .stdout(Stdio::piped());
            command.kill_on_drop(true).spawn()
        };
        let mut child =
            sys::start_from_sbin("hostapd", start).map_err(|error| match error.kind() {
                std::io::ErrorKind::NotFound => {
                    anyhow!(
                        "an access point needs the `hostapd` program; install the package hostapd"
                    )
                }
                _ => anyhow!("cannot start hostapd: {error}"),
            })?;
        let output = child.stdout.take().context("hostapd has no output")?;
        Ok(Self {
            child,
            output: BufReader::new(output).split(b'\n'),
            last_lines: VecDeque::new(),
        })
    }

    /// Reads what it prints up to the `event`, and fails with its last words if it ends, or turns
    /// the access point off.
    async fn read_until(&mut self, event: &str) -> Result<()> {
        while let Some(line) = self.output.next_segment().await? {
            let line = String::from_utf8_lossy(&line).trim().to_owned();
            tracing::debug!("hostapd: {line}");
            match line.split(' ').nth(1) {
                Some(word) if word == event => return Ok(()),
                Some("AP-DISABLED") => return Err(self.failure("turned the access point off")),
                _ => {}
            }
            self.last_lines.truncate(KEPT_LINES - 1);
            self.last_lines.push_front(line);
        }
        Err(self.failure("ended"))
    }

    /// The first lines give the cause, and the rest tell of tidying up.
    fn failure(&self, what: &str) -> anyhow::Error {
        let lines = self
            .last_lines
            .iter()
            .rev()
            .filter(|line| !line.starts_with("rfkill"));
        let words = Vec::from_iter(lines.take(4).cloned()).join("; ");
        anyhow!(
            "hostapd {what} ({words}); check with `iw list` that the radio has AP mode and that channel, and that nothing else runs it"
        )
    }

    /// Waits until phones can join.
    pub async fn enabled(&mut self) -> Result<()> {
        let enabled = timeout(START_TIMEOUT, self.read_until("AP-ENABLED")).await;

        enabled.unwrap_or_else(|_| Err(self.failure("did not start")))
    }

    /// Waits until a phone has joined, and fails once none can.
    pub async fn next_arrival(&mut self) -> Result<()> {
        self.last_lines.clear();
        self.read_until("AP-STA-CONNECTED").await
    }

    /// Lets it tell its phones, which then look for the next host at once.
    pub async fn stop(mut self) {
        if let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id as i32)) {
            kill_process(pid, Signal::TERM).ok();
            timeout(STOP_TIMEOUT, self.child.wait()).await.ok();
        }
    }
}

/// What hostapd is told.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GuestRadio {
    pub ssid: String,
    /// Empty for an open network.
    pub passphrase: String,
    pub channel: Channel,
    /// Without one, the host's own regulatory domain holds.
    pub country: Option<String>,
}

impl GuestRadio {
    pub const SSID_BYTES: usize = 32;

    /// Fails on what 802.11 does not allow, which includes all that could break hostapd's file.
    pub fn check(&self) -> Result<()> {
        ensure!(
            (1..=Self::SSID_BYTES).contains(&self.ssid.len())
                && !self.ssid.contains(crate::text::is_hidden),
            "a Wi-Fi name has 1 to {} bytes, and no control characters",
            Self::SSID_BYTES
        );
        let is_printable = self
            .passphrase
            .bytes()
            .all(|byte| matches!(byte, b' '..=b'~'));
        ensure!(
            self.passphrase.is_empty()
                || ((8..=63).contains(&self.passphrase.len()) && is_printable),
            "a Wi-Fi passphrase has 8 to 63 ASCII characters"
        );
        let is_code =
            |code: &String| code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_uppercase());
        ensure!(
            self.country.iter().all(is_code),
            "a country is written as two letters, such as GB"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_or_passphrase_can_add_a_line() {
        let radio = |ssid: &str, passphrase: &str| GuestRadio {
            ssid: ssid.into(),
            passphrase: passphrase.into(),
            channel: "36".parse().unwrap(),
            country: None,
        };
        let text = configuration("wlan1", &radio("Fête #1", "a \"b\" #c=d"));
        assert!(text.contains("ssid2=46c3aa7465202331\n") && text.contains("hw_mode=a\n"));
        assert!(text.ends_with("wpa_passphrase=a \"b\" #c=d\n"));
        for bad in [
            radio("a\nb", ""),
            radio("", ""),
            radio("a", "12345678\nwpa=0"),
            radio("a", "short"),
        ] {
            assert!(bad.check().is_err(), "{bad:?}");
        }
    }
}
