//! What members ask of each other over the mesh: a speed test, or the picture of the site.
//!
//! Each request is a TCP connection on the mesh interface, where the source address shows which
//! member it is from. It starts with a [`Request`], and is answered first with a [`Reply`].

mod admission;
mod server;
mod speed;

pub use self::server::{Source, serve};
pub use self::speed::{Speed, measure};

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use socket2::Type;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::directory::site::PictureHash;
use crate::linux::sys::interface_socket;

/// For TCP, and for a speed test's probes over UDP.
pub const PORT: u16 = 6378;
pub const PICTURE_BYTES: usize = 1 << 20;
const CONNECT_TIME: Duration = Duration::from_secs(8);
/// Enough for the largest picture at 100 kb/s.
const PICTURE_TIME: Duration = Duration::from_secs(90);

/// The first byte from the asker.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Request {
    /// Starts a speed test. Probes are echoed until the connection closes.
    Echo = 1,
    /// The answerer counts what comes, and then gives the bytes and the microseconds.
    Sink = 2,
    /// The answerer sends, which ends the test.
    Source = 3,
    /// The picture's hash follows.
    Picture = 4,
}

impl Request {
    fn parse(byte: u8) -> Option<Self> {
        let mut all = [Self::Echo, Self::Sink, Self::Source, Self::Picture].into_iter();
        all.find(|&request| request as u8 == byte)
    }
}

/// The first byte from the answerer. Any other is the seconds to wait before asking again.
struct Reply;

impl Reply {
    const ACCEPTED: u8 = 0;
    const REFUSED: u8 = u8::MAX;

    fn wait(span: Duration) -> u8 {
        (span.as_secs() + 1).min(u64::from(Self::REFUSED - 1)) as u8
    }
}

fn udp_socket(interface: &str, port: u16) -> std::io::Result<UdpSocket> {
    let socket = interface_socket(interface, Type::DGRAM)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())?;
    UdpSocket::from_std(socket.into())
}

/// Makes a request, and returns once it is accepted. Closing the connection drops what is unsent.
async fn ask(
    interface: &str,
    member: Ipv4Addr,
    request: Request,
    rest: &[u8],
) -> Result<TcpStream> {
    let exchange = async {
        let socket = interface_socket(interface, Type::STREAM)?;
        socket.set_linger(Some(Duration::ZERO))?;
        let mut stream = TcpSocket::from_std_stream(socket.into())
            .connect((member, PORT).into())
            .await?;
        stream.write_all(&[&[request as u8], rest].concat()).await?;
        std::io::Result::Ok((stream.read_u8().await?, stream))
    };
    let answer = timeout(CONNECT_TIME, exchange)
        .await
        .ok()
        .and_then(Result::ok);
    match answer.with_context(|| {
        format!("it does not answer; it may be out of reach, only relay, or block port {PORT}")
    })? {
        (Reply::ACCEPTED, stream) => Ok(stream),
        (Reply::REFUSED, _) => bail!("it refused; try again"),
        (seconds, _) => bail!("it limits how often it is tested; try again in {seconds} s"),
    }
}

/// The caller must check the hash.
pub async fn fetch_picture(
    interface: &str,
    member: Ipv4Addr,
    hash: PictureHash,
) -> Result<Vec<u8>> {
    let mut stream = ask(interface, member, Request::Picture, &hash)
        .await?
        .take(PICTURE_BYTES as u64);
    let mut bytes = Vec::new();
    timeout(PICTURE_TIME, stream.read_to_end(&mut bytes)).await??;
    Ok(bytes)
}
