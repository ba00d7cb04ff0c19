//! A relay with no keyboard, as a Raspberry Pi would be. The machine itself is that relay, with
//! the installed service, NetworkManager on its cable `eth0`, and iwd on `wlan0` and `wlan1`.
//!
//! The other hosts are in namespaces: `office`, the admin, has `wlan2` and `wlan3`; `late` has
//! `wlan4`; `wired` has the cable's other end; and `venue` has an access point on `wlan5`.

use meshd_tests::vm::Vm;

use super::{json, on, packages};

/// Stands for the BSSID that a Pi's radio makes up.
const RANDOM_BSSID: &str = "06:11:22:33:44:55";

#[test]
fn from_the_package_to_a_relay_with_no_keyboard() {
    let vm = &mut Vm::boot(&packages()[..1]);
    wire_up(vm);
    refuse_forbidden_channels(vm);
    flag_power_saving_on_an_access_point(vm);
    keep_a_cable_without_dhcp(vm);
    join_from_the_card(vm);
    use_both_radios(vm);
    meet_a_restarted_station_afresh(vm);
    move_the_mesh(vm);
    find_the_mesh_with_an_old_invite(vm);
    merge_with_a_radio_that_ignores_the_bssid(vm);
    undo_a_move_that_strands_a_host(vm);
    give_back_to_iwd(vm);
    join_through_a_closed_supplicant(vm);
}

fn start(vm: &mut Vm, host: &str) {
    vm.sh(&format!(
        "systemd-run --quiet --unit host-{host} {} run",
        on(host)
    ));
}

fn await_channel(vm: &mut Vm, iw: &str, channel: u8) {
    vm.until(&format!("{iw} info | grep 'channel {channel} '"));
}

fn wire_up(vm: &mut Vm) {
    let settings = "[keyfile]\\nunmanaged-devices=type:wifi\\n[connection]\\nipv4.dhcp-timeout=3\\nipv6.ra-timeout=3\\n";
    vm.sh(&format!("printf '{settings}' > /etc/NetworkManager/conf.d/test.conf && systemctl restart NetworkManager"));
    vm.sh("dpkg -i /srv/meshd-1.deb && modprobe mac80211_hwsim radios=6");
    vm.sh("for host in office late wired venue; do ip netns add $host; done");
    for (number, host) in [(2, "office"), (3, "office"), (4, "late"), (5, "venue")] {
        vm.sh(&format!("iw phy phy{number} set netns name {host}"));
    }
    let access_point = "interface=wlan5\\nssid=venue\\nhw_mode=g\\nchannel=1\\n";
    vm.sh(&format!(
        "printf '{access_point}' > /srv/ap && ip netns exec venue hostapd -B /srv/ap"
    ));
    vm.sh("systemctl start iwd");
}

fn refuse_forbidden_channels(vm: &mut Vm) {
    let create = format!(
        "{} create fair --name office --wifi wlan2 --wifi wlan3 --wifi-channel",
        on("office")
    );
    let refusal = vm.try_sh(&format!("{create} 13")).unwrap_err();
    assert!(
        refusal.contains("wlan2 may not send on channel 13"),
        "{refusal}"
    );
    vm.sh(&format!(
        "{} create other --name late --wifi-channel 13 && {0} invite > /srv/invite",
        on("late")
    ));
    let refusal = vm
        .try_sh("meshd join - --wifi wlan0 < /srv/invite")
        .unwrap_err();
    assert!(
        refusal.contains("wlan0 may not send on channel 13"),
        "{refusal}"
    );
    vm.sh(&format!(
        "{create} 6 && {} invite > /srv/invite",
        on("office")
    ));
}

fn flag_power_saving_on_an_access_point(vm: &mut Vm) {
    vm.sh(&format!(
        "{} join - --name wired < /srv/invite",
        on("wired")
    ));
    vm.sh("meshd join - --name cabled < /srv/invite");
    start(vm, "wired");
    vm.sh("ip link add eth0 type veth peer name eth0 netns wired && ip -n wired link set eth0 up");
    vm.sh("nmcli connection add type ethernet ifname eth0 con-name cable");
    vm.until("iwctl station wlan0 connect venue");
    vm.sh("iw dev wlan0 set power_save on");
    vm.until("meshd doctor | grep 'wlan0 saves power'");
}

fn keep_a_cable_without_dhcp(vm: &mut Vm) {
    let address = json(vm, "meshd status")["ipv6"]
        .as_str()
        .unwrap()
        .to_owned();
    let ping = format!("ip netns exec wired ping -q {address}");
    vm.until(&format!("{ping} -c 1"));
    // NetworkManager tries four times, and then leaves the cable alone for five minutes.
    let since = vm.sh("date +%s");
    vm.sh("nmcli connection modify cable connection.autoconnect-retries 4 && nmcli --wait 0 connection up cable");
    let pings = vm.sh(&format!("{ping} -c 36 -i 0.5"));
    assert!(pings.contains(" 0% packet loss"), "{pings}");
    vm.sh(&format!(
        "journalctl -u NetworkManager --since @{since} | grep 'eth0.*ip-config-unavailable'"
    ));

    vm.sh("ip -n wired address add 192.168.9.1/24 dev eth0");
    vm.sh("ip netns exec wired dnsmasq --port 0 --no-ping --dhcp-range 192.168.9.5,192.168.9.5");
    vm.until("nmcli connection up cable && ip address show eth0 | grep 192.168.9.5");
    vm.sh(&format!("{ping} -c 1 -w 30"));
    vm.sh("systemctl stop host-wired && ip link delete eth0 && meshd leave");
}

