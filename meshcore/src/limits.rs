//! Every bound on a table, queue or rate, with what happens at the bound.

pub use crate::base::rate::Rate;

/// Interfaces in use. Further ones are refused.
pub const INTERFACES: usize = 32;
/// Links over all interfaces. Further neighbours are not linked with, and are reached through the
/// others.
pub const LINKS: usize = 256;
/// Links with one member on one interface, as when it has several ports on a LAN. The worst makes
/// room.
pub(crate) const PORTS_OF_ONE_NEIGHBOR: usize = 4;
/// Silent links whose keys are kept. The oldest is forgotten.
pub(crate) const DORMANT_LINKS: usize = 128;
/// Heard neighbours (members whose beacons come without a link), and stations whose readings one
/// radio keeps. Further members are reached through others, and further stations are measured by
/// their beacons.
pub(crate) const HEARD_NEIGHBORS: usize = 1024;
/// Link handshakes that we started with hosts in range, as many with distant peers, and as many
/// that others started. At the bound we start no more, and the oldest of the others' is dropped.
pub(crate) const LINK_HANDSHAKES: usize = 64;
/// First link handshake messages answered from hosts in range, and as many from distant peers. The
/// rest are dropped before any key agreement.
pub(crate) const LINK_HANDSHAKE_RATE: Rate = Rate::per_second(100, 100);
/// First link handshake messages answered from any one address. The rest are dropped.
pub(crate) const LINK_HANDSHAKE_RATE_OF_ONE: Rate = Rate::per_second(10, 10);
/// Forged messages tried against one handshake, each at the cost of a key agreement. Then it can
/// only start afresh.
pub(crate) const FORGERIES: u8 = 8;
/// Key generations kept for one link or one session. The oldest is forgotten.
pub(crate) const KEY_GENERATIONS: usize = 3;
/// Frames between the oldest unacknowledged one and the newest on one link. Sending waits.
pub(crate) const LINK_SPAN: usize = 1024;
/// Packets from one link that wait for the repair of an earlier frame. Beyond that, the first goes on.
pub(crate) const RESEQUENCED: usize = 128;
/// Transmissions of one frame on one link. Then it takes another path, or is dropped.
pub(crate) const FRAME_TRIES: u8 = 24;
/// Data packets waiting for one link. The longest flow loses its oldest packet.
pub const LINK_QUEUE: usize = 4096;
/// Data packets held by all links together, above which each link's queue is cut to
/// [`LINK_QUEUE_WHEN_ALL_FULL`].
pub(crate) const ALL_LINK_QUEUES: usize = 10_240;
/// Data packets waiting for one link while [`ALL_LINK_QUEUES`] is exceeded.
pub(crate) const LINK_QUEUE_WHEN_ALL_FULL: usize = 64;
/// Flows queued apart on one link. Further flows share a queue with others of their source that are
/// as sparse or as bulk, and of their class.
pub(crate) const LINK_FLOWS: usize = 64;
/// Such shared queues of each kind on one link. Sources are spread over them by their ids.
pub(crate) const SHARED_FLOWS: u16 = 16;
/// The host's flows that are remembered as having sent long packets. The one least recently used
/// counts as sparse again.
pub(crate) const BULK_FLOWS: usize = 4096;
/// Frames of control messages waiting for one link. Further messages are dropped.
pub(crate) const CONTROL_QUEUE: usize = 128;
/// Half-received split datagrams for one link. The oldest is dropped.
pub(crate) const FRAGMENTS: usize = 8;
/// Beacons, handshake messages and broadcasts waiting to be polled. Further ones are dropped.
pub(crate) const UNRELIABLE_QUEUE: usize = 512;

