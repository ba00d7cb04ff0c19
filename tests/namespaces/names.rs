//! The resolver, as `dig` and the C library see it.

use meshd_tests::{Lab, secs, wait_until};

#[test]
fn names_resolve_both_ways_in_any_letter_case() {
    let lab = Lab::mesh("a-b-c");
    let server = lab.ipv4("a");
    let ipv4 = lab.ipv4("c").to_string();
    let ipv6 = lab.ipv6("c").to_string();
    let dig = |query: &str| {
        lab.try_sh("a", &format!("dig @{server} +time=1 {query}"))
            .unwrap_or_default()
            .trim()
            .to_owned()
    };
    wait_until("the resolver answers", secs(10), || {
        dig("+short C.Mesh") == ipv4
    });
    assert_eq!(
        [dig("+short c.mesh AAAA"), dig("+short +tcp c.mesh")],
        [ipv6.clone(), ipv4.clone()]
    );
    assert_eq!(
        [&ipv4, &ipv6].map(|address| dig(&format!("+short -x {address}"))),
        ["c.mesh.", "c.mesh."]
    );
    for (query, status) in [
        ("nobody.mesh", "NXDOMAIN"),
        ("x.c.mesh", "NXDOMAIN"),
        ("c.mesh MX", "NOERROR"),
        ("example.org", "REFUSED"),
    ] {
        assert!(
            dig(query).contains(&format!("status: {status}")) && dig(query).contains("ANSWER: 0"),
            "{query}"
        );
    }

    let conf = lab.path("resolv.conf");
    std::fs::write(&conf, format!("nameserver {server}\n")).unwrap();
    let script = format!(
        "mount --bind {} /etc/resolv.conf && getent -s dns ahostsv4 c.mesh && getent -s dns hosts {ipv6}",
        conf.display()
    );
    let found = lab.sh("a", &format!("unshare --mount sh -c '{script}'"));
    assert!(
        found.starts_with(&ipv4) && found.trim().ends_with("c.mesh"),
        "{found}"
    );
    assert!(
        lab.meshd("a", &["hosts"])
            .contains(&format!("{ipv4} c.mesh"))
    );
}

#[test]
fn one_member_cannot_take_every_connection_to_the_resolver() {
    let lab = Lab::mesh("a-b-c");
    let server = lab.ipv4("b");
    lab.await_listener("b", 53);
    let connect = || {
        Ok(std::net::TcpStream::connect_timeout(
            &(server, 53).into(),
            secs(20),
        )?)
    };
    let _held: Vec<_> = (0..70)
        .map(|_| lab.namespace("a").enter(connect).unwrap())
        .collect();
    let answer = lab.sh("c", &format!("dig @{server} +tcp +short +tries=1 b.mesh"));
    assert_eq!(answer.trim(), server.to_string());
}
