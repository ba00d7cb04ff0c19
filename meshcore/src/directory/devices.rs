//! Devices: phones and laptops that are no members, and that a member carries packets for.
//!
//! An admin allows a host to have devices by approving a subnet of the device range for it, with
//! the order that approves a gateway's offer. The subnet's addresses then belong to that host as its
//! own do. It is no offer, even where a stored record lists it as one.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::Ipv4Net;

use super::confirmations::Standing;
use super::{Member, MembershipPolicy, Store};
use crate::crypto::hash;
use crate::identity::{Name, Network, NodeId};
use crate::limits;
use crate::wire::{self, Confirmation, RecordKey};

/// The slot in which a member lists its devices, each as a number in its subnet and a name.
pub(crate) const DEVICES_SLOT: u8 = 13;
/// The prefix length of one host's subnet, which has room for [`limits::DEVICES`].
const SUBNET_LEN: u8 = 26;
/// The second serves where a network's own range overlaps the first.
const RANGES: [Ipv4Net; 2] = [
    Ipv4Net::new_assert(Ipv4Addr::new(100, 126, 0, 0), 16),
    Ipv4Net::new_assert(Ipv4Addr::new(10, 254, 0, 0), 16),
];

/// A phone or laptop behind a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// The member that carries its packets.
    pub host: NodeId,
    /// Its place in that member's subnet, from 1.
    pub number: u8,
    /// The name that its host gave it, which others may claim too.
    pub name: Name,
    /// Its address in the device range.
    pub ipv4: Ipv4Addr,
    /// Its address in the network's prefix.
    pub ipv6: Ipv6Addr,
}

impl Network {
    /// Where devices' IPv4 addresses come from. It is apart from the members' range.
    pub fn device_range(&self) -> Ipv4Net {
        let members = self.ipv4_range.net();
        RANGES[usize::from(members.contains(&RANGES[0]) || RANGES[0].contains(&members))]
    }
}

/// Whether `subnet` is one of those into which the device `range` is divided.
fn is_subnet(range: Ipv4Net, subnet: Ipv4Net) -> bool {
    subnet.prefix_len() == SUBNET_LEN && subnet == subnet.trunc() && range.contains(&subnet)
}

/// The devices of all members that may have any.
#[derive(Clone, Default)]
pub(crate) struct Devices {
    pub subnets: BTreeMap<NodeId, Ipv4Net>,
    pub all: Vec<Device>,
    /// Positions in `all`. A name that several claim has none, so that no host gains what
    /// firewalls allow to another's device.
    by_address: BTreeMap<IpAddr, usize>,
    by_name: BTreeMap<Name, Option<usize>>,
}

impl Devices {
    /// `listed` gives a member's list, and `None` for what is no member. Of two members with one
    /// subnet, the lower id keeps it.
    fn gather<'a>(
        network: &Network,
        policy: &MembershipPolicy,
        listed: impl Fn(NodeId) -> Option<&'a [u8]>,
    ) -> Self {
        let mut devices = Self::default();
        let range = network.device_range();
        for (host, subnet) in policy.approved() {
            let is_free = || {
                !devices.subnets.contains_key(&host)
                    && !devices.subnets.values().any(|&taken| taken == subnet)
            };
            if let Some(body) = listed(host).filter(|_| is_subnet(range, subnet) && is_free()) {
                devices.subnets.insert(host, subnet);
                for (number, name) in wire::decode::<Vec<(u8, Name)>>(body).unwrap_or_default() {
                    let id = hash(
                        "meshd device",
                        &[&host.to_bytes(), name.as_str().as_bytes()],
                    );
                    devices.add(Device {
                        host,
                        number,
                        name,
                        ipv4: (subnet.network().to_bits() + u32::from(number)).into(),
                        ipv6: network.ipv6(NodeId::from_bytes(id)),
                    });
                }
            }
        }
        devices
    }

    fn add(&mut self, device: Device) {
        let addresses = [device.ipv4.into(), device.ipv6.into()];
        let is_taken = addresses.iter().any(|address| self.at(*address).is_some());
        if is_taken || !(1..=limits::DEVICES).contains(&device.number) {
            return;
        }
        let position = self.all.len();
        self.by_address
            .extend(addresses.map(|address| (address, position)));
        let holder = self.by_name.entry(device.name.clone());
        holder
            .and_modify(|holder| *holder = None)
            .or_insert(Some(position));
        self.all.push(device);
    }

    pub fn at(&self, address: IpAddr) -> Option<&Device> {
        Some(&self.all[*self.by_address.get(&address)?])
    }

    pub fn is_claimed(&self, name: &Name) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn named(&self, name: &Name) -> Option<&Device> {
        Some(&self.all[(*self.by_name.get(name)?)?])
    }

    /// The subnet that `host` has, or else one that nobody has. The search starts at a place that
    /// depends on the host, so admins who are apart rarely give two hosts the same.
    pub fn subnet_for(&self, network: &Network, host: NodeId) -> Option<Ipv4Net> {
        let subnets = Vec::from_iter(network.device_range().subnets(SUBNET_LEN).ok()?);
        let start = usize::from(u16::from_be_bytes(hash(
            "meshd device subnet",
            &[&host.to_bytes()],
        )));
        let (before, after) = subnets.split_at(start % subnets.len());
        let is_free = |subnet: &&Ipv4Net| !self.subnets.values().any(|taken| taken == *subnet);
        let free = || after.iter().chain(before).find(is_free);
        self.subnets.get(&host).or_else(free).copied()
    }
}

impl Store {
    pub(super) fn list_devices(&mut self, network: &Network) {
        let listed = |author| {
            let record = self.record(RecordKey {
                author,
                slot: DEVICES_SLOT,
            });
            let body = record.map_or(&[][..], |record| &record.body);
            self.members().contains_key(&author).then_some(body)
        };
        self.devices = Devices::gather(network, &self.policy, listed);
    }

    /// The subnets for devices that are approved for a member, of which at most one is its own.
    pub fn device_approvals(
        &self,
        network: &Network,
        member: NodeId,
    ) -> impl Iterator<Item = Ipv4Net> {
        let range = network.device_range();
        let approved = self
            .policy
            .approved()
            .filter(move |&(host, subnet)| host == member && is_subnet(range, subnet));
        approved.map(|(_, subnet)| subnet)
    }

    /// Whether a member's name yields to a device's. Only an admin's confirmation puts it first,
    /// and none is given for a name that a device has. So whoever joins later gains nothing that
    /// firewalls allow to that device.
    fn yields_name(&self, member: &Member) -> bool {
        self.devices.is_claimed(&member.name)
            && member.name_standing(&self.policy) == Standing::Unconfirmed
    }

    /// The device that holds `name`.
    pub fn device_named(&self, name: &Name) -> Option<&Device> {
        self.devices
            .named(name)
            .filter(|_| self.name_holder(name).is_none())
    }

    /// The member that holds `name`, unless it yields to a device.
    pub fn name_holder(&self, name: &Name) -> Option<&Member> {
        let member = self.members().get(self.registry.names.get(name)?);
        member.filter(|member| !self.yields_name(member))
    }

    /// What each member holds, as an admin would confirm it.
    pub(super) fn holdings(&self) -> impl Iterator<Item = Confirmation> {
        self.registry.holdings().map(|mut held| {
            held.name
                .take_if(|_| self.yields_name(&self.members()[&held.member]));
            held
        })
    }
}
