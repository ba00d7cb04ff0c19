//! A thin uplink behind a modem with a deep queue, which the kernel's token bucket plays.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use meshd_tests::{Lab, ms, secs};

use super::{SITE, address, connect_to_internet, start_uplink};

const LINE_KBPS: u64 = 4000;

/// The member's end and the site's end of a connection.
fn connect(lab: &Lab, member: &str) -> [TcpStream; 2] {
    let listener = lab
        .namespace("net")
        .enter(|| Ok(TcpListener::bind((SITE, 0))?))
        .unwrap();
    let target = listener.local_addr().unwrap();
    let near = lab
        .namespace(member)
        .enter(|| Ok(TcpStream::connect_timeout(&target, secs(20))?));
    [near.unwrap(), listener.accept().unwrap().0]
}

#[test]
fn members_share_a_thin_uplink_equally_and_no_queue_forms_in_its_modem() {
    let mut lab = Lab::new("a-g-b net");
    connect_to_internet(&lab, "g", "198.51.100");
    for host in ["g", "net"] {
        lab.sh(
            host,
            &format!("tc qdisc add dev g-net root tbf rate {LINE_KBPS}kbit burst 5k latency 1s"),
        );
    }
    start_uplink(
        &mut lab,
        &["GATEWAY__DOWNLOAD_KBPS=4000", "GATEWAY__UPLOAD_KBPS=4000"],
    );
    lab.meshd("b", &["join", &lab.meshd("a", &["invite"]), "--name", "b"]);
    lab.launch_as("b", &["GATEWAY__USE_UPLINK=true"]);
    lab.await_ping("b", address(SITE), secs(20));

    for (is_upload, control) in [(true, "cubic"), (false, "cubic"), (false, "bbr")] {
        let received = [AtomicU64::new(0), AtomicU64::new(0)];
        let end = Instant::now() + secs(9);
        std::thread::scope(|scope| {
            for (member, flows, received) in [("a", 6, &received[0]), ("b", 1, &received[1])] {
                for [near, far] in (0..flows).map(|_| connect(&lab, member)) {
                    let (mut writer, mut reader) =
                        if is_upload { (near, far) } else { (far, near) };
                    // A kernel without BBR runs its default once more.
                    rustix::net::sockopt::set_tcp_congestion(&writer, control).ok();
                    socket2::SockRef::from(&writer)
                        .set_linger(Some(ms(0)))
                        .unwrap();
                    writer.set_write_timeout(Some(secs(1))).unwrap();
                    reader.set_read_timeout(Some(secs(1))).unwrap();
                    scope.spawn(move || {
                        while Instant::now() < end {
                            writer.write_all(&[0; 4096]).ok();
                        }
                    });
                    scope.spawn(move || {
                        while Instant::now() < end {
                            received.fetch_add(
                                reader.read(&mut [0; 65_536]).unwrap_or(0) as u64,
                                Relaxed,
                            );
                        }
                    });
                }
            }
            std::thread::sleep(secs(4));
            let before = received.each_ref().map(|count| count.load(Relaxed));
            let mut pinger = lab.pinger("a", address(SITE));
            pinger.stream(40, ms(100));
            let [many, one] = [0, 1].map(|index| received[index].load(Relaxed) - before[index]);
            let round_trip = pinger.round_trips()[pinger.answered() / 2];
            println!("upload {is_upload}, {control}: {many} and {one} bytes, {round_trip:?}");
            assert!(one * 100 / (many + one) >= 40, "{many} and {one} bytes");
            // The modem's queue would hold a ping for most of a second.
            assert!(round_trip < ms(100), "{round_trip:?}");
        });
    }
}
