//! The guests' network that `meshd guests start` makes, on a cable. The VM's test has the radio.

mod clients;
mod commands;
mod power_cuts;

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use meshd_tests::traffic::Transfer;
use meshd_tests::{Browser, Lab, secs, wait_until};
use serde_json::json;

use crate::devices::App;
use crate::gateways::{SITE, address, approve, cable, connect_to_internet};

const PORTAL: &str = "192.0.2.1:80";
const GATEWAY: &str = "100.127.0.1";

/// The host `a`, with a cable called `wlan1` to a phone.
fn one_host() -> Lab {
    let mut lab = Lab::new("a phone");
    lab.cable("a", "phone", "wlan1");
    lab.enrol(&["a"]);
    lab.launch_as("a", &[]);
    lab.status("a");
    lab
}

fn start(lab: &Lab) {
    lab.status("a");
    lab.meshd("a", &["guests", "start", "--wired", "wlan1"]);
}

/// Takes a lease with busybox's client, and returns what it was told.
fn lease(lab: &Lab, phone: &str) -> String {
    let script = lab.path("udhcpc");
    let body = "#!/bin/sh\n[ $1 = bound ] || exit 0\nip addr replace $ip/$mask dev $interface\n\
        ip route replace default via $router\necho \"got $ip $dns $opt114\"\n";
    lab.sh(
        phone,
        &format!(
            "cat > {0} <<'END'\n{body}END\nchmod +x {0}",
            script.display()
        ),
    );
    let client = format!(
        "busybox udhcpc -i wlan1 -nq -t 9 -T 1 -O 114 -s {}",
        script.display()
    );
    let told = lab.sh(phone, &client);
    told.lines()
        .find_map(|line| line.strip_prefix("got "))
        .unwrap()
        .to_owned()
}

fn resolve(lab: &Lab, name: &str) -> String {
    lab.sh("phone", &format!("dig +short @{GATEWAY} {name}"))
        .trim()
        .to_owned()
}

fn listen(lab: &Lab, host: &str, port: u16) -> TcpListener {
    let listener = lab
        .namespace(host)
        .enter(|| Ok(TcpListener::bind(("::", port))?));
    listener.unwrap()
}

fn connects(lab: &Lab, to: impl std::fmt::Display, port: u16) -> bool {
    let target = format!("{to}:{port}").parse().unwrap();
    let connect = || Ok(TcpStream::connect_timeout(&target, secs(1))?);
    lab.namespace("phone").enter(connect).is_ok()
}

