//! What members ask of each other in chat, at and just past its limits.

use std::net::SocketAddr;

use meshd_tests::{Lab, ms, secs, wait_until};
use quinn::{Connection, ConnectionError, Endpoint, TransportErrorCode};
use tokio::runtime::Runtime;
use tokio::time::timeout;

const QUIC_PORT: u16 = 6376;
/// A delivery of no messages, and the frame that says that they are stored.
const DELIVERY: [u8; 2] = [1, 0];
const STORED: [u8; 5] = [0, 0, 0, 1, 1];

/// A member that calls the host `s` with no daemon's chat in the way.
struct Caller {
    endpoint: Endpoint,
    server: SocketAddr,
}

impl Caller {
    async fn connect(&self) -> Result<Connection, ConnectionError> {
        self.endpoint.connect(self.server, "meshd").unwrap().await
    }

    /// A connection that `s` has served. Its chat learns of a member a moment after its mesh does,
    /// and until then rejects the caller's key after the caller has finished its handshake.
    async fn first_connection(&self) -> Connection {
        let served = async {
            loop {
                let connection = self.connect().await.unwrap();
                if try_deliver(&connection, 2).await.is_some() {
                    return connection;
                }
                tokio::time::sleep(ms(100)).await;
            }
        };
        timeout(secs(10), served).await.unwrap()
    }

    async fn is_refused(&self) -> bool {
        match self.connect().await {
            Ok(_) => false,
            Err(ConnectionError::ConnectionClosed(close))
                if close.error_code == TransportErrorCode::CONNECTION_REFUSED =>
            {
                true
            }
            Err(error) => panic!("the call was neither taken nor refused: {error}"),
        }
    }
}

/// A star round `s`, which alone runs chat.
fn star(count: usize) -> (Lab, Runtime, Vec<Caller>) {
    let links = Vec::from_iter((0..count).map(|number| format!("s-c{number}")));
    let lab = Lab::new(&links.join(" ")).started_with(|host| match host {
        "s" => &[],
        _ => &["CHAT__ENABLED=false"],
    });
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().unwrap();
    let caller = |host: &String| {
        lab.await_contact(host, "s", secs(20));
        let open = || {
            let _context = runtime.enter();
            meshd::lab::fuzz::chat_endpoint(&lab.membership(host), &lab.membership("s"))
        };
        Caller {
            endpoint: lab.namespace(host).enter(open).unwrap(),
            server: (lab.ipv6("s"), QUIC_PORT).into(),
        }
    };
    let callers = lab.hosts[1..].iter().map(caller).collect();
    (lab, runtime, callers)
}

/// The answer to a delivery that is padded to a frame of `len` bytes.
async fn deliver(connection: &Connection, len: u32) -> Vec<u8> {
    try_deliver(connection, len).await.unwrap()
}

/// `None` if the connection has ended.
async fn try_deliver(connection: &Connection, len: u32) -> Option<Vec<u8>> {
    let (mut send, mut receive) = connection.open_bi().await.ok()?;
    let mut frame = [&len.to_be_bytes()[..], &DELIVERY].concat();
    frame.resize(4 + len as usize, 0);
    // The other end stops reading a frame that it refuses.
    send.write_all(&frame).await.ok();
    receive.read_to_end(64).await.ok()
}

#[test]
fn a_fifth_connection_of_one_member_and_a_thirty_third_of_all_are_refused() {
    let (_lab, runtime, callers) = star(9);
    runtime.block_on(async {
        let mut held = Vec::new();
        for caller in &callers[..8] {
            held.push(caller.first_connection().await);
            for _ in 1..4 {
                held.push(caller.connect().await.unwrap());
            }
            assert!(caller.is_refused().await);
            // A connection that is idle for 10 s would end and make room.
            for connection in &held {
                assert_eq!(deliver(connection, 2).await, STORED);
            }
        }
        assert!(callers[8].is_refused().await);
        held.pop();
        let admitted = async { while callers[8].is_refused().await {} };
        assert!(timeout(secs(5), admitted).await.is_ok());
    });
}

#[test]
fn a_ninth_stream_waits_and_a_frame_of_over_a_mebibyte_ends_only_its_own_stream() {
    let (_lab, runtime, callers) = star(1);
    runtime.block_on(async {
        // The credit for a used stream comes back late, so this needs a connection of its own.
        callers[0].first_connection().await;
        let connection = callers[0].connect().await.unwrap();
        let mut held = Vec::new();
        for _ in 0..8 {
            let (mut send, receive) = connection.open_bi().await.unwrap();
            send.write_all(&[0]).await.unwrap();
            held.push((send, receive));
        }
        assert!(timeout(secs(1), connection.open_bi()).await.is_err());
        held.clear();
        assert_eq!(deliver(&connection, 1 << 20).await, STORED);
        assert_eq!(deliver(&connection, (1 << 20) + 1).await, [0; 0]);
        assert_eq!(deliver(&connection, 2).await, STORED);
    });
}

#[test]
fn more_files_than_can_be_sought_at_once_all_come_from_a_holder_other_than_their_author() {
    const FILES: usize = 20;
    let mut lab = Lab::mesh("author-holder-reader");
    let path = |name: String| lab.path(&name).to_str().unwrap().to_owned();
    let content = |number: usize| vec![number as u8; 40_000];
    let ids = Vec::from_iter((0..FILES).map(|number| {
        let file = path(format!("file{number}"));
        std::fs::write(&file, content(number)).unwrap();
        lab.meshd("author", &["chat", "share", "general", &file])
    }));
    let [copies, readings] = ["copy", "reading"]
        .map(|name| Vec::from_iter((0..FILES).map(|n| path(format!("{name}{n}")))));
    for host in ["holder", "reader"] {
        wait_until("the offers arrive", secs(20), || {
            lab.chat_count(host, "general") == FILES as u64
        });
    }
    for (id, copy) in ids.iter().zip(&copies) {
        lab.meshd("holder", &["chat", "fetch", id.trim(), "--output", copy]);
    }
    lab.shut_down("author");
    lab.sh(
        "holder",
        "tc qdisc add dev air0 root tbf rate 2mbit burst 8kb latency 100ms",
    );
    let fetches = Vec::from_iter(ids.iter().zip(&readings).map(|(id, reading)| {
        let fetch = ["chat", "fetch", id.trim(), "--output", reading];
        lab.spawn("reader", &mut lab.command("reader", &fetch), "fetch")
    }));
    for (number, mut fetch) in fetches.into_iter().enumerate() {
        assert!(fetch.wait(secs(60)).success(), "{}", lab.log("fetch"));
        assert!(std::fs::read(&readings[number]).unwrap() == content(number));
    }
}
