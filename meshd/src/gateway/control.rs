//! The listing of gateways, on the control socket.

use anyhow::Result;
use ipnet::IpNet;
use meshcore::Node;
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use crate::control::Message;
use crate::directory::names::name_of;
use crate::host::Host;
use crate::host::current::Current;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Gateways,
}

impl Message for Request {}

#[derive(Serialize, Deserialize)]
pub struct GatewayView {
    pub name: String,
    /// 0.0.0.0/0 and ::/0 are the internet.
    pub network: IpNet,
    pub approved: bool,
    /// This host's traffic for that network last went there.
    pub in_use: bool,
}

pub async fn answer(host: &Current<Host>, Request::Gateways: Request) -> Result<Value> {
    let engine = host.get()?.engine;
    Ok(to_value(
        engine.call(|engine| gateways(&engine.node)).await?,
    )?)
}

fn gateways(node: &Node) -> Vec<GatewayView> {
    let offers = node.offers();
    // An offer may also be standing in for a narrower one of another gateway's.
    let is_in_use = |offer: &meshcore::Offer| {
        let is_own = |network| {
            offers
                .iter()
                .any(|own| (own.gateway, own.network) == (offer.gateway, network))
        };
        let narrower = (offers.iter().map(|other| other.network))
            .filter(|&network| offer.network.contains(&network) && !is_own(network));
        narrower
            .chain([offer.network])
            .any(|network| node.gateway_to(network) == Some(offer.gateway))
    };
    let view = |offer: &meshcore::Offer| GatewayView {
        name: name_of(node, offer.gateway),
        network: offer.network,
        approved: offer.approved,
        in_use: offer.approved && is_in_use(offer),
    };
    offers.iter().map(view).collect()
}