/// All that a guests' network changes on its host. Metrics follow the index of the mesh interface,
/// which a restart changes.
fn state(lab: &Lab, host: &str) -> String {
    let script =
        "nft list ruleset; ip -4 -br addr | sort; ip -4 route | sed 's/metric.*//'; ip rule; ip -o link show wlan1 | grep -c ,UP;
        grep . /proc/sys/net/ipv4/conf/*/forwarding; ss -Hlntu | grep -c ':\\(67\\|290\\|291\\) '; true";
    lab.sh(host, script)
}

#[test]
fn one_command_serves_a_phone_through_a_kill_and_another_gives_everything_back() {
    let mut lab = Lab::new("a-b phone");
    lab.cable("a", "phone", "wlan1");
    lab.ip("a", "link set wlan1 down");
    lab.enrol(&["a", "b"]);
    for host in ["a", "b"] {
        lab.launch_as(host, &[]);
    }
    lab.await_members("a", 2);
    // Even a host that forwards for reasons of its own passes nothing on for guests.
    lab.sh("a", "echo 1 > /proc/sys/net/ipv4/ip_forward");
    let before = state(&lab, "a");
    let refusal = |lab: &Lab, flags: &[&str]| {
        lab.try_meshd("a", &[&["guests", "start"], flags].concat())
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(&lab, &["--wired", "air0"]).contains("carries the mesh"));
    assert!(refusal(&lab, &["--wifi", "wlan9"]).contains("no interface wlan9"));
    assert!(refusal(&lab, &["--wifi", "wlan1", "--passphrase", "short"]).contains("8 to 63"));
    assert!(refusal(&lab, &["--wifi", "wlan1"]).contains("Wi-Fi"));
    let taken = listen(&lab, "a", 290);
    assert!(refusal(&lab, &["--wired", "wlan1"]).contains("port 290"));
    drop(taken);
    wait_until("a failure leaves nothing", secs(10), || {
        state(&lab, "a") == before
    });

    assert!(
        lab.meshd("a", &["guests", "start", "--wired", "wlan1"])
            .contains("http://192.0.2.1/")
    );
    let told = lease(&lab, "phone");
    let api = data_encoding::HEXLOWER.encode(b"http://192.0.2.1/api/captive");
    assert!(
        told.starts_with("100.127.") && told.ends_with(&format!(" {GATEWAY} {api}")),
        "{told}"
    );
    assert_eq!(
        ["captive.apple.com", "b.mesh"].map(|name| resolve(&lab, name)),
        ["192.0.2.1"; 2]
    );
    let ask =
        |lab: &Lab, path, headers: &[&str]| lab.http("phone", PORTAL, path, headers, None).unwrap();
    assert_eq!(
        ask(&lab, "/generate_204", &["Host: example.org"]).header("location"),
        "http://192.0.2.1/"
    );
    let portal = ask(&lab, "/api/captive", &[]);
    assert_eq!(portal.header("content-type"), "application/captive+json");
    assert!(
        portal.json()["captive"] == true && portal.json()["user-portal-url"] == "http://192.0.2.1/"
    );
    let _ssh = ["a", "b"].map(|host| listen(&lab, host, 22));
    assert!(
        ![address(GATEWAY), lab.ipv4("a"), lab.ipv4("b")]
            .iter()
            .any(|to| connects(&lab, to, 22))
    );
    assert!(!lab.answers("phone", lab.ipv4("a"), secs(1)));

    lab.launch_as("a", &[]);
    assert_eq!(lease(&lab, "phone"), told);
    let app = App::start(&lab, "phone", lab.meshd("a", &["device", "add", "kim"]));
    assert_eq!(app.values("Endpoint"), [format!("{GATEWAY}:6373")]);
    wait_until("a device on the access point is let in", secs(20), || {
        connects(&lab, lab.ipv4("b"), 22)
    });
    lab.meshd("a", &["device", "remove", "kim"]);

    lab.meshd("a", &["guests", "stop"]);
    wait_until("all is as it was", secs(10), || state(&lab, "a") == before);
    assert!(
        lab.try_meshd("a", &["guests", "stop"])
            .unwrap_err()
            .to_string()
            .contains("runs no")
    );
}

/// The bits a second at which the phone gets an endless download.
fn download_rate(lab: &Lab) -> f64 {
    let _server = lab.spawn_sh(
        "net",
        "socat -u /dev/zero TCP-LISTEN:8000,reuseaddr",
        "socat",
    );
    lab.await_listener("net", 8000);
    let connect = || Ok(TcpStream::connect((SITE, 8000))?);
    let mut stream = lab.namespace("phone").enter(connect).unwrap();
    stream.set_read_timeout(Some(secs(20))).unwrap();
    let start = Instant::now();
    let mut bytes = 0;
    while start.elapsed() < secs(4) {
        bytes += stream.read(&mut [0; 65_536]).unwrap();
    }
    8.0 * bytes as f64 / start.elapsed().as_secs_f64()
}

#[test]
fn guests_reach_named_services_and_a_limited_internet_and_nothing_else() {
    for host in ["a", "g"] {
        let mut lab = Lab::new("g-a-web phone net lan");
        lab.cable(host, "phone", "wlan1");
        cable(&lab, "g", "lan", "192.168.8");
        connect_to_internet(&lab, "g", "198.51.100");
        let _names = lab.spawn_sh(
            "net",
            "dnsmasq -d -R -h -C /dev/null --address=/example.org/203.0.113.7",
            "dnsmasq",
        );
        lab.enrol(&["g", "a", "web"]);
        let for_guests = ["GUESTS__SERVICES=web:80", "GUESTS__INTERNET_KBPS=4000"];
        let offers = [
            "GATEWAY__UPLINK=true",
            "GATEWAY__SUBNETS=192.168.8.0/24",
            "DNS__UPSTREAM=198.51.100.2",
        ];
        lab.launch_as("g", &[&offers[..], &for_guests].concat());
        lab.launch_as(
            "a",
            &[&["GATEWAY__USE_UPLINK=true"], &for_guests[..]].concat(),
        );
        lab.launch_as("web", &[]);
        lab.await_members(host, 3);
        lab.meshd(host, &["guests", "start", "--wired", "wlan1"]);
        lease(&lab, "phone");
        let _servers = [
            ("web", 80),
            ("web", 22),
            ("lan", 80),
            ("net", 80),
            ("g", 22),
        ]
        .map(|(host, port)| listen(&lab, host, port));
        let web = lab.ipv4("web");
        assert_eq!(resolve(&lab, "web.mesh"), web.to_string());
        wait_until("the service is open", secs(20), || connects(&lab, web, 80));
        assert!(!connects(&lab, SITE, 80), "the uplink is not approved yet");
        lab.await_finding(host, "guests", "no approved uplink");

        approve(&lab, "g", "g");
        wait_until("the internet is open", secs(20), || {
            connects(&lab, SITE, 80)
        });
        assert_eq!(resolve(&lab, "example.org"), "192.0.2.1");
        lab.http(
            "phone",
            PORTAL,
            "/api/me",
            &[],
            Some(json!({ "nickname": "kim" })),
        )
        .unwrap();
        assert_eq!(resolve(&lab, "example.org"), SITE);
        assert_eq!(resolve(&lab, "g.mesh"), "192.0.2.1");
        assert_eq!(
            lab.http("phone", PORTAL, "/api/captive", &[], None)
                .unwrap()
                .json()["captive"],
            false
        );
        assert!(!connects(&lab, web, 22) && !connects(&lab, "192.168.8.2", 80));
        assert!(!connects(&lab, "198.51.100.1", 22), "the gateway's own");
        assert!(!lab.answers("phone", web, secs(1)));
        // One phone has half of the limit, and may begin with a second's worth and a burst.
        let rate = download_rate(&lab);
        assert!((100_000.0..3_000_000.0).contains(&rate), "{rate}");
        let sent = Transfer::connect(&lab, "phone", "net", address(SITE)).run(secs(1));
        assert!(sent > 10_000, "{sent}");
        lab.meshd(host, &["guests", "stop"]);
        wait_until("it forwards no more", secs(10), || {
            lab.sh(host, "cat /proc/sys/net/ipv4/conf/wlan1/forwarding")
                .trim()
                == "0"
        });
    }
}

#[test]
fn a_phone_that_walks_to_the_next_host_carries_on_as_the_same_guest() {
    let mut lab = Lab::alone("gate-stage phone");
    lab.cable("gate", "phone", "wlan1");
    lab.enrol(&["gate", "stage"]);
    for host in ["gate", "stage"] {
        lab.launch_as(host, &[]);
    }
    lab.await_members("gate", 2);
    lab.meshd("gate", &["guests", "start", "--wired", "wlan1"]);
    let told = lease(&lab, "phone");
    let hardware = lab.sh("phone", "ip -br link show wlan1 | awk '{print $3}'");
    let phone = &mut Browser::open(&lab, "phone", "http://192.0.2.1/");
    phone.enter("#nickname", "Kim");
    phone.enter("#text", "at the gate");
    phone.await_text(".message.mine", "at the gate", secs(20));
    wait_until("the host has it", secs(10), || {
        lab.chat_count("gate", "guests") == 1
    });

    lab.ip("phone", "link del wlan1");
    phone.enter("#text", "on the way");
    lab.cable("stage", "phone", "wlan1");
    lab.ip("phone", &format!("link set wlan1 address {hardware}"));
    lab.meshd("stage", &["guests", "start", "--wired", "wlan1"]);
    assert_eq!(lease(&lab, "phone"), told);
    wait_until("it goes on", secs(60), || {
        lab.column("gate", "chat log guests", "author")
            == ["Kim (guest via gate)", "Kim (guest via stage)"]
    });
    phone.await_true(
        "log.querySelectorAll('.message.mine').length === 2",
        secs(30),
    );
}
