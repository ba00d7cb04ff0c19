//! `meshd gateway`.

use anyhow::Result;
use clap::Subcommand;
use ipnet::IpNet;

use super::control::{GatewayView, Request};
use crate::admin::cli::order;
use crate::admin::orders::AdminRequest;
use crate::control::listing::{self, Format};
use crate::state::StateDir;
use crate::text::table::table;

#[derive(Subcommand)]
pub enum GatewayCommand {
    /// List what members offer a way to
    List(Format),
    /// Let members use a gateway
    Approve {
        name: String,
        /// One network, or 0.0.0.0/0 or ::/0 for the internet [default: all that it offers now]
        network: Option<IpNet>,
    },
    /// Take an approval back
    Withdraw {
        name: String,
        network: Option<IpNet>,
    },
}

pub fn gateways(state: &StateDir, command: GatewayCommand) -> Result<()> {
    let row = |offer: GatewayView| {
        let network = match offer.network {
            IpNet::V4(net) if net.prefix_len() == 0 => "internet".into(),
            IpNet::V6(net) if net.prefix_len() == 0 => "IPv6 internet".into(),
            subnet => subnet.to_string(),
        };
        let state = if offer.in_use {
            "in use"
        } else if offer.approved {
            "approved"
        } else {
            "waiting for approval"
        };
        [offer.name, network, state.to_owned()]
    };
    let (member, network, approved) = match command {
        GatewayCommand::List(format) => {
            return listing::show(state, Request::Gateways, format, |all: Vec<_>| {
                table(
                    ["NAME", "NETWORK", "STATE"],
                    all.into_iter().map(row),
                    "No member offers a way out.",
                )
            });
        }
        GatewayCommand::Approve { name, network } => (name, network, true),
        GatewayCommand::Withdraw { name, network } => (name, network, false),
    };
    order(
        state,
        AdminRequest::Approve {
            member,
            network,
            approved,
        },
    )
    .map(drop)
}
