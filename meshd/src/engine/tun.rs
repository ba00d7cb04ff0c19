//! The TUN device, with whichever offloads the kernel grants.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Result, anyhow};
use meshcore::ip::Checksum;
use meshcore::{Instant, Node};
use rustix::io::Errno;

use super::offload::{self, Coalescer, Layout, MAX_SEGMENTS, VirtioHeader};
use crate::linux::sys;

const TCP_OFFLOADS: libc::c_uint =
    libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
/// Since Linux 6.2.
const UDP_OFFLOADS: libc::c_uint = libc::TUN_F_USO4 | libc::TUN_F_USO6;

/// The interface, with its addresses and routes, lasts exactly as long as this.
pub struct Tun {
    fd: OwnedFd,
    incoming: Box<[u8]>,
    /// Packets on their way to the node. It is empty between calls.
    segments: Vec<Vec<u8>>,
    coalescer: Coalescer,
    takes_pending_checksums: bool,
}

fn explain(name: &str, error: io::Error) -> anyhow::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO | Errno::NOTTY) => anyhow!(
            "there is no usable /dev/net/tun; run `modprobe tun`, or in a container pass the device in (--device /dev/net/tun)"
        ),
        Some(Errno::PERM | Errno::ACCESS) => {
            anyhow!(
                "no permission to make the interface {name}; run meshd as root (with sudo) or with CAP_NET_ADMIN"
            )
        }
        Some(Errno::BUSY | Errno::INVAL) => {
            anyhow!(
                "an interface named {name} already exists; stop what made it, or choose another name with `tunnel.name`"
            )
        }
        _ => anyhow!("cannot make the interface {name}: {error}"),
    }
}

impl Tun {
    pub fn open(name: &str, offloads: bool) -> Result<Self> {
        let mut config = tun::Configuration::default();
        config.tun_name(name).platform_config(|platform| {
            platform.vnet_hdr(true).ensure_root_privileges(false);
        });
        let device = tun::create(&config).map_err(|error| explain(name, error.into()))?;
        device.set_nonblock()?;
        let fd = sys::own(device);
        let wishes = if offloads {
            &[
                TCP_OFFLOADS | UDP_OFFLOADS,
                TCP_OFFLOADS,
                libc::TUN_F_CSUM,
                0,
            ][..]
        } else {
            &[0]
        };
        let granted = wishes
            .iter()
            .copied()
            .find(|&flags| sys::set_tun_offloads(fd.as_fd(), flags).is_ok())
            .unwrap_or(0);
        Ok(Self::with_offloads(fd, granted))
    }

    fn with_offloads(fd: OwnedFd, granted: libc::c_uint) -> Self {
        let mut coalescer = Coalescer::default();
        coalescer.tcp = granted & libc::TUN_F_TSO4 != 0;
        coalescer.udp = granted & UDP_OFFLOADS != 0;
        let incoming = vec![0; VirtioHeader::LEN + 65_536].into();
        Self {
            fd,
            incoming,
            segments: Vec::new(),
            coalescer,
            takes_pending_checksums: granted != 0,
        }
    }

    /// The offloads in use, for an operator to read.
    pub fn offloads(&self) -> Vec<String> {
        let all = [
            ("checksum", self.takes_pending_checksums),
            ("tcp", self.coalescer.tcp),
            ("udp", self.coalescer.udp),
        ];
        all.into_iter()
            .filter(|(_, on)| *on)
            .map(|(name, _)| name.to_owned())
            .collect()
    }

    /// Gives the node the packets that are waiting, until it has had `enough`. Returns how many
    /// that was.
    pub fn read(&mut self, now: Instant, node: &mut Node, enough: usize) -> io::Result<usize> {
        let mut count = 0;
        let mut checksum = Checksum::default();
        let result = loop {
            if count >= enough {
                break Ok(count);
            }
            match rustix::io::read(&self.fd, &mut *self.incoming) {
                Ok(len) => count += self.split(now, node, len, &mut checksum),
                Err(Errno::AGAIN | Errno::INTR) => break Ok(count),
                Err(error) => break Err(error.into()),
            }
        };
        node.handle_packets(now, &mut self.segments, checksum);
        result
    }

    /// Adds the packets in a read of `len` bytes to the segments, which share one state of their
    /// `checksum`. If theirs differs, the node gets the earlier ones first. Returns how many
    /// packets the read counts as.
    fn split(
        &mut self,
        now: Instant,
        node: &mut Node,
        len: usize,
        checksum: &mut Checksum,
    ) -> usize {
        let read = self.incoming[..len].split_first_chunk_mut();
        let Some((state, segments)) =
            read.and_then(|(header, packet)| offload::split(VirtioHeader::parse(header), packet))
        else {
            tracing::debug!(
                "dropped a packet of {len} bytes that does not match its offload header"
            );
            return 1;
        };
        if state != *checksum {
            node.handle_packets(now, &mut self.segments, *checksum);
            *checksum = state;
        }
        let before = self.segments.len();
        for segment in segments {
            let mut buffer = node.buffer();
            segment.write(&mut buffer);
            self.segments.push(buffer);
        }
        self.segments.len() - before
    }

    /// The packet may be held until [`Self::flush`].
    pub fn write(&mut self, packet: Vec<u8>, checksum: Checksum, node: &mut Node) {
        if !self.coalescer.accepts(&packet, checksum) {
            self.flush(node);
        }
        self.coalescer.push(packet, checksum);
    }

    pub fn flush(&mut self, node: &mut Node) {
        let joined = self
            .coalescer
            .joined()
            .map(|(header, parts)| (header.segmentation, write(&self.fd, header, parts)));
        let refused = joined
            .filter(|(_, result)| *result == Err(Errno::INVAL))
            .map(|(kind, _)| kind);
        let mut singles_pass = true;
        for (mut packet, checksum) in self.coalescer.drain() {
            if joined.is_none() || refused.is_some() {
                let mut header = VirtioHeader::default();
                match Layout::of(&packet).filter(|_| checksum == Checksum::Pending) {
                    Some(layout) if self.takes_pending_checksums => {
                        header = layout.pending_header()
                    }
                    Some(layout) => layout.complete_checksum(&mut packet),
                    None => {}
                }
                singles_pass &= write(&self.fd, header, [&packet[..]].into_iter()).is_ok();
            }
            node.recycle(packet);
        }
        if let Some(kind) = refused.filter(|_| singles_pass) {
            tracing::info!(
                "the kernel refused a coalesced packet; writing such packets one by one"
            );
            *if kind == VirtioHeader::UDP {
                &mut self.coalescer.udp
            } else {
                &mut self.coalescer.tcp
            } = false;
        }
    }
}

fn write<'a>(
    fd: &OwnedFd,
    header: VirtioHeader,
    parts: impl Iterator<Item = &'a [u8]>,
) -> Result<usize, Errno> {
    let header = header.emit();
    let mut slices = [IoSlice::new(&header); 2 + MAX_SEGMENTS];
    let count = slices[1..]
        .iter_mut()
        .zip(parts)
        .map(|(slice, part)| *slice = IoSlice::new(part))
        .count();
    rustix::io::writev(fd, &slices[..=count])
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
