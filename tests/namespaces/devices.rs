//! Devices, each played by Debian's wireguard-go with the file that `meshd device add` printed.

mod adding;

use std::net::IpAddr;
use std::path::PathBuf;

use meshd_tests::traffic::Transfer;
use meshd_tests::{Browser, Lab, Process, assert_stays, secs, wait_for, wait_until};
use serde_json::json;

use crate::gateways::{SITE, address, approve, cable, connect_to_internet};

/// A running WireGuard app.
pub struct App {
    _process: Process,
    pub config: String,
    pub link: String,
}

impl App {
    /// Does on `phone` what wg-quick would.
    pub fn start(lab: &Lab, phone: &str, config: String) -> Self {
        // The control sockets of all namespaces share one directory.
        let unique = meshcore::hash::<5>("link", &[config.as_bytes()]);
        let link = format!("wg{}", data_encoding::HEXLOWER.encode(&unique));
        let _process = lab.spawn_sh(phone, &format!("wireguard-go -f {link}"), &link);
        let app = Self {
            _process,
            config,
            link: link.clone(),
        };
        let is_for_wg = |line: &&str| {
            !["Address", "DNS", "MTU"]
                .iter()
                .any(|key| line.starts_with(key))
        };
        let file = lab.path(&format!("{link}.conf"));
        std::fs::write(
            &file,
            Vec::from_iter(app.config.lines().filter(is_for_wg)).join("\n"),
        )
        .unwrap();
        wait_until("the app has started", secs(20), || {
            lab.try_sh(phone, &format!("wg setconf {link} {}", file.display()))
                .is_ok()
        });
        let mut script = vec![format!("link set {link} mtu {} up", app.values("MTU")[0])];
        script.extend(
            app.values("Address")
                .iter()
                .map(|own| format!("addr add {own} dev {link}")),
        );
        script.extend(
            app.values("AllowedIPs")
                .iter()
                .map(|net| format!("route replace {net} dev {link}")),
        );
        lab.ip(phone, &script.join("\n"));
        app
    }

    pub fn values(&self, key: &str) -> Vec<&str> {
        let line = self
            .config
            .lines()
            .find_map(|line| line.strip_prefix(key)?.strip_prefix(" = "));
        line.unwrap().split(", ").collect()
    }

    fn addresses(&self) -> [IpAddr; 2] {
        [0, 1].map(|family| address(self.values("Address")[family].split('/').next().unwrap()))
    }

    fn resolve(&self, lab: &Lab, phone: &str, query: &str) -> String {
        let server = self.values("DNS")[0];
        let answer = lab.try_sh(
            phone,
            &format!("dig +short +tries=1 +time=2 @{server} {query}"),
        );
        answer.unwrap_or_default().trim().to_owned()
    }
}

impl Drop for App {
    fn drop(&mut self) {
        std::fs::remove_file(PathBuf::from(format!(
            "/var/run/wireguard/{}.sock",
            self.link
        )))
        .ok();
    }
}

pub fn add(lab: &Lab, host: &str, phone: &str, endpoint: &str) -> App {
    let add = || {
        lab.try_meshd(host, &["device", "add", phone, "--endpoint", endpoint])
            .ok()
    };
    App::start(lab, phone, wait_for("the host may add it", secs(20), add))
}

fn listens(lab: &Lab, host: &str) -> bool {
    let sockets = lab.sh(host, "ss -Hlntu");
    sockets.contains(":6373 ") || sockets.contains(":8081 ")
}

#[track_caller]
fn await_silence(lab: &Lab, phone: &str, to: IpAddr) {
    wait_until("the device is cut off", secs(10), || {
        !lab.answers(phone, to, secs(1))
    });
}

