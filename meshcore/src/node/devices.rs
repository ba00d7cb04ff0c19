//! The part of a node's interface for devices. The driver gives a device's packets to
//! [`Node::handle_packet`] once it has checked their source, and picks those for a device out of
//! [`Node::poll_delivery`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::Ipv4Net;

use super::Node;
use crate::directory::{DEVICES_SLOT, Device};
use crate::identity::{Name, NodeId};
use crate::{Command, Instant, limits, wire};

impl Node {
    /// Replaces this host's devices, each a number from 1 to [`limits::DEVICES`] and a name. They
    /// count while an admin allows them. Returns false, and changes nothing, if they do not fit in
    /// a record.
    #[must_use]
    pub fn set_devices(&mut self, now: Instant, devices: &[(u8, Name)]) -> bool {
        let body = (!devices.is_empty()).then(|| wire::encode(&devices));
        let body = body.unwrap_or_default();
        let fits = body.len() <= limits::RECORD_BODY;
        if fits {
            self.cx.has_devices = !devices.is_empty();
            self.publish(now, DEVICES_SLOT, body);
        }
        fits
    }

    /// The devices of every member that an admin has allowed to have them.
    pub fn devices(&self) -> &[Device] {
        &self.directory.store.devices.all
    }

    /// The device that has `address`.
    pub fn device_at(&self, address: IpAddr) -> Option<&Device> {
        self.directory.store.devices.at(address)
    }

    /// The addresses that `name` stands for. Where a member and a device claim it, the member has
    /// it only if an admin confirmed that first. Where two devices claim it, neither has.
    pub fn addresses_of(&self, name: &Name) -> Option<(Ipv4Addr, Ipv6Addr)> {
        let store = &self.directory.store;
        let member = store
            .name_holder(name)
            .map(|member| (member.ipv4, member.ipv6));
        member.or_else(|| {
            store
                .device_named(name)
                .map(|device| (device.ipv4, device.ipv6))
        })
    }

    /// The subnet of a member's devices, if an admin has allowed it any.
    pub fn device_subnet(&self, member: NodeId) -> Option<Ipv4Net> {
        self.directory.store.devices.subnets.get(&member).copied()
    }

    /// The admin's commands that let a member have devices, or end that. There are none to allow it
    /// if every subnet is taken.
    pub fn device_commands(&self, member: NodeId, allowed: bool) -> Vec<Command> {
        let store = &self.directory.store;
        let network = &self.cx.membership.network;
        let wanted = store
            .devices
            .subnet_for(network, member)
            .filter(|_| allowed);
        // Admins who were apart may have approved several.
        let others = store
            .device_approvals(network, member)
            .filter(|&subnet| Some(subnet) != wanted);
        let command = |subnet: Ipv4Net, approved| Command::approve(member, subnet.into(), approved);
        (others.map(|subnet| command(subnet, false)))
            .chain(wanted.map(|subnet| command(subnet, true)))
            .collect()
    }
}
