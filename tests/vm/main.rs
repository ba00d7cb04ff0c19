//! The package and real Wi-Fi modes, under Debian's kernel and systemd in QEMU.
//!
//! Booting is the slow part, so a machine goes through many stages in order. In this one, its own
//! radio is run by the installed service and starts out managed by NetworkManager. Two more are in
//! namespaces, in the chain vm, middle, far, and a fourth becomes an access point for guests.

mod relay;

use std::path::PathBuf;
use std::process::Command;

use meshd_tests::vm::{Vm, project};
use serde_json::Value;

const OPEN_PAGE: &str = "ip netns exec far timeout 20 busybox wget -qO- http://192.0.2.1/hotspot-detect.html | grep 'Pick a nickname'";

/// Two builds of the package, the second an upgrade of the first.
fn packages() -> [PathBuf; 2] {
    [1, 2].map(|revision| {
        let path = project(&format!("target/vm/meshd-{revision}.deb"));
        assert!(path.exists(), "{path:?} is missing; tests/run builds it");
        path
    })
}

fn json(vm: &mut Vm, command: &str) -> Value {
    serde_json::from_str(&vm.until(&format!("{command} --json"))).unwrap()
}

fn on(host: &str) -> String {
    format!("ip netns exec {host} meshd --state-dir /srv/{host}")
}

#[test]
fn lintian_finds_no_error() {
    let output = Command::new("lintian")
        .args(["--allow-root", "--fail-on", "error"])
        .arg(&packages()[0])
        .output()
        .expect("lintian is needed");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stdout)
    );
}

#[test]
fn from_the_package_to_a_wifi_mesh_and_back() {
    let vm = &mut Vm::boot(&packages());
    install(vm);
    make_radios(vm);
    form_network(vm, "ibss", "type IBSS");
    lose_link_local_address(vm);
    keep_strangers_out(vm);
    carry_traffic(vm);
    form_network(vm, "802.11s", "type mesh point");
    carry_traffic(vm);
    for (parameter, value) in [
        ("fwding", "0"),
        ("max_peer_links", "255"),
        ("plink_timeout", "60 seconds"),
    ] {
        assert_eq!(
            vm.sh(&format!("iw dev wlan0 get mesh_param mesh_{parameter}")),
            value
        );
    }
    move_in_802_11s(vm);
    resolve_names(vm);
    give_back_to_wpa_supplicant(vm);
    kill_switch(vm);
    reload(vm);
    restart_and_upgrade(vm);
    start_an_access_point(vm);
    change_radios_across_a_kill(vm);
    purge(vm);
}

fn purge(vm: &mut Vm) {
    vm.sh("meshd create ours --force");
    let said = vm.sh("dpkg --purge meshd && ! ls -d /var/lib/meshd && ! ls -d /etc/meshd");
    let kept = vm.sh("grep -l '\"ours\"' /var/backups/meshd/*");
    assert!(said.contains(&kept), "{said}");
    assert_eq!(vm.sh(&format!("stat -c '%U %a' {kept}")), "root 600");
    vm.sh("! nft list tables | grep meshd");
}

fn install(vm: &mut Vm) {
    vm.sh(
        "printf 'DNSOverTLS=yes\\nDNSSEC=yes\\n' >> /etc/systemd/resolved.conf && systemctl restart systemd-resolved",
    );
    vm.sh("apt-get install -qq -y /srv/meshd-1.deb");
    assert_eq!(
        vm.sh("systemctl show meshd --value -p ActiveState -p User | sort | xargs"),
        "active meshd"
    );
    assert_eq!(
        vm.sh("ls -A /var/lib/meshd"),
        "",
        "installing must make no key"
    );
    assert!(
        vm.try_sh("meshd status")
            .unwrap_err()
            .contains("in no network")
    );
    vm.sh("ls /usr/share/man/man1/meshd-join.1.gz /usr/share/bash-completion/completions/meshd /etc/ufw/applications.d/meshd");
}