#[test]
fn a_device_reaches_members_by_name_as_itself_and_ends_when_it_is_removed() {
    let mut lab = Lab::new("a-b-c kim lee");
    cable(&lab, "a", "kim", "192.168.1");
    lab.enrol(&["a", "b", "c"]);
    let _names = lab.spawn_sh(
        "a",
        "dnsmasq -d -R -h -z -C /dev/null -a 127.0.0.1 --address=/example.org/203.0.113.7",
        "dnsmasq",
    );
    lab.launch_as(
        "a",
        &[
            "FIREWALL__ENABLED=true",
            "FIREWALL__ALLOW=kim:ping",
            "DNS__UPSTREAM=127.0.0.1",
        ],
    );
    lab.launch_as("b", &[]);
    lab.launch_as(
        "c",
        &["FIREWALL__ENABLED=true", "FIREWALL__ALLOW=a:*,kim:*"],
    );
    lab.await_members("a", 3);
    assert!(!listens(&lab, "a"));
    let kim = App::start(&lab, "kim", lab.meshd("a", &["device", "add", "Kim"]));
    assert_eq!(kim.values("Endpoint"), ["192.168.1.1:6373"]);
    cable(&lab, "a", "lee", "192.168.2");
    let refusal = |arguments: &[&str]| {
        format!(
            "{:#}",
            lab.try_meshd("a", &[&["device", "add"], arguments].concat())
                .unwrap_err()
        )
    };
    assert!(refusal(&["lee"]).contains("192.168.1.1 and 192.168.2.1"));
    assert!(refusal(&["b", "--endpoint", "x"]).contains("a member is called b"));
    assert!(refusal(&["k1m", "--endpoint", "x"]).contains("a device called kim"));
    assert!(refusal(&["lee", "--endpoint", "x\nPostUp = y"]).contains("is no endpoint"));

    let lee = add(&lab, "a", "lee", "192.168.2.1");
    let secret = kim.values("PrivateKey")[0];
    let in_hex =
        data_encoding::HEXLOWER.encode(&data_encoding::BASE64.decode(secret.as_bytes()).unwrap());
    let search = format!(
        "grep -rF -e {secret} -e {in_hex} {}",
        lab.path("a").display()
    );
    assert!(lab.try_sh("a", &search).is_err() && !lab.log("a").contains(secret));

    for (family, of) in [Lab::ipv4, Lab::ipv6].into_iter().enumerate() {
        for member in ["a", "b", "c"] {
            lab.await_ping("kim", of(&lab, member), secs(20));
            lab.await_ping(member, kim.addresses()[family], secs(10));
        }
        lab.await_ping("lee", of(&lab, "b"), secs(20));
        lab.await_ping("lee", kim.addresses()[family], secs(10));
        assert!(
            ["a", "c"]
                .iter()
                .all(|member| !lab.answers("lee", of(&lab, member), secs(1)))
        );
        assert!(Transfer::connect(&lab, "kim", "c", of(&lab, "c")).run(secs(1)) > 100_000);
        assert!(
            Transfer::connect(&lab, "c", "kim", kim.addresses()[family]).run(secs(1)) > 100_000
        );
    }
    assert_eq!(lee.resolve(&lab, "lee", "example.org"), SITE);
    assert_eq!(
        lee.resolve(&lab, "lee", "c.mesh"),
        lab.ipv4("c").to_string()
    );
    assert_eq!(
        lee.resolve(&lab, "lee", "AAAA kim.mesh"),
        kim.addresses()[1].to_string()
    );
    assert_eq!(
        lee.resolve(&lab, "lee", &format!("-x {}", kim.addresses()[0])),
        "kim.mesh."
    );
    assert!(
        lab.json("a", "device list")[0]["last_seen_s"]
            .as_u64()
            .unwrap()
            < 60
    );
    assert_eq!(lab.column("c", "device list", "name"), ["kim", "lee"]);
    assert_eq!(lab.json("c", "gateway list"), json!([]));

    let pings_at_c = || lab.kernel_counter("c", "Icmp", "InEchos");
    let before = pings_at_c();
    for stolen in [kim.addresses()[0], lab.ipv4("a")] {
        let ping = format!("ping -c 2 -i 0.2 -W 1 -I {stolen} {}", lab.ipv4("c"));
        lab.ip("lee", &format!("addr add {stolen}/32 dev {}", lee.link));
        assert!(lab.try_sh("lee", &ping).is_err());
    }
    assert_eq!(pings_at_c(), before);

    // The host is killed, and calls a device that has said nothing since.
    lab.launch_as("a", &[]);
    lab.await_ping("b", kim.addresses()[0], secs(15));
    lab.meshd("a", &["device", "remove", "kim"]);
    assert!(!lab.answers("kim", lab.ipv4("b"), secs(1)));
    lab.meshd("a", &["device", "remove", "lee"]);
    wait_until("nothing listens", secs(5), || !listens(&lab, "a"));
    wait_until("the routes are gone", secs(10), || {
        !lab.ip("c", "route show table all").contains("100.126.")
    });
}

