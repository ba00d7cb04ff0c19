//! meshd and the programs that it is measured against, each started the way its own manual says.

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Value, json};

use crate::{Lab, secs, wait_until};

/// Each host's address on the network that was started.
pub type Addresses = BTreeMap<String, IpAddr>;

/// A program that connects the hosts of a lab.
#[derive(Clone, Copy, Debug)]
pub enum Peer {
    /// With settings as [`Lab::launch_with`] takes them.
    Meshd(&'static [&'static str]),
    /// With a hello interval in seconds, or its default.
    Babeld(Option<f64>),
    /// Yggdrasil, which finds its peers by multicast.
    Yggdrasil {
        /// The MTU of its interface.
        mtu: u32,
    },
    /// Two hosts only.
    WireguardGo,
    /// Nebula, with a static list of hosts.
    Nebula,
    /// The link itself.
    Bare,
}

impl Peer {
    /// Starts the program on every host.
    pub fn start(self, lab: &mut Lab) -> Addresses {
        let hosts = lab.hosts.clone();
        if let Self::Meshd(settings) = self {
            lab.enrol(&hosts);
            for host in hosts.iter() {
                lab.launch_with(host, &["--interface", "air0"], settings);
            }
            return hosts
                .iter()
                .map(|host| (host.clone(), lab.ipv4(host)))
                .collect();
        }
        if let Self::WireguardGo = self {
            for host in hosts.iter() {
                lab.sh(host, &format!("wg genkey > {}", file(lab, host, "key")));
            }
        } else if let Self::Nebula = self {
            lab.sh(
                &hosts[0],
                &format!("cd {} && nebula-cert ca -name lab", lab.path("").display()),
            );
        }
        (1..)
            .zip(hosts)
            .map(|(number, host)| (host.clone(), self.start_host(lab, &host, number)))
            .collect()
    }

    fn start_host(self, lab: &mut Lab, host: &str, number: u8) -> IpAddr {
        let under = |number| Ipv4Addr::new(192, 0, 2, number);
        let over = |number| Ipv4Addr::new(198, 51, 100, number);
        if matches!(self, Self::Bare | Self::WireguardGo | Self::Nebula) {
            lab.ip(host, &format!("address add {}/24 dev air0", under(number)));
        }
        let run = |lab: &mut Lab, script: String| {
            let daemon = lab.spawn_sh(host, &script, host);
            lab.daemons.insert(host.to_owned(), daemon);
        };
        let config = file(lab, host, "conf");
        match self {
            Self::Meshd(_) | Self::Bare => under(number).into(),
            Self::Babeld(hello) => {
                let address = format!("fd00:b::{number:x}");
                lab.ip(host, &format!("address add {address}/128 dev air0 nodad"));
                lab.namespace(host)
                    .sysctl("ipv6/conf/all/forwarding", "1")
                    .unwrap();
                let timing = hello.map_or(String::new(), |hello| format!("-h {hello} -H {hello}"));
                run(
                    lab,
                    format!(
                        "babeld -c /dev/null -w {timing} -I {config}.pid -S {config}.state air0"
                    ),
                );
                address.parse().unwrap()
            }
            Self::Yggdrasil { mtu } => {
                let mut settings: Value =
                    serde_json::from_str(&lab.sh(host, "yggdrasil -genconf -json")).unwrap();
                settings["AdminListen"] = json!("none");
                settings["IfMTU"] = json!(mtu);
                fs::write(&config, settings.to_string()).unwrap();
                run(lab, format!("yggdrasil -useconffile {config}"));
                lab.sh(host, &format!("yggdrasil -useconffile {config} -address"))
                    .trim()
                    .parse()
                    .unwrap()
            }
            Self::WireguardGo => {
                // Its control socket is named after the interface, in a directory that all
                // namespaces share.
                let device = format!("wg{}{host}", std::process::id() % 10_000);
                let other = 3 - number;
                run(lab, format!("wireguard-go -f {device}"));
                let key = file(lab, host, "key");
                let other_key = file(lab, &lab.hosts[usize::from(other) - 1], "key");
                let set = format!(
                    "wg set {device} listen-port 51820 private-key {key} peer $(wg pubkey < {other_key}) allowed-ips {}/32 endpoint {}:51820",
                    over(other),
                    under(other)
                );
                wait_until("wireguard-go is up", secs(10), || {
                    lab.try_sh(host, &set).is_ok()
                });
                lab.ip(
                    host,
                    &format!(
                        "address add {}/24 dev {device}\nlink set {device} mtu 1420 up",
                        over(number)
                    ),
                );
                over(number).into()
            }
            Self::Nebula => {
                lab.sh(
                    host,
                    &format!(
                        "cd {} && nebula-cert sign -name {host} -ip {}/24",
                        lab.path("").display(),
                        over(number)
                    ),
                );
                let others = (1..=lab.hosts.len() as u8).filter(|&other| other != number);
                let map: BTreeMap<_, _> = others
                    .map(|other| (over(other).to_string(), [format!("{}:4242", under(other))]))
                    .collect();
                let allow = json!([{"port": "any", "proto": "any", "host": "any"}]);
                let settings = json!({
                    "pki": {"ca": file(lab, "ca", "crt"), "cert": file(lab, host, "crt"), "key": file(lab, host, "key")},
                    "static_host_map": map,
                    "listen": {"host": under(number).to_string(), "port": 4242},
                    "tun": {"mtu": 1420},
                    "firewall": {"inbound": allow, "outbound": allow},
                });
                fs::write(&config, settings.to_string()).unwrap();
                run(lab, format!("nebula -config {config}"));
                over(number).into()
            }
        }
    }
}

fn file(lab: &Lab, host: &str, extension: &str) -> String {
    lab.path(&format!("{host}.{extension}"))
        .display()
        .to_string()
}
