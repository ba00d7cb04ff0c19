//! The answers that follow from the directory.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use meshcore::Node;
use simple_dns::rdata::{PTR, RData};
use simple_dns::{CLASS, Name, OPCODE, Packet, PacketFlag, RCODE, ResourceRecord};

pub const DOMAIN: &str = "mesh";
/// Short, since a clash can move a name or an address.
const TTL: u32 = 10;

/// What to do with a query.
pub enum Lookup {
    Answer(Vec<u8>),
    /// Not ours. This is the refusal to send if nobody else can be asked.
    Foreign(Vec<u8>),
}

/// The address that a name under in-addr.arpa or ip6.arpa stands for.
fn reversed(labels: &[&str]) -> Option<IpAddr> {
    match labels {
        [d, c, b, a, "in-addr", "arpa"] => format!("{a}.{b}.{c}.{d}")
            .parse::<Ipv4Addr>()
            .ok()
            .map(IpAddr::from),
        [digits @ .., "ip6", "arpa"]
            if digits.len() == 32 && digits.iter().all(|digit| digit.len() == 1) =>
        {
            let hex: String = digits.iter().rev().copied().collect();
            Some(Ipv6Addr::from_bits(u128::from_str_radix(&hex, 16).ok()?).into())
        }
        _ => None,
    }
}

/// Every record of a name: `None` if it is not in our zones, `Some(None)` if it does not exist.
fn records(node: &Node, name: &Name) -> Option<Option<Vec<RData<'static>>>> {
    let labels: Vec<_> = name
        .as_bytes()
        .map(|label| String::from_utf8_lossy(label).to_ascii_lowercase())
        .collect();
    let labels = labels.iter().map(String::as_str).collect::<Vec<_>>();
    let network = &node.membership().network;
    match labels[..] {
        [DOMAIN] => Some(Some(Vec::new())),
        [host, DOMAIN] => {
            let member = host.parse().ok().and_then(|name| node.member_named(&name));
            Some(member.map(|member| {
                vec![
                    RData::A(member.ipv4.into()),
                    RData::AAAA(member.ipv6.into()),
                ]
            }))
        }
        [.., DOMAIN] => Some(None),
        _ => {
            let address = reversed(&labels).filter(|address| match address {
                IpAddr::V4(address) => network.ipv4_range.net().contains(address),
                IpAddr::V6(address) => address.octets()[..8] == network.ipv6_prefix(),
            })?;
            let pointer = |host| {
                RData::PTR(PTR(
                    Name::new_unchecked(&format!("{host}.{DOMAIN}")).into_owned()
                ))
            };
            Some(
                node.member_at(address)
                    .map(|member| vec![pointer(&member.name)]),
            )
        }
    }
}

/// `None` for what is not a query at all.
pub fn look_up(node: &Node, query: &[u8]) -> Option<Lookup> {
    let query = Packet::parse(query)
        .ok()
        .filter(|packet| !packet.has_flags(PacketFlag::RESPONSE))?;
    let mut reply = Packet::new_reply(query.id());
    reply.set_flags(PacketFlag::RECURSION_AVAILABLE);
    if query.has_flags(PacketFlag::RECURSION_DESIRED) {
        reply.set_flags(PacketFlag::RECURSION_DESIRED);
    }
    let ([question], OPCODE::StandardQuery) = (&query.questions[..], query.opcode()) else {
        *reply.rcode_mut() = RCODE::NotImplemented;
        return reply.build_bytes_vec().ok().map(Lookup::Answer);
    };
    reply.questions.push(question.clone());
    let Some(found) = records(node, &question.qname) else {
        *reply.rcode_mut() = RCODE::Refused;
        return reply.build_bytes_vec().ok().map(Lookup::Foreign);
    };
    reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
    *reply.rcode_mut() = if found.is_some() {
        RCODE::NoError
    } else {
        RCODE::NameError
    };
    let all = found
        .into_iter()
        .flatten()
        .map(|data| ResourceRecord::new(question.qname.clone(), CLASS::IN, TTL, data));
    reply.answers.extend(all.filter(|record| {
        record.match_qtype(question.qtype) && record.match_qclass(question.qclass)
    }));
    reply.build_bytes_vec_compressed().ok().map(Lookup::Answer)
}
