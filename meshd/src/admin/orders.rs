//! What an admin can ask for, and the answers. Fields may be added; none may change or go.

use ipnet::IpNet;
use meshcore::InviteState;
use meshcore::identity::NodeId;
use serde::{Deserialize, Serialize};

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