#[test]
fn only_an_allowed_host_has_devices_and_they_use_gateways_until_it_is_denied_or_revoked() {
    let mut lab = Lab::new("g-b kim lee net lan");
    cable(&lab, "b", "kim", "192.168.1");
    cable(&lab, "g", "lee", "192.168.2");
    cable(&lab, "g", "lan", "192.168.8");
    connect_to_internet(&lab, "g", "198.51.100");
    let names = "dnsmasq -d -R -h -C /dev/null --address=/example.org/203.0.113.7";
    let _names = lab.spawn_sh("net", names, "dnsmasq");
    lab.enrol(&["g", "b"]);
    let offers = [
        "GATEWAY__UPLINK=true",
        "GATEWAY__SUBNETS=192.168.8.0/24",
        "DNS__UPSTREAM=198.51.100.2",
        "GATEWAY__DOWNLOAD_KBPS=50000",
        "GATEWAY__UPLOAD_KBPS=50000",
    ];
    lab.launch_as("g", &offers);
    lab.launch_as("b", &[]);
    approve(&lab, "g", "g");
    lab.await_members("b", 2);
    let refusal = lab.try_meshd("b", &["device", "add", "kim"]).unwrap_err();
    assert!(
        refusal.to_string().contains("meshd device allow b"),
        "{refusal}"
    );
    assert!(lab.try_meshd("b", &["device", "allow", "b"]).is_err());
    lab.meshd("g", &["device", "allow", "b"]);
    let apps = [
        ("kim", add(&lab, "b", "kim", "192.168.1.1")),
        ("lee", add(&lab, "g", "lee", "192.168.2.1")),
    ];
    for (phone, app) in &apps {
        for beyond in [SITE, "192.168.8.1", "192.168.8.2"] {
            lab.await_ping(phone, address(beyond), secs(20));
        }
        assert!(Transfer::connect(&lab, phone, "net", address(SITE)).run(secs(1)) > 100_000);
        assert_eq!(app.resolve(&lab, phone, "example.org"), SITE);
    }
    assert!(
        lab.try_sh("b", &format!("ip route get {SITE}")).is_err(),
        "its host takes no uplink"
    );

    let (g, b) = (lab.ipv4("g"), lab.ipv4("b"));
    lab.meshd("g", &["device", "deny", "b"]);
    await_silence(&lab, "kim", g);
    await_silence(&lab, "kim", b);
    lab.await_finding("b", "devices", "no admin allows them");
    lab.meshd("g", &["device", "allow", "b"]);
    lab.await_ping("g", apps[0].1.addresses()[0], secs(30));
    lab.meshd("g", &["revoke", "b"]);
    await_silence(&lab, "kim", g);
    assert_stays("it is unknown", secs(1), || {
        lab.column("g", "device list", "name") == ["lee"]
    });
    wait_until("its host gives it up too", secs(30), || !listens(&lab, "b"));
}

#[test]
fn a_device_from_the_organisers_page_chats_as_itself_and_sees_the_map_with_no_token() {
    let mut lab = Lab::alone("office-gate phone");
    cable(&lab, "office", "phone", "192.168.1");
    lab.enrol(&["office", "gate"]);
    for host in ["office", "gate"] {
        lab.launch_as(host, &[]);
    }
    lab.await_members("office", 2);
    let config = {
        let page = &mut Browser::open(&lab, "office", lab.meshd("office", &["web"]).trim());
        page.inject("const make = URL.createObjectURL; URL.createObjectURL = (blob) => make(window.saved = blob)");
        page.reload();
        page.enter("#device-name", "Kim");
        page.await_text("#devices", "not yet", secs(20));
        page.await_true("!!document.querySelector('#new-device svg path')", secs(5));
        page.review("organiser-device");
        page.eval("saved.text()").as_str().unwrap().to_owned()
    };
    let _app = App::start(&lab, "phone", config);
    lab.await_ping("phone", lab.ipv4("gate"), secs(20));
    lab.meshd("office", &["chat", "private", "keys", "gate"]);
    lab.meshd("office", &["chat", "send", "+keys", "under the mat"]);
    let host = format!("{}:8081", lab.ipv4("office"));
    let phone = &mut Browser::open(&lab, "phone", &format!("http://{host}/"));
    phone.await_text("#headline", "All 2 hosts", secs(30));
    phone.await_text("#to-chat", "Chat", secs(5));
    phone.go(&format!("http://{host}/chat.html"));
    phone.set_screen(360, 740, false);
    phone.enter("#text", "On my way");
    wait_until("it arrives", secs(20), || {
        lab.column("gate", "chat log general", "author") == ["kim (via office)"]
    });
    lab.meshd("gate", &["chat", "send", "general", "Thanks, @kim"]);
    phone.await_text(".message.alert", "Thanks", secs(20));
    phone.review("chat-device");
    assert_eq!(lab.json("office", "chat rooms")[0]["unread"], 2);
    assert_eq!(lab.json("office", "guests list --all"), json!([]));

    let status = |from, path: &str, headers: &[&str], body| {
        lab.http(from, &host, path, headers, body).unwrap().status
    };
    for room in ["%2Bkeys", "%23%2Bkeys", "%20%2Bkeys", "@gate"] {
        assert_eq!(
            status("phone", &format!("/api/history?room={room}"), &[], None),
            403
        );
    }
    for (path, body) in [
        ("chat", json!("rooms")),
        ("rooms", json!({ "room": "new" })),
        ("devices", json!({ "name": "x" })),
    ] {
        assert_eq!(
            status("phone", &format!("/api/{path}"), &[], Some(body)),
            403
        );
    }
    for (path, body) in [("/api/updates", Some(json!({}))), ("/api/rooms", None)] {
        assert!(
            !lab.http("phone", &host, path, &[], body)
                .unwrap()
                .body
                .contains("keys")
        );
    }
    assert_eq!(
        status("phone", "/api/rooms", &["Origin: http://example.org"], None),
        403
    );
    assert_eq!(
        status("phone", "/api/rooms", &["Host: example.org"], None),
        403
    );
    assert_eq!(status("gate", "/", &[], None), 403);
}
