//! The same bytes arrive whichever offloads each host has.

use std::net::UdpSocket;

use meshd_tests::traffic::Transfer;
use meshd_tests::*;

/// Hosts `off` and `off2` have offloads turned off, and the relay's link has none.
fn mixed() -> Lab {
    let lab = Lab::alone("on-on2 on-r-off-off2");
    lab.sh(
        "r",
        "ethtool -K air0 tx off tso off gso off gro off tx-udp-segmentation off",
    );
    lab.started_with(|host| {
        if host.starts_with("off") {
            &["TUNNEL__OFFLOADS=false"]
        } else {
            &[]
        }
    })
}

const PAIRS: [(&str, &str); 4] = [("on", "on2"), ("on", "off"), ("off", "on"), ("off", "off2")];

#[test]
fn tcp_transfers_hash_the_same_with_offloads_on_off_and_mixed() {
    let lab = mixed();
    assert_eq!(lab.status("off")["offloads"], serde_json::json!([]));
    assert!(lab.status("on")["offloads"].to_string().contains("tcp"));
    for host in lab.hosts.iter() {
        lab.namespace(host).sysctl("ipv4/tcp_ecn", "1").unwrap();
    }
    for (from, to) in PAIRS {
        let transfers =
            [lab.ipv4(to), lab.ipv6(to)].map(|address| Transfer::connect(&lab, from, to, address));
        for worker in transfers.map(|transfer| std::thread::spawn(|| transfer.run(secs(1)))) {
            assert!(worker.join().unwrap() > 1_000_000);
        }
        assert_eq!(lab.kernel_counter(to, "Tcp:", "InCsumErrors"), 0);
    }
}

#[test]
fn udp_datagrams_keep_their_bounds_and_bytes() {
    let lab = mixed();
    for ((from, to), ipv6) in PAIRS
        .into_iter()
        .flat_map(|pair| [(pair, false), (pair, true)])
    {
        lab.await_contact(from, to, secs(5));
        let address = |host| if ipv6 { lab.ipv6(host) } else { lab.ipv4(host) };
        let [sender, receiver] =
            [(from, address(from)), (to, address(to))].map(|(host, address)| {
                lab.namespace(host)
                    .enter(|| Ok(UdpSocket::bind((address, 0))?))
                    .unwrap()
            });
        sender
            .connect(receiver.local_addr().unwrap())
            .and_then(|()| receiver.set_read_timeout(Some(secs(5))))
            .unwrap();
        let data: Vec<u8> = (0..20_001u32).map(|i| (i % 251) as u8).collect();
        // One send that the kernel must fragment, then one that it is asked to segment.
        for segment in [None, Some(999)] {
            let destination = receiver.local_addr().unwrap();
            let segment_size = segment;
            match segment {
                Some(_) => {
                    let transmit = quinn_udp::Transmit {
                        destination,
                        ecn: None,
                        contents: &data,
                        segment_size,
                        src_ip: None,
                    };
                    quinn_udp::UdpSocketState::new((&sender).into())
                        .unwrap()
                        .try_send((&sender).into(), &transmit)
                        .unwrap();
                }
                None => assert_eq!(sender.send(&data).unwrap(), data.len()),
            }
            for expected in data.chunks(segment.unwrap_or(data.len())) {
                let mut buffer = vec![0; 65_536];
                let len = receiver.recv(&mut buffer).unwrap();
                assert_eq!(&buffer[..len], expected, "{from} to {to}");
            }
        }
    }
}
