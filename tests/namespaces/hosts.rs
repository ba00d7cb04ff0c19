//! Unruly hosts. Each fault must heal within five seconds of its cause going away.

use std::time::Duration;

use meshd_tests::*;
use rustix::process::Signal;

const HEAL: Duration = Duration::from_secs(5);

fn working_chain() -> Lab {
    let lab = Lab::mesh("a-b-c");
    lab.await_contact("a", "c", HEAL);
    lab
}

fn await_problem(lab: &Lab, host: &str, words: &str) {
    wait_until(words, HEAL, || {
        lab.status(host)["links"][0]["problem"]
            .as_str()
            .is_some_and(|problem| problem.contains(words))
    });
}

#[test]
fn an_interface_that_appears_late_with_a_tentative_address_is_taken_up() {
    let mut lab = Lab::new("a-b");
    lab.ip("b", "link del air0");
    lab.namespace("b")
        .sysctl("ipv6/conf/default/accept_dad", "1")
        .unwrap();
    lab.enrol(&["a", "b"]);
    for host in ["a", "b"] {
        lab.launch(host);
    }
    await_problem(&lab, "b", "no such interface");
    lab.plug("b");
    await_problem(&lab, "b", "tentative");
    lab.await_contact("a", "b", HEAL);
}

#[test]
fn an_interface_that_flaps_or_is_made_anew_is_taken_up_again() {
    let lab = working_chain();
    let descriptors = lab.daemons["b"].descriptors();
    lab.ip("b", &"link set air0 down\nlink set air0 up\n".repeat(5));
    lab.await_contact("a", "c", HEAL);
    lab.air
        .ip(&format!("link set {} down", lab.port("b")))
        .unwrap();
    await_problem(&lab, "b", "no carrier");
    lab.air
        .ip(&format!("link set {} up", lab.port("b")))
        .unwrap();
    lab.await_contact("a", "c", HEAL);
    lab.ip("b", "link set air0 address 02:00:00:00:00:42");
    lab.await_contact("a", "c", HEAL);
    for host in ["a", "b", "c"] {
        lab.ip(host, "link del air0");
        lab.plug(host);
        lab.await_contact("a", "c", HEAL);
    }
    assert!(lab.daemons["b"].descriptors() <= descriptors + 1);
}

#[test]
fn a_killed_source_relay_or_destination_returns_with_its_state_kept_or_lost() {
    let mut lab = working_chain();
    wait_until("the directories are saved", HEAL, || {
        lab.hosts
            .iter()
            .all(|host| lab.path(&format!("{host}/directory.json")).exists())
    });
    for (host, keep) in [true, false]
        .into_iter()
        .flat_map(|keep| ["a", "b", "c"].map(|host| (host, keep)))
    {
        lab.daemons.remove(host);
        if !keep {
            std::fs::remove_file(lab.path(&format!("{host}/directory.json"))).unwrap();
        }
        lab.launch(host);
        lab.await_contact("a", "c", HEAL);
    }
    assert!(
        lab.hosts
            .iter()
            .all(|host| lab.status(host)["cloned"] == false)
    );
}

#[test]
fn a_killed_host_returns_with_its_state_unwritable() {
    let mut lab = working_chain();
    for host in ["a", "b", "c"] {
        lab.daemons.remove(host);
        let state = lab.path(host).display().to_string();
        let meshd = binary().display();
        let script = format!(
            "unshare --mount sh -c 'mount --bind -o ro {state} {state} && exec {meshd} --state-dir {state} run --until-stdin-closes'"
        );
        lab.daemons
            .insert(host.into(), lab.spawn_sh(host, &script, host));
        lab.await_contact("a", "c", HEAL);
    }
    wait_until("status says so", HEAL, || {
        lab.status("a")["warnings"]
            .to_string()
            .contains("Read-only")
    });
}

#[test]
fn both_ends_starting_at_once_under_30_percent_loss_connect() {
    let mut lab = Lab::new("a-b");
    lab.lose("a-b", 30, "");
    lab.enrol(&["a", "b"]);
    for _ in 0..3 {
        for host in ["a", "b"] {
            lab.launch(host);
        }
        let a = lab.ipv6("a");
        let b = lab.ipv6("b");
        let mut pingers = [lab.pinger("a", b), lab.pinger("b", a)];
        wait_until("both ends are answered", HEAL, || {
            pingers.iter_mut().for_each(Pinger::send);
            for pinger in pingers.iter_mut() {
                pinger.listen(ms(50), false);
            }
            pingers.iter().all(|pinger| pinger.answered() > 0)
        });
    }
}