fn join_from_the_card(vm: &mut Vm) {
    start(vm, "office");
    vm.sh(&format!("mkdir -p /srv/card /boot/firmware && {} setup write /srv/card --name gate --wifi wlan0 --wifi wlan1", on("office")));
    // This is what Notepad makes of it, as "Unicode" and with the name's ending hidden.
    let file = "/boot/firmware/MESHD-SETUP.TXT.txt";
    vm.sh(&format!(
        "iconv -t UTF-16 /srv/card/meshd-setup.txt > {file} && systemctl restart meshd"
    ));
    vm.until("grep '^OK. This host is gate in the network fair' /boot/firmware/meshd-result.txt");
    vm.sh(&format!(
        "grep 'name = gate' {file} && ! grep meshd1- {file}"
    ));
    vm.sh("iw dev wlan0 get power_save | grep off");
}

fn use_both_radios(vm: &mut Vm) {
    vm.until("meshd neighbors | grep -c 'office.* up ' | grep 2");
    let status = json(vm, "meshd status");
    for (cell, radio, channel) in [("cell", "wlan0", 6), ("second_cell", "wlan1", 11)] {
        assert_eq!(status[cell]["interface"], radio);
        assert_eq!(status[cell]["channel"], channel);
        await_channel(vm, &format!("iw dev {radio}"), channel);
    }
    vm.until("meshd status --json | grep -c '\"multicast_mbps\": 6' | grep 2");
    vm.sh("iw dev wlan0 scan dump | sed -n '/joined/,/^BSS/p' | grep 'rates:.* 6.0\\*'");
}

/// The office's radios lose their state, while the relay's keep a window of block acknowledgements.
fn meet_a_restarted_station_afresh(vm: &mut Vm) {
    let office = json(vm, &format!("{} status", on("office")));
    let address = office["ipv6"].as_str().unwrap();
    vm.sh(&format!("ping -q -c 300 -i 0.01 {address}"));
    vm.sh("systemctl restart host-office");
    vm.until(&format!("ping -c 3 -i 0.3 -w 30 {address}"));

    vm.until("meshd neighbors | grep -c 'office.* up ' | grep 2");
}

fn move_the_mesh(vm: &mut Vm) {
    let moved = vm.sh(&format!("{} channel 11", on("office")));
    assert!(moved.contains("still are: 1."), "{moved}");
    await_channel(vm, "iw dev wlan0", 11);
    await_channel(vm, "iw dev wlan1", 1);
}

fn find_the_mesh_with_an_old_invite(vm: &mut Vm) {
    vm.sh(&format!(
        "{} join - --force --name late --wifi wlan4 < /srv/invite",
        on("late")
    ));
    start(vm, "late");
    await_channel(vm, "ip netns exec late iw dev wlan4", 11);
    vm.until(&format!("{} channel | grep 'on channel 11,'", on("late")));
    vm.sh("systemctl stop host-late");
}

/// The radio of `late` is put into a cell by hand, and so stays where it is as a Pi's does.
fn merge_with_a_radio_that_ignores_the_bssid(vm: &mut Vm) {
    let name = json(vm, "meshd status")["cell"]["name"].clone();
    let iw = "ip netns exec late iw dev wlan4";
    vm.sh(&format!("rm /srv/late/radio.json && ip -n late link set wlan4 down && {iw} set type ibss && ip -n late link set wlan4 up"));
    vm.sh(&format!(
        "{iw} ibss join {name} 2462 fixed-freq {RANDOM_BSSID}"
    ));
    start(vm, "late");
    vm.until(&format!(
        "meshd doctor | grep 'the mesh is split.*{RANDOM_BSSID}'"
    ));
    vm.until(&format!("iw dev wlan0 link | grep {RANDOM_BSSID}"));
    vm.until(&format!(
        "{} neighbors | grep -c ' up ' | grep 2",
        on("late")
    ));
    assert_eq!(json(vm, "meshd status")["cell"]["bssid"], RANDOM_BSSID);
}

/// The radio of `late` is still out of meshd's hands, and so cannot follow.
fn undo_a_move_that_strands_a_host(vm: &mut Vm) {
    let undone = vm.try_sh(&format!("{} channel 6 --wait 10", on("office")));
    assert!(undone.unwrap_err().contains("out of reach after it: late;"));
    await_channel(vm, "iw dev wlan0", 11);
}

fn give_back_to_iwd(vm: &mut Vm) {
    vm.sh("systemctl stop host-late && ip -n late link set wlan4 down && meshd leave");
    // By itself iwd scans ever more rarely.
    vm.until("iw dev wlan0 link | grep 'SSID: venue' || { iwctl station wlan0 scan; iwctl station wlan0 connect venue; false; }");
    vm.sh("iw dev wlan0 get power_save | grep on");
}

/// netplan starts wpa_supplicant with no group on its socket.
fn join_through_a_closed_supplicant(vm: &mut Vm) {
    vm.sh("systemctl stop wpa_supplicant && rm -rf /run/wpa_supplicant");
    vm.sh("systemctl stop iwd && ip netns exec late iw phy phy4 set netns 1");
    vm.sh("wpa_supplicant -B -i wlan4 -C /run/wpa_supplicant ");
    let p2p_devices = "iw dev | sed -n '/^phy#4/,/^phy#[0-3]/p' | grep P2P-device";
    vm.sh(p2p_devices);
    vm.sh("meshd join - --name again --wifi wlan4 < /srv/invite");
    vm.until("meshd doctor | grep 'sudo chgrp -R netdev /run/wpa_supplicant'");
    vm.sh("chgrp -R netdev /run/wpa_supplicant");
    await_channel(vm, "iw dev wlan4", 11);
    vm.until("meshd neighbors | grep 'office.* up '");
    vm.sh(&format!("! {p2p_devices}"));
}