fn make_radios(vm: &mut Vm) {
    vm.sh("modprobe mac80211_hwsim radios=4");
    for (number, (host, group)) in [("", 1), ("middle", 3), ("far", 2), ("spare", 4)]
        .into_iter()
        .enumerate()
    {
        vm.sh(&format!(
            "echo {group} > /sys/kernel/debug/ieee80211/phy{number}/hwsim/group"
        ));
        if number > 0 {
            vm.sh(&format!(
                "ip netns add {host} && iw phy phy{number} set netns name {host}"
            ));
        }
    }
    for host in ["middle", "far"] {
        vm.sh(&format!(
            "systemd-run --quiet --unit host-{host} {} run",
            on(host)
        ));
    }
    vm.until("nmcli -g GENERAL.STATE device show wlan0 | grep disconnected");
    // The far host's radio starts out with a wpa_supplicant of its own.
    vm.sh("ip netns exec far wpa_supplicant -B -i wlan2 -C /run/wpa_supplicant");
    assert!(
        vm.try_sh("meshd create x --wifi lo")
            .unwrap_err()
            .contains("lo is not a Wi-Fi interface")
    );
}

fn form_network(vm: &mut Vm, mode: &str, kind: &str) {
    vm.sh(&format!(
        "{} create fair --force --name middle --wifi wlan1 --wifi-mode {mode} && {0} invite > /srv/invite",
        on("middle")
    ));
    vm.sh(&format!(
        "{} join - --force --name far --wifi wlan2 < /srv/invite",
        on("far")
    ));
    assert!(
        vm.sh("meshd join $(cat /srv/invite) --force --wifi wlan0")
            .contains("can do ad-hoc (IBSS) and 802.11s")
    );
    vm.until("meshd members | grep far");
    assert!(vm.sh("iw dev wlan0 info").contains(kind));
    vm.until("nmcli -g DEVICE,STATE device | tee /dev/stderr | grep -c '^\\(wlan0\\|mesh0\\):unmanaged' | grep 2");
    // The neighbour's hardware address, by which its signal is found, comes with its next beacon.
    vm.until("meshd neighbors | grep -e '-[0-9]* dBm'");
    let cell = json(vm, "meshd status")["cell"].clone();
    let neighbors = json(vm, "meshd neighbors");
    assert_eq!(
        (&cell["mode"], &cell["name"]),
        (
            &mode.into(),
            &json(vm, &format!("{} status", on("far")))["cell"]["name"]
        )
    );
    assert_eq!(
        (&neighbors[0]["name"], neighbors.get(1)),
        (&"middle".into(), None)
    );
    // A cable would be taken for 100 Mb/s or more, as a radio is until its first reading.
    vm.until("meshd neighbors --json | grep -E '\"mbps\": (0\\.[1-9]|[1-5]?[1-9]\\.|[1-5]0\\.)'");
}

/// Does what NetworkManager may do as it lets go of a radio, however late.
fn lose_link_local_address(vm: &mut Vm) {
    let settings = "/proc/sys/net/ipv6/conf/wlan0";
    for harm in [
        "ip -6 address flush dev wlan0".to_owned(),
        format!("echo 1 > {settings}/disable_ipv6"),
    ] {
        vm.sh(&format!("echo 1 > {settings}/addr_gen_mode && {harm}"));
        vm.until("ip -6 address show dev wlan0 scope link -tentative | grep fe80");
        vm.until("meshd neighbors | grep 'middle.* up '");
    }
}

/// The middle host plays anyone who has joined the cell. Its daemon is paused meanwhile, or it would
/// put its own filter back.
fn keep_strangers_out(vm: &mut Vm) {
    let address = vm.sh("ip -6 -br address show dev wlan0 scope link | grep -o 'fe80[^/]*'");
    let ping = format!("ip netns exec middle ping -c 2 -i 0.3 -w 3 {address}%wlan1");
    vm.sh("systemctl kill -s STOP host-middle && ip netns exec middle nft flush ruleset");
    vm.sh("systemctl kill -s STOP meshd && nft flush ruleset");
    vm.until(&ping);
    vm.sh("systemctl kill -s CONT meshd");
    vm.until("nft list tables | grep meshd_radio_wlan0");
    vm.sh(&format!("! {ping} && systemctl kill -s CONT host-middle"));
}