/// Records in the directory. Records with new keys are refused.
pub const RECORDS: usize = 4096;
/// Records that one member may publish. Higher slots are refused.
pub const RECORD_SLOTS: u8 = 16;
/// Admin records that the authority sealed, and as many that admins sealed, beside the other
/// records. Further ones are refused.
pub const ADMIN_RECORDS: usize = 4096;
/// Admin records that any one admin sealed. Further ones are refused.
pub(crate) const ADMIN_RECORDS_OF_ONE: usize = 3072;
/// Confirmations of one member's name and address. Its later changes are not confirmed.
pub const CONFIRMATIONS_OF_ONE: u8 = 16;
/// Records that we remember having asked for, and as many that we remember having refused. The
/// oldest is forgotten.
pub(crate) const REMEMBERED_RECORDS: usize = 4096;
/// Networks that one gateway may offer in each family. Further ones are ignored.
pub const OFFERS: usize = 16;
/// Devices of one member. Further ones are ignored.
pub const DEVICES: u8 = 62;
/// Bytes in an invite's terms. A larger invite admits nobody.
pub(crate) const INVITE_TERMS: usize = 256;
/// Revocation notices sent to revoked hosts. The rest are not sent.
pub(crate) const NOTICE_RATE: Rate = Rate::per_second(2, 8);
/// Addresses of distant peers that we call. Further ones are refused.
pub const PEERS: usize = 64;
/// Flows between distant neighbours that a relay watches for hole punching, and pairs that it
/// remembers having introduced. The one least recently used is forgotten.
pub(crate) const RELAYED_PAIRS: usize = 1024;
/// Failed attempts at hole punching that one member can cause toward one address in an hour, each
/// of four datagrams. Further introductions are ignored.
pub const PUNCHES_TO_ONE: u8 = 2;
/// Addresses toward which one member can cause failed attempts in an hour. Further introductions
/// are ignored.
pub(crate) const PUNCHED_ADDRESSES: usize = 32;
/// Members of which a gateway remembers that they have left it. The earliest is forgotten.
pub(crate) const GATEWAY_REPORTS: usize = 16;
/// Packets that wait for a gateway's uplink in each direction. The longest flow of the member that
/// has most loses its oldest.
pub(crate) const UPLINK_QUEUE: usize = 2048;
/// Bytes in a record's body. Larger records are refused.
pub const RECORD_BODY: usize = 640;

/// Destinations in the routing table. Those that are no members make room, and then one long
/// without a path; failing that the new one is refused.
pub const ROUTES: usize = 4096;
/// Precursors of one destination. The one least recently seen is forgotten.
pub(crate) const PRECURSORS: usize = 16;
/// Floods of each kind remembered. The oldest is forgotten.
pub(crate) const SEEN_REQUESTS: usize = 4096;
/// Route advertisements, and join requests, held back to be applied in a better order. Further ones
/// are applied at once.
pub const HELD_ADVERTS: usize = 256;
/// Neighbours remembered as having sent one flood. With this many, it is not passed on if it is
/// covered.
pub(crate) const FLOOD_SENDERS: usize = 6;
/// RREQs that we originate. Further route discoveries wait their turn.
pub const REQUEST_RATE: Rate = Rate::per_second(20, 60);
/// RREQs that we forward for one origin. The rest are dropped.
pub const RELAYED_REQUEST_RATE: Rate = Rate::per_second(40, 120);
/// RREPs that we send or forward for one RREQ. Further copies go unanswered.
pub(crate) const REPLIES: usize = 6;
/// Route updates in one beacon. Further destinations take turns.
pub(crate) const ROUTE_UPDATES: usize = 56;
/// Neighbours penalised as black holes for one destination. The one penalised longest ago is
/// forgotten.
pub(crate) const SUSPECTS: usize = 8;
/// Route discoveries at once, of which half may be for others' packets. Packets for further
/// destinations are refused as unreachable.
pub const DISCOVERIES: usize = 256;
/// Packets waiting for a route, over all destinations. The longest queue loses its oldest packet.
pub(crate) const AWAITING_ROUTE: usize = 2048;
/// Hops that a packet or request may travel. Then it is dropped.
pub const HOPS: u8 = 64;
/// Traces at once. Further ones are refused.
pub const TRACES: usize = 16;

