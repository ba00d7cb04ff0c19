//! The socket for distant peers, looking up their addresses, and saying why one does not answer.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use meshcore::identity::NodeId;
use meshcore::{Instant, Interface, InterfaceId, limits};
use rtnetlink::packet_route::link::LinkFlags;
use socket2::{Domain, Type};
use tokio::sync::watch;

use crate::dns::own_servers;
use crate::engine::{Engine, Socket};
use crate::host::Host;
use crate::linux::{BYPASS_MARK, Netlink, sys};
use crate::problems::Check;
use crate::settings::Peer;

const RETRY: Duration = Duration::from_secs(3);
const REFRESH: Duration = Duration::from_secs(30);
/// A peer that has not answered for this long is reported.
const SILENCE: Duration = Duration::from_secs(8);
const ICMP_WAIT: Duration = Duration::from_millis(500);

/// What is known of one configured peer.
struct Called {
    addresses: Vec<SocketAddr>,
    look_up_at: Instant,
    lookup_error: Option<io::Error>,
    /// The member that was last linked at one of its addresses.
    member: Option<NodeId>,
    answered_at: Instant,
    /// Why it is silent, and when to find that out again.
    cause: Option<(String, Instant)>,
}

/// Call before the engine has any other interface.
pub async fn open(host: &Host) -> Result<()> {
    let settings = host.settings.borrow().clone();
    if !settings.has_distant_peers() {
        return Ok(());
    }
    let port = settings.peer_port();
    let socket = Socket::open_distant(port, settings.tunnel.offloads).map_err(|error| match error.raw_os_error() {
        Some(libc::EAFNOSUPPORT) => anyhow!("this kernel has IPv6 turned off, and the socket for distant peers needs it even for IPv4; remove ipv6.disable=1 from its command line"),
        _ => anyhow!(error).context(format!("cannot use UDP port {port} for distant peers; change `link.peer_port`")),
    })?;
    let interface = Interface {
        id: InterfaceId::DISTANT,
        address: Ipv6Addr::UNSPECIFIED,
        mtu: 1500,
        mac: None,
    };
    host.engine
        .call(move |engine| engine.attach(interface, socket))
        .await
}

/// As the socket for both families reports senders.
fn mapped(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(crate::engine::mapped(address.ip()).into());
    address
}

/// Sends one byte to `address` from a socket of its own, on which the kernel reports ICMP errors.
async fn provoke_error(address: SocketAddr) -> io::Result<()> {
    let socket = socket2::Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    socket.set_only_v6(false)?;
    socket.set_nonblocking(true)?;
    socket.set_mark(BYPASS_MARK).ok();
    socket.connect(&address.into())?;
    socket.send(&[0])?;
    tokio::time::sleep(ICMP_WAIT).await;
    socket.take_error()?.map_or(Ok(()), Err)
}

/// The likely cause of a peer's silence, and its cure.
async fn diagnose(addresses: &[SocketAddr], port: u16) -> String {
    let outcomes = join_all(addresses.iter().copied().map(provoke_error)).await;
    let errors: Vec<_> = outcomes
        .into_iter()
        .map(|outcome| outcome.err().map(|error| error.kind()))
        .collect();
    let all_are = |kind| errors.iter().all(|error| *error == Some(kind));
    if errors.contains(&Some(ErrorKind::ConnectionRefused)) {
        format!(
            "its host refuses UDP port {port}; start meshd there with `link.accept_peers = true`, and check its `link.peer_port` and its firewall"
        )
    } else if all_are(ErrorKind::NetworkUnreachable) {
        "there is no route to it; connect this host to the internet".to_owned()
    } else if all_are(ErrorKind::PermissionDenied) {
        format!("a firewall on this host or on the way forbids it; allow UDP port {port}")
    } else if errors.contains(&Some(ErrorKind::HostUnreachable)) {
        format!(
            "its host is reported unreachable; check the address, that the host is on, and that its firewall allows UDP port {port}"
        )
    } else {
        format!(
            "nothing at all comes back, which does not show why; check that its host is on and runs meshd in this network, and that no firewall or NAT on the way drops UDP port {port}"
        )
    }
}

impl Called {
    fn new(now: Instant) -> Self {
        Self {
            addresses: Vec::new(),
            look_up_at: now,
            lookup_error: None,
            member: None,
            answered_at: now,
            cause: None,
        }
    }

    /// A name that stops resolving keeps its last addresses, since the way to the name server may be
    /// this very peer.
    fn resolved(&mut self, found: io::Result<Vec<SocketAddr>>) {
        self.look_up_at = sys::now() + if found.is_ok() { REFRESH } else { RETRY };
        self.lookup_error = found.map(|found| self.addresses = found).err();
    }

    fn note_answers(&mut self, engine: &Answers) {
        let linked_here =
            (engine.links.iter()).find(|(_, address)| self.addresses.contains(address));
        self.member = linked_here.map(|(member, _)| *member).or(self.member);
        let is_linked = engine
            .links
            .iter()
            .any(|(member, _)| Some(*member) == self.member);
        // A list of peers may be shared by all, so a host may call itself.
        if is_linked
            || self
                .addresses
                .iter()
                .any(|address| engine.heard.contains(address))
        {
            self.answered_at = sys::now();
            self.cause = None;
        }
    }

