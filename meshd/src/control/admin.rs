//! The requests and listings for running a network. Fields may be added; none may change or go.

use ipnet::IpNet;
use meshcore::InviteState;
use meshcore::identity::{Channel, NodeId};
use serde::{Deserialize, Serialize};

use crate::site::Place;
use crate::text::TypedName;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum AdminRequest {
    Revoke {
        member: String,
        /// Whether to void its orders and invites, which must be said of an admin.
        #[serde(default)]
        undo: Option<bool>,
        /// Leaves open the invite that it used.
        #[serde(default)]
        keep_invite: bool,
        /// Also purges its chat messages.
        #[serde(default)]
        purge: bool,
    },
    /// Removes a former member's chat messages from every host.
    Purge {
        author: String,
    },
    CloseInvite {
        invite: String,
    },
    RevokeInvite {
        invite: String,
    },
    Appoint {
        member: String,
    },
    Dismiss {
        member: String,
        undo: Option<bool>,
    },
    /// Lets in hosts that wait because their invite is closed.
    Admit {
        hosts: Vec<String>,
    },
    /// Lets a member add devices, or ends that and its devices.
    AllowDevices {
        member: String,
        allowed: bool,
    },
    /// Without a network, for all that the member offers now.
    Approve {
        member: String,
        network: Option<IpNet>,
        approved: bool,
    },
}

/// An admin's change to how the site and its hosts are shown.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "edit", rename_all = "snake_case")]
pub enum SiteEdit {
    Place {
        member: String,
        place: Option<Place>,
    },
    Visitor {
        member: String,
        visitor: bool,
    },
    /// Without a title, the host is shown under its own again.
    Title {
        member: String,
        title: Option<TypedName>,
    },
    RemovePicture,
}

/// A network for guests to start. What is left out is chosen by the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StartGuests {
    pub interface: crate::settings::InterfaceName,
    pub is_radio: bool,
    pub ssid: Option<String>,
    pub passphrase: Option<String>,
    pub channel: Option<Channel>,
    pub country: Option<String>,
    /// It may take the place of a different one that runs.
    #[serde(default)]
    pub replace: bool,
}

#[derive(Serialize, Deserialize)]
pub struct StartedGuests {
    /// Both are absent on a cable.
    pub ssid: Option<String>,
    pub channel: Option<u8>,
    pub page: String,
    /// What of the settings guests cannot have yet.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// A device to add to this host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewDevice {
    pub name: String,
    /// The address or name, and perhaps the port, at which it reaches this host.
    pub endpoint: Option<String>,
    /// Leaves its internet traffic to its own connection, even if a gateway offers an uplink.
    #[serde(default)]
    pub no_uplink: bool,
}

/// What a device needs, which is given out once.
#[derive(Serialize, Deserialize)]
pub struct AddedDevice {
    pub name: String,
    /// A file for wg-quick, with the device's private key.
    pub config: String,
    /// Where it finds the chat page.
    pub page: String,
    /// What must be mended before all of that works.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct DeviceView {
    pub name: String,
    pub host: String,
    pub this_host: bool,
    /// Absent while its host is not allowed devices.
    pub ipv4: Option<std::net::Ipv4Addr>,
    pub ipv6: Option<std::net::Ipv6Addr>,
    /// Only its own host knows these two.
    pub last_seen_s: Option<u64>,
    pub endpoint: Option<std::net::SocketAddr>,
}

/// A move of the whole mesh. A channel that is left out stays, if it can.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ChannelMove {
    pub channel: Option<Channel>,
    pub second: Option<Channel>,
    /// How long members may take to answer on the new channel.
    pub wait_s: u16,
    /// Moves without a trial.
    pub force: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ChannelView {
    pub channel: u8,
    /// For hosts' second radios.
    pub second_channel: u8,
    /// Present while a move is on trial.
    pub trying_channel: Option<u8>,
}

#[derive(Serialize, Deserialize)]
pub struct Done {
    pub message: String,
    /// An invite in place of the one that was closed.
    pub invite: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct InviteView {
    pub id: String,
    pub label: Option<String>,
    /// The label as it was typed, on the host that made the invite.
    pub title: Option<String>,
    /// The one host that it is for.
    pub host: Option<String>,
    pub state: InviteState,
    pub members: Vec<String>,
    /// The hosts that are kept out because it is closed.
    pub waiting: Vec<WaitingView>,
}

#[derive(Serialize, Deserialize)]
pub struct WaitingView {
    pub id: NodeId,
    pub name: String,
    /// A member that has refused it.
    pub heard_by: String,
}

#[derive(Serialize, Deserialize)]
pub struct GatewayView {
    pub name: String,
    /// 0.0.0.0/0 and ::/0 are the internet.
    pub network: IpNet,
    pub approved: bool,
    /// This host's traffic for that network last went there.
    pub in_use: bool,
}