/// Multicast groups whose trees we know. An unused one makes room, or one of the neighbour that
/// asked for most; failing that only the host's own are accepted.
pub const GROUPS: usize = 1024;
/// Groups that the host may join, and as many that it may send to. Further ones are refused.
pub const JOINED_GROUPS: usize = 128;
/// Group hellos remembered. The oldest from the neighbour that brought most makes room; failing
/// that the new one is dropped.
pub const GROUP_HELLOS: usize = 1024;
/// Join requests that we originate. Further ones wait their turn.
pub const JOIN_RATE: Rate = Rate::per_second(50, 150);
/// Multicast sources whose packets we tell apart. The one least recently heard is forgotten.
pub(crate) const MULTICAST_SOURCES: usize = 1024;
/// Multicast and broadcast packets passed on for one source. The rest are dropped.
pub(crate) const RELAYED_MULTICAST_RATE: Rate = Rate::per_second(5000, 5000);
/// Multicast packets kept for sending again after a repair, shared among the busy groups. The
/// oldest goes.
pub(crate) const RECENT_PACKETS: usize = 2048;
/// Multicast packets that we have been offered and lack. Further offers are ignored.
pub(crate) const MISSING_PACKETS: usize = 8192;
/// Missing multicast packets that one neighbour offered first. Its further offers are ignored.
pub(crate) const MISSING_PACKETS_OF_ONE: usize = 2048;
/// Neighbours remembered as having one multicast packet. Further ones are not asked for it, and may
/// be sent it.
pub(crate) const PACKET_HOLDERS: usize = 6;
/// Multicast packets that came by broadcast and wait to be passed on. Further ones are passed on at
/// once.
pub(crate) const HELD_PACKETS: usize = 64;
/// Multicast flows whose air one radio counts apart. Further flows share a count.
pub(crate) const MULTICAST_FLOWS: usize = 64;
/// Trees advertised in one beacon. Those longest idle are left out, and are repaired but not
/// improved.
pub(crate) const TREE_ADVERTS: usize = 8;

/// End-to-end sessions. The one least recently used is closed.
pub(crate) const SESSIONS: usize = 2048;
/// End-to-end handshakes answered that prove their source, as many that do not, and as many
/// provoked by others. The rest are dropped.
pub const SESSION_HANDSHAKE_RATE: Rate = Rate::per_second(200, 200);
/// End-to-end handshakes answered on one source's proof. The rest count as unproven.
pub(crate) const SESSION_HANDSHAKE_RATE_OF_ONE: Rate = Rate::per_second(5, 10);
/// Packets waiting for one end-to-end handshake. Further packets are dropped.
pub const AWAITING_SESSION: usize = 256;
/// Packets waiting for all end-to-end handshakes together. Further packets are dropped.
pub(crate) const AWAITING_ALL_SESSIONS: usize = 2048;
/// Packets waiting for the directory to learn their destination. The oldest is refused as
/// unreachable.
pub const AWAITING_DIRECTORY: usize = 256;

/// Topology queries, ours and others', that we take part in. One other origin may use half. The
/// rest are dropped.
pub(crate) const TOPOLOGY_QUERY_RATE: Rate = Rate::per_second(8, 8);
/// Groups named in one topology query. Further ones are left out.
pub const QUERIED_GROUPS: usize = 4;
/// Links in one topology report. Further ones are left out.
pub const REPORTED_LINKS: usize = 160;
/// Links in one topology report whose traffic is given. That of further ones is left out.
pub(crate) const REPORTED_TRAFFIC: usize = 64;
/// Topology reports held so that they share frames. Further ones are passed on at once.
pub(crate) const HELD_REPORTS: usize = 64;
/// Nodes whose reports a relay passes on for one topology query. Further reports are dropped.
pub(crate) const RELAYED_REPORTS: usize = 4096;
/// Failovers remembered. The oldest is forgotten.
pub const FAILOVERS: usize = 4;

/// ICMP errors written to the host. The rest are not sent.
pub const ICMP_RATE: Rate = Rate::per_second(200, 400);
/// Packets for the host waiting to be polled. Further ones are dropped.
pub const DELIVERIES: usize = 4096;
/// Events waiting to be polled. The oldest is dropped.
pub const EVENTS: usize = 1024;
/// Empty packet buffers kept for reuse. Further ones are freed.
pub(crate) const SPARE_BUFFERS: usize = 6144;
/// Packets that pass between the layers together. Further ones start another run.
pub const RUN: usize = 64;