fn move_in_802_11s(vm: &mut Vm) {
    let moved = vm.sh(&format!("{} channel 3", on("middle")));
    assert!(moved.contains("still are: 2."), "{moved}");
    vm.sh("ip netns exec far iw dev wlan2 info | grep 'channel 3 '");
}

fn give_back_to_wpa_supplicant(vm: &mut Vm) {
    vm.sh(&format!("{} leave", on("far")));
    vm.until("! ip netns exec far wpa_cli -i wlan2 list_networks | grep meshd");
}

fn resolve_names(vm: &mut Vm) {
    let ipv4 = json(vm, &format!("{} status", on("far")))["ipv4"]
        .as_str()
        .unwrap()
        .to_owned();
    vm.until(&format!(
        "getent ahostsv4 Far.mesh | grep {ipv4} && getent hosts {ipv4} | grep far.mesh"
    ));
    vm.sh(
        "resolvectl domain mesh0 | grep ': ~mesh$' && resolvectl default-route mesh0 | grep ': no'",
    );
}

fn carry_traffic(vm: &mut Vm) {
    let far = json(vm, &format!("{} status", on("far")));
    let [ipv4, ipv6] = ["ipv4", "ipv6"].map(|family| far[family].as_str().unwrap());
    vm.sh(&format!(
        "ping -c 3 -i 0.3 -s 1300 -w 30 {ipv4} && ping -c 3 -i 0.3 -w 30 {ipv6}"
    ));
    vm.sh("head -c 1000000 /dev/urandom > /srv/sent; rm -f /srv/got /srv/heard");
    vm.sh("ip netns exec far timeout 100 socat -u TCP6-LISTEN:9,reuseaddr CREATE:/srv/got >/dev/null 2>&1 &");
    vm.sh(&format!("socat -u /srv/sent TCP6:[{ipv6}]:9,retry=20"));
    vm.until("cmp /srv/sent /srv/got");
    vm.sh("ip netns exec far timeout 60 socat -u UDP4-RECVFROM:7,ip-add-membership=239.1.1.1:mesh0 CREATE:/srv/heard >/dev/null 2>&1 &");
    vm.until("echo hello | socat -u - UDP4-DATAGRAM:239.1.1.1:7,so-bindtodevice=mesh0; grep hello /srv/heard");
}

fn kill_switch(vm: &mut Vm) {
    assert_eq!(vm.until("meshd doctor"), "No problems found.");
    vm.sh("rfkill block $(cat /sys/class/net/wlan0/phy80211/rfkill*/index)");
    assert!(
        vm.try_sh("meshd doctor")
            .unwrap_err()
            .contains("rfkill unblock wifi")
    );
    vm.sh("rfkill unblock wifi");
    vm.until("meshd neighbors | grep 'middle.* up '");
}

fn reload(vm: &mut Vm) {
    let edit = |from: &str, to: &str| {
        format!("sed -i 's/^{from}/{to}/' /etc/meshd/meshd.toml && systemctl reload meshd")
    };
    vm.sh(&edit("name = \"mesh0\"", "name = \"mesh7\""));
    assert!(vm.try_sh(&edit("max_paths = 3", "max_paths = 99")).is_err());
    assert_eq!(json(vm, "meshd status")["interface"], "mesh7");
    vm.sh(&edit("max_paths = 99", "max_paths = 2"));
}

