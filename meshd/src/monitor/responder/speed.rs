//! The speed test: probes for delay and loss, and then TCP in each direction. TCP yields to other
//! traffic as any download does, and each end stops a step by its own clock.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::{CONNECT_TIME, PORT, Reply, Request, ask, udp_socket};
use crate::text::milliseconds;

/// The probes are like a call's packets, for two seconds.
const PROBES: u8 = 100;
const PROBE_LEN: usize = 160;
const PROBE_SPACING: Duration = Duration::from_millis(20);
/// A probe that takes longer is lost.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const ECHO_TIME: Duration = Duration::from_secs(6);
/// How long a receiver counts, and how much longer a sender may go on until it hears of that.
const TRANSFER_TIME: Duration = Duration::from_secs(3);
const TRANSFER_SLACK: Duration = Duration::from_secs(2);
const CHUNK: usize = 65_536;

/// Part of the JSON interface.
#[derive(Serialize, Deserialize)]
pub struct Speed {
    /// The member's name.
    pub destination: String,
    pub send_mbps: f64,
    pub receive_mbps: f64,
    /// Of probes that went there and back.
    pub loss_percent: f64,
    /// The median round trip and the longest. Absent if every probe was lost.
    pub rtt_ms: Option<f64>,
    pub max_rtt_ms: Option<f64>,
}

/// What a receiver counted.
struct Count {
    bytes: u64,
    micros: u64,
}

impl Count {
    fn mbps(&self) -> f64 {
        (self.bytes as f64 * 800.0 / self.micros.max(1) as f64).round() / 100.0
    }
}

/// Counts what follows the first bytes, for the time of a transfer.
async fn count(stream: &mut (impl AsyncRead + Unpin)) -> Result<Count> {
    let mut buffer = vec![0; CHUNK];
    timeout(CONNECT_TIME, stream.read(&mut buffer)).await??;
    let start = Instant::now();
    let mut bytes = 0;
    let reading = async {
        while let Ok(len @ 1..) = stream.read(&mut buffer).await {
            bytes += len as u64;
        }
    };
    timeout(TRANSFER_TIME, reading).await.ok();
    let micros = start.elapsed().as_micros() as u64;
    Ok(Count { bytes, micros })
}

/// Sends until the receiver closes, or should have.
async fn fill(stream: &mut (impl AsyncWrite + Unpin)) {
    let zeros = vec![0; CHUNK];
    let writing = async { while stream.write_all(&zeros).await.is_ok() {} };
    timeout(TRANSFER_TIME + TRANSFER_SLACK, writing).await.ok();
}

pub(super) async fn echo(interface: &str, mut stream: TcpStream) -> Result<()> {
    let asker = stream.peer_addr()?.ip();
    let socket = udp_socket(interface, PORT)?;
    stream.write_u8(Reply::ACCEPTED).await?;
    let echoing = async {
        let mut probe = [0; PROBE_LEN];
        let mut echoed = 0;
        while echoed < PROBES {
            let (len, from) = socket.recv_from(&mut probe).await?;
            if from.ip() == asker {
                socket.send_to(&probe[..len], from).await?;
                echoed += 1;
            }
        }
        Ok(())
    };
    tokio::select! {
        echoed = timeout(ECHO_TIME, echoing) => echoed.unwrap_or(Ok(())),
        _ = stream.read_u8() => Ok(()),
    }
}

pub(super) async fn sink(mut stream: TcpStream) -> Result<()> {
    stream.set_nodelay(true)?;
    stream.write_u8(Reply::ACCEPTED).await?;
    let Count { bytes, micros } = count(&mut stream).await?;
    stream
        .write_all(&[bytes, micros].map(u64::to_be_bytes).concat())
        .await?;
    // Closing at once could drop the count. The asker closes when it has that.
    let mut nowhere = tokio::io::sink();
    timeout(TRANSFER_SLACK, tokio::io::copy(&mut stream, &mut nowhere))
        .await
        .ok();
    Ok(())
}

pub(super) async fn source(mut stream: TcpStream) -> Result<()> {
    stream.write_u8(Reply::ACCEPTED).await?;
    fill(&mut stream).await;
    Ok(())
}

/// The round trips of the probes that came back, shortest first.
async fn probe(interface: &str, member: Ipv4Addr) -> Result<Vec<Duration>> {
    let _echoing = ask(interface, member, Request::Echo, &[]).await?;
    let socket = udp_socket(interface, 0)?;
    socket.connect((member, PORT)).await?;
    let mut sent_at = Vec::new();
    let mut round_trips = Vec::new();
    let mut ticks = tokio::time::interval(PROBE_SPACING);
    let mut end = Instant::now() + ECHO_TIME;
    let mut echo = [0; PROBE_LEN];
    while round_trips.len() < PROBES.into() {
        tokio::select! {
            _ = ticks.tick(), if sent_at.len() < PROBES.into() => {
                let number = sent_at.len() as u8;
                sent_at.push(Some(Instant::now()));
                socket.send(&[number; PROBE_LEN]).await.ok();
                end = Instant::now() + PROBE_TIMEOUT;
            }
            received = socket.recv(&mut echo) => {
                let sent = received.ok().and_then(|_| sent_at.get_mut(usize::from(echo[0]))?.take());
                round_trips.extend(sent.map(|at| at.elapsed()).filter(|&span| span <= PROBE_TIMEOUT));
            }
            () = tokio::time::sleep_until(end) => break,
        }
    }
    round_trips.sort();
    Ok(round_trips)
}

async fn upload(interface: &str, member: Ipv4Addr) -> Result<Count> {
    let mut stream = ask(interface, member, Request::Sink, &[]).await?;
    let (mut reader, mut writer) = stream.split();
    let counted = async {
        let bytes = reader.read_u64().await?;
        std::io::Result::Ok(Count {
            bytes,
            micros: reader.read_u64().await?,
        })
    };
    let sending = async {
        fill(&mut writer).await;
        tokio::time::sleep(TRANSFER_SLACK).await;
    };
    let counted = tokio::select! {
        counted = counted => counted.ok(),
        () = sending => None,
    };
    counted.context("it stopped answering")
}

/// Takes about eight seconds.
pub async fn measure(interface: &str, member: Ipv4Addr, destination: String) -> Result<Speed> {
    let round_trips = probe(interface, member).await?;
    let sent = upload(interface, member).await?;
    let mut download = ask(interface, member, Request::Source, &[]).await?;
    let received = count(&mut download).await.context("it stopped answering")?;
    Ok(Speed {
        destination,
        send_mbps: sent.mbps(),
        receive_mbps: received.mbps(),
        loss_percent: 100.0 * (f64::from(PROBES) - round_trips.len() as f64) / f64::from(PROBES),
        rtt_ms: round_trips
            .get(round_trips.len() / 2)
            .copied()
            .map(milliseconds),
        max_rtt_ms: round_trips.last().copied().map(milliseconds),
    })
}
