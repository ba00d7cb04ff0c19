//! TCP transfers that prove their content.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use meshcore::Random;
use ring::digest::{Context, SHA256};

use crate::{Lab, secs};

/// Both ends of a connection.
pub struct Transfer {
    /// The end that writes.
    pub sender: TcpStream,
    receiver: TcpStream,
}

impl Transfer {
    /// Connects `from` to a new listener on `to`, at `address`.
    pub fn connect(lab: &Lab, from: &str, to: &str, address: IpAddr) -> Self {
        let listener = lab
            .namespace(to)
            .enter(|| Ok(TcpListener::bind(SocketAddr::new(address, 0))?))
            .unwrap();
        let target = listener.local_addr().unwrap();
        let sender = lab
            .namespace(from)
            .enter(|| Ok(TcpStream::connect_timeout(&target, secs(20))?))
            .unwrap();
        let receiver = listener.accept().unwrap().0;
        let transfer = Self { sender, receiver };
        transfer.expect_outage(Duration::ZERO);
        transfer
    }

    /// Lets the transfer stall for an `outage`, for as long again as TCP may have backed off by
    /// then, and for a minute.
    pub fn expect_outage(&self, outage: Duration) {
        let limit = Some(2 * outage + secs(60));
        self.sender.set_write_timeout(limit).unwrap();
        self.receiver.set_read_timeout(limit).unwrap();
    }

    /// Sends random bytes in writes of odd lengths for `span`, asserts that the same bytes arrive,
    /// and counts them.
    pub fn run(self, span: Duration) -> usize {
        self.run_paced(span, Duration::ZERO)
    }

    /// With a `pause` after each write.
    pub fn run_paced(self, span: Duration, pause: Duration) -> usize {
        let Self {
            mut sender,
            mut receiver,
        } = self;
        let writer = std::thread::spawn(move || {
            let mut random = Random::insecure(1);
            let mut hash = Context::new(&SHA256);
            let mut noise = vec![0; 1 << 20];
            random.fill(&mut noise);
            let end = Instant::now() + span;
            while Instant::now() < end {
                let chunk = &noise[random.below(1 << 19)..][..1 + random.below(100_000)];
                hash.update(chunk);
                sender.write_all(chunk).expect("the transfer goes on");
                std::thread::sleep(pause);
            }
            hash.finish()
        });
        let mut buffer = vec![0; 1 << 18];
        let mut hash = Context::new(&SHA256);
        let mut total = 0;
        loop {
            let len = match receiver.read(&mut buffer) {
                Ok(0) => break,
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
                read => read.expect("the transfer goes on"),
            };
            hash.update(&buffer[..len]);
            total += len;
        }
        assert_eq!(
            writer.join().unwrap().as_ref(),
            hash.finish().as_ref(),
            "other bytes arrived than were sent"
        );
        total
    }
}

impl Lab {
    /// Waits until something listens on the host's TCP `port`, and has accepted every connection
    /// made so far.
    #[track_caller]
    pub fn await_listener(&self, host: &str, port: u16) {
        crate::wait_until(&format!("{host} accepts on port {port}"), secs(10), || {
            // The second column is the number of connections that wait to be accepted.
            let listeners = self.sh(host, &format!("ss -Hltn sport = :{port}"));
            let is_idle = |row: &str| row.split_whitespace().nth(1) == Some("0");
            !listeners.trim().is_empty() && listeners.lines().all(is_idle)
        });
    }
    /// One of the kernel's counters from /proc/net/netstat or snmp, such as "TcpExt:" and
    /// "TCPTimeouts".
    pub fn kernel_counter(&self, host: &str, group: &str, name: &str) -> u64 {
        let tables = self.proc_net(host, "netstat") + &self.proc_net(host, "snmp");
        let mut rows = tables
            .lines()
            .filter(|line| line.starts_with(group))
            .map(str::split_whitespace);
        let names = rows.next().unwrap();
        let values = rows.next().unwrap();
        names
            .zip(values)
            .find(|(key, _)| *key == name)
            .unwrap()
            .1
            .parse()
            .unwrap()
    }
}