fn restart_and_upgrade(vm: &mut Vm) {
    let id = json(vm, "meshd status")["id"].clone();
    let pid = "systemctl show meshd --value -p MainPID";
    let assert_same_host = |vm: &mut Vm| {
        let status = json(vm, "meshd status");
        assert_eq!(
            (&status["id"], &status["interface"]),
            (&id, &"mesh7".into())
        );
        vm.until("meshd neighbors | grep middle");
    };
    for restart in [
        "systemctl restart meshd",
        "dpkg -i /srv/meshd-2.deb",
        "systemctl kill -s KILL meshd",
    ] {
        let before = vm.sh(pid);
        vm.sh(restart);
        vm.until(&format!("{pid} | grep -vx '{before}\\|0'"));
        assert_same_host(vm);
    }
    // NetworkManager refuses to take the radio back, and then lets go of it without saying so.
    // After both, the radio must still be known to be NetworkManager's.
    for fault in [
        r#"case "$*" in *"managed yes") exit 1;; esac; /usr/bin/nmcli "$@""#,
        r#"/usr/bin/nmcli "$@" && case "$*" in *"managed no") exit 1;; esac"#,
    ] {
        let nmcli = "/usr/local/bin/nmcli";
        vm.sh(&format!(
            "printf '%s\\n' '#!/bin/sh' '{fault}' > {nmcli} && chmod 755 {nmcli}"
        ));
        vm.sh("systemctl restart meshd");
        assert_same_host(vm);
        vm.sh(&format!("rm {nmcli}"));
    }
    vm.sh("journalctl -u meshd | grep 'NetworkManager will not take it'");
    vm.sh("dpkg --remove meshd && ! ip link show mesh7 && iw dev wlan0 info | grep 'type managed'");
    vm.until("nmcli -g GENERAL.STATE device show wlan0 | grep disconnected");
    vm.sh("dpkg -i /srv/meshd-2.deb");
    assert_same_host(vm);
}

fn change_radios_across_a_kill(vm: &mut Vm) {
    vm.sh("iw dev wlan0 info | grep 'type mesh point'");
    vm.sh(r#"printf '[wifi]\ninterface = "wlan9"\n' > /etc/meshd/meshd.toml"#);
    vm.sh("systemctl kill -s KILL meshd");
    vm.until("nmcli -g GENERAL.STATE device show wlan0 | grep disconnected");
    vm.sh("iw dev wlan0 info | grep 'type managed'");
}

/// The far host's radio, which has left the mesh, plays a phone. It joins a network with these
/// settings of wpa_supplicant's, takes a lease, and opens the page as a portal's probe would.
fn visit(vm: &mut Vm, settings: &[&str]) {
    let (phone, gateway) = ("ip netns exec far", "100.127.0.1");
    let settings = settings
        .iter()
        .map(|setting| format!("$W set_network $n {setting};"));
    vm.sh(&format!(
        r#"W="{phone} wpa_cli -i wlan2"; n=$($W add_network); {} $W set_network $n scan_freq 2462; $W select_network $n"#,
        String::from_iter(settings)
    ));
    let lease = vm.until(&format!(
        "{phone} busybox udhcpc -i wlan2 -nq -T 1 -s /bin/true 2>&1 | grep -o 'lease of [0-9.]*'"
    ));
    vm.sh(&format!(
        "ip -n far -4 address flush dev wlan2 && ip -n far address add {}/16 dev wlan2 && ip -n far route add default via {gateway}",
        &lease[9..]
    ));
    vm.until(&format!(
        "{phone} busybox nslookup captive.apple.com {gateway} | grep 192.0.2.1"
    ));
    vm.until(OPEN_PAGE);
}

/// The service does it all within its sandbox, and again when it next starts.
fn start_an_access_point(vm: &mut Vm) {
    vm.sh("ip -n spare link set wlan3 name wlan1 && ip netns exec spare iw phy phy3 set netns 1");
    vm.sh("echo 4 > /sys/kernel/debug/ieee80211/phy2/hwsim/group");
    let is_managed = "nmcli -g GENERAL.STATE device show wlan1 | grep disconnected";
    vm.until(is_managed);
    let started = vm.sh("meshd guests start --wifi wlan1 --channel 11 --passphrase 'open sesame'");
    assert!(started.contains("\"fair\", on channel 11"), "{started}");
    assert_eq!(
        vm.sh("ps -o user=,unit= -C hostapd | xargs"),
        "meshd meshd.service"
    );
    visit(vm, &[r#"ssid '"fair"'"#, r#"psk '"open sesame"'"#]);
    vm.sh("ip neighbour show dev wlan1 | grep '^100.127.0.255 '");
    // A boot leaves nothing in the runtime directory either.
    vm.sh("systemctl stop meshd && ! pgrep hostapd && ! ls /run/meshd");
    vm.until(is_managed);
    vm.sh("systemctl start meshd");
    vm.until(OPEN_PAGE);
    vm.sh("meshd guests stop && ! pgrep hostapd && ! ip -4 address show wlan1 | grep inet");
    vm.until("! nft list ruleset | grep guests");
    vm.until(is_managed);
}
