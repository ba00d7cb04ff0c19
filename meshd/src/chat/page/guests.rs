//! What the chat page asks of whoever lets guests in.

use std::net::IpAddr;

use axum::http::{HeaderMap, StatusCode};
use futures_util::future::BoxFuture;
use meshcore::identity::Name;

use crate::chat::Mutes;
use crate::chat::content::GuestId;
use crate::web::guard::Refusal;

/// Who a guest is, and on which phone.
#[derive(Clone)]
pub struct Identity {
    pub nickname: String,
    pub id: GuestId,
    pub address: IpAddr,
}

/// Who the guests are, and what each may do now.
pub trait GuestPolicy: Send + Sync {
    /// The guest who has made a request with these `headers`.
    fn identify(&self, address: IpAddr, headers: &HeaderMap) -> Result<Identity, Refusal>;

    fn rooms(&self) -> Vec<Name>;

    /// Takes up the admins' mutes.
    fn follow_mutes(&self, mutes: Mutes);

    fn is_muted(&self, guest: &Identity) -> bool;

    fn count_message(&self, guest: &Identity) -> Result<(), Refusal>;

    fn count(&self, guest: &Identity, what: Counted) -> Result<(), Refusal>;

    /// The largest file that a guest may send, which is 0 if it may send none.
    fn upload_bytes(&self) -> u64;

    fn charge_upload(&self, guest: &Identity, size: u64) -> Result<Charge, Refusal>;

    /// For a file that this host must fetch from another.
    fn charge_fetch(&self, guest: &Identity, size: u64) -> Result<Charge, Refusal>;

    /// Ends once a guest's rooms or rights may be other than they were at the call.
    fn changed(&self) -> BoxFuture<'static, ()>;
}

/// Part of a phone's quota, which is refunded unless the transfer succeeds.
pub struct Charge(Option<Box<dyn FnOnce() + Send + Sync>>);

impl Charge {
    pub fn new(refund: impl FnOnce() + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(refund)))
    }

    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some(refund) = self.0.take() {
            refund();
        }
    }
}

/// What each address may ask for only so often.
#[derive(Clone, Copy)]
pub enum Counted {
    Request,
    Asset,
    Search,
    Withdrawal,
}

pub fn too_fast() -> Refusal {
    let why = "That was too fast. Wait a moment and try again.";
    Refusal::coded(StatusCode::TOO_MANY_REQUESTS, "too_fast", why)
}

/// The answer to any internal failure. Its cause goes to the log and not to the guest.
pub fn unavailable(error: anyhow::Error) -> Refusal {
    tracing::debug!("a guest's request failed: {error:#}");
    let why = "Chat is not available just now.";
    Refusal::coded(StatusCode::SERVICE_UNAVAILABLE, "unavailable", why)
}
