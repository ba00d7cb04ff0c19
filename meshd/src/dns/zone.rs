//! The answers that follow from the directory.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use meshcore::Node;
use simple_dns::rdata::{PTR, RData};
use simple_dns::{
    CLASS, Label, Name, OPCODE, Packet, PacketFlag, QTYPE, Question, RCODE, ResourceRecord,
    header_buffer,
};

pub const DOMAIN: &str = "mesh";
/// Short, since a clash can move a name or an address.
const TTL: u32 = 10;

/// What to do with a query.
pub enum Lookup {
    Answer(Vec<u8>),
    /// It is about a name that is not ours.
    Foreign,
}

const HEADER_LEN: usize = 12;
const CLASS_IN: u16 = 1;
/// As a type or a class.
const ANY: u16 = 255;

/// A query's header and question. `simple_dns` refuses the types and classes that it does not know,
/// so those two fields are read and written here, and the rest of the query is not read at all.
struct Query<'a> {
    header: &'a [u8],
    /// Absent unless there is exactly one, and it is whole.
    question: Option<(Name<'a>, [u16; 2])>,
}

impl<'a> Query<'a> {
    /// `None` for what is not a query at all.
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, mut rest) = bytes.split_at_checked(HEADER_LEN)?;
        let mut question = || {
            let mut labels = Vec::new();
            loop {
                let (&len, after) = rest.split_first().filter(|(len, _)| **len < 64)?;
                let (label, after) = after.split_at_checked(len.into())?;
                rest = after;
                if len == 0 {
                    break;
                }
                labels.push(Label::new_unchecked(label));
            }
            let &[a, b, c, d] = rest.first_chunk()?;
            let codes = [[a, b], [c, d]].map(u16::from_be_bytes);
            (bytes.len() - rest.len() <= HEADER_LEN + 255)
                .then(|| (Name::new_with_labels(&labels), codes))
        };
        let question =
            question().filter(|_| header_buffer::questions(header).is_ok_and(|count| count == 1));
        let is_response = header_buffer::has_flags(header, PacketFlag::RESPONSE).ok()?;
        (!is_response).then_some(Self { header, question })
    }

    /// `records` are given only for a name in our zones.
    fn reply(&self, code: RCODE, records: Option<Vec<RData>>) -> Option<Vec<u8>> {
        let mut reply = Packet::new_reply(header_buffer::id(self.header).ok()?);
        *reply.rcode_mut() = code;
        reply.set_flags(PacketFlag::RECURSION_AVAILABLE);
        if header_buffer::has_flags(self.header, PacketFlag::RECURSION_DESIRED).ok()? {
            reply.set_flags(PacketFlag::RECURSION_DESIRED);
        }
        *reply.opcode_mut() = header_buffer::opcode(self.header).ok()?;
        let Some((name, codes)) = &self.question else {
            return reply.build_bytes_vec().ok();
        };
        if records.is_some() {
            reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
        }
        (reply.questions).push(Question::new(
            name.clone(),
            QTYPE::ANY,
            CLASS::IN.into(),
            false,
        ));
        let codes_at = reply.build_bytes_vec().ok()?.len() - 4;
        let record = |data| ResourceRecord::new(name.clone(), CLASS::IN, TTL, data);
        reply
            .answers
            .extend(records.into_iter().flatten().map(record));
        let mut bytes = reply.build_bytes_vec_compressed().ok()?;
        (bytes.get_mut(codes_at..codes_at + 4)?)
            .copy_from_slice(codes.map(u16::to_be_bytes).as_flattened());
        Some(bytes)
    }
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
pub(super) type Records = Option<Option<Vec<RData<'static>>>>;

/// The records of a name in the mesh.
fn records(node: &Node, labels: &[&str]) -> Records {
    let network = &node.membership().network;
    match *labels {
        [DOMAIN] => Some(Some(Vec::new())),
        [host, DOMAIN] => {
            let addresses = host.parse().ok().and_then(|name| node.addresses_of(&name));
            Some(
                addresses.map(|(ipv4, ipv6)| vec![RData::A(ipv4.into()), RData::AAAA(ipv6.into())]),
            )
        }
        [.., DOMAIN] => Some(None),
        _ => {
            let address = reversed(labels).filter(|address| match address {
                IpAddr::V4(address) => [network.ipv4_range.net(), network.device_range()]
                    .iter()
                    .any(|range| range.contains(address)),
                IpAddr::V6(address) => address.octets()[..8] == network.ipv6_prefix(),
            })?;
            let pointer = |host| {
                RData::PTR(PTR(
                    Name::new_unchecked(&format!("{host}.{DOMAIN}")).into_owned()
                ))
            };
            let device = node.device_at(address).map(|device| &device.name);
            let name = device.or(node.member_at(address).map(|member| &member.name));
            Some(name.map(|name| vec![pointer(name)]))
        }
    }
}

/// `None` for what is not a query at all.
pub fn look_up(node: &Node, query: &[u8]) -> Option<Lookup> {
    look_up_in(query, |labels| records(node, labels))
}

/// Answers from any `zone`, which is given a name's labels in lower case.
pub fn look_up_in(query: &[u8], zone: impl FnOnce(&[&str]) -> Records) -> Option<Lookup> {
    let query = Query::parse(query)?;
    let is_standard =
        header_buffer::opcode(query.header).is_ok_and(|code| code == OPCODE::StandardQuery);
    let Some((name, [kind, class])) = query.question.as_ref().filter(|_| is_standard) else {
        let code = if is_standard {
            RCODE::FormatError
        } else {
            RCODE::NotImplemented
        };
        return query.reply(code, None).map(Lookup::Answer);
    };
    let lower = |label| String::from_utf8_lossy(label).to_ascii_lowercase();
    let labels = Vec::from_iter(name.as_bytes().map(lower));
    let Some(found) = zone(&Vec::from_iter(labels.iter().map(String::as_str))) else {
        return Some(Lookup::Foreign);
    };
    let code = if found.is_some() {
        RCODE::NoError
    } else {
        RCODE::NameError
    };
    let mut found = found.unwrap_or_default();
    found.retain(|data| {
        [u16::from(data.type_code()), ANY].contains(kind) && [CLASS_IN, ANY].contains(class)
    });
    query.reply(code, Some(found)).map(Lookup::Answer)
}

/// The reply to a query that nobody could be asked about.
pub fn failure(query: &[u8], code: RCODE) -> Option<Vec<u8>> {
    Query::parse(query)?.reply(code, None)
}
