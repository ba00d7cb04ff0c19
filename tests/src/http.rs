//! HTTP requests exactly as a test spells them, wrong headers and all.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use crate::{Lab, secs};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn header(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_default()
    }

    /// The request header that returns the cookie which this reply sets.
    pub fn cookie_header(&self) -> String {
        let cookie = self.header("set-cookie").split(';').next().unwrap();
        format!("Cookie: {cookie}")
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

impl Lab {
    /// A GET, or a POST if there is a `body`. Host is `address` unless `headers` has one.
    pub fn http(
        &self,
        host: &str,
        address: &str,
        path: &str,
        headers: &[&str],
        body: Option<Value>,
    ) -> anyhow::Result<Reply> {
        let target: SocketAddr = address.parse()?;
        let mut stream = self
            .namespace(host)
            .enter(|| Ok(TcpStream::connect_timeout(&target, secs(3))?))?;
        let (method, body) = body.map_or(("GET", String::new()), |body| ("POST", body.to_string()));
        let mut lines = vec![
            format!("{method} {path} HTTP/1.1"),
            format!("Content-Length: {}", body.len()),
        ];
        lines.extend(
            ["Connection: close", "Content-Type: application/json"]
                .iter()
                .chain(headers)
                .map(ToString::to_string),
        );
        lines.extend(
            headers
                .iter()
                .all(|header| !header.starts_with("Host:"))
                .then(|| format!("Host: {address}")),
        );
        stream.set_read_timeout(Some(secs(30)))?;
        stream.write_all(format!("{}\r\n\r\n{body}", lines.join("\r\n")).as_bytes())?;
        // A server that refuses early may reset the connection after its answer.
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).ok();
        let text = String::from_utf8_lossy(&bytes);
        let (head, body) = text
            .split_once("\r\n\r\n")
            .ok_or_else(|| anyhow::anyhow!("no answer"))?;
        Ok(Reply {
            status: head[9..12].parse()?,
            head: head.to_owned(),
            body: body.to_owned(),
        })
    }
}