    async fn problem(&mut self, peer: &Peer) -> Option<String> {
        let is_silent = sys::now() - self.answered_at >= SILENCE;
        if let Some(error) = self
            .lookup_error
            .as_ref()
            .filter(|_| is_silent || self.addresses.is_empty())
        {
            return Some(format!(
                "cannot look up the peer {}: {error}; check its name, and this host's name servers",
                peer.host
            ));
        }
        if is_silent
            && !self.addresses.is_empty()
            && self
                .cause
                .as_ref()
                .is_none_or(|(_, stale_at)| sys::now() >= *stale_at)
        {
            self.cause = Some((
                diagnose(&self.addresses, peer.port).await,
                sys::now() + SILENCE,
            ));
        }
        (self.cause.as_ref()).map(|(cause, _)| format!("the peer {peer} does not answer: {cause}"))
    }
}

/// Who has been heard on the socket for distant peers.
struct Answers {
    links: Vec<(NodeId, SocketAddr)>,
    heard: Vec<SocketAddr>,
}

impl Answers {
    fn of(engine: &Engine) -> Self {
        let links = engine
            .node
            .links()
            .into_iter()
            .filter(|link| link.interface == InterfaceId::DISTANT);
        Self {
            links: links
                .map(|link| (link.neighbor.node, link.address))
                .collect(),
            heard: engine.callers.recent(sys::now()).collect(),
        }
    }
}

/// Every peer's first address, then every peer's second, and so on.
fn interleave(called: &BTreeMap<Peer, Called>) -> Vec<SocketAddr> {
    let nth = |index| {
        called
            .values()
            .filter_map(move |peer| peer.addresses.get(index).copied())
    };
    (0..limits::PEERS)
        .flat_map(nth)
        .take(limits::PEERS)
        .collect()
}

/// On a host that `uses_uplink`, the system's resolver may have no way out until the peer is found.
async fn look_up(peer: Peer, uses_uplink: bool) -> (Peer, io::Result<Vec<SocketAddr>>) {
    let mut found =
        (tokio::net::lookup_host((peer.host.clone(), peer.port)).await).map(Vec::from_iter);
    if found.is_err() && uses_uplink {
        let addresses = own_servers::look_up(&peer.host).await;
        if !addresses.is_empty() {
            found = Ok(addresses
                .into_iter()
                .map(|address| (address, peer.port).into())
                .collect());
        }
    }
    (
        peer,
        found.map(|found| found.into_iter().take(limits::PEERS).map(mapped).collect()),
    )
}

async fn revise_sources(host: &Host, netlink: &Netlink, called: Vec<SocketAddr>) -> Result<()> {
    let netdevs = netlink.netdevs().await.unwrap_or_default().into_iter();
    let connected = netdevs.filter(|netdev| netdev.flags.contains(LinkFlags::LowerUp));
    let usable: Vec<_> = connected
        .flat_map(|netdev| netdev.addresses)
        .map(|address| address.net.addr())
        .collect();
    (host
        .engine
        .call(move |engine| engine.callers.revise(&called, &usable)))
    .await
}

/// Calls every address of every configured peer. The link then keeps to one that works.
pub async fn follow(
    host: Host,
    netlink: Netlink,
    mut host_changes: watch::Receiver<()>,
) -> Result<()> {
    let mut settings = host.settings.subscribe();
    if !settings.borrow().has_distant_peers() {
        return std::future::pending().await;
    }
    let mut called = BTreeMap::<Peer, Called>::new();
    // A name that is slow to resolve must not hold up the others.
    let mut lookups = tokio::task::JoinSet::new();
    loop {
        let peers = settings.borrow_and_update().link.peers.0.clone();
        called.retain(|peer, _| peers.contains(peer));
        for peer in peers {
            let state = called
                .entry(peer.clone())
                .or_insert_with(|| Called::new(sys::now()));
            if sys::now() >= state.look_up_at {
                state.look_up_at = Instant::NEVER;
                lookups.spawn(look_up(peer, settings.borrow().uses_uplink()));
            }
        }
        let addresses = interleave(&called);
        let answers = host.engine.call(|engine| {
            engine.node.set_peers(addresses);
            Answers::of(engine)
        });
        let answers = answers.await?;
        called
            .values_mut()
            .for_each(|state| state.note_answers(&answers));
        let problems = join_all(called.iter_mut().map(|(peer, state)| state.problem(peer))).await;
        host.problems
            .report(Check::Peer, problems.into_iter().flatten().collect());
        tokio::select! {
            Some(Ok((peer, found))) = lookups.join_next() => {
                called.entry(peer).and_modify(|state| state.resolved(found));
            }
            Ok(()) = host_changes.changed() => revise_sources(&host, &netlink, interleave(&called)).await?,
            _ = settings.changed() => {}
            () = tokio::time::sleep(Duration::from_secs(1)), if !called.is_empty() => {}
        }
    }
}