#[test]
fn a_process_frozen_until_its_neighbours_give_up_returns() {
    let lab = working_chain();
    let target = lab.ipv6("c");
    for (frozen, witness) in [("b", "a"), ("c", "b")] {
        lab.daemons[frozen].signal(Signal::STOP);
        wait_until("it is given up", secs(20), || {
            !lab.answers("a", target, ms(100))
                && !lab
                    .column(witness, "neighbors", "name")
                    .contains(&frozen.into())
        });
        lab.daemons[frozen].signal(Signal::CONT);
        lab.await_contact("a", "c", HEAL);
    }
}

#[test]
fn whatever_another_program_does_to_the_mesh_interface_is_undone() {
    let lab = Lab::mesh("a-b");
    let ipv4 = lab.ipv4("b");
    let ipv6 = lab.ipv6("b");
    for damage in [
        "address flush dev mesh0",
        "-4 route flush dev mesh0",
        "-6 route flush dev mesh0",
        "link set mesh0 down",
        "link set mesh0 mtu 1000",
        "link set mesh0 down name other0",
        "link del mesh0",
    ] {
        lab.sh(
            "a",
            &format!(
                "ip link set mesh0 up; ip {}",
                damage.replace("down name", "down && ip link set mesh0 name")
            ),
        );
        for address in [ipv4, ipv6] {
            lab.await_ping("a", address, HEAL);
        }
        wait_until(&format!("the MTU is restored after {damage}"), HEAL, || {
            lab.try_sh("a", "ip link show mesh0")
                .is_ok_and(|link| link.contains("mtu 1380"))
        });
    }
}

#[test]
fn clones_both_say_so_in_the_log_and_in_status() {
    let mut lab = Lab::new("a-b-c-twin");
    lab.enrol(&["a", "b", "c"]);
    lab.sh(
        "twin",
        &format!(
            "cp -a {} {}",
            lab.path("a").display(),
            lab.path("twin").display()
        ),
    );
    for host in lab.hosts.clone().iter() {
        lab.launch(host);
    }
    for host in ["a", "twin"] {
        wait_until("the clone is noticed", HEAL, || {
            lab.status(host)["cloned"] == true && lab.log(host).contains("cloning")
        });
        assert!(
            lab.meshd(host, &["status"])
                .contains("WARNING    another running host has this host's key")
        );
    }
    assert_eq!(lab.status("b")["cloned"], false);
}

#[test]
fn a_tunnel_over_the_mesh_is_not_used_to_carry_the_mesh() {
    let mut lab = Lab::new("a-b");
    lab.enrol(&["a", "b"]);
    for host in ["a", "b"] {
        lab.launch_with(host, &[], &[]);
    }
    lab.await_contact("a", "b", HEAL);
    lab.ip("a", "tuntap add tap0 mode tap\nlink set tap0 up");
    lab.cable("a", "b", "eth1");
    let links = || {
        lab.status("a")["links"]
            .as_array()
            .unwrap()
            .iter()
            .map(|link| link["name"].clone())
            .collect::<Vec<_>>()
    };
    wait_until("the cable is seen", HEAL, || links().len() > 1);
    assert_eq!(links(), ["air0", "eth1"]);
}

#[test]
fn two_ports_on_one_lan_give_stable_links() {
    let mut lab = Lab::new("a-b");
    lab.ip(
        "a",
        "link add link air0 name air1 up type macvlan mode bridge",
    );
    lab.enrol(&["a", "b"]);
    lab.launch_with("a", &["--interface", "air0", "--interface", "air1"], &[]);
    lab.launch("b");
    lab.await_contact("a", "b", secs(10));
    wait_until("both ports have linked", secs(20), || {
        lab.column("a", "neighbors", "interface") == ["air0", "air1"]
    });
    let before = lab.counter("b", "link_handshakes");
    let output = lab.sh("b", &format!("ping -q -c 250 -i 0.02 {}", lab.ipv4("a")));
    assert!(output.contains(" 250 received"), "{output}");
    assert!(lab.counter("b", "link_handshakes") <= before + 1);
}
