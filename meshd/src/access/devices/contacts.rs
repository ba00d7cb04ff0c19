//! Where and when devices were last heard. An idle app says nothing new for two minutes, so after a
//! restart it is the host that must call.

use std::time::Duration;

use anyhow::Result;

use super::Devices;
use super::state::SavedDevice;
use crate::linux::sys;
use crate::state::WriteBudget;

/// How often contacts are saved if only their times are new.
const SAVE_SPACING: Duration = Duration::from_secs(1800);

/// Saves a new endpoint at once, as far as the write budget allows.
pub async fn keep_saving(devices: &Devices) -> Result<()> {
    let mut has_any = devices.has_any.subscribe();
    let mut budget = WriteBudget::default();
    loop {
        has_any.mark_unchanged();
        let moved =
            (devices.host.engine).call(|engine| Some(engine.wireguard.as_ref()?.moved.clone()));
        let Some(moved) = moved.await? else {
            has_any.changed().await?;
            continue;
        };
        tokio::select! {
            _ = has_any.changed() => continue,
            _ = tokio::time::timeout(SAVE_SPACING, moved.notified()) => {}
        }
        while let Err(wait) = budget.take(sys::now()) {
            tokio::time::sleep(wait).await;
        }
        // A full or read-only disk is reported when the directory is saved.
        devices.save_contacts().await.ok();
    }
}

impl Devices {
    /// The `saved` devices with their latest contacts, and how long ago each was heard.
    pub async fn with_contacts(
        &self,
        saved: &[SavedDevice],
    ) -> Result<Vec<(SavedDevice, Option<u64>)>> {
        let contacts = self.host.engine.call(|engine| {
            engine
                .wireguard
                .as_ref()
                .map(|wireguard| wireguard.contacts())
        });
        let contacts = contacts.await?.unwrap_or_default();
        let unix = sys::unix_time();
        let update = |mut device: SavedDevice| {
            // An earlier run's time counts only if the wall clock has not been set back since.
            let mut age_s = device
                .seen_unix
                .and_then(|seen| u64::try_from(unix - seen).ok());
            if let Some(contact) = contacts.get(&device.number)
                && let Some(at) = contact.at
            {
                let heard_s = (sys::now() - at).as_secs();
                age_s = Some(heard_s);
                device.endpoint = Some(contact.endpoint);
                device.seen_unix = Some(unix - heard_s as i64);
            }
            (device, age_s)
        };
        Ok(saved.iter().cloned().map(update).collect())
    }

    /// Saves where devices were last heard, so that they can be called at once after a restart.
    pub async fn save_contacts(&self) -> Result<()> {
        let mut saved = self.saved_devices().await?;
        let now = Vec::from_iter(
            self.with_contacts(&saved)
                .await?
                .into_iter()
                .map(|(device, _)| device),
        );
        let has_moved_on = |(old, new): (&SavedDevice, &SavedDevice)| {
            let [old_s, new_s] = [old, new].map(|device| device.seen_unix.unwrap_or(0));
            new.endpoint != old.endpoint || new_s.abs_diff(old_s) > 1
        };
        if saved.iter().zip(&now).any(has_moved_on) {
            self.save_devices(now.clone()).await?;
            *saved = now;
        }
        Ok(())
    }
}
