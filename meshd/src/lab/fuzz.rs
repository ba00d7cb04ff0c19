//! The ways in to the host's own parsers, for the fuzz targets in `tests`. Each says whether the
//! input made sense.

pub use super::sim::try_as_any_file as scenario;
pub use crate::chat::fuzz::{chat, chat_endpoint, chat_samples};
pub use crate::engine::fuzz::wireguard;
pub use crate::linux::nl80211::fuzz::{radio, radio_samples};

use std::net::Ipv4Addr;

use meshcore::Node;
use meshcore::ip::Checksum;

use crate::access::dhcp;
use crate::directory::site::{self, Site};
use crate::engine::offload::{self, Coalescer, Layout, VirtioHeader};
use crate::settings::setup_file::Setup;
use crate::text::{self, TypedName};
use crate::web::guard;

pub fn settings(bytes: &[u8]) -> bool {
    crate::settings::layer::<crate::daemon::settings::AllSettings>("", bytes, [])
        .and_then(|settings| settings.check())
        .is_ok()
}

/// Reads a set-up file, which must then read the same after it is written.
pub fn setup(bytes: &[u8]) -> bool {
    let Ok(setup) = Setup::parse(bytes) else {
        return false;
    };
    assert_eq!(Setup::parse(setup.to_text().as_bytes()).ok(), Some(setup));
    true
}

/// Reads what the directory says of the site, the channels and the rooms, as every listing does.
pub fn site(node: &Node) -> bool {
    let site = Site::of(node);
    let titles = site.hosts.values().map(|host| &host.title);
    let rooms = site::room_titles(node);
    let mut shown = titles.chain([&site.title]).chain(rooms.values());
    assert!(shown.all(|title| !title.contains(text::is_hidden)));
    std::hint::black_box((
        crate::radio::Plan::in_force(node),
        crate::chat::Roster::of(node),
    ));
    site.hosts.len() == node.members().count()
}

/// Reads bytes as each thing that a person may type. A name must read the same once it is shown.
pub fn typed(bytes: &[u8]) -> bool {
    let typed = text::decode_lossy(bytes);
    assert!(!text::printable(&typed).contains(char::is_control));
    let (words, rest) = typed.split_once('\n').unwrap_or((&typed, &typed));
    std::hint::black_box((
        text::lookup_key(&typed),
        text::likeness(&typed),
        text::printable_prose(&typed),
        text::poses_as_staff(&typed),
        text::mentions(rest, words),
        text::Search::new(words).is_ok_and(|search| search.finds(rest)),
    ));
    let Ok(name) = typed.parse::<TypedName>() else {
        return false;
    };
    assert_eq!(name.title.parse::<TypedName>().ok(), Some(name));
    true
}

/// Reads bytes as a request on the control socket, and as the parts of an HTTP request that the
/// pages read themselves.
pub fn request(bytes: &[u8]) -> bool {
    let is_http = is_http_head(bytes);
    let Ok(request) = serde_json::from_slice::<crate::daemon::AnyRequest>(bytes) else {
        return is_http;
    };
    let written = serde_json::to_vec(&request).expect("a request can be written");
    assert!(serde_json::from_slice::<crate::daemon::AnyRequest>(&written).is_ok());
    true
}

/// Reads bytes as the content of `timeline.json`, and shows it.
pub fn timeline(node: &Node, bytes: &[u8]) -> bool {
    let Ok(journal) = serde_json::from_slice::<crate::monitor::reach::Journal>(bytes) else {
        return false;
    };
    let now = meshcore::Instant::from_origin(std::time::Duration::from_secs(60));
    let mut journal = journal.resume(now);
    journal.review(node, now);
    std::hint::black_box((
        journal.timeline(now),
        journal.reach(node, now),
        journal.to_save(now),
    ));
    true
}

/// Gives a DHCP server a datagram twice, since the first may change what it answers.
pub fn dhcp(datagram: &[u8]) -> bool {
    let gateway = ipnet::Ipv4Net::new_assert([100, 127, 0, 1].into(), 16);
    let mut server = dhcp::Server::new(
        gateway,
        crate::access::portal_url(80, crate::access::PORTAL_API),
    );
    [(); 2].map(|()| server.answer(Default::default(), datagram))[0].is_some()
}

/// Inputs for [`dhcp()`] that get past the first checks.
pub fn dhcp_samples() -> Vec<Vec<u8>> {
    use edge_dhcp::MessageType::{Decline, Discover, Inform, Release, Request};
    let wish = Some([100, 127, 3, 4].into());
    [Discover, Request, Decline, Release, Inform]
        .map(|kind| dhcp::request(1, kind, wish))
        .into()
}

pub fn dns(node: &Node, query: &[u8]) -> bool {
    crate::access::guests::dns::GuestAccess::default().look_up(crate::access::PORTAL.into(), query);
    crate::dns::zone::look_up(node, query).is_some()
}

/// Cuts up one read from the TUN device, and joins the packets again as their receiver would.
pub fn tun(read: &[u8]) -> Vec<(Vec<u8>, Checksum)> {
    let Some((header, packet)) = read.split_first_chunk() else {
        return Vec::new();
    };
    let mut packet = packet.to_vec();
    let mut coalescer = Coalescer::default();
    coalescer.tcp = true;
    coalescer.udp = true;
    let flush = |coalescer: &mut Coalescer| {
        if let Some((_, parts)) = coalescer.joined() {
            assert!(parts.count() > 2);
        }
        for (mut packet, _) in coalescer.drain() {
            if let Some(layout) = Layout::of(&packet) {
                layout.complete_checksum(&mut packet);
            }
        }
    };
    let mut packets = Vec::new();
    let Some((checksum, segments)) = offload::split(VirtioHeader::parse(header), &mut packet)
    else {
        return packets;
    };
    for segment in segments.take(100) {
        let mut bytes = Vec::new();
        segment.write(&mut bytes);
        if !coalescer.accepts(&bytes, checksum) {
            flush(&mut coalescer);
        }
        coalescer.push(bytes.clone(), checksum);
        packets.push((bytes, checksum));
    }
    flush(&mut coalescer);
    packets
}

/// Reads bytes as a Host header, an Origin header and an upload's query, one to a line.
/// Returns whether all were in order.
fn is_http_head(bytes: &[u8]) -> bool {
    use axum::http::{HeaderMap, HeaderValue, header};
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let named = [header::HOST, header::ORIGIN].into_iter().zip(&mut lines);
    let headers =
        named.filter_map(|(name, line)| Some((name, HeaderValue::from_bytes(line).ok()?)));
    let headers = HeaderMap::from_iter(headers);
    let local = (Ipv4Addr::LOCALHOST, 8080).into();
    guard::is_our_host(&headers, local, &["gate.mesh"])
        & guard::check_origin(&headers).is_ok()
        & crate::chat::page::is_fit_upload(lines.next().unwrap_or_default())
}
