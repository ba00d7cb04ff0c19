//! What guests may do on the chat page: their rooms, their rates, and their quotas for files.

use std::net::IpAddr;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use futures_util::future::BoxFuture;
use meshcore::Limiter;
use meshcore::identity::Name;

use super::Guests;
use super::sessions::{Usage, ticket};
use crate::chat::Mutes;
use crate::chat::page::guests::{Charge, Counted, GuestPolicy, Identity};
use crate::linux::sys;
use crate::text;
use crate::web::guard::Refusal;
use meshcore::limits::Rate;

/// Guests' quotas count in these, so a file costs at least one and small files are few too.
const BLOCK: u64 = 64 << 10;

const QUOTA_PERIOD: Duration = Duration::from_secs(3600);

/// What one phone may have this host fetch from others in that period.
const FETCH_BYTES: u64 = 64 << 20;

impl Guests {
    /// Charges a guest for `size` bytes, of the `allowed` that a phone has in each period.
    fn charge(
        &self,
        guest: &Identity,
        account: fn(&mut Usage) -> &mut Limiter,
        allowed: u64,
        size: u64,
    ) -> Result<Charge, Refusal> {
        if size > allowed {
            let why = format!(
                "For guests, a file has at most {}.",
                indicatif::HumanBytes(allowed)
            );
            return Err(Refusal::coded(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too_large",
                &why,
            ));
        }
        let burst = allowed.div_ceil(BLOCK) as u32;
        let quota = Rate {
            burst,
            spacing: QUOTA_PERIOD / burst,
        };
        let blocks = size.div_ceil(BLOCK).max(1) as u32;
        let (now, address) = (sys::now(), guest.address);
        let taken = account(self.sessions.lock().usage(now, address)).take(now, quota, blocks);
        taken.map_err(|wait| {
            let wait = text::span(wait.as_secs() + 1);
            let why = format!("This phone has used its share for files. Try again in {wait}.");
            Refusal::coded(StatusCode::TOO_MANY_REQUESTS, "quota", &why)
        })?;
        let sessions = self.sessions.clone();
        Ok(Charge::new(move || {
            let now = sys::now();
            account(sessions.lock().usage(now, address)).refund(now, quota, blocks);
        }))
    }
}

impl GuestPolicy for Guests {
    fn identify(&self, address: IpAddr, headers: &HeaderMap) -> Result<Identity, Refusal> {
        self.sessions
            .lock()
            .identify(sys::now(), address, ticket(headers))
    }

    fn rooms(&self) -> Vec<Name> {
        self.settings.borrow().rooms()
    }

    fn follow_mutes(&self, mutes: Mutes) {
        self.sessions.lock().follow_mutes(sys::now(), mutes);
    }

    fn is_muted(&self, guest: &Identity) -> bool {
        self.sessions.lock().is_muted(guest)
    }

    fn count_message(&self, guest: &Identity) -> Result<(), Refusal> {
        self.sessions.lock().may_speak(sys::now(), guest)
    }

    fn count(&self, guest: &Identity, what: Counted) -> Result<(), Refusal> {
        self.sessions.lock().charge(sys::now(), guest.address, what)
    }

    fn upload_bytes(&self) -> u64 {
        let guests = self.settings.borrow();
        // Guests' files have a quarter of the space, and one phone's hour at most a quarter of
        // that.
        let bytes = u64::from(guests.upload_mib.0) << 20;
        let share = (u64::from(self.shared_settings.borrow().chat.files_mib.0) << 20) / 16;
        if guests.uploads { bytes.min(share) } else { 0 }
    }

    fn charge_upload(&self, guest: &Identity, size: u64) -> Result<Charge, Refusal> {
        self.sessions.lock().check_unmuted(guest)?;
        match self.upload_bytes() {
            0 => {
                let why = "Guests cannot send files here.";
                Err(Refusal::coded(StatusCode::FORBIDDEN, "uploads_off", why))
            }
            allowed => self.charge(guest, |usage| &mut usage.uploads, allowed, size),
        }
    }

    fn charge_fetch(&self, guest: &Identity, size: u64) -> Result<Charge, Refusal> {
        self.charge(guest, |usage| &mut usage.fetches, FETCH_BYTES, size)
    }

    fn changed(&self) -> BoxFuture<'static, ()> {
        let mut settings = self.settings.subscribe();
        let mut mutings = self.mutings.subscribe();
        Box::pin(async move {
            tokio::select! {
                _ = settings.changed() => {}
                _ = mutings.changed() => {}
            }
        })
    }
}
