//! A daemon for another processor, under qemu-user, beside one for this machine. `tests/arm` runs
//! it.

use std::process::Command;

use meshd_tests::traffic::Transfer;
use meshd_tests::{Lab, secs, wait_until};

#[test]
fn an_emulated_host_and_a_native_one_pass_traffic_and_chat() {
    let emulated = std::env::var_os("TESTS_EMULATED_MESHD").expect("run this with tests/arm");
    for cipher in ["aes-256-gcm", "chacha20-poly1305"] {
        let mut lab = Lab::new("native-arm");
        lab.enrol(&["native", "arm"]);
        let mut run = Command::new(&emulated);
        run.env("MESHD_CRYPTO__CIPHER", cipher)
            .arg("--state-dir")
            .arg(lab.path("arm"))
            .args(["--config", "/dev/null", "run", "--until-stdin-closes"])
            .args(["--interface", "air0"]);
        let daemon = lab.spawn("arm", &mut run, "arm");
        lab.daemons.insert("arm".into(), daemon);
        let setting = format!("CRYPTO__CIPHER={cipher}");
        lab.launch_with("native", &["--interface", "air0"], &[&setting]);

        lab.await_contact("native", "arm", secs(60));
        assert_eq!(lab.column("native", "neighbors", "cipher"), [cipher]);
        for (from, to) in [("native", "arm"), ("arm", "native")] {
            let bytes = Transfer::connect(&lab, from, to, lab.ipv6(to)).run(secs(3));
            assert!(bytes > 100_000, "{from} sent {bytes} bytes");
        }
        for host in ["native", "arm"] {
            lab.meshd(host, &["chat", "join", "crew"]);
            lab.meshd(host, &["chat", "send", "crew", host]);
        }
        wait_until("both have both messages", secs(60), || {
            ["native", "arm"].map(|host| lab.chat_log(host, "crew").len()) == [2, 2]
        });
    }
}
